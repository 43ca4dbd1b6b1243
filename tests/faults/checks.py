#!/usr/bin/env python3
"""A sample of the fault sweep, and proof that the sweep sees all changes and can fail."""
import os
import re
import subprocess
import sys
import unittest

from disk import TORN, Directory, File
from scenarios import SCENARIOS
from sweep import LIBRARY, PROGRAM, ROOT, enter_namespaces, sweep
from trial import Fault, Trial

SAMPLE, SANITIZED_SAMPLE = 100, 30

# Whatever in libc can change a file has one of these in its name.
MAY_CHANGE_FILES = re.compile(
    "write|sync|link|rename|remove|rmdir|^mk|creat|open|close|dup[23]|trunc|allocate|copy_file|"
    "splice|sendfile|mmap|syscall|aio_|uring|ioctl|fcntl|chmod|chown|utime|setxattr|tmpfile|"
    "dprintf")
CHANGES_NONE = re.compile(
    "pthread_.*|posix_spawn.*|eventfd_write|dl(open|close)|iconv_.*|open_memstream|closedir|"
    "fdopen|fopencookie|fclose|fwrite|dprintf|"  # streams are read, or are the log and the report
    "dup3")  # replaces a staging directory that somebody has removed


def symbols(path, which):
    return subprocess.run(["nm", "-D", "--format=just-symbols", which, path], check=True,
                          stdout=subprocess.PIPE, text=True).stdout.split()


def violations(name, fault=None, program=PROGRAM, **options):
    return "\n".join(Trial(program, LIBRARY, SCENARIOS[name], fault).run(**options).violations)


def syncs_of(kind):
    return lambda disk, verb, inode: verb == "syncfs" or (
        verb == "sync" and isinstance(disk.nodes.get(inode), kind))


class Sweep(unittest.TestCase):
    def test_a_sample_of_faults_loses_nothing_and_fakes_no_success(self):
        seed = int(os.environ.get("FRESHET_SEED", 1))
        count = SANITIZED_SAMPLE if "__asan_init" in symbols(PROGRAM, "-u") else SAMPLE
        self.assertEqual(sweep(list(SCENARIOS), sample=count, seed=seed), 0)

    def test_every_imported_call_that_can_change_a_file_is_wrapped(self):
        imported = {symbol.partition("@")[0] for symbol in symbols(PROGRAM, "--undefined-only")}
        in_libc = {symbol.partition("@")[0] for symbol in symbols(libc_path(), "--defined-only")}
        suspects = {name for name in imported & in_libc
                    if MAY_CHANGE_FILES.search(name) and not CHANGES_NONE.fullmatch(name)}
        self.assertIn("fsync", suspects)
        self.assertEqual(suspects - set(symbols(LIBRARY, "--defined-only")), set(),
                         "wrap these in inject.c")

    def test_a_change_that_escapes_the_trace_is_noticed(self):
        self.assertIn("the trace has missed a change: sender/",
                      violations("small-remove", ignoring=lambda _, verb, __: verb == "unlink"))

    def test_a_missing_sync_of_a_file_is_noticed(self):
        found = violations("small-remove", ignoring=syncs_of(File))
        for expected in "torn under a real name", "on neither side", "receive exits 0":
            self.assertIn(expected, found)

    def test_a_missing_sync_of_a_directory_is_noticed(self):
        found = violations("small-move-across", ignoring=syncs_of(Directory))
        for expected in "on neither side", "not durably received", "not durably moved":
            self.assertIn(expected, found)

    def test_a_missing_sync_of_the_queue_or_its_pins_is_noticed(self):
        def syncs_of_queue(disk, verb, inode):
            node = disk.nodes.get(inode)
            return verb == "sync" and isinstance(node, File) and node.live.startswith(b"FRESHETQ")

        self.assertIn("a cut would lose the run", violations("exec", ignoring=syncs_of_queue))
        self.assertIn("a cut would pass for published",
                      violations("exec", ignoring=syncs_of(Directory)))

    def test_only_a_new_write_mends_a_failed_sync(self):
        file = File()
        file.write(0, b"abcd")
        file.lose()
        file.write(0, b"abc")
        file.sync()
        self.assertEqual((file.live, file.durable), (b"abcd", TORN))
        file.write(3, b"d")
        file.sync()
        self.assertEqual(file.durable, b"abcd")

    def test_release_1_0_is_caught_ignoring_a_failed_close(self):
        sys.path.insert(1, str(ROOT / "tests/releases"))
        from releases import Release
        release = Release("1.0")
        if not release.build():
            self.skipTest("release 1.0 is not in this copy's git history")
        fault = Fault("receive", "publish", "close", 1, "EIO")
        self.assertIn("torn under a real name", violations("small-remove", fault, release.program))


def libc_path():
    with open("/proc/self/maps") as maps:
        return next(line.split()[-1] for line in maps if "/libc.so" in line)


if __name__ == "__main__":
    enter_namespaces()
    unittest.main()
