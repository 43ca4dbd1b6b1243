"""Signals, reloads, the service manager, and every report."""

import os
import pty
import re
import shutil
import signal
import socket
import subprocess
import time
import unittest
from pathlib import Path

import rig
from rig import FRESHET, GROUP, LAN, needs, on


class Ending(rig.Case):
    def test_a_signal_is_a_good_end_only_for_a_run_with_no_other(self):
        (self.work / "watched").mkdir()
        for number in signal.SIGTERM, signal.SIGINT:
            self.receive().signal(number).exits(0)
            self.receive("--once").signal(number).exits(1)
        for status, *words in [
            (0, "--watch", "watched"), (0, "--rounds", "forever", self.file()), (1, "file"),
        ]:
            self.send(*words, rate="10k").says("sending to").signal().exits(status)

    def test_bad_usage_is_2_and_an_unreadable_file_is_1(self):
        self.send("--rat", "1M", "file").exits(2).says("rate")
        self.send("absent").exits(1).says("absent")
        self.freshet("--version").exits(0)

    def test_a_stream_passes_from_standard_input_to_standard_output(self):
        receiver = self.receive(into="-")
        with open(self.work / self.file(size=3_000_000), "rb") as stream:
            self.send("--expect", 1, "-", stdin=stream).exits(0)
        self.assertTrue(receiver.exits(0).out.read_bytes() == (self.work / "file").read_bytes())

    @needs("json")
    def test_the_closing_reports_say_who_has_what(self):
        name = self.file(os.fsdecode(b'odd\n"\xff'))
        receiver = self.receive("--once", "--json", "--name", 'we"b1')
        sender = self.send("--json", "--expect", 'we"b1,web2', "--timeout", "1s", name).exits(1)
        results = {peer["name"]: peer["state"] for peer in sender.report["receivers"]}
        self.assertEqual(results, {'we"b1': "complete", "web2": "absent"})
        self.assertEqual((sender.report["ok"], sender.report["confirmed"]), (False, 1))
        sender.says(r'we"b1 \(198.18.0.2\): complete after .*, 0.0% loss')
        report = receiver.exits(0).report
        self.assertEqual((report["ok"], report["counters"]["files_received"]), (True, 1))

    def test_a_terminal_gets_a_progress_line_and_a_file_does_not(self):
        receiver = self.receive("--once")
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        subprocess.run(["setsid", "-wc", LAN, "on", "s", FRESHET, "send", "-a", GROUP,
                        "--rate", "1M", self.work / self.file()],
                       stdin=theirs, stderr=theirs, check=True, env={**os.environ, "TERM": "xterm"})
        self.assertRegex(os.read(ours, 65536), rb"\r\x1b\[K\d+% of 97.7 KiB, .*bit/s")
        os.close(theirs)
        self.assertNotIn("\x1b", receiver.exits(0).log)


