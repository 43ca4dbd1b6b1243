#!/usr/bin/env python3
"""Standard input to standard output."""
import glob
import os
import time
from subprocess import PIPE

from harness import (MIB, SHORT_SECONDS, SHORT_TIMEOUT, Scenario, cut_after, lan, main, mend,
                     wait_until)
from trees import assert_copy, put, put_awkward_tree, sha256


class Streams(Scenario):
    def test_tar_crosses_a_lossy_link_from_pipe_to_pipe(self):
        put_awkward_tree("tree")
        put("tree/large", 20 * MIB)
        os.mkdir("copy")
        lan("loss", "r1", 10)
        receiver = self.receive(into="-", stdout=PIPE)
        unpack = self.start(None, "tar", "-C", "copy", "-xp", stdin=receiver.child.stdout)
        pack = self.start(None, "tar", "-c", "--format=posix", "tree", stdout=PIPE)
        sender = self.send("-", stdin=pack.child.stdout, expect=1)
        self.assert_exits(0, pack, sender, receiver, unpack)
        assert_copy("tree", "copy/tree")

    def test_a_slow_one_way_stream_arrives_as_it_is_written(self):
        lan("loss", "r1", 10)
        lan("oneway", "r1")
        receiver = self.receive(into="-")
        sender = self.send("-", stdin=PIPE, loss="10%")
        written = b""
        for line in (b"one\n", b"two\n", b"three\n"):
            written += line
            os.write(sender.child.stdin.fileno(), line)
            wait_until(lambda: receiver.out_path.read_bytes() == written, line)
        sender.child.stdin.close()
        self.assert_exits(0, sender, receiver)

    def test_an_empty_stream_is_a_success(self):
        receiver = self.receive(into="-")
        self.assert_exits(0, self.send("-"), receiver)
        self.assertEqual(receiver.out_path.read_bytes(), b"")

    def test_the_report_keeps_out_of_the_stream(self):
        receiver = self.receive(into="-", json=True)
        self.assert_exits(0, self.send("-", stdin=open(put("input", b"data")), expect=1), receiver)
        self.assertEqual(receiver.out_path.read_bytes(), b"data")
        self.assertRegex(receiver.log, r'"files_received": ?1\b')

    def test_a_stream_longer_than_the_sender_holds_becomes_a_file_in_a_directory(self):
        receiver = self.receive()
        sender = self.send("-", stdin=open(put("input", 110 * MIB)), expect=1, rate="auto")
        self.assert_exits(0, sender, receiver)
        self.assertEqual(sha256("r1/stdin"), sha256("input"))

    def test_a_gap_ends_the_stream_with_status_1_and_nothing_after_it_is_written(self):
        receiver = self.receive(into="-", silent=True)
        sender = self.send("-", stdin=PIPE)
        os.write(sender.child.stdin.fileno(), b"before")
        wait_until(receiver.out_path.read_bytes, "the first chunk")
        cut_after("r1", 0)
        sender.child.stdin.write(bytes(MIB))
        sender.child.stdin.flush()
        sender.await_count("bytes_sent", MIB)
        mend("r1")
        sender.child.stdin.write(b"after")
        sender.child.stdin.close()
        self.assert_exits(1, receiver)
        self.assertEqual(receiver.out_path.read_bytes(), b"before")

    def test_a_stream_whose_sender_is_stopped_is_not_taken_for_whole(self):
        receiver = self.receive(into="-", timeout=SHORT_TIMEOUT)
        sender = self.send("-", stdin=PIPE)
        os.write(sender.child.stdin.fileno(), b"part")
        wait_until(receiver.out_path.read_bytes, "the first chunk")
        self.assertEqual(sender.stop(), 1)
        self.assert_exits(1, receiver)

    def test_what_is_staged_of_a_stream_is_abandoned_when_its_session_ends(self):
        receiver = self.receive(once=False, timeout="1s")
        sender = self.send("-", stdin=PIPE)
        os.write(sender.child.stdin.fileno(), b"part")
        wait_until(lambda: glob.glob("r1/.freshet/*.[0-9s]*"), "the first chunk")
        sender.stop()
        wait_until(lambda: glob.glob("r1/.freshet/*.stream"), "the session's end")
        receiver.stop()
        self.assertEqual(glob.glob("r1/.freshet/*.stream"), [])

    def test_a_receiver_outwaits_a_sender_that_has_nothing_to_send_yet(self):
        sender = self.send("-", stdin=PIPE, timeout="3s")
        wait_until(lambda: "sending to" in sender.log, "the sender")
        receiver = self.receive(into="-", timeout=SHORT_TIMEOUT)
        time.sleep(SHORT_SECONDS + 2)
        os.write(sender.child.stdin.fileno(), b"late")
        sender.child.stdin.close()
        self.assert_exits(0, sender, receiver)
        self.assertEqual(receiver.out_path.read_bytes(), b"late")

    def test_a_reader_that_goes_away_ends_the_receiver_with_status_1(self):
        receiver = self.receive(into="-", stdout=PIPE)
        receiver.child.stdout.close()
        self.send("-", stdin=open(put("input", MIB)))
        self.assert_exits(1, receiver)
        self.assertIn("Broken pipe", receiver.log)


if __name__ == "__main__":
    main()
