#!/usr/bin/env python3
"""Late joiners, several senders, kills and restarts."""
import os
import shutil

from harness import MIB, Scenario, cut_after, lan, main, mend
from trees import assert_copy, await_copy, files_under, put

SIZE = 8 * MIB
DATAGRAM_SIZE, SYMBOL_SIZE = 1500, 1452


def let_through(share):
    """r1 gets as many packets as this share of the file's symbols, and no more."""
    cut_after("r1", share * SIZE / SYMBOL_SIZE * DATAGRAM_SIZE)


class Carousel(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        put("file", SIZE)

    def carousel(self, path="file", **options):
        return self.send(path, **{"rounds": "forever", "rate": "50M", **options})

    def receive_share(self, share, **options):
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

    def test_a_file_that_is_in_place_is_neither_decoded_nor_written_again(self):
        self.deliver("file", expect=1)
        before = os.stat("r1/file")
        self.carousel()
        receiver = self.receive()
        self.assert_exits(0, receiver)
        self.assertEqual(receiver.counters["files_skipped"], 1)
        self.assertEqual(receiver.counters["blocks_decoded"], 0)
        self.assertEqual(os.stat("r1/file").st_ino, before.st_ino)

    def test_the_symbols_of_two_senders_add_up(self):
        os.mkdir("mirror")
        shutil.copy2("file", "mirror")
        for sender in (self.carousel(), self.carousel("mirror/file", host="r2")):
            sender.await_count("packets_sent")
        receiver = self.receive_share(1.2, silent=True, once=False)
        await_copy("file", "r1/file")
        heard = [session["packets_received"] for session in receiver.status()["sessions"]]
        self.assertLess(max(heard), SIZE / SYMBOL_SIZE)

    def test_a_killed_receiver_goes_on_from_its_disk(self):
        self.carousel()
        receiver = self.receive_most(silent=True)
        receiver.await_status(lambda status: status["sessions"][0]["silent_seconds"] > 1.5)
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
        receiver = self.receive_most(silent=True, once=False, timeout="3s")
        receiver.await_log("session .* ended")
        let_through(0.5)
        await_copy("file", "r1/file")


if __name__ == "__main__":
    main()
