#!/usr/bin/env python3
"""Exit statuses, summaries and reports say how each file has ended, and no more than is true."""
import os
import subprocess
from pathlib import Path

from harness import MIB, Scenario, lan, main, run, wait_until
from trees import await_copy, put, sha256


def undelivered(process):
    return [(file["path"], file["state"], file["receiver"])
            for file in process.report["undelivered"]]


def drop_in(name):
    os.rename(put(name, 2000), f"outbox/{name}")


class Receivers(Scenario):
    hosts = 2

    def test_two_that_share_a_directory_and_an_address_hand_each_file_over_once(self):
        names = [f"file{number}" for number in range(9)]
        for name in names:
            put(f"outbox/{name}", 100)
        take = ["sh", "-c", 'basename "$0" >>taken; rm "$0"']
        receivers = [self.receive(host, "in", once=False, exec=take) for host in ("r1", "r2")]
        self.send("outbox", watch=True, remove_sent=True, expect=2)
        wait_until(lambda: not os.listdir("outbox") and os.listdir("in") == [".freshet"], "the end")
        for receiver in receivers:
            self.assertEqual(receiver.stop(), 0)
            self.assertNotIn("cannot", receiver.log)
        self.assertEqual(sorted(Path("taken").read_text().split()), names)

    def test_a_refused_and_a_kept_file_are_named_with_their_host_and_alone_stay(self):
        for bundle in (False, True):
            run("rm", "-rf", "r1", "r2", "tree")
            for name in "abcde":
                put(f"tree/{name}", 1000)
            os.makedirs("r1/tree/b")
            put("r2/tree/d", 1000)
            first, second = self.receive("r1"), self.receive("r2", existing="keep")
            sender = self.send("tree", expect="r1,r2", remove_sent=True, bundle=bundle)
            self.assert_ends(sender, 1, r"tree/b: refused at r1 .*another type")
            self.assert_exits(1, first)
            self.assert_ends(second, 0, r"received 4 files .*, 1 kept")
            self.assertEqual(sorted(os.listdir("tree")), ["b", "d"])
            self.assertEqual(undelivered(sender),
                             [("tree/b", "refused", "r1"), ("tree/d", "kept", "r2")])
            self.assertEqual([sender.counters[f"files_{state}"]
                              for state in ("delivered", "kept", "failed")], [3, 1, 1])
            self.assertEqual([host["up_to_date"] for host in sender.report["receivers"]],
                             [False] * 2)

    def test_strangers_do_not_stand_in_for_the_expected(self):
        receiver = self.receive()
        sender = self.send(put("file", 1000), expect="web", timeout="2s")
        self.assert_exits(0, receiver)
        self.assert_ends(sender, 1, r"0 of 1 receiver confirmed; not all was done")
        self.assertEqual(sender.report["confirmed"], 0)

    def test_a_receiver_whose_reader_quits_tells_the_sender(self):
        reader = subprocess.Popen(["head", "-c", "1"], stdin=subprocess.PIPE,
                                  stdout=subprocess.DEVNULL)
        receiver = self.receive(into="-", stdout=reader.stdin)
        sender = self.send("-", stdin=open(put("image", 3 * MIB)), expect=1, timeout="1h")
        self.assert_ends(sender, 1, "r1 .* failed: the program that reads .* has quit")
        self.assert_exits(1, receiver)
        reader.wait()

    def test_images_in_a_row_reach_the_right_receive(self):
        images = [put("first", 300000), put("second", 200000)]
        early = self.receive("r1", into="-")
        sender = self.send("-", stdin=open(images[0]), expect="r1,r2")
        self.assert_exits(0, early)
        early = self.receive("r1", into="-")
        early.await_log("has just finished")
        self.assert_exits(0, self.receive("r2", into="-"), sender)
        self.assert_exits(0, self.send("-", stdin=open(images[1]), expect="r1"), early)
        self.assertEqual(sha256(early.out_path), sha256(images[1]))


class Endings(Scenario):
    def test_a_failed_command_fails_a_receiver_that_runs_once(self):
        receiver = self.receive(exec="false")
        self.assert_exits(0, self.send(put("file", 1000), expect=1))
        self.assert_ends(receiver, 1, "--exec failed for 1 file")
        self.assertFalse(receiver.report["ok"])

    def test_a_sender_that_was_stopped_has_not_said_that_this_was_all(self):
        put("outbox/file", 1000)
        receiver = self.receive(timeout="1s")
        sender = self.send("outbox", watch=True, expect=1, timeout="3s")
        await_copy("outbox/file", "r1/file")
        sender.stop()
        self.assert_ends(receiver, 1, "received 1 file .*not all was done")

    def test_a_link_that_is_left_out_is_counted_and_named(self):
        put("tree/file", 1000)
        os.symlink("/etc/passwd", "tree/link")
        sender, receiver = self.deliver("tree", expect=1)
        self.assertEqual(undelivered(sender), [("tree/link", "skipped", None)])
        self.assertRegex(sender.log, r"sent 1 file .*, 1 skipped")
        self.assertRegex(receiver.log, "has skipped 1 file")

    def test_a_sender_that_nobody_answered_says_so(self):
        self.assert_ends(self.send(put("file", 1000)), 0, "; no receiver answered")


class OneWay(Scenario):
    def test_what_a_firewall_refuses_was_not_sent(self):
        lan("on", "s", "nft", "add table ip test; add chain ip test out "
            "{ type filter hook output priority 0; }; add rule ip test out udp dport 3400 drop")
        self.assert_ends(self.send(put("file", 1000), remove_sent=True), 1, "not sent: a firewall")
        self.assertTrue(os.path.exists("file"))

    def test_a_file_for_an_unreachable_host_stays_and_goes_once_it_answers(self):
        address = "198.18.0.2:3400"
        put("outbox/file", put("original", 100000).read_bytes())
        lan("on", "r1", "ip", "link", "set", "eth0", "arp", "off")
        self.receive(address=address, once=False, silent=True)
        sender = self.send("outbox", address=address, watch=True, remove_sent=True)
        sender.await_log("file: not sent: .*unreachable")
        self.assertTrue(os.path.exists("outbox/file"))
        lan("on", "r1", "ip", "link", "set", "eth0", "arp", "on")
        wait_until(lambda: not os.path.exists("outbox/file"), "the removal")
        self.assertEqual(sha256("r1/file"), sha256("original"))

    def test_a_restarted_receiver_names_what_it_missed_and_nothing_else(self):
        os.mkdir("outbox")
        lan("oneway", "r1")
        receiver = self.receive(once=False, silent=True)
        sender = self.send("outbox", watch=True, remove_sent=True)
        drop_in("taken")
        receiver.await_count("files_received")
        wait_until(lambda: any(Path("r1").glob(".freshet/sessions-????????")), "the history")
        os.rename("r1", "r1.old")
        os.mkdir("r1")
        wait_until(lambda: any(Path("r1").glob(".freshet/sessions-????????")), "it to follow")
        receiver.stop()
        drop_in("lost")
        sender.await_count("files_delivered", 2)

        receiver = self.receive(once=False, silent=True)
        receiver.await_log("lost: missed")
        receiver.stop()
        self.assertEqual(undelivered(receiver), [("lost", "missed", None)])
        self.assertEqual(receiver.counters["files_missed"], 1)


if __name__ == "__main__":
    main()
