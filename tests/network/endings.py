#!/usr/bin/env python3
"""How a run stops, and what its closing lines say."""
import os
import signal
from pathlib import Path

from harness import FRESHET, GROUP, MIB, PORT, Scenario, cut, cut_after, main, run, wait_until
from trees import put


class Endings(Scenario):
    def test_a_signal_is_a_good_end_only_for_a_run_with_no_other(self):
        for number in (signal.SIGTERM, signal.SIGINT):
            for once in (False, True):
                receiver = self.receive(once=once)
                receiver.signal(number)
                self.assert_exits(int(once), receiver)
        put("outbox/file", MIB)
        for status, options in ((0, {"watch": True}), (0, {"rounds": "forever"}), (1, {})):
            sender = self.send("outbox", rate="10k", **options)
            sender.await_log("sending to")
            self.assertEqual(sender.stop(), status)

    def test_the_closing_reports_say_who_has_what(self):
        receiver = self.receive(name='we"b1')
        sender = self.send(put(os.fsdecode(b'odd\n"\xff'), 1000), expect='we"b1,web2')
        sender.await_status(lambda status: status["confirmed"])
        sender.stop()
        self.assert_ends(sender, 1, r'we"b1 \(198.18.0.2\): complete after .*, 0.0% loss')
        self.assertEqual({peer["name"]: peer["state"] for peer in sender.report["receivers"]},
                         {'we"b1': "complete", "web2": "absent"})
        self.assertEqual((sender.report["ok"], sender.report["confirmed"]), (False, 1))
        self.assert_exits(0, receiver)
        self.assertEqual((receiver.report["ok"], receiver.counters["files_received"]), (True, 1))

    def test_a_sender_that_has_sent_everything_logs_whom_it_waits_for(self):
        self.receive()
        cut("r1", "udp length > 1000")
        sender = self.send(put("file", 20000), expect="r1,web2", timeout="1h", max_repair=0)
        sender.await_log(r"1 file sent; 0 of 2 .*; waiting for r1 \(198.18.0.2\) and 1 more\n")
        self.assertNotIn("going on", sender.log)

    def test_a_confirmed_sender_says_why_it_goes_on(self):
        put("file", 1000)
        cases = {"--outage adds about 2 h": {"outage": "1h"},
                 "--rounds asks for 99 rounds": {"rounds": 99}}
        for port, (why, options) in enumerate(cases.items(), PORT):
            self.receive(into=str(port), address=f"{GROUP}:{port}")
            sender = self.send("file", address=f"{GROUP}:{port}", expect=1, **options)
            sender.await_log(f"going on for silent receivers: {why}")

    def test_a_hook_that_is_stopped_with_its_receiver_runs_again_at_the_next_start(self):
        hook = "echo $$ >pid; : >began; exec sleep 300"
        receiver = self.receive(once=False, exec=["sh", "-c", hook])
        self.assert_exits(0, self.send(put("file", 1000), expect=1))
        wait_until(lambda: os.path.exists("began"), "the hook")
        self.assertIn("the exec command has yet to finish with 1 file", run(FRESHET, "status"))
        receiver.signal(signal.SIGTERM)
        receiver.await_log("giving the exec command")
        os.kill(int(Path("pid").read_text()), signal.SIGTERM)
        self.assert_exits(0, receiver)
        self.assertIn("stopping before the exec command is done", receiver.log)
        self.receive(once=False, exec=["sh", "-c", ': >"$0.seen"'])
        wait_until(lambda: os.path.exists("r1/file.seen"), "the hook")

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
        sender.await_status(lambda status: status["bytes_done"] and status["receivers"])
        self.assertEqual(sender.stop(), 0)
        self.assertRegex(sender.log, r"r1 \(.*\): unfinished")


if __name__ == "__main__":
    main()
