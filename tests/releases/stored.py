#!/usr/bin/env python3
"""What a release left on disk opens whole after an upgrade."""
import os
import re
import shutil
import zlib

from releases import HAMMING, for_each_release
from flute import Recorder
from harness import FRESHET, MIB, Scenario, cut_after, cut_until, lan, main, mend, run
from trees import assert_copy, files_under, noise, put, put_small_files

FAR_AHEAD = 9 * 10**15


def mark():
    return int(open("state/serial").read().split()[-1])


@for_each_release
class Staged(Scenario):
    def stage(self, size, receiving={}, **sending):
        """The old receiver hears 70% of `size`, with losses, and is stopped."""
        self.needs_full_buffers()
        lan("loss", "r1", 10)
        cut_after("r1", 0.7 * size)
        receiver = self.receive(program=self.release.program, silent=True, **receiving)
        sender = self.send("file", program=self.release.program, **sending)
        receiver.await_count("bytes_received", 0.67 * size)
        self.assertEqual((receiver.stop(), files_under("r1")), (1, []))
        sender.stop()
        lan("loss", "r1", 0)

    def assert_finishes(self, receiver, size):
        """It has heard too little to succeed without the staged work."""
        self.assert_ends(receiver, 0, "file: resuming with")
        assert_copy("file", "r1/file")
        self.assertLess(receiver.counters["bytes_received"], 0.9 * size)
        self.assertEqual(receiver.counters["digests_wrong"], 0)
        self.assertEqual([name for name in os.listdir("r1/.freshet") if "." in name], [])

    def resume(self, size, receiving={}, **sending):
        """A carousel of the new sender, of which the new receiver hears half of `size`."""
        self.stage(size, receiving, rounds="forever", **sending)
        cut_after("r1", 0.5 * size)
        receiver = self.receive(silent=True, **receiving)
        self.send("file", rounds="forever", **sending)
        self.assert_finishes(receiver, size)

    def test_a_file_is_finished_after_both_sides_are_upgraded(self):
        put("file", 3 * MIB)
        self.resume(3 * MIB)

    def test_a_large_signed_and_sealed_file_is_finished_with_the_old_keys(self):
        for kind in ("signing", "group"):
            run(self.release.program, "keygen", kind, kind)
        put("file", 8 * MIB)
        self.resume(8 * MIB, {"trust": "signing.pub", "key": "group"}, sign="signing", key="group")

    def test_a_gzipped_file_is_finished(self):
        text = put("file", noise(2 * MIB, "text").hex().encode()).read_bytes()
        self.resume(len(zlib.compress(text)), gzip=True)

    def test_a_file_in_a_code_that_is_not_systematic_is_finished(self):
        put("file", 3 * MIB)
        self.resume(3 * MIB, code="mfss")

    def test_a_file_in_the_code_of_a_user_s_matrix_is_resumed(self):
        put("file", MIB)
        self.stage(MIB, matrix=put("hamming", HAMMING), loss="0%")
        mend("r1")
        receiver = self.receive()
        self.assert_exits(0, self.send("file", matrix="hamming", expect=1))
        self.assert_ends(receiver, 0, r"file: resuming with [1-9]\d%")
        assert_copy("file", "r1/file")

    def test_a_file_keeps_the_tag_by_which_work_without_a_digest_is_found(self):
        def tags(program):
            with Recorder() as recorder:
                self.assert_exits(0, self.send("file", program=program))
            return set(re.findall(rb'Tag="(\w+)"', b"".join(recorder.datagrams())))

        put("file", 5 * MIB)
        tag, = tags(self.release.program)
        self.assertEqual(tags(FRESHET), {tag})

    def test_finished_blocks_are_not_needed_again(self):
        size = put("file", 8 * MIB).stat().st_size
        sending = {"code": "reed-solomon", "loss": "12%"}
        self.stage(size, **sending)
        mend("r1")
        cut_until("r1", 0.75 * size)
        receiver = self.receive(silent=True)
        self.send("file", program=self.release.program, **sending)
        self.assert_finishes(receiver, size)


@for_each_release
class Serials(Scenario):
    """The old pair delivers with a clock that is far ahead, so only the disk knows the serials."""

    def deliver_with_the_release(self):
        old = self.release.program
        run(old, "keygen", "signing", "key")
        put("state/serial", b"freshet-serial 1\n%d\n" % FAR_AHEAD)
        put("tree/large", MIB)
        self.deliver("tree", program=old, sign="key", bundle=True, expect=1,
                     receiving={"program": old, "trust": "key.pub"})
        self.assertGreater(mark(), FAR_AHEAD)

    def send_again(self, status):
        receiver = self.receive(trust="key.pub")
        self.send("tree", sign="key", expect=1, bundle=True)
        self.assert_exits(status, receiver)
        return receiver

    def test_the_ledger_refuses_a_rollback_of_every_file_even_once_it_is_deleted(self):
        put_small_files("tree", 2500, size=1)  # more than the ledger's first level holds
        self.deliver_with_the_release()
        shutil.rmtree("r1/tree")
        os.remove("state/serial")
        self.assertIn("replay", self.send_again(1).log)
        self.assertEqual(files_under("r1"), [])

    def test_the_serial_file_is_continued_so_that_later_versions_are_taken(self):
        put("tree/small", 100)
        self.deliver_with_the_release()
        before = mark()
        put("tree/small", 100, version=2)
        put("tree/large", MIB, version=2)
        self.send_again(0)
        assert_copy("tree", "r1/tree", time_unit=10**9)
        self.assertGreater(mark(), before)


if __name__ == "__main__":
    main()
