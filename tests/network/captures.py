#!/usr/bin/env python3
"""The captures of other FLUTE senders, as captures/index.tsv of the shared folder lists them."""
import csv
import itertools
import os

from harness import ROOT, Scenario, main
from trees import files_under, sha256

os.environ["FRESHET_SHARED"] = os.path.abspath(os.environ.get("FRESHET_SHARED", ROOT / "../shared"))
CAPTURES = os.environ["FRESHET_SHARED"] + "/captures"

# Their senders depart so far from the RFCs that a receiver need not recover them.
WORST_QUIRKS = ("QUIRK-raptor-ext-fti", "QUIRK-raptor-symbol-size", "QUIRK-rs-loss")


class Captures(Scenario):
    hosts = 0

    def replay_each(self, recoverable):
        if not os.path.isdir(CAPTURES):
            self.skipTest(f"{CAPTURES} is not there; set FRESHET_SHARED")
        with open(f"{CAPTURES}/index.tsv", encoding="utf-8") as index:
            rows = sorted(csv.DictReader(index, delimiter="\t", quoting=csv.QUOTE_NONE),
                          key=lambda row: row["capture"])
        self.assertTrue(rows)
        for capture, files in itertools.groupby(rows, lambda row: row["capture"]):
            if recoverable != any(quirk in capture for quirk in WORST_QUIRKS):
                expected = {row["expected_relative_path"]: row["sha256"] for row in files}
                receiver = self.freshet(None, "receive", capture, pcap=f"{CAPTURES}/{capture}",
                                        address=None, once=True)
                receiver.wait()
                found = {path: sha256(f"{capture}/{path}") for path in files_under(capture)}
                yield capture, receiver, expected, found

    def test_every_file_is_recovered(self):
        for capture, receiver, expected, found in self.replay_each(True):
            with self.subTest(capture):
                self.assertEqual((receiver.wait(), found), (0, expected), receiver.log)

    def test_the_worst_quirks_publish_nothing_wrong_and_the_log_says_why(self):
        for capture, receiver, expected, found in self.replay_each(False):
            with self.subTest(capture):
                self.assertIn((receiver.wait(), found), [(0, expected), (1, {})], receiver.log)
                for path in expected.keys() - found.keys():
                    self.assertRegex(receiver.log, f"{path}: incomplete: .*(digest|size)")


if __name__ == "__main__":
    main()
