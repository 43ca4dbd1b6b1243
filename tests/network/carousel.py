#!/usr/bin/env python3
"""Late joiners, several senders, kills and restarts."""
import os
import shutil
import struct
from pathlib import Path

from harness import MIB, SHORT_TIMEOUT, Scenario, cut, cut_after, lan, main, mend, wait_until
from trees import assert_copy, await_copy, files_under, put

SIZE = 8 * MIB
DATAGRAM_SIZE, SYMBOL_SIZE = 1500, 1452
JOURNAL_HEADER, JOURNAL_RECORD = 93 + len("file"), struct.Struct("!II24x")


def wire_bytes(share):
    return int(share * SIZE / SYMBOL_SIZE * DATAGRAM_SIZE)


def let_through(share):
    """r1 gets as many packets as this share of the file's symbols, and no more."""
    cut_after("r1", wire_bytes(share))


def symbols_in_journal():
    journals = Path("r1/.freshet").glob("*.journal")
    records = b"".join(path.read_bytes()[JOURNAL_HEADER:] for path in journals)
    whole = records[:len(records) - len(records) % JOURNAL_RECORD.size]
    return sum(count for _, count in JOURNAL_RECORD.iter_unpack(whole))


class Carousel(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        put("file", SIZE)

    def carousel(self, path="file", **options):
        return self.send(path, **{"rounds": "forever", "rate": "50M", **options})

    def receive_share(self, share, **options):
        self.needs_full_buffers()
        cut_after("r1", 0)
        receiver = self.receive(**options)
        let_through(share)
        return receiver

    def receive_most(self, **options):
        receiver = self.receive_share(0.8, **options)
        receiver.await_bytes(0.75 * SIZE)
        return receiver

    def test_a_late_joiner_needs_hardly_more_than_the_file_s_symbols(self):
        lan("loss", "r1", 20)
        lan("oneway", "r1")
        self.carousel().await_bytes(SIZE / 3)
        self.assert_exits(0, self.receive_share(1.05))
        assert_copy("file", "r1/file")

    def test_a_late_joiner_gets_a_whole_tree_from_later_rounds(self):
        for number in range(50):
            put(f"tree/{number % 5}/{number}", number * 1000)
        lan("loss", "r1", 20)
        lan("oneway", "r1")
        self.carousel("tree").await_status(lambda status: status["round"] > 1)
        self.assert_exits(0, self.receive())
        assert_copy("tree", "r1/tree")

    def test_rounds_end_and_add_up(self):
        lan("loss", "r1", 50)
        sender, _ = self.deliver(put("small", MIB), rounds=3, loss="0%", receiving={"silent": True})
        assert_copy("small", "r1/small")
        self.assertAlmostEqual(sender.counters["bytes_sent"] / MIB, 3.3, delta=0.3)

    def test_a_file_that_is_in_place_needs_no_symbol_and_is_not_written_again(self):
        self.deliver("file", expect=1)
        before = os.stat("r1/file")
        self.carousel()
        cut("r1", "meta length > 1400")  # or else the symbols would race the hashing
        receiver = self.receive()
        self.assert_exits(0, receiver)
        self.assertEqual(receiver.counters["files_skipped"], 1)
        self.assertEqual(os.stat("r1/file").st_ino, before.st_ino)

    def test_the_symbols_of_two_senders_add_up(self):
        os.mkdir("mirror")
        shutil.copy2("file", "mirror")
        for sender in (self.carousel(), self.carousel("mirror/file", host="r2")):
            sender.await_count("packets_sent")
        self.receive_share(0, silent=True, once=False)
        cut("r1", *(f"ip saddr {lan('address', host)} quota over {wire_bytes(0.6)} bytes"
                    for host in ("s", "r2")))
        await_copy("file", "r1/file")

    def test_a_killed_receiver_goes_on_from_its_disk(self):
        self.carousel()
        receiver = self.receive_most(silent=True)
        wait_until(lambda: symbols_in_journal() >= 0.75 * SIZE / SYMBOL_SIZE, "the journal")
        receiver.kill()
        self.assertEqual(files_under("r1"), [])
        self.assert_exits(0, self.receive_share(0.3, silent=True))
        assert_copy("file", "r1/file")

    def test_a_receiver_goes_on_when_the_sender_restarts(self):
        sender = self.carousel()
        self.receive_most(silent=True, once=False)
        sender.kill()
        let_through(0.5)
        self.carousel()
        await_copy("file", "r1/file")

    def test_a_sender_that_restarts_with_another_version_never_gives_a_mixture(self):
        sender = self.carousel(session=5)
        receiver = self.receive_most(once=False)
        sender.kill()
        put("file", SIZE, version=2)
        mend("r1")
        self.assert_exits(0, self.send("file", session=5, expect=1))
        receiver.stop()
        assert_copy("file", "r1/file")
        self.assertEqual(receiver.counters["digests_wrong"], 0)

    def test_a_transfer_goes_on_after_its_session_has_timed_out(self):
        self.carousel()
        receiver = self.receive_most(silent=True, once=False, timeout=SHORT_TIMEOUT)
        receiver.await_log("session .* ended")
        let_through(0.5)
        await_copy("file", "r1/file")


if __name__ == "__main__":
    main()
