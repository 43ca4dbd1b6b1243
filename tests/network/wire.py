#!/usr/bin/env python3
"""What is on the wire, as other programs see it."""
import shutil
import signal
import struct
import time

from flute import Recorder
from harness import FRESHET, MIB, Scenario, bits_sent, ip, main, run
from trees import assert_copy, put, put_awkward_tree


class Wire(Scenario):
    def test_tshark_dissects_every_packet_and_none_is_malformed(self):
        if not shutil.which("tshark"):
            self.skipTest("tshark is not installed")
        put_awkward_tree("tree")
        put("file", 100000)
        run(FRESHET, "keygen", "signing", "key")
        with Recorder() as recorder:
            self.deliver("tree", megabits=20, sign="key", expect=1)
            for code in ("none", "raptor", "reed-solomon"):
                self.deliver("file", megabits=20, code=code)
        recorder.save("capture")

        # With XML on, each piece of a long announcement would be parsed alone.
        rows = run("tshark", "-r", "capture", "-d", "udp.port==3400,alc", "-Y", "udp.dstport==3400",
                   "--disable-protocol", "xml", "-T", "fields", "-e", "rmt-lct.version",
                   "-e", "rmt-lct.codepoint", "-e", "_ws.malformed").splitlines()
        self.assertEqual(len(rows), len(recorder.datagrams()))
        self.assertEqual(set(rows), {f"1\t{codepoint}\t" for codepoint in (0, 1, 5, 6)})

    def test_a_capture_of_our_own_session_is_received_like_the_network(self):
        put("tree/file", MIB // 2)
        with Recorder() as recorder:
            self.assert_exits(0, self.send("tree", rate="20M", loss="20%"))
        recorder.save("capture")
        self.assert_exits(0, self.freshet(None, "receive", "copy", pcap="capture", once=True))
        assert_copy("tree", "copy/tree")

    def test_datagrams_fit_the_mtu_unfragmented_and_carry_the_ttl(self):
        put("file", 100000)
        ip("s", "link set eth0 mtu 1300")
        for mtu, ttl in ((None, None), (600, 9)):
            with Recorder() as recorder:
                self.assert_exits(0, self.send("file", rate="20M", mtu=mtu, ttl=ttl))
            largest = max(len(frame) - 14 for frame in recorder.frames)
            self.assertIn((mtu or 1300) - largest, range(32))
            for frame in recorder.frames:
                more_fragments_and_offset, hops = struct.unpack_from("!HB", frame, 20)
                self.assertEqual((more_fragments_and_offset & 0x3fff, hops), (0, ttl or 1))

    def test_a_stall_is_not_made_up_for_in_a_burst(self):
        sender = self.send(put("file", 20 * MIB), rate="20M")
        sender.await_count("bytes_sent", 100000)
        sender.signal(signal.SIGSTOP)
        time.sleep(1)
        before, resumed = bits_sent(sender), time.monotonic()
        sender.signal(signal.SIGCONT)
        while (bits := bits_sent(sender) - before) < 10e6 and not sender.ended():
            self.assertLess(bits, 20e6 * (time.monotonic() - resumed + 0.1))
            time.sleep(0.01)
        self.assertGreaterEqual(bits, 10e6)


if __name__ == "__main__":
    main()
