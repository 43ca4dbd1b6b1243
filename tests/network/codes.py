#!/usr/bin/env python3
"""Every code carries files across a lossy network, and the receiver learns it from the wire."""
import re
import subprocess

from harness import FRESHET, Scenario, lan, main
from trees import assert_copy, put

HAMMING = b"\xef\xbb\xbf0 1 2 4\r\n\r\n0\t1 3 5\r\n0 2 3 6\r\n"


def code_names():
    """From the refusal of an unknown one, so that a new code is tested without a word here."""
    refusal = subprocess.run([FRESHET, "simulate", "--code", "?"], capture_output=True, text=True)
    return re.split(r", | or ", re.search(r"(raptorq, .*)", refusal.stderr)[1])


class Codes(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        for size in (0, 1, 5000, 300000):
            put(f"tree/{size}", size)
        lan("loss", "r1", 10)
        lan("oneway", "r1")
        lan("loss", "r2", 10)

    def check(self, host, **options):
        sender, _ = self.deliver("tree", hosts=[host], **options)
        assert_copy("tree", f"{host}/tree")
        return sender

    def check_every_code(self, host, **options):
        names = code_names()
        self.assertLessEqual({"raptorq", "raptor", "reed-solomon", "none", "mscr"}, set(names))
        for name in names:
            with self.subTest(name):
                self.check(host, code=name, **options)

    def test_every_code_delivers_one_way(self):
        self.check_every_code("r1", loss="10%")

    def test_every_code_repairs_on_request(self):
        self.check_every_code("r2", expect=1)

    def test_a_user_s_matrix_travels_with_the_files_and_repeats_are_logged(self):
        sender = self.check("r1", matrix=put("hamming", HAMMING), loss="10%")
        self.assertIn("each packet goes", sender.log)

    def test_a_bad_matrix_is_refused_with_its_line(self):
        sender = self.send("tree", matrix=put("matrix", b"0 1 2\n0 x 3\n"))
        self.assert_exits(2, sender)
        self.assertIn("matrix: line 2", sender.log)


if __name__ == "__main__":
    main()
