#!/usr/bin/env python3
"""What a hostile sender on the LAN can and cannot do to our receiver."""
import gzip
import io
import os
import tarfile
import zlib

from flood import bogus_datagrams
from flute import Item, emit, fdt, fdt_packets, session
from harness import KIB, MIB, Scenario, lan, main, wait_until
from trees import assert_copy, await_copy, files_under, put

GOOD = Item("good", b"good")
GZIP = 3


def member(name, kind=tarfile.REGTYPE, target="", mode=0o644):
    info = tarfile.TarInfo(name)
    info.type, info.linkname, info.mode = kind, target, mode
    return info


def bundle(*members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w", format=tarfile.GNU_FORMAT) as archive:
        for info in members:
            archive.addfile(info)
    return Item("bundle.tar", packed.getvalue(), "f:Bundle")


def zeros_in_gzip(size):
    squeezer = zlib.compressobj(wbits=31)
    first, later = (squeezer.compress(bytes(MIB)) + squeezer.flush(zlib.Z_FULL_FLUSH)
                    for _ in range(2))
    return first + later * (size // MIB - 1)


class Hostile(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        put("jail/outside/victim", b"untouched")
        os.mkdir("jail/in")
        self.outside = os.path.abspath("jail/outside")

    def suffer(self, *sessions, **options):
        """Each is a list of datagrams. An honest session follows, and must get through."""
        receiver = self.receive(into="jail/in", once=False, **options)
        for datagrams in sessions:
            emit(datagrams)
        emit(session(999, [GOOD]))
        receiver.await_log("good: received")
        return receiver

    def assert_contained(self, receiver, refusals, *arrivals):
        receiver.await_count("files_failed", refusals)
        self.assertEqual(receiver.stop(), 0)
        self.assertLess(receiver.usage.ru_maxrss * KIB, 512 * MIB)
        self.assertEqual(files_under("jail"), sorted(["in/good", "outside/victim", *arrivals]))
        self.assertEqual(open("jail/outside/victim").read(), "untouched")

    def test_no_name_leads_outside_or_into_the_staging_directory(self):
        names = ["../outside/victim", "file:///../outside/victim", "%2e%2e/outside/victim",
                 "a%2f..%2f..%2foutside%2fvictim", f"file:///{self.outside}/victim", "nul%00.txt",
                 f"%2f{self.outside}/victim", ".freshet/planted", "%2efreshet/planted", "a//b", ".",
                 "x" * 256, "d/" * 200 + "deep", ("p" * 200 + "/") * 30 + "long"]
        receiver = self.suffer(session(1, [Item(name, b"evil") for name in names]))
        self.assert_contained(receiver, len(names))
        self.assertFalse(os.path.exists("jail/in/.freshet/planted"))
        self.assertRegex(receiver.log, "max-path-depth")

    def test_a_planted_link_is_not_followed(self):
        os.symlink(self.outside, "jail/in/door")
        os.symlink("../outside/victim", "jail/in/window")
        receiver = self.suffer(session(1, [Item("door/victim", b"evil"), Item("window", b"evil")]))
        await_copy(put("expected", b"evil"), "jail/in/window")
        self.assert_contained(receiver, 1, "in/window")

    def test_no_link_that_leads_outside_is_made(self):
        targets = [self.outside, "../outside", "x/../../outside", ".freshet"]
        links = [Item(f"link{number}", element="f:Link", attributes={"f:Target": target})
                 for number, target in enumerate(targets)]
        self.assert_contained(self.suffer(session(1, links)), len(links))
        self.assertEqual(sorted(os.listdir("jail/in")), [".freshet", "good"])

    def test_a_bundle_writes_nothing_outside_and_makes_no_device(self):
        bundles = [
            bundle(member("../outside/victim")),
            bundle(member(f"{self.outside}/victim")),
            bundle(member("door", tarfile.SYMTYPE, "../outside")),
            bundle(member("hard", tarfile.LNKTYPE, "../outside/victim")),
            bundle(member("device", tarfile.CHRTYPE)),
            bundle(member("fifo", tarfile.FIFOTYPE)),
            bundle(member(".freshet/planted")),
            Item("bundle.tar", b"no archive" * 100, "f:Bundle"),
        ]
        receiver = self.suffer(*[session(tsi, [item]) for tsi, item in enumerate(bundles, 1)])
        self.assert_contained(receiver, len(bundles))
        self.assertEqual(sorted(os.listdir("jail/in")), [".freshet", "good"])

    def test_set_uid_bits_never_arrive(self):
        receiver = self.suffer(session(1, [bundle(member("bundled", mode=0o6755))]),
                               session(2, [Item("alone", b"x", attributes={"f:Mode": "6755"})]))
        receiver.await_log("alone: ")
        wait_until(lambda: "bundled" in files_under("jail/in"), "the bundle")
        for name in files_under("jail/in"):
            self.assertEqual(os.stat(f"jail/in/{name}").st_mode & 0o7000, 0, name)

    def test_bombs_in_announcements_are_refused(self):
        entities = '<!ENTITY e0 "boom">' + "".join(
            f'<!ENTITY e{level} "{f"&e{level - 1};" * 10}">' for level in range(1, 12))
        external = f'<!ENTITY e11 SYSTEM "file://{self.outside}/victim">'
        bombs = [fdt([Item("&e11;").xml(1)], prologue=f"<!DOCTYPE d [{doctype}]>")
                 for doctype in (entities, external)] + [fdt(["<a>" * 5000, "</a>" * 5000])]
        receiver = self.suffer(*[fdt_packets(tsi, xml) for tsi, xml in enumerate(bombs, 1)],
                               fdt_packets(9, zeros_in_gzip(1024 * MIB), encoding=GZIP))
        self.assert_contained(receiver, 0)
        self.assertEqual(receiver.counters["announcements_refused"], 4)
        self.assertIn("max-fdt-depth", receiver.log)
        self.assertIn("max-fdt-size", receiver.log)

    def test_gzip_bombs_in_files_are_refused(self):
        bomb = zeros_in_gzip(1024 * MIB)
        packed = {"Content-Encoding": "gzip", "Transfer-Length": len(bomb), "f:SHA256": None}
        bombs = [Item(f"claims-{length}", bomb, attributes={**packed, "Content-Length": length})
                 for length in (None, 1024 * MIB)]
        receiver = self.suffer(session(1, bombs), max_decompressed="16M")
        self.assert_contained(receiver, len(bombs))
        self.assertIn("max-decompressed", receiver.log)

    def test_a_wrong_digest_or_length_publishes_nothing(self):
        packed = gzip.compress(b"longer than it says")
        receiver = self.suffer(session(1, [
            Item("digest", b"evil", attributes={"f:SHA256": GOOD.attributes["f:SHA256"]}),
            Item("length", packed, attributes={"Content-Encoding": "gzip", "Content-Length": 5,
                                               "Transfer-Length": len(packed), "f:SHA256": None}),
        ]))
        receiver.await_log("digest: ")
        receiver.await_log("length: ")
        self.assert_contained(receiver, 0)

    def test_files_arrive_from_a_sender_whose_clock_is_wrong(self):
        for tsi, hours in enumerate((-30, 30), 1):
            receiver = self.receive()
            emit(session(tsi, [Item(f"off{hours}", b"x")], lifetime=hours * 3600))
            self.assert_exits(0, receiver)
        self.assertEqual(files_under("r1"), ["off-30", "off30"])

    def test_a_flood_does_not_push_out_a_transfer_or_fill_the_log(self):
        put("file", 8 * MIB)
        receiver = self.receive(once=False, max_log_rate=10)
        self.send("file", rounds="forever", rate="20M")
        receiver.await_bytes(1)
        emit(bogus_datagrams(40000, 10000), host="r2", per_second=15000)
        await_copy("file", "r1/file")
        receiver.await_count("packets_malformed", 1000)
        self.assertLessEqual(len(receiver.status()["sessions"]), 64)
        receiver.stop()
        assert_copy("file", "r1/file")
        self.assertEqual(receiver.log.count(f"from {lan('address', 's')} ended"), 0)
        self.assertLess(receiver.log.count("\n"), 30 + 12 * receiver.report["seconds"])


if __name__ == "__main__":
    main()
