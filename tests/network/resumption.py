#!/usr/bin/env python3
"""Under --trust, work from before a restart is published only if it is what was signed."""
import glob
import os

from flute import Recorder, emit
from harness import FRESHET, Scenario, main, run, wait_until
from trees import assert_copy, files_under, put

TRUE, FORGED = b"what the signer wrote\n", b"what the forger wrote\n"


def staged():
    path, = glob.glob("r1/.freshet/*.data")
    return path


class Resumption(Scenario):
    def setUp(self):
        super().setUp()
        run(FRESHET, "keygen", "signing", "ours")
        put("file", TRUE * 20000)

    def record(self, **options):
        """One pass with no repair, in two halves."""
        with Recorder() as recorder:
            self.assert_exits(0, self.send("file", rate="20M", loss="0%", **options))
        datagrams = recorder.datagrams()
        with_data = [at for at, datagram in enumerate(datagrams) if TRUE in datagram]
        middle = with_data[len(with_data) // 2]
        return datagrams[:middle], datagrams[middle:]

    def stage(self, datagrams, **options):
        receiver = self.receive(silent=True, **options)
        emit(datagrams)
        receiver.await_count("packets_received", len(datagrams))
        wait_until(lambda: glob.glob("r1/.freshet/*.data"), "the staged file")
        self.assertEqual((receiver.stop(), files_under("r1")), (1, []))

    def finish_from_the_signer(self):
        receiver = self.receive(trust="ours.pub")
        self.send("file", sign="ours", rounds="forever", rate="20M")
        self.assert_ends(receiver, 0, "file: resuming with")
        assert_copy("file", "r1/file")
        return receiver

    def test_signed_work_is_finished_by_the_signer_and_by_nobody_else(self):
        first, second = self.record(sign="ours")
        unsigned = sum(self.record(), [])
        self.stage(first, trust="ours.pub")
        receiver = self.receive(trust="ours.pub", silent=True)
        emit(unsigned)
        receiver.await_log("refused: .*not signed")
        receiver.await_count("packets_received", len(unsigned))
        self.assertEqual((receiver.stop(), files_under("r1")), (1, []))

        receiver = self.receive(trust="ours.pub", silent=True)
        emit([datagram for datagram in first if TRUE not in datagram] + second)
        self.assert_ends(receiver, 0, "file: resuming with [45]")
        assert_copy("file", "r1/file")

    def test_staged_data_that_was_changed_on_disk_is_received_again(self):
        self.stage(self.record(sign="ours")[0], trust="ours.pub")
        with open(staged(), "r+b") as data:
            os.pwrite(data.fileno(), FORGED, data.read().rindex(TRUE))
        self.assertEqual(self.finish_from_the_signer().counters["digests_wrong"], 0)

    def test_what_an_unsigned_session_staged_in_the_signed_file_s_name_is_found_out(self):
        self.stage([datagram.replace(TRUE, FORGED) for datagram in self.record()[0]])
        self.assertIn(FORGED, open(staged(), "rb").read())
        self.assertGreater(self.finish_from_the_signer().counters["digests_wrong"], 0)


if __name__ == "__main__":
    main()
