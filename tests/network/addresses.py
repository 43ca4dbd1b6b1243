#!/usr/bin/env python3
"""Groups, ports, sources and interfaces, and the hints when nothing arrives."""
import os
import signal

from harness import ADDRESS, MIB, Scenario, cut_after, ip, lan, main, mend, run
from trees import assert_copy, await_copy, files_under, put


def add_interface(host, name, address):
    """Another one on the same switch."""
    run("ip", "link", "add", f"{host}-{name}", "master", "switch", "up", "type", "veth",
        "peer", name, "netns", host)
    ip(host, f"address add {address} dev {name}")
    ip(host, f"link set {name} up")


class Addresses(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        put("file", MIB)

    def test_unicast_works_over_ipv4_and_ipv6(self):
        lan("loss", "r1", 10)
        for address in (f"{lan('address', 'r1')}:3400", "[2001:db8::2]:3400"):
            self.deliver("file", address=address, expect=1, receiving={"address": address})
            assert_copy("file", "r1/file")

    def test_a_source_specific_join_hears_that_sender_alone(self):
        put("stranger", 1000)
        for address, source in (("232.1.1.1:3400", lan("address", "s")),
                                ("[ff35::8000:1]:3400", "2001:db8::1")):
            where = {"address": address, "interface": "eth0"}
            receiver = self.receive(into=source, source=source, **where)
            self.assert_exits(0, self.send("stranger", host="r2", **where))
            self.assert_exits(0, self.send("file", expect=1, **where), receiver)
            self.assertEqual(files_under(source), ["file"])

    def test_sessions_that_share_a_port_or_a_group_stay_apart(self):
        addresses = {"one": ADDRESS, "two": "239.255.1.2:3400", "three": "239.255.1.1:3401"}
        receivers = [self.receive(into=f"r1/{name}", address=address, once=False)
                     for name, address in addresses.items()]
        both = self.receive("r2", address=[addresses["two"], addresses["three"]], once=False)
        self.assert_exits(0, *[self.send(put(name, 50000), address=address, loss="20%")
                               for name, address in addresses.items()])
        for name in addresses:
            await_copy(name, f"r1/{name}/{name}")
        await_copy("two", "r2/two")
        await_copy("three", "r2/three")
        for receiver in receivers + [both]:
            self.assertEqual(receiver.stop(), 0)
        self.assertEqual(files_under("r1"), ["one/one", "three/three", "two/two"])
        self.assertEqual(files_under("r2"), ["three", "two"])

    def test_a_receiver_can_insist_on_one_session(self):
        receiver = self.receive(session=7)
        self.assert_exits(0, self.send(put("other", 1000), session=8))
        self.assert_exits(0, self.send("file", session=7, expect=1), receiver)
        self.assertEqual(files_under("r1"), ["file"])

    def test_the_interface_option_beats_the_routing_table_and_is_logged(self):
        ip("s", "link add eth1 up type veth peer eth1 netns r1")
        ip("s", "address add 192.0.2.1/24 dev eth1")
        ip("r1", "address add 192.0.2.2/24 dev eth1")
        ip("r1", "link set eth1 up")
        bystander = self.receive("r2")
        sender, receiver = self.deliver("file", interface="192.0.2.1", expect=1,
                                        receiving={"interface": "eth1"})
        bystander.stop()
        self.assertIn("(eth1)", sender.log)
        self.assertIn("(eth1)", receiver.log)
        self.assertIn("(eth0, by the routing table)", bystander.log)
        self.assertEqual(bystander.counters["packets_received"], 0)

    def test_interfaces_that_appear_late_are_waited_for(self):
        receiver = self.receive(interface="eth1", ready="waiting to listen")
        sender = self.send("file", interface="eth1", expect=1)
        sender.await_log("waiting to send")
        add_interface("r1", "eth1", "192.0.2.2/24")
        add_interface("s", "eth1", "192.0.2.1/24")
        self.assert_exits(0, sender, receiver)
        assert_copy("file", "r1/file")

    def test_a_transfer_goes_on_when_either_interface_goes_down_or_is_made_anew(self):
        put("file", 4 * MIB)
        cut_after("r1", MIB)
        receiver = self.receive(interface="eth0")
        sender = self.send("file", interface="eth0", rounds="forever", rate="50M")
        receiver.await_bytes(MIB / 2)

        ip("s", "link set eth0 down")
        sender.await_log("waiting to send|cannot send")
        mend("r1")
        ip("r1", "link delete eth0")
        receiver.await_log("waiting to listen")
        self.assertFalse(os.path.exists("r1/file"))
        add_interface("r1", "eth0", lan("address", "r1") + "/15")
        ip("s", "link set eth0 up")
        self.assert_exits(0, receiver)
        assert_copy("file", "r1/file")

    def test_silence_is_explained(self):
        receiver = self.receive(timeout="1s")
        sender = self.send("file", address="239.255.9.9:3400", expect=1, timeout="1s")
        self.assert_exits(1, receiver, sender)
        self.assertRegex(receiver.log, rf"no packets on {ADDRESS} \(eth0\).*--interface.*--ttl")
        self.assertIn("no receiver has answered", sender.log)

    def test_rp_filter_is_named_when_it_drops_a_one_way_link(self):
        ip("r1", "address flush dev eth0")
        ip("r1", "address add 192.0.2.2/24 dev eth0")
        lan("on", "r1", "sysctl", "net.ipv4.conf.eth0.rp_filter=1")
        self.send("file", rounds="forever", rate="1M").await_count("packets_sent")
        receiver = self.receive(interface="eth0", timeout="1s")
        self.assert_exits(1, receiver)
        self.assertIn("rp_filter is 1", receiver.log)

    def test_a_firewall_is_suspected_when_multicast_reaches_the_host(self):
        lan("on", "r1", "nft", "-f", "-", input="""table ip wall { chain in {
            type filter hook input priority 0; udp dport 3400 drop; }; }""")
        self.send("file", rounds="forever", rate="1M").await_count("packets_sent")
        receiver = self.receive(timeout="1s")
        self.assert_exits(1, receiver)
        self.assertIn("a firewall may be dropping UDP port 3400", receiver.log)

    def test_what_the_socket_drops_is_told_from_what_the_network_loses(self):
        receiver = self.receive()
        sender = self.send(put("file", 48 * MIB), expect=1, rate="400M")
        receiver.await_bytes(1)
        receiver.signal(signal.SIGSTOP)
        sender.await_count("files_sent")
        receiver.signal(signal.SIGCONT)
        self.assert_exits(0, sender, receiver)
        self.assertGreater(receiver.report["host_loss"], 10 * receiver.report["network_loss"])
        self.assertIn("in this host", receiver.log)


if __name__ == "__main__":
    main()
