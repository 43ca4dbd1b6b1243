#!/usr/bin/env python3
"""Hosts are upgraded one by one, so a release and this build must understand each other."""
import os
import re

from releases import HAMMING, for_each_release
from harness import (FRESHET, MIB, PORT, Scenario, admit_replies, cut, cut_until, lan, main, mend,
                     run, wait_until)
from trees import assert_copy, await_copy, put, put_awkward_tree, sha256

# The sender's options and the receiver's.
SIGNED = {"sign": "signing"}, {"trust": "signing.pub"}
SEALED = {"key": "group"}, {"key": "group"}
BUNDLED = {"bundle": True}, {}
GZIPPED = {"gzip": True}, {}


class Mixed:
    """The keys come from the sender's program, so each side also reads those of the other."""

    def setUp(self):
        super().setUp()
        self.sender, self.receiver = self.programs()
        for kind in ("signing", "group"):
            run(self.sender, "keygen", kind, kind)
        lan("loss", "r1", 10)

    def options(self, features, feedback):
        sending = {"program": self.sender, **({"expect": "r1"} if feedback else {"loss": "12%"})}
        receiving = {"program": self.receiver, "silent": not feedback}
        for ours, theirs in features:
            sending.update(ours)
            receiving.update(theirs)
        return sending, receiving

    def carry(self, *features, feedback):
        sending, receiving = self.options(features, feedback)
        sender, receiver = self.deliver("tree", megabits=200, receiving=receiving, **sending)
        assert_copy("tree", "r1/tree", time_unit=10**9 if BUNDLED in features else 1)
        self.assertEqual(receiver.counters["packets_malformed"], 0)
        self.assertEqual(sender.counters["reports_received"] > 0, feedback)
        return sender

    def carry_tree(self, *features):
        put_awkward_tree("tree")
        put("tree/large", 7 * MIB)  # two blocks, and a digest that follows its announcement
        put("tree/text", b"".join(b"line %d\n" % number for number in range(50000)))
        self.carry(*features, feedback=False)
        self.assertGreater(self.carry(*features, feedback=True).counters["symbols_requested"], 0)

    def test_a_tree(self):
        self.carry_tree()

    def test_a_signed_tree(self):
        self.carry_tree(SIGNED)

    def test_a_sealed_tree(self):
        self.carry_tree(SEALED)

    def test_a_bundled_tree(self):
        self.carry_tree(BUNDLED)

    def test_a_gzipped_tree(self):
        self.carry_tree(GZIPPED)

    def test_a_tree_with_all_of_these(self):
        self.carry_tree(SIGNED, SEALED, BUNDLED, GZIPPED)

    def test_a_stream(self):
        self.needs_full_buffers()
        put("input", 3 * MIB)
        for features, feedback in (([], False), ([], True), ([SIGNED, SEALED], True)):
            sending, receiving = self.options(features, feedback)
            receiver = self.receive(into="-", **receiving)
            self.assert_exits(0, self.send("-", stdin=open("input"), **sending), receiver)
            self.assertEqual(sha256(receiver.out_path), sha256("input"))

    def test_every_code_of_the_release(self):
        refusal = self.start(None, self.release.program, "simulate", "--code", "?")
        self.assert_exits(2, refusal)
        names = re.split(r", | or ", re.search(r"(raptorq, .*)", refusal.log)[1])
        put("tree/file", 200000)
        for code in [{"code": name} for name in names] + [{"matrix": put("hamming", HAMMING)}]:
            with self.subTest(code):
                self.carry((code, {}), feedback=False)

    def test_a_refused_file_is_not_removed(self):
        put("tree/large", 200000)
        put("tree/small", 1000)
        receiver = self.receive(program=self.receiver, max_file_size="100K")
        sender = self.send("tree", program=self.sender, expect="r1", remove_sent=True)
        self.assert_exits(1, sender, receiver)
        self.assertTrue(os.path.exists("tree/large") and os.path.exists("r1/tree/small"))

    def test_a_watched_directory_gives_no_false_alarm(self):
        os.mkdir("outbox")
        receiver = self.receive(program=self.receiver, once=False)
        sender = self.send("outbox", program=self.sender, watch=True, expect="r1", remove_sent=True)
        for count in range(1, 4):
            os.rename(put("new", 1000), f"outbox/{count}")
            wait_until(lambda: not os.listdir("outbox"), "the removal")
        self.assertEqual((sender.stop(), receiver.stop()), (0, 0))
        self.assertEqual(receiver.counters["files_received"], 3)
        self.assertNotRegex(receiver.log, "missed|refused|failed")

    def test_a_late_joiner_of_a_carousel(self):
        put("tree/file", MIB)
        os.symlink("file", "tree/link")
        sender = self.send("tree", program=self.sender, rounds="forever", rate="20M")
        sender.await_status(lambda status: status["round"] > 1)
        self.assert_exits(0, self.receive(program=self.receiver, silent=True))
        assert_copy("tree", "r1/tree")


@for_each_release
class FromOld(Mixed, Scenario):
    def programs(self):
        return self.release.program, FRESHET

    def test_a_sender_behind_a_firewall_hears_its_unicast_receiver(self):
        admit_replies("s")
        address = f"198.18.0.2:{PORT}"
        self.deliver(put("file", 100000), program=self.sender, address=address, expect=1,
                     receiving={"address": address})

    def test_a_file_that_was_not_taken_is_not_removed(self):
        put("r1/file", 1000)
        receiver = self.receive(existing="keep")
        self.assert_exits(1, self.send(put("file", 2000), program=self.sender, expect="r1",
                                       remove_sent=True))
        self.assert_exits(0, receiver)
        self.assertTrue(os.path.exists("file"))


@for_each_release
class ToOld(Mixed, Scenario):
    def programs(self):
        return FRESHET, self.release.program

    def test_a_pass_that_rides_out_a_cut(self):
        put("tree/small", 1000)
        put("tree/large", 300000)
        cut_until("r1", 100000)
        self.carry(({"outage": "1s"}, {}), feedback=False)

    def test_reports_come_to_the_source_port(self):
        admit_replies("s", "udp dport 3401")
        self.deliver(put("file", 100000), source_port=3401, expect=1,
                     receiving={"program": self.receiver})

    def test_a_bundle_that_comes_late_does_not_leave_an_old_version(self):
        for name in "changes", "stays":
            os.utime(put(f"outbox/{name}", 1000), (1, 1))
        cut("r1", "@th,160,32 1")  # the symbols of TOI 1
        self.receive(program=self.receiver, once=False)
        sender = self.send("outbox", watch=True, bundle=True, expect="r1", remove_sent=True,
                           max_repair=100000, rate="5M")
        sender.await_count("files_sent", 2)
        later = put("later", 2000)
        put("outbox/changes", later.read_bytes())
        await_copy(later, "r1/changes")
        mend("r1")
        wait_until(lambda: not os.listdir("outbox"), "the removal")
        self.assertEqual(sha256("r1/changes"), sha256(later))


if __name__ == "__main__":
    main()
