#!/usr/bin/env python3
"""What freshet says when nothing arrives, or too little."""
import signal

from harness import ADDRESS, FRESHET, MIB, SHORT_TIMEOUT, Scenario, ip, lan, main, run
from trees import put


def firewall(what):
    lan("on", "r1", "nft", "-f", "-", input=f"""table ip wall {{ chain in {{
        type filter hook input priority 0; {what} drop; }}; }}""")


class Hints(Scenario):
    hosts = 2

    def carousel(self, **options):
        sender = self.send(put("file", MIB), rounds="forever", rate="5M", **options)
        sender.await_count("packets_sent")

    def assert_hints(self, hints):
        """Each hint has the options of a receiver that must give it. They wait side by side."""
        receivers = [self.receive(timeout=SHORT_TIMEOUT, **options) for options in hints.values()]
        for receiver, hint in zip(receivers, hints):
            self.assert_ends(receiver, 1, hint)

    def test_silence_is_explained_on_both_sides(self):
        sender = self.send(put("file", 1000), address="239.255.9.9:3400", expect=1,
                           timeout=SHORT_TIMEOUT)
        self.assert_hints({rf"no packets on {ADDRESS} \(eth0\) for .*--interface.*--ttl": {}})
        self.assert_ends(sender, 1, "no receiver has answered.*needs --source-port")

    def test_rp_filter_is_named_when_it_drops_a_one_way_link(self):
        ip("s", "address add 192.0.2.1/32 dev eth0")
        self.carousel(interface="192.0.2.1")
        lan("on", "r1", "sysctl", "net.ipv4.conf.all.rp_filter=1")
        lan("on", "r2", "sysctl", "net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.eth0.rp_filter=1")
        self.assert_hints({
            "rp_filter is 1 and has dropped": {},
            "rp_filter is 1 and there is no route back to 192.0.2.1":
                {"host": "r2", "source": "192.0.2.1"},
        })

    def test_another_port_and_a_firewall_are_told_apart(self):
        self.carousel()
        firewall("udp dport 3400")
        self.assert_hints({
            "a firewall may be dropping UDP port 3400": {},
            "multicast arrives for another port": {"host": "r2", "address": "239.255.1.1:3401"},
        })

    def test_a_link_too_narrow_for_the_sender_s_datagrams_is_named(self):
        firewall("ip length > 1280")
        self.carousel()
        self.receive(timeout=SHORT_TIMEOUT).await_log("only short packets arrive; lower .* --mtu")

    def test_a_link_that_damages_the_long_ones_is_not_taken_for_a_narrow_one(self):
        lan("on", "s", "ethtool", "-K", "eth0", "tx", "off")
        lan("on", "r1", "ethtool", "-K", "eth0", "rx", "off")
        lan("on", "r1", "nft", "-f", "-", input="""table netdev noise { chain in {
            type filter hook ingress device eth0 priority 1
            udp length > 1280 @th,48,16 set 1; }; }""")
        self.carousel()
        self.receive(timeout=SHORT_TIMEOUT).await_log("only short packets arrive; .* bad checksum")

    def test_a_wrong_or_missing_key_is_named(self):
        for name in ("ours", "theirs"):
            run(FRESHET, "keygen", "group", name)
        self.carousel(key="theirs")
        self.assert_hints({"not under this --key": {"key": "ours"}, "give the sender's --key": {}})

    def overflow_the_socket(self):
        receiver = self.receive()
        put("file", 48 * MIB)
        receiver.await_status(bool)
        receiver.signal(signal.SIGSTOP)
        sender = self.send("file", expect=1, rate="400M")
        sender.await_count("files_sent")
        receiver.signal(signal.SIGCONT)
        self.assert_exits(0, sender, receiver)
        self.assertGreater(receiver.report["host_loss"], 10 * receiver.report["network_loss"])
        self.assertIn("in this host", receiver.log)

    def test_what_the_socket_drops_is_told_from_what_the_network_loses(self):
        self.overflow_the_socket()

    def test_the_same_when_it_drops_whole_batches(self):
        lan("offload", "s")
        self.overflow_the_socket()


if __name__ == "__main__":
    main()
