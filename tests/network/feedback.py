#!/usr/bin/env python3
"""Repair on request, and the report of who has what."""
import random
import signal
import struct

from flute import HEADERS, Recorder, emit
from harness import MIB, SHORT_TIMEOUT, Scenario, cut_after, lan, main
from trees import assert_copy, noise, put


def states(sender):
    return sorted((peer["name"], peer["state"]) for peer in sender.report["receivers"])


class Feedback(Scenario):
    hosts = 3

    def setUp(self):
        super().setUp()
        put("file", 8 * MIB)

    def test_the_report_gives_each_receiver_s_result_and_loss(self):
        losses = {"r1": 0, "r2": 5, "r3": 20}
        for host, percent in losses.items():
            lan("loss", host, percent)
        lan("loss", "s", 20)
        sender, *receivers = self.deliver("file", hosts=losses, expect="r1,r2,r3", megabits=50)
        self.assertEqual(states(sender), [(host, "complete") for host in losses])
        self.assertEqual((sender.report["ok"], sender.report["confirmed"]), (True, 3))
        for peer in sender.report["receivers"]:
            assert_copy("file", f"{peer['name']}/file")
            self.assertEqual(peer["address"], lan("address", peer["name"]))
            self.assertGreater(peer["seconds"], 0)
            self.assertGreaterEqual(peer["loss"], losses[peer["name"]] / 100 - 0.04)
        if not any(receiver.counters["packets_overflowed"] for receiver in receivers):
            self.assertLess(sender.counters["bytes_sent"], 1.6 * 8 * MIB)

    def test_hosts_that_share_a_name_count_apart(self):
        sender, *_ = self.deliver("file", hosts=["r1", "r2"], expect=2, receiving={"name": "clone"})
        self.assertEqual(states(sender), [("clone", "complete")] * 2)

    def test_a_receiver_that_runs_twice_counts_once_but_another_directory_counts(self):
        first = self.receive()
        sender = self.send("file", expect=2, session=7)
        self.assert_exits(0, first)
        self.assert_exits(0, self.receive(session=7))
        sender.await_status(lambda status: status["confirmed"])
        self.assertEqual(sender.status()["confirmed"], 1)
        self.assert_exits(0, self.receive(into="other", session=7), sender)
        self.assertEqual(states(sender), [("r1", "complete")] * 2)

    def test_a_receiver_that_starts_after_the_last_packet_is_caught_up(self):
        first = self.receive("r1")
        sender = self.send("file", expect=2)
        self.assert_exits(0, first)
        self.assert_exits(0, self.receive("r2"), sender)
        assert_copy("file", "r2/file")

    def test_a_silent_receiver_sends_nothing_beside_one_that_talks(self):
        lan("loss", "r2", 10)
        with Recorder("r1") as recorder:
            silent = self.receive("r1", silent=True)
            sender, _ = self.deliver(put("file", MIB), hosts=["r2"], expect=1, loss="5%")
            self.assert_exits(0, silent)
        self.assertEqual(len(recorder.frames), len(recorder.datagrams()))
        self.assertEqual(states(sender), [("r2", "complete")])

    def test_dead_stuck_and_absent_receivers_are_named_and_hold_up_nobody(self):
        cut_after("r2", MIB)
        cut_after("r3", MIB)
        well, dead, stuck = (self.receive(host) for host in ("r1", "r2", "r3"))
        sender = self.send("file", expect="r1,r2,r3,r4", timeout=SHORT_TIMEOUT)
        sender.await_status(lambda now: sum(bool(peer["id"]) for peer in now["receivers"]) == 3)
        dead.kill()
        stuck.signal(signal.SIGSTOP)
        self.assert_exits(0, well)
        self.assert_exits(1, sender)
        self.assertEqual(states(sender),
                         [("r1", "complete"), ("r2", "silent"), ("r3", "silent"), ("r4", "absent")])
        self.assertRegex(sender.log, "r4: never heard from")

    def test_a_receiver_that_refuses_a_file_does_not_confirm(self):
        receiver = self.receive(max_file_size="1M")
        sender = self.send("file", expect=1)
        self.assert_exits(1, receiver, sender)
        self.assertIn("max-file-size", receiver.log)
        self.assertEqual(states(sender), [("r1", "failed")])

    def test_auto_rate_delivers_through_a_narrow_lossy_link(self):
        lan("rate", "s", "50mbit")
        lan("loss", "r1", 5)
        receiver = self.receive()
        self.assert_exits(0, self.send("file", rate="auto", expect=1), receiver)
        assert_copy("file", "r1/file")

    def test_feedback_that_is_malformed_or_of_another_session_is_counted_and_dropped(self):
        put("file", 100000)
        with Recorder() as earlier:
            self.deliver("file", expect=1)
        reports = list({frame[HEADERS:] for frame in earlier.frames} - set(earlier.datagrams()))
        self.assertTrue(reports)

        with Recorder() as recorder:
            sender = self.send("file", expect=1)
            sender.await_count("packets_sent")
        port, = struct.unpack("!H", recorder.frames[0][34:36])
        junk = reports + [noise(size, size) for size in random.Random(1).sample(range(1400), 50)]
        emit(junk, host="r2", to=(lan("address", "s"), port))
        sender.await_count("reports_dropped", len(junk))
        self.assertEqual(sender.status()["receivers"], [])
        self.assert_exits(0, self.receive("r3"), sender)


if __name__ == "__main__":
    main()
