#!/usr/bin/env python3
"""Which interface is taken, links that come and go, and their queues."""
import os
import signal
import time

from harness import MIB, SHORT_SECONDS, SHORT_TIMEOUT, Scenario, cut_after, ip, lan, main, mend, run
from trees import assert_copy, put


def plug(mtu=1500):
    """A cable from s to r1, beside the switch. Its ends have the same index each time."""
    wire = f"name wire index 77 mtu {mtu}"
    ip("s", f"link add {wire} type veth peer {wire} netns r1")
    for host, address in (("s", "192.0.2.1/24"), ("r1", "192.0.2.2/24")):
        ip(host, f"address add {address} dev wire")
        ip(host, "link set wire up")


def shorten_queue(size):
    lan("on", "s", "tc", *f"qdisc add dev eth0 root tbf rate 50mbit {size}".split())


class Interfaces(Scenario):
    def setUp(self):
        super().setUp()
        put("file", MIB)

    def test_the_named_interface_beats_the_routing_table_and_its_mtu_is_kept(self):
        plug(mtu=1280)
        bystanders = [self.receive(into="routed"), self.receive(into="named", interface="eth0")]
        for process in self.deliver("file", interface="192.0.2.1", expect=1,
                                    receiving={"interface": "wire"}):
            self.assertIn("(wire)", process.log)
        self.assertIn("(eth0, by the routing table)", bystanders[0].log)
        for bystander in bystanders:
            bystander.stop()
            self.assertEqual(bystander.counters["packets_received"], 0)
        self.assertRegex(lan("on", "s", "nstat", "-asz", "IpFragCreates"), r"IpFragCreates +0 ")
        self.assert_ends(self.send("file", interface="wire", mtu=1500), 1, "more than the 1280")

    def test_both_sides_wait_for_an_interface_that_appears_late(self):
        receiver = self.receive(interface="wire", ready="waiting to listen.*no interface wire")
        sender = self.send("file", interface="wire", expect=1)
        sender.await_log("waiting to send.*no interface wire")
        plug()
        self.assert_exits(0, sender, receiver)
        assert_copy("file", "r1/file")

    def test_a_sender_with_an_end_does_not_wait_for_ever(self):
        self.assert_ends(self.send("file", interface="typo", timeout="100ms"), 1, "giving up")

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
        run("ip", *"link add to-r1 master switch up type veth peer eth0 netns r1".split())
        ip("r1", f"address add {lan('address', 'r1')}/15 dev eth0")
        ip("r1", "link set eth0 up")
        ip("s", "link set eth0 up")
        self.assert_exits(0, receiver)
        assert_copy("file", "r1/file")

    def test_nobody_is_given_up_while_the_link_is_down_or_replaced_unseen(self):
        plug()
        receiver = self.receive(once=False, interface="wire")
        sender = self.send(put("outbox/one", 10).parent, watch=True, interface="wire", expect=1,
                           timeout=SHORT_TIMEOUT)
        receiver.await_log("one: received")
        ip("r1", "link set wire down")
        sender.await_log("wire is down")
        put("outbox/two", 10)
        time.sleep(SHORT_SECONDS + 0.5)
        ip("r1", "link set wire up")
        sender.await_log("sending to", times=2)

        receiver.signal(signal.SIGSTOP)
        ip("s", "link delete wire")
        plug()
        receiver.signal(signal.SIGCONT)
        put("outbox/three", 10)
        receiver.await_count("files_received", 3)
        self.assertNotIn("failed", sender.log)

    def test_a_short_queue_slows_the_sender_and_loses_nothing(self):
        self.needs_full_buffers()
        shorten_queue("burst 70k limit 70k")
        receiver = self.receive(silent=True)
        self.assert_exits(0, self.send(put("file", 2 * MIB), rate="1G", loss="0%"), receiver)

    def test_a_queue_shorter_than_a_batch_costs_little(self):
        shorten_queue("burst 10k limit 20k")
        _, receiver = self.deliver(put("file", 16 * MIB), megabits=1000, expect=1)
        self.assertLess(receiver.report["network_loss"], 0.1)


if __name__ == "__main__":
    main()
