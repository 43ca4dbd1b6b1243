#!/usr/bin/env python3
"""Builds the past releases from the history, and gives each a copy of the tests.

A release is built once, into build-releases/COMMIT. Running this file builds those that are not.
"""
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(1, str(ROOT / "tests/network"))

# Add each release, and never take one away.
RELEASES = {
    "1.0": "51c374974e5f29df020d4f83f89509e9e2120dd3",
}

HAMMING = b"0 1 2 4\n0 1 3 5\n0 2 3 6\n"  # a matrix for --matrix


class Release:
    def __init__(self, name):
        self.name, self.commit = name, RELEASES[name]
        self.home = ROOT / "build-releases" / self.commit
        self.source, self.installed = self.home / "source", self.home / "usr"
        self.program = self.installed / "bin/freshet"

    def in_history(self):
        asked = ["git", "-C", ROOT, "cat-file", "-e", self.commit]
        return shutil.which("git") and subprocess.run(asked, capture_output=True).returncode == 0

    def build(self):
        """False without the history. `installed` appears last, and whole."""
        if not self.installed.exists() and self.in_history():
            self.home.parent.mkdir(exist_ok=True)
            with open(self.home.with_suffix(".lock"), "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not self.installed.exists():
                    self.build_afresh()
        return self.installed.exists()

    def build_afresh(self):
        def step(*command):
            done = subprocess.run(command, cwd=self.home, stdout=subprocess.PIPE, text=True)
            if done.returncode:
                sys.exit(f"{done.stdout}cannot build release {self.name}")

        shutil.rmtree(self.home, ignore_errors=True)
        self.source.mkdir(parents=True)
        step("git", "-C", ROOT, "archive", "-o", self.home / "source.tar", self.commit)
        step("tar", "-xf", "source.tar", "-C", "source")
        step("meson", "setup", "--prefix=/usr", "--libdir=lib", "--buildtype=plain",
             "-Dc_args=-O1", "-Dtests=disabled", "build", "source")
        step("meson", "compile", "-C", "build", "-j", str(os.cpu_count()))
        step("meson", "install", "-C", "build", "--no-rebuild", "--destdir", self.home / "staged")
        os.rename(self.home / "staged/usr", self.installed)


def for_each_release(tests):
    """Replaces a class of tests by one for each release, which is its `release`."""
    module = sys.modules[tests.__module__]
    for release in map(Release, RELEASES):
        members = {"release": release, "__module__": tests.__module__}
        if not release.build():
            why = f"release {release.name} is not in this copy's git history"
            members.update(hosts=0, setUp=lambda test, why=why: test.skipTest(why))
        name = f"{tests.__name__}-{release.name}"
        setattr(module, name, type(name, (tests,), members))


if __name__ == "__main__":
    for name in RELEASES:
        if not Release(name).build():
            print(f"release {name} is not in this copy's git history, so its tests will be skipped")
