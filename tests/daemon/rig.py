"""Runs the freshet of $FRESHET on the hosts of a private LAN, which lasts for one test file."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

FRESHET = os.environ["FRESHET"]
FEATURES = os.environ.get("FRESHET_FEATURES", "systemd pcap http json").split()
LAN = Path(__file__).resolve().parents[2] / "tools" / "lan"
GROUP = "239.255.1.1:3400"
PATIENCE = 30
SKIPPED = 77


def run(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


def on(host, line):
    return run(LAN, "on", host, "sh", "-c", line)


def needs(feature):
    return unittest.skipUnless(feature in FEATURES, f"built without {feature}")


class Process:
    def __init__(self, case, host, words, env=None, stdin=subprocess.DEVNULL):
        self.case = case
        self.out, self.err = (Path(tempfile.mkstemp(dir=case.work)[1]) for _ in range(2))
        with open(self.out, "ab") as out, open(self.err, "ab") as err:
            self.popen = subprocess.Popen(
                [LAN, "on", host, *map(str, words)], stdin=stdin, stdout=out, stderr=err,
                cwd=case.work, env={**os.environ, **(env or {})})
        case.addCleanup(self.popen.wait)
        case.addCleanup(self.popen.kill)

    @property
    def log(self):
        return self.err.read_text(errors="replace")

    @property
    def report(self):
        return json.loads(self.out.read_text())

    def says(self, pattern, times=1):
        self.case.until(lambda: len(re.findall(pattern, self.log)) >= times,
                        lambda: f"no {pattern!r} in:\n{self.log}")
        return self

    def exits(self, status):
        self.case.until(lambda: self.popen.poll() is not None, lambda: f"no end:\n{self.log}")
        self.case.assertEqual(self.popen.returncode, status, self.log)
        self.case.assertNotRegex(self.log, "Sanitizer|runtime error")
        return self

    def signal(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self


class Case(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.work = Path(folder.name)

    def until(self, condition, complaint=lambda: "it did not happen"):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            if time.monotonic() > deadline:
                self.fail(complaint())
            time.sleep(0.01)
        return result

    def change(self, host, line, undo):
        on(host, line)
        self.addCleanup(on, host, undo)

    def freshet(self, *words, host="s", **options):
        return Process(self, host, [FRESHET, *words], **options)

    def file(self, name="file", size=100_000):
        (self.work / name).write_bytes(random.Random(os.fsencode(name)).randbytes(size))
        return name

    def send(self, *words, address=GROUP, rate="100M", **options):
        return self.freshet("send", "-a", address, "--rate", rate, *words, **options)

    def receive(self, *words, address=GROUP, host="r1", into="out", **options):
        process = self.freshet("receive", "-a", address, *words, into, host=host, **options)
        return process.says("listening on|waiting to listen")

    def assert_arrives(self, name="file", into="out"):
        self.until((self.work / into / name).exists, lambda: f"{name} did not arrive")
        self.assertTrue((self.work / into / name).read_bytes() == (self.work / name).read_bytes())


def main():
    if os.environ.get("LAN") == "inside":
        unittest.main()
    if subprocess.run([LAN, "new", "0", "true"]).returncode != 0:
        print("skipped: cannot make a private network here")
        sys.exit(SKIPPED)
    os.execv(LAN, [LAN, "new", "2", sys.executable, "-B", *sys.argv])
