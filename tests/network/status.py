#!/usr/bin/env python3
"""freshet status, the progress line and the metrics."""
import json
import os
import pty
import re
import select
import shutil

from harness import ADDRESS, FRESHET, MIB, Scenario, cut_after, lan, main, mend, run, wait_until
from trees import await_copy, put


def scrape(host, port):
    return lan("on", host, "curl", "-sf", f"http://127.0.0.1:{port}/metrics") + "\n"


class Status(Scenario):
    def shown(self, *words):
        asked = self.command("status", *words)
        self.assert_exits(0, asked)
        return asked.out_path.read_text()

    def needs(self, *programs):
        if not all(map(shutil.which, programs)):
            self.skipTest("needs " + " and ".join(programs))

    def test_files_and_receivers_show_in_flight(self):
        os.mkdir("/run/freshet")  # the LAN has a /run of its own
        os.environ["RUNTIME_DIRECTORY"] = "/run/freshet/unit"
        receiver = self.receive(name="web1")
        del os.environ["RUNTIME_DIRECTORY"]
        sender = self.send(put("a\nb", 20 * MIB), expect=1, rate="1M", instance=None)
        sender.label = f"sender-{sender.child.pid}"
        sender.await_status(lambda status: status["receivers"])
        receiver.await_bytes(1)

        status, = json.loads(self.shown("--json", receiver.label))
        file, = status["sessions"][0]["files"]
        self.assertEqual((file["path"], file["bytes"]), ("a\nb", 20 * MIB))
        self.assertGreater(file["seconds_left"], 1)
        wait_until(lambda: re.search(r"a\\x0ab: \d+% of 20.0 MiB, .*bit/s, .* left", self.shown()),
                   "the file and its pace")
        self.assertIn("web1 (198.18.0.2): receiving", self.shown())
        self.assertEqual(os.stat(f"/run/freshet/unit/{receiver.label}.sock").st_mode & 0o777, 0o600)

    def test_a_watching_sender_shows_who_is_up_to_date(self):
        self.needs("curl")
        os.mkdir("outbox")
        self.receive(once=False)
        sender = self.send("outbox", watch=True, expect=1, metrics="127.0.0.1:9340")

        def await_standing(files, up_to_date, word):
            sender.await_status(lambda status: status["counters"]["files_sent"] == files and [
                peer["up_to_date"] for peer in status["receivers"]] == [up_to_date])
            self.assertRegex(self.shown(sender.label),
                             rf"{up_to_date:d} of 1 receiver up to date.*\n  r1 \(.*\): {word}")
            self.assertIn(f"\nfreshet_up_to_date_receivers {up_to_date:d}\n", scrape("s", 9340))

        put("outbox/first", 1000)
        await_standing(1, True, "up to date")
        cut_after("r1", 0)
        put("outbox/second", 1000)
        await_standing(2, False, "receiving")
        mend("r1")
        await_standing(2, True, "up to date")

    def test_a_receiver_shows_what_it_turns_away(self):
        run(FRESHET, "keygen", "signing", "ours")
        run(FRESHET, "keygen", "group", "key")
        receivers = {r"; \d+ announcements? refused": self.receive(trust="ours.pub", once=False),
                     r"; \d+ packets? not under our key": self.receive(key="key", once=False),
                     ", 1 failed": self.receive(max_file_size="1K", once=False)}
        self.assert_exits(0, self.send(put("file", 2000), timeout="1s"))
        for words, receiver in receivers.items():
            receiver.await_status(lambda status: re.search(words, status["summary"]))

    def test_a_dead_instance_is_passed_over_and_a_living_one_keeps_its_name(self):
        def start():
            receiver = self.receive(instance="in")
            wait_until(lambda: f"process {receiver.child.pid}," in run(
                "sh", "-c", '"$FRESHET" status || true'), "its socket")
            return receiver

        start().kill()
        self.assert_ends(self.command("status"), 1, "no instance is running")
        first, second = start().child.pid, start().child.pid
        self.assertEqual({one["instance"]: one["pid"] for one in json.loads(self.shown("--json"))},
                         {"in": first, f"in-{second}": second})

    def test_a_run_by_hand_does_not_shut_services_out_of_the_sockets_directory(self):
        del os.environ["RUNTIME_DIRECTORY"]
        os.umask(0o077)
        self.receive().await_status(bool)
        self.assertEqual(os.stat("/run/freshet").st_mode & 0o777, 0o755)

    def test_files_arrive_without_a_place_for_the_socket(self):
        os.environ["RUNTIME_DIRECTORY"] = "/proc/absent"
        self.deliver(put("file", 1000), expect=1)

    def test_a_terminal_gets_a_progress_line(self):
        ours, theirs = pty.openpty()
        os.environ["TERM"] = "xterm"
        self.start("s", "setsid", "-c", FRESHET, "send", "-a", ADDRESS, "--rate=10k",
                   put("file", MIB), stdin=theirs, stderr=theirs)
        screen = bytearray()

        def shows_progress():
            screen.extend(os.read(ours, 4096) if select.select([ours], [], [], 0)[0] else b"")
            return re.search(rb"\r\x1b\[K\d+% of 1.00 MiB, .*bit/s", screen)

        wait_until(shows_progress, "a progress line")

    def test_promtool_accepts_the_metrics_even_after_a_crowd_of_idle_clients(self):
        self.needs("curl", "promtool")
        receiver = self.receive(metrics="127.0.0.1:9341", once=False)
        self.send(put("file", 100000), metrics="127.0.0.1:9340", rounds="forever", rate="5M")
        await_copy("file", "r1/file")
        crowd = "for i in {1..200}; do exec {fd}<>/dev/tcp/127.0.0.1/9341; done; echo open >&2"
        self.start("r1", "bash", "-c", crowd + "; exec sleep 60").await_log("open")
        for host, port, line in (("r1", 9341, "freshet_files_received_total 1\n"),
                                 ("s", 9340, "freshet_rate_bytes_per_second 625000\n")):
            wait_until(lambda: line in scrape(host, port), line)
            complaints = run("sh", "-c", "promtool check metrics 2>&1", input=scrape(host, port))
            self.assertEqual(complaints, "")
        self.assertLess(len(os.listdir(f"/proc/{receiver.child.pid}/fd")), 60)
        self.assertEqual(receiver.stop(), 0)


if __name__ == "__main__":
    main()
