#!/usr/bin/env python3
"""Whatever keeps silent or stops reading, the event loop goes on and a signal ends the process."""
import fcntl
import os
import random
import signal
import socket
from pathlib import Path
from subprocess import PIPE
from unittest import mock

from flute import Recorder
from harness import ADDRESS, FRESHET, Scenario, lan, main, run, socket_on, wait_until
from trees import await_copy, put, put_small_files


def full_pipe():
    reading, writing = os.pipe()
    os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)))
    return reading, writing


class Stalls(Scenario):
    def record(self, **sending):
        with Recorder() as recorder:
            self.assert_exits(0, self.send(put("file", 100000), **sending))
        recorder.save("capture")
        return Path("capture").read_bytes()

    def play(self, pcap, **options):
        receiver = self.freshet(None, "receive", "copy", pcap=pcap, **options)
        receiver.await_status(bool)
        return receiver

    def test_a_fifo_may_lack_a_writer_and_then_fall_quiet_in_mid_frame(self):
        capture = self.record()
        os.mkfifo("fifo")
        self.assertEqual(self.play("fifo").stop(), 1)
        receiver = self.play("fifo")
        with open("fifo", "wb", buffering=0) as fifo:
            fifo.write(capture[:-10])
            await_copy("file", "copy/file")
            receiver.await_log("session .* ended")
            receiver.stop()

    def test_a_session_times_out_while_standard_input_is_quiet(self):
        capture = self.record()
        receiver = self.play("-", stdin=PIPE, once=True, timeout="1s")
        os.write(receiver.child.stdin.fileno(), capture[:len(capture) // 2])
        self.assert_ends(receiver, 1, "file: incomplete|giving up")

    def test_a_name_server_that_keeps_silent_holds_nothing_up(self):
        put("resolv.conf", f"nameserver {lan('address', 's')}\noptions timeout:30\n".encode())
        run("mount", "--bind", "resolv.conf", "/etc/resolv.conf")
        server = self.enterContext(socket_on("s", socket.AF_INET, socket.SOCK_DGRAM))
        server.bind(("", 53))
        server.settimeout(30)
        receiver = self.receive(once=False, silent=True, repair_url="http://origin.test/")
        lan("loss", "r1", 20)
        self.assert_exits(0, self.send(put("file", 300000), loss="0%"))
        server.recv(512)
        lan("loss", "r1", 0)
        self.assert_exits(0, self.send("file"))
        await_copy("file", "r1/file")
        self.assert_exits(0, self.send(put("next", 1000)))
        await_copy("next", "r1/next")
        receiver.signal(signal.SIGTERM)
        self.assertEqual(receiver.wait(patience=20), 0)

    def test_a_matrix_that_takes_a_second_to_prepare_is_taken(self):
        draw = random.Random(1)
        checks = [" ".join(map(str, draw.sample(range(4096), 20))) for _ in range(4000)]
        with mock.patch.dict(os.environ, FRESHET_STALL_LIMIT="500"):
            receiver = self.receive()
        matrix = put("matrix", "\n".join(checks).encode())
        self.assert_exits(0, self.send(put("file", 1000), matrix=matrix, expect=1), receiver)
        await_copy("file", "r1/file")

    def test_nobody_need_read_the_log_the_report_or_the_notifications(self):
        manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(os.path.abspath("notify"))
        _, pipe = full_pipe()
        receiver = self.start("r1", "env", f"NOTIFY_SOCKET={manager.getsockname()}",
                              "WATCHDOG_USEC=2000", FRESHET, "receive", "-a", ADDRESS, "--json",
                              "--instance=@LABEL@", "r1", stdout=pipe, stderr=pipe)
        receiver.await_status(bool)
        put_small_files("tree", 20)
        self.assert_exits(0, self.send("tree", expect=1))
        self.assertEqual(receiver.stop(), 1)

    def test_a_reload_may_wait_for_its_file_for_ever(self):
        receiver = self.receive(once=False, config=put("conf", b"\n"))
        os.remove("conf")
        os.mkfifo("conf")
        receiver.signal(signal.SIGHUP)
        tasks = Path(f"/proc/{receiver.child.pid}/task")
        wait_until(lambda: "reload\n" in map(Path.read_text, tasks.glob("*/comm")), "the reload")
        self.assert_exits(0, self.send(put("file", 1000), expect=1))
        self.assertEqual(receiver.stop(), 0)


if __name__ == "__main__":
    main()
