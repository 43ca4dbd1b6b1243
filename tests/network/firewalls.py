#!/usr/bin/env python3
"""Reports find their way back through stateful firewalls and NAT."""
import os
import signal

from harness import (ADDRESS, FRESHET, MIB, PORT, Scenario, admit_replies, allow, ip, lan, main,
                     run, wait_until)
from trees import assert_copy, put, sha256

SOURCE_PORT = 3401
BEYOND_NAT = f"192.0.2.2:{PORT}"


class Firewalls(Scenario):
    def setUp(self):
        super().setUp()
        put("file", MIB // 4)
        lan("loss", "r1", 10)

    def test_a_receiver_on_any_address_answers_each_sender_from_the_one_that_it_used(self):
        ip("r1", "address add 198.18.1.2/15 dev eth0")
        ip("r1", "address add 2001:db8::102/64 dev eth0 nodad")
        admit_replies("s")
        listening = [f"{host}:{port}" for host in ("0.0.0.0", "[::]") for port in (PORT, PORT + 1)]
        self.receive(address=listening, once=False).await_log("listening on", times=4)
        targets = (f"198.18.0.2:{PORT}", f"198.18.1.2:{PORT}", f"198.18.1.2:{PORT + 1}",
                   f"[2001:db8::2]:{PORT}", f"[2001:db8::102]:{PORT + 1}")
        self.assert_exits(0, *[self.send(put(str(number), 50000), address=target, expect=1)
                               for number, target in enumerate(targets)])

    def test_a_group_s_reports_come_from_its_port_to_the_source_port(self):
        admit_replies("s", f"udp sport {PORT} udp dport {SOURCE_PORT}")
        for name, group in (("v4", ADDRESS), ("v6", f"[ff15::1]:{PORT}")):
            receivers = [self.receive(into=name + which, address=group) for which in "ab"]
            sender = self.send("file", address=group, source_port=SOURCE_PORT, expect=2)
            self.assert_exits(0, sender, *receivers)

    def test_a_sender_does_not_take_its_own_broadcasts_for_reports(self):
        address = f"198.19.255.255:{PORT}"
        sender, _ = self.deliver("file", address=address, source_port=PORT, expect=1,
                                 receiving={"address": address})
        self.assertEqual(sender.counters["reports_dropped"], 0)

    def test_a_source_port_has_one_sender_which_keeps_it_through_a_reload(self):
        config = put("sender.conf", b"source-port = %d;" % SOURCE_PORT)
        first = self.send("file", config=config, rounds="forever", rate="1M")
        first.await_log("sending to")
        config.write_text("source-port = 3402;")
        first.signal(signal.SIGHUP)
        first.await_log("only a restart can change source-port")
        self.assert_ends(self.send("file", source_port=SOURCE_PORT, remove_sent=True), 1,
                         f"cannot send from port {SOURCE_PORT}: Address already in use")
        self.assertTrue(os.path.exists("file"))


class Nat(Scenario):
    """r2 translates between s and a cable to r1, which has no route to s."""

    hosts = 2

    def setUp(self):
        super().setUp()
        ip("r2", "link add wire up type veth peer wire netns r1")
        ip("r1", "link set eth0 down")
        ip("r1", "link set wire up")
        lan("on", "r2", "sysctl", "net.ipv4.ip_forward=1")
        for host, number in (("r1", 2), ("r2", 1), ("r2", 3)):
            ip(host, f"address add 192.0.2.{number}/24 dev wire")
        ip("s", "route add 192.0.2.0/24 via 198.18.0.3")
        self.mappings = 0

    def map_to(self, outside):
        """A new zone has none of the old one's connections, as if the router had restarted."""
        self.mappings += 1
        lan("on", "r2", "nft", "-f", "-", input=f"""
            table ip nat
            delete table ip nat
            table ip nat {{
                chain zone {{ type filter hook prerouting priority raw
                    ct zone set {self.mappings}; }}
                chain out {{ type nat hook postrouting priority srcnat
                    oifname wire meta l4proto udp snat to {outside}; }}
            }}""")

    def test_a_watching_sender_is_answered_whatever_becomes_of_its_mapping(self):
        os.mkdir("outbox")
        self.map_to("192.0.2.1:5000")
        receiver = self.receive(address=BEYOND_NAT, once=False)
        sender = self.send("outbox", address=BEYOND_NAT, watch=True, expect="r1", remove_sent=True)
        for number, outside in enumerate((None, "192.0.2.1:5001", "192.0.2.3:5002")):
            if outside:
                self.map_to(outside)
            os.link(put(str(number), 50000), f"outbox/{number}")
            wait_until(lambda: not os.listdir("outbox"), "the removal")
            assert_copy(str(number), f"r1/{number}")
        self.assertEqual((sender.stop(), receiver.stop()), (0, 0))
        self.assertNotRegex(receiver.log, "missed|refused|failed")

    def move_in_mid_transfer(self, *paths, into=None, stdin=None, **both):
        self.map_to("192.0.2.1:5000")
        receiver = self.receive(into=into, address=BEYOND_NAT, **both)
        allow(MIB)
        sender = self.send(*paths, stdin=stdin, address=BEYOND_NAT, expect="r1", **both)
        receiver.await_count("bytes_received", MIB // 2)
        self.map_to("192.0.2.3:5000")
        lan("on", "s", "tc", "qdisc", "delete", "dev", "eth0", "root")
        self.assert_exits(0, sender, receiver)
        return receiver

    def test_a_file_is_finished_although_the_sender_s_address_changes(self):
        self.move_in_mid_transfer(put("file", 2 * MIB))
        assert_copy("file", "r1/file")

    def test_so_is_a_stream_with_a_key(self):
        run(FRESHET, "keygen", "group", "key")
        receiver = self.move_in_mid_transfer("-", into="-", stdin=open(put("file", 2 * MIB)),
                                             key="key")
        self.assertEqual(sha256(receiver.out_path), sha256("file"))


if __name__ == "__main__":
    main()
