#!/usr/bin/env python3
"""A program that was written against a release's library keeps working.

The new library is that beside $FRESHET, and $FRESHET_CC is a compiler with its sanitizers.
"""
import os
import re
import shlex
from pathlib import Path

from releases import ROOT, for_each_release
from harness import FRESHET, Scenario, main, run

LIBRARY = Path(FRESHET).parents[1] / "codec"
USER = ROOT / "tests/releases/user.c"


def cc(*words):
    run(*shlex.split(os.environ.get("FRESHET_CC", "cc")), "-std=c11", "-Wall", "-Wextra", "-Werror",
        *words)


def exported(directory):
    return set(run("nm", "-D", "--defined-only", "-j", directory / "libfreshet.so").split())


def printed(program, library, *words):
    environment = {**os.environ, "LD_LIBRARY_PATH": str(library)}
    assert f"=> {library}/libfreshet.so" in run("ldd", program, env=environment)
    return run(program, *words, env=environment).splitlines()


@for_each_release
class Library(Scenario):
    hosts = 0

    def setUp(self):
        super().setUp()
        self.old = self.release.installed / "lib"
        self.header = self.release.installed / "include/freshet.h"
        cc("-o", "old", USER, "-I", self.header.parent, "-L", self.old, "-lfreshet")
        self.codes = printed("./old", self.old)

    def assert_as_before(self, program):
        self.assertLessEqual(set(self.codes), set(printed(program, LIBRARY)))
        now = printed(program, LIBRARY, *self.codes, "no-such-code")
        before = printed("./old", self.old, *self.codes, "no-such-code")
        for number, lines in enumerate(zip(now, before, strict=True), 1):
            self.assertEqual(*lines, f"line {number}")

    def test_an_old_binary_runs_on_the_new_library_and_gets_the_same_answers(self):
        self.assertLessEqual(exported(self.old), exported(LIBRARY))
        self.assertLessEqual(exported(self.old), set(re.findall(r"\w+", USER.read_text())))
        self.assert_as_before("./old")

    def test_old_source_builds_against_the_new_header_and_gets_the_same_answers(self):
        cc("-o", "new", USER, "-I", ROOT / "codec", "-L", LIBRARY, "-lfreshet")
        self.assert_as_before("./new")

    def test_the_new_header_has_the_old_types_and_values(self):
        os.mkdir("codec")
        os.symlink(ROOT / "codec/freshet.h", "codec/freshet.h")
        cc("-fsyntax-only", "-I.", "-I", self.release.source,
           self.release.source / "tests/codec/released.c")


if __name__ == "__main__":
    main()
