#!/usr/bin/env python3
"""freshet status, the progress line and the metrics."""
import json
import os
import pty
import re
import select
import shutil
import signal
import socket

from harness import ADDRESS, FRESHET, MIB, Scenario, cut_after, lan, main, mend, run, wait_until
from trees import await_copy, put

ANN, BOB = 60001, 60002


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

    def test_the_receiver_that_limits_the_rate_is_named(self):
        lan("rate", "s", "2mbit")
        self.receive(name="web1")
        sender = self.send(put("file", 20 * MIB), expect=1, rate="auto")
        sender.await_log(r"receiver web1 \(198.18.0.2\) limits the rate to .*bit/s: the link to it")
        sender.await_status(lambda status: status["receivers"][0]["limits_rate"])
        wait_until(lambda: re.search("web1 .*; limits the rate: the link to it", self.shown()),
                   "the cause in the status")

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

    def test_a_runtime_directory_that_cannot_be_made_is_passed_over(self):
        os.environ["RUNTIME_DIRECTORY"] = "/proc/absent"
        receiver = self.receive()
        receiver.sockets = "/run/freshet"
        receiver.await_status(bool)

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


class Users(Scenario):
    """Each test has a /tmp of its own, which holds a program that any user can run."""

    def setUp(self):
        super().setUp()
        with open("/proc/self/uid_map") as ranges:
            if int(ranges.read().split()[2]) <= BOB:
                self.skipTest("needs root")
        with open(FRESHET, "rb") as program:
            run("mount", "-t", "tmpfs", "tmpfs", "/tmp")
            os.chdir("/tmp")
            put("freshet", program.read()).chmod(0o755)
        for name in "RUNTIME_DIRECTORY", "STATE_DIRECTORY", "XDG_RUNTIME_DIR":
            os.environ.pop(name, None)

    def run_as(self, user, host, *words, xdg=None, program="./freshet"):
        return self.start(host, "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups",
                          "env", *([f"XDG_RUNTIME_DIR={xdg}"] if xdg else []), program, *words)

    def listen(self, user, **options):
        inbox = self.directory(f"inbox-{len(self.processes)}", user)
        receiver = self.run_as(user, "r1", "receive", "-a", ADDRESS, "--instance=in", inbox,
                               **options)
        receiver.await_while_alive(lambda: receiver.child.pid in self.seen_by(0)[0], "its socket")
        return receiver.child.pid

    def directory(self, path, user):
        os.makedirs(path)
        os.chown(path, user, user)
        return os.path.abspath(path)

    def seen_by(self, user, *words, **options):
        asked = self.run_as(user, None, "status", "--json", *words, **options)
        asked.wait()
        return {one["pid"]: one["uid"] for one in asked.report}, asked.log

    def test_a_user_finds_all_of_their_own_whatever_the_environment_and_root_finds_all(self):
        login = self.directory(f"/run/user/{ANN}", ANN)
        os.symlink("freshet", "renamed")  # so that only its directory gives it away
        anns = {self.listen(ANN, program="./renamed"): ANN,
                self.listen(ANN, xdg=login, program="./renamed"): ANN,
                self.listen(ANN, xdg=self.directory("odd", ANN)): ANN}
        self.assertEqual(self.seen_by(ANN), (anns, ""))
        self.assertIn("root can ask", self.seen_by(BOB)[1])

        bobs = {self.listen(BOB, xdg=login): BOB}  # as after su
        self.assertEqual(self.seen_by(ANN, "in", xdg=login)[0], anns)
        self.assertEqual(self.seen_by(BOB)[0], bobs)
        self.assertIn("other users have instances too", self.seen_by(BOB)[1])
        self.assertEqual(self.seen_by(0), ({**anns, **bobs}, ""))

    def test_a_directory_that_another_user_has_planted_is_neither_used_nor_believed(self):
        planted = self.directory(f"freshet-{ANN}", BOB)
        os.chmod(planted, 0o777)
        with socket.socket(socket.AF_UNIX) as fake:
            fake.bind(f"{planted}/in.sock")
            fake.listen()
            fake.setblocking(False)
            os.chmod(f"{planted}/in.sock", 0o777)
            os.chown(f"{planted}/in.sock", BOB, BOB)
            self.assertEqual({self.listen(ANN): ANN}, self.seen_by(ANN)[0])
            self.assertRaises(BlockingIOError, fake.accept)
        self.assertEqual(os.listdir(planted), ["in.sock"])

    def test_an_instance_makes_its_socket_anew_after_its_user_has_logged_out(self):
        login = self.directory(f"/run/user/{ANN}", ANN)
        pid = self.listen(ANN, xdg=login)
        shutil.rmtree(login)
        os.kill(pid, signal.SIGHUP)  # or it would take some seconds
        wait_until(lambda: pid in self.seen_by(ANN)[0], "its new socket")

    def test_both_sides_say_so_when_there_is_no_place_for_the_socket(self):
        inbox = self.directory("inbox", ANN)
        os.chmod("/tmp", 0o755)
        receiver = self.run_as(ANN, "r1", "receive", "-a", ADDRESS, inbox)
        receiver.await_log("status will not reach this instance.*Permission denied")
        self.assertIn(f"process {receiver.child.pid} is running, but", self.seen_by(ANN)[1])


if __name__ == "__main__":
    main()
