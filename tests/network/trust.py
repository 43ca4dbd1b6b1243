#!/usr/bin/env python3
"""Signatures, replays and the group key."""
import gzip
import os

from flute import SYMBOL_SIZE, Item, Recorder, body, emit, fdt_packets, session
from harness import FRESHET, MIB, Scenario, lan, main, run
from trees import assert_copy, await_copy, files_under, put

GZIP = b"\x1f\x8b"
KEYS = {"ours": "signing", "theirs": "signing", "key": "group", "wrong": "group"}


class Trust(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        for name, kind in KEYS.items():
            run(FRESHET, "keygen", kind, name)
        put("file", b"what the signer wrote")

    def record(self, *paths, **options):
        with Recorder() as recorder:
            self.assert_exits(0, self.send(*paths, rate="20M", **options))
        return recorder.datagrams()

    def assert_refused(self, receiver, why):
        receiver.await_log(why)
        receiver.stop()
        self.assertEqual(files_under("r1"), [])

    def test_any_trusted_key_will_do_and_a_receiver_without_trust_can_still_read(self):
        run("openssl", "genpkey", "-algorithm", "ed25519", "-out", "next")
        next_public = run("openssl", "pkey", "-in", "next", "-pubout")
        put("more.pub", (open("theirs.pub").read() + "# a comment\n" + next_public).encode())
        self.assertEqual(run("openssl", "pkey", "-in", "ours", "-pubout"), open("ours.pub").read())
        put("tree/large", 5 * MIB)
        put("tree/small", 100)
        os.symlink("small", "tree/link")
        lan("loss", "r1", 10)
        for key, bundle in (("ours", False), ("next", True)):
            trusting = self.receive("r2", into=key + "-copy")
            _, wary = self.deliver("tree", sign=key, expect=2, bundle=bundle,
                                   receiving={"trust": ["ours.pub", "more.pub"]})
            self.assert_exits(0, trusting)
            assert_copy("tree", "r1/tree", time_unit=10**9)
            self.assertEqual(trusting.log.count("trusting every sender"), 1)
            self.assertNotIn("trusting every sender", wary.log)

    def test_unsigned_and_foreign_sessions_publish_nothing_and_run_no_hook(self):
        for signer, why in ((None, "refused: .*not signed"), ("theirs", "refused: .*trust")):
            receiver = self.receive(trust="ours.pub", exec=["touch", "hooked"])
            self.assert_exits(0, self.send("file", sign=signer))
            self.assert_refused(receiver, why)
        self.assertFalse(os.path.exists("hooked"))

    def test_only_a_signed_stream_reaches_standard_output(self):
        receiver = self.receive(into="-", trust="ours.pub")
        self.assert_exits(0, self.send("-", stdin=open(put("forged", b"forged")), sign="theirs"))
        self.assert_exits(0, self.send("-", stdin=open("file"), sign="ours", expect=1), receiver)
        self.assertEqual(receiver.out_path.read_bytes(), b"what the signer wrote")

    def test_a_changed_name_or_byte_publishes_nothing(self):
        honest = self.record("file", sign="ours", code="none")
        xml = next(piece for piece in map(body, honest) if piece.startswith((b"<?", GZIP)))
        xml = gzip.decompress(xml) if xml.startswith(GZIP) else xml
        forgeries = {
            "signature is wrong": fdt_packets(9, xml.replace(b"///file", b"///evil")),
            "digest is wrong": [datagram.replace(b"signer", b"forger") for datagram in honest],
        }
        for why, datagrams in forgeries.items():
            receiver = self.receive(trust="ours.pub")
            emit(datagrams)
            self.assert_refused(receiver, why)
        self.receive(trust="ours.pub")
        emit(honest)
        await_copy("file", "r1/file")

    def test_a_replay_cannot_roll_a_file_back_even_after_a_restart(self):
        old = self.record("file", sign="ours")
        put("file", b"a later version")
        self.deliver("file", sign="ours", expect=1, receiving={"trust": "ours.pub"})
        receiver = self.receive(trust="ours.pub")
        emit(old)
        self.assert_exits(1, receiver)
        self.assertIn("replay", receiver.log)
        assert_copy("file", "r1/file")

    def test_a_sender_whose_clock_was_far_ahead_is_not_locked_out(self):
        put("state/serial", b"freshet-serial 1\n9000000000000000\n")
        self.deliver("file", sign="ours", expect=1, receiving={"trust": "ours.pub"})
        receiver = self.receive(trust="ours.pub")
        self.assert_exits(0, self.send(put("file", b"later"), sign="ours", expect=1), receiver)
        assert_copy("file", "r1/file")

    def test_under_a_group_key_the_wire_shows_no_name_or_content_and_never_repeats(self):
        put("secret-name", b"secret content " * 10000)
        lan("loss", "r1", 10)
        with Recorder() as recorder:
            for _ in range(2):
                self.deliver("secret-name", key="key", sign="ours", session=1, expect=1,
                             megabits=20,
                             receiving={"key": "key", "trust": "ours.pub", "name": "secret-host"})
                assert_copy("secret-name", "r1/secret-name")
        self.assertGreater(len(recorder.frames), len(recorder.datagrams()))
        self.assertEqual([frame for frame in recorder.frames if b"secret" in frame], [])
        endings = [datagram[-32:] for datagram in recorder.datagrams()]
        self.assertEqual(len(set(endings)), len(endings))

    def test_a_wrong_or_missing_key_is_reported_as_that(self):
        for ours, theirs in (("key", "wrong"), ("key", None), (None, "key")):
            receiver = self.receive(key=ours)
            self.assert_exits(0, self.send("file", key=theirs))
            self.assert_refused(receiver, "refused: .*key")

    def test_a_forged_symbol_costs_only_time(self):
        content = put("file", 20 * SYMBOL_SIZE).read_bytes()
        honest = session(9, [Item("file", content)])
        receiver = self.receive()
        emit(honest[:-1] + [honest[-1][:-4] + b"evil"])
        receiver.await_log("digest is wrong")
        self.assertEqual(files_under("r1"), [])
        receiver.await_while_alive(lambda: emit(honest) or files_under("r1"), "the file")
        self.assertEqual(open("r1/file", "rb").read(), content)


if __name__ == "__main__":
    main()
