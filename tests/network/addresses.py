#!/usr/bin/env python3
"""Groups, ports and sources."""
from harness import ADDRESS, MIB, Scenario, ip, lan, main
from trees import assert_copy, await_copy, files_under, put

UNICAST, UNICAST_6 = "198.18.0.2:3400", "[2001:db8::2]:3400"


class Addresses(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        put("file", MIB)

    def test_every_kind_of_address_carries_files_and_answers(self):
        lan("loss", "r1", 10)
        for address, interface in ((UNICAST, None), (UNICAST_6, None), (UNICAST_6, "2001:db8::2"),
                                   ("[ff15::1]:3400", None), ("[ff12::1]:3400", "eth0")):
            self.deliver("file", address=address, expect=1,
                         receiving={"address": address, "interface": interface})
            assert_copy("file", "r1/file")

    def test_a_receiver_with_a_source_hears_that_sender_alone(self):
        put("stranger", 1000)
        for into, address, source in (("any", ADDRESS, "198.18.0.1"),
                                      ("specific", "232.1.1.1:3400", "198.18.0.1"),
                                      ("ipv6", "[ff35::8000:1]:3400", "2001:db8::1")):
            receiver = self.receive(into=into, address=address, source=source)
            self.assert_exits(0, self.send("stranger", host="r2", address=address))
            self.assert_exits(0, self.send("file", address=address, expect=1), receiver)
            self.assertEqual(files_under(into), ["file"])

    def test_sessions_that_share_a_port_or_a_group_stay_apart(self):
        addresses = {"one": ADDRESS, "two": "239.255.1.2:3400", "three": "239.255.1.1:3401"}
        receivers = [self.receive(into=f"r1/{name}", address=address, once=False)
                     for name, address in addresses.items()]
        both = self.receive("r2", address=[addresses["two"], addresses["three"]], once=False)
        unicast = self.receive("r2", into="unicast", address="0.0.0.0:3402", once=False)
        joiner = self.receive("r2", into="joiner", address="239.255.1.3:3403", once=False)
        self.assert_exits(0, *[self.send(put(name, 50000), address=address, loss="20%")
                               for name, address in addresses.items()],
                          self.send("one", address="239.255.1.3:3402"))
        for name in addresses:
            await_copy(name, f"r1/{name}/{name}")
        await_copy("two", "r2/two")
        await_copy("three", "r2/three")
        for receiver in receivers + [both, unicast, joiner]:
            self.assertEqual(receiver.stop(), 0)
        self.assertEqual(files_under("r1"), ["one/one", "three/three", "two/two"])
        self.assertEqual(files_under("r2"), ["three", "two"])
        self.assertEqual([idle.counters["packets_received"] for idle in (unicast, joiner)], [0, 0])

    def test_a_receiver_with_two_addresses_is_repaired_on_both_at_once(self):
        lan("loss", "r1", 10)
        receiver = self.receive(address=[ADDRESS, UNICAST_6], once=False)
        receiver.await_log("listening on", times=2)
        senders = [self.send("file", expect=1),
                   self.send(put("other", MIB), host="r2", address=UNICAST_6, expect=1)]
        self.assert_exits(0, *senders)
        assert_copy("file", "r1/file")
        assert_copy("other", "r1/other")
        for sender in senders:
            self.assertGreater(sender.counters["symbols_requested"], 0)
        self.assertEqual(receiver.status()["addresses"], [ADDRESS, UNICAST_6])

    def test_an_address_that_the_host_lacks_does_not_hold_up_the_other(self):
        late = "198.18.0.99:3400"
        receiver = self.receive(address=[late, ADDRESS], once=False)
        self.assertIn(f"waiting to listen on {late}: this host does not have", receiver.log)
        self.assert_exits(0, self.send("file", expect=1))
        ip("r1", "address add 198.18.0.99/15 dev eth0")
        self.assert_exits(0, self.send(put("other", 1000), address=late, expect=1))
        self.assertEqual(files_under("r1"), ["file", "other"])

    def test_a_receiver_can_insist_on_one_session(self):
        receiver = self.receive(session=7)
        self.assert_exits(0, self.send(put("other", 1000), session=8))
        self.assert_exits(0, self.send("file", session=7, expect=1), receiver)
        self.assertEqual(files_under("r1"), ["file"])

    def test_receivers_share_a_host_and_port_with_each_other_and_the_sender(self):
        receivers = [self.receive("s", into=into) for into in "ab"]
        self.assert_ends(self.send("file", expect=2), 0, r"\(eth0, by the routing table\)")
        self.assert_exits(0, *receivers)

    def test_a_unicast_port_is_not_taken_from_its_receiver(self):
        self.receive(address=UNICAST)
        self.assert_ends(self.freshet("r1", "receive", "other", address=UNICAST), 1,
                         f"cannot listen on {UNICAST}: Address already in use")

    def test_a_sender_outlasts_a_port_that_nobody_listens_on(self):
        sender = self.send("file", address=UNICAST, rounds="forever", rate="50M")
        sender.await_log("is not listening")
        self.assert_exits(0, self.receive(address=UNICAST))
        self.assertEqual(sender.stop(), 0)

    def test_feedback_finds_a_sender_to_which_there_is_no_route(self):
        ip("s", "address add 192.0.2.1/32 dev eth0")
        _, receiver = self.deliver("file", interface="192.0.2.1", expect=1)
        self.assertIn("from 192.0.2.1", receiver.log)


if __name__ == "__main__":
    main()
