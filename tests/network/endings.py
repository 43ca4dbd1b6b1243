#!/usr/bin/env python3
"""How a run stops, and what its closing lines say."""
import os

from harness import MIB, Scenario, cut_after, main, wait_until
from trees import put


class Endings(Scenario):
    def test_a_signal_does_not_wait_for_a_hook_that_hangs(self):
        receiver = self.receive(once=False, exec=["sh", "-c", ": >began; exec sleep 300"])
        self.assert_exits(0, self.send(put("file", 1000), expect=1))
        wait_until(lambda: os.path.exists("began"), "the hook")
        self.assertEqual(receiver.stop(), 0)
        self.assertIn("stopping before the exec command is done", receiver.log)

    def test_files_that_were_in_place_add_nothing_to_the_size_received(self):
        put("tree/old", MIB)
        self.deliver("tree", expect=1)
        put("tree/new", 100)
        receiver = self.receive()
        self.assert_exits(0, self.send("tree", expect=1), receiver)
        self.assertIn("received 1 file (100 B), 1 already in place", receiver.log)

    def test_a_stopped_sender_says_who_is_up_to_date(self):
        put("outbox/file", MIB)
        self.receive(once=False)
        sender = self.send("outbox", watch=True, remove_sent=True, expect=1)
        wait_until(lambda: not os.path.exists("outbox/file"), "the confirmation")
        self.assertEqual(sender.stop(), 0)
        self.assertRegex(sender.log, r"r1 \(.*\): up to date")

    def test_a_stopped_sender_says_who_is_behind(self):
        put("outbox/file", 8 * MIB)
        self.receive(once=False)
        cut_after("r1", 4 * MIB)
        sender = self.send("outbox", watch=True, expect=1, rate="20M")
        sender.await_count("reports_received")
        self.assertEqual(sender.stop(), 0)
        self.assertRegex(sender.log, r"r1 \(.*\): unfinished")


if __name__ == "__main__":
    main()
