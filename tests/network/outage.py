#!/usr/bin/env python3
"""--outage. A cut is counted in bytes here, since a busy machine would stretch one of seconds."""
import os
from subprocess import PIPE

from harness import FRESHET, KIB, Scenario, cut_until, lan, main, run, wait_until
from trees import assert_copy, files_under, put, put_small_files


class Outage(Scenario):
    def setUp(self):
        super().setUp()
        lan("oneway", "r1")

    def test_a_watched_tree_survives_a_cut_and_is_then_moved(self):
        run(FRESHET, "keygen", "signing", "signing")
        run(FRESHET, "keygen", "group", "group")
        put_small_files("outbox/tree", 20)
        put("outbox/tree/large", 200 * KIB)
        run("cp", "-a", "outbox", "original")
        cut_until("r1", 60 * KIB)
        receiver = self.receive(once=False, silent=True, trust="signing.pub", key="group")
        sender = self.send("outbox", watch=True, bundle=True, move_sent="sent", loss="1%",
                           outage="2s", sign="signing", key="group")
        wait_until(lambda: not files_under("outbox"), "the move")
        receiver.await_count("files_received", 21)
        for name in files_under("original"):
            assert_copy(f"original/{name}", f"r1/{name}", time_unit=10**9)
        self.assertIn("a silent receiver survives 1% loss and a cut of 2 s", sender.log)
        self.assertNotRegex(receiver.log, "missed|incomplete")

    def test_a_stream_flows_on_while_more_chunks_wait_than_memory_holds(self):
        receiver = self.receive(into="-", silent=True)
        sender = self.send("-", stdin=PIPE, outage="1h")
        written = b""
        for number in range(26):
            written += (line := b"%d\n" % number)
            os.write(sender.child.stdin.fileno(), line)
            wait_until(lambda: receiver.out_path.read_bytes() == written, line)

    def test_the_log_says_what_other_settings_survive(self):
        put("file", 1000)
        for options, pattern in (({}, "5% loss, or a cut of 16 datagrams"),
                                 ({"loss": "0%"}, "no loss and no cut"),
                                 ({"rounds": 3}, "5% loss and a cut of 5 s\n"),
                                 ({"rounds": 20}, "cut of 56 s, if its --timeout allows"),
                                 ({"rounds": "forever"}, "any cut within its --timeout")):
            sender = self.send("file", **options)
            sender.await_log(pattern)
            sender.stop()


if __name__ == "__main__":
    main()
