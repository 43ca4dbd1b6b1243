#!/usr/bin/env python3
"""What is on the wire, as other programs see it."""
import base64
import os
import shutil
import signal
import struct
import time

from flute import SYMBOL_SIZE, Item, Recorder, emit, fdt, fdt_packets, header
from harness import FRESHET, MIB, Scenario, bits_sent, ip, main, run
from trees import assert_copy, files_under, noise, put, put_awkward_tree

RAPTORQ, RAPTORQ_BLOCKS = 6, 255  # its FEC Encoding ID, and the most blocks in an object
WIRELESS = 105  # a capture's link type


class Wire(Scenario):
    def replay(self, into, **options):
        return self.freshet(None, "receive", into, pcap="capture", **options)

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
        self.assert_exits(0, self.replay("copy", once=True))
        assert_copy("tree", "copy/tree")

        self.assert_ends(self.replay("other", address="239.255.1.2:3400"), 1,
                         "nothing matches --address")
        os.truncate("capture", os.path.getsize("capture") // 2 | 1)
        self.assert_ends(self.replay("half", address=None), 1, "tree/file: incomplete")
        self.assertEqual(files_under("half"), [])

    def test_a_file_that_is_no_capture_is_named(self):
        self.assert_ends(self.replay("copy"), 1, "capture: cannot read the capture: No such file")
        put("capture", 1000)
        self.assert_ends(self.replay("copy"), 1, "capture: cannot read the capture")
        put("capture", struct.pack("<IHHiIII", 0xa1b2c3d4, 2, 4, 0, 0, 65535, WIRELESS))
        self.assert_ends(self.replay("copy"), 1, "cannot read frames of type 802.11")

    def test_a_file_in_segments_is_put_together(self):
        """Our sender cuts only gigabytes so, but the wire allows blocks of one symbol."""
        blocks = 2 * RAPTORQ_BLOCKS + 10
        content = noise(blocks * SYMBOL_SIZE, "segments")
        item = Item("file", content, "f:Object", {
            "FEC-OTI-FEC-Encoding-ID": RAPTORQ, "f:Blocks": blocks,
            "FEC-OTI-Scheme-Specific-Info":
                base64.b64encode(struct.pack("!BHB", RAPTORQ_BLOCKS, 1, 4)).decode()})
        receiver = self.receive()
        emit(fdt_packets(1, fdt([item.xml(1)])))
        emit(header(1, 1 + block // RAPTORQ_BLOCKS, codepoint=RAPTORQ) +
             bytes([block % RAPTORQ_BLOCKS, 0, 0, 0]) + content[block * SYMBOL_SIZE:][:SYMBOL_SIZE]
             for block in reversed(range(blocks)))
        self.assert_exits(0, receiver)
        self.assertTrue(open("r1/file", "rb").read() == content)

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
        sender = self.send(put("file", 20 * MIB), rate="20M", rounds="forever")
        sender.await_count("bytes_sent", 100000)
        sender.signal(signal.SIGSTOP)
        time.sleep(1)
        before, resumed = bits_sent(sender), time.monotonic()
        sender.signal(signal.SIGCONT)
        while (bits := bits_sent(sender) - before) < 20e6 and not sender.ended():
            # The pacer makes up for 100 ms, and is a few datagrams ahead.
            self.assertLess(bits, 20e6 * (time.monotonic() - resumed + 0.12))
            time.sleep(0.01)
        self.assertGreaterEqual(bits, 20e6)


if __name__ == "__main__":
    main()