@needs("json")
class Watching(rig.Case):
    def setUp(self):
        super().setUp()
        os.makedirs("/run/freshet", exist_ok=True)  # the LAN has a /run of its own

    def status(self, *words):
        return self.freshet("status", "--json", *words).exits(0).report

    def test_status_shows_files_and_receivers_in_flight(self):
        self.receive("--instance", "in", "--name", "web1",
                     env={"RUNTIME_DIRECTORY": "/run/freshet/unit"})
        sender = self.send("--expect", 1, self.file("a\nb", 5_000_000), rate="2M")
        self.until(lambda: self.status("in")[0]["bytes_done"])
        (file,) = self.status("in")[0]["sessions"][0]["files"]
        self.assertEqual((file["path"], file["bytes"]), ("a\nb", 5_000_000))
        self.assertGreater(file["seconds_left"], 1)
        self.until(lambda: self.status(f"sender-{sender.popen.pid}")[0]["receivers"])

        text = self.freshet("status").exits(0).out.read_text()
        self.assertRegex(text, r"a\\x0ab: \d+% of 4.77 MiB, .*bit/s, .* left")
        self.assertIn("web1 (198.18.0.2): receiving", text)
        self.assertEqual(Path("/run/freshet/unit/in.sock").stat().st_mode & 0o777, 0o600)

    def test_a_dead_instance_is_passed_over_and_a_living_one_keeps_its_name(self):
        def start(into):
            process = self.receive("--instance", "in", into=into)
            self.until(lambda: str(process.popen.pid) in on("s", f"{FRESHET} status || true"))
            return process

        start("a").signal(signal.SIGKILL).exits(-signal.SIGKILL)
        self.freshet("status").exits(1).says("no instance is running")
        first, second = start("b"), start("c")
        self.assertEqual({report["instance"]: report["pid"] for report in self.status()},
                         {"in": first.popen.pid, f"in-{second.popen.pid}": second.popen.pid})

    def test_files_arrive_without_a_place_for_the_status_socket(self):
        receiver = self.receive("--once", env={"RUNTIME_DIRECTORY": "/proc/absent"})
        self.send(self.file())
        receiver.exits(0)

    def test_a_reload_takes_what_it_can_and_a_bad_file_changes_nothing(self):
        def rewrite(text):
            (self.work / "out.conf").write_text(f'paths = "file"; rounds = "forever";\n{text}\n')

        self.file()
        rewrite(f'address = "{GROUP}"; rate = "1M";')
        sender = self.freshet("send", "-c", "out.conf").says("sending to")
        rewrite('address = "239.255.9.9:3400"; rate = "2M";')
        sender.signal(signal.SIGHUP).says("only a restart can change address").says("reloaded")
        rewrite(f'address = "{GROUP}"; rate = "3M"; rat = 1;')
        sender.signal(signal.SIGHUP).says("out.conf:2").says("old settings stay")
        (report,) = self.status("out")
        self.assertEqual((report["rate"], report["addresses"]), (2_000_000, [GROUP]))

    def test_a_reload_changes_whom_a_receiver_trusts(self):
        for key in "old", "new":
            self.freshet("keygen", "signing", key).exits(0)
        shutil.copy(self.work / "old.pub", self.work / "trusted")
        receiver = self.receive("--trust", "trusted")
        self.until(lambda: (self.work / "out").exists())
        (self.work / "trusted").write_text("")
        receiver.signal(signal.SIGHUP).says("old settings stay")
        self.send("--sign", "new", self.file("early")).exits(0)
        receiver.says("refused")
        shutil.copy(self.work / "new.pub", self.work / "trusted")
        receiver.signal(signal.SIGHUP).says(": reloaded")
        self.send("--sign", "new", self.file("late")).exits(0)
        self.assert_arrives("late")
        self.assertFalse((self.work / "out" / "early").exists())


class Machines(rig.Case):
    @needs("systemd")
    def test_the_service_manager_hears_of_every_turn(self):
        manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(str(self.work / "notify"))
        manager.settimeout(rig.PATIENCE)

        def hear(*states):
            for state in states:
                self.until(lambda: manager.recv(4096).decode().startswith(state))

        env = {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": "200000"}
        receiver = self.receive(env=env)
        hear("STATUS=listening", "READY=1", "WATCHDOG=1", "WATCHDOG=1")
        receiver.signal(signal.SIGHUP)
        hear("RELOADING=1", "READY=1")
        self.send(self.file())
        hear("STATUS=listening; 1 file received")
        receiver.signal()
        hear("STOPPING=1")

    def test_an_idle_receiver_never_wakes(self):
        pid = self.receive().popen.pid

        def wakes():
            return [re.findall(r"^voluntary.*", status.read_text(), re.M)
                    for status in Path(f"/proc/{pid}/task").glob("*/status")]

        def is_asleep():
            before = wakes()
            time.sleep(1.5)
            return wakes() == before

        self.until(is_asleep)

    @unittest.skipUnless(shutil.which("promtool") and shutil.which("curl"), "needs promtool, curl")
    def test_promtool_accepts_the_metrics_even_after_a_crowd_of_idle_clients(self):
        receiver = self.receive("--metrics", "127.0.0.1:9341")
        self.send("--metrics", "127.0.0.1:9340", "--rounds", "forever", self.file(), rate="5M")
        self.assert_arrives()
        crowd = "for i in {1..200}; do exec {fd}<>/dev/tcp/127.0.0.1/9341; done; echo open >&2"
        rig.Process(self, "r1", ["bash", "-c", crowd + "; exec sleep 60"]).says("open")
        for host, port, line in [
            ("r1", 9341, "freshet_files_received_total 1\n"),
            ("s", 9340, "freshet_rate_bytes_per_second 625000\n"),
        ]:
            scrape = f"curl -sf --noproxy '*' http://127.0.0.1:{port}/metrics"
            self.until(lambda: line in on(host, scrape))
            self.assertEqual(on(host, f"{scrape} | promtool check metrics 2>&1"), "")
        self.assertLess(len(os.listdir(f"/proc/{receiver.popen.pid}/fd")), 60)
        receiver.signal().exits(0)


if __name__ == "__main__":
    rig.main()
