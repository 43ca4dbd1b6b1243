#!/usr/bin/env python3
"""Repair from a stock web server that holds the same tree."""
import glob
import os
import re
import shutil
import socket

from flute import Item, emit, fdt, fdt_packets
from harness import FRESHET, MIB, SHORT_TIMEOUT, Scenario, lan, main, run, socket_on, wait_until
from trees import assert_copy, files_under, put, sha256

SIZE = 8 * MIB
CLOSE_SESSION = 2  # a flag in the second byte of an LCT header
NAME = "tree/a b%#?é"

NGINX = """
daemon off; master_process off; user root; pid nginx.pid; error_log stderr;
events {}
http {
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    log_format brief '$status $bytes_sent';
    access_log access.log brief;
    server {
        listen 8080;
        location /plain/ { alias ./; }
        location /whole/ { alias ./; max_ranges 0; }
        location /single/ { alias ./; max_ranges 1; }
        location /other/ { alias other/; }
        location /flaky/ { alias ./; if (-f outage) { return 503; } }
        location /moved/ { if ($request_uri ~ ^/moved/(.*)) { return 302 /plain/$1; } }
    }
}
"""


def compressible():
    return os.urandom(MIB).hex().encode()


class Origin(Scenario):
    hosts = 2

    def setUp(self):
        super().setUp()
        if not shutil.which("nginx"):
            self.skipTest("nginx is not installed")
        self.needs_full_buffers()
        put(NAME, SIZE)
        put("nginx.conf", NGINX.encode())
        self.server = (lan("address", "r2"), 8080)
        self.nginx = self.start("r2", "nginx", f"-p{os.getcwd()}", "-cnginx.conf", "-estderr")
        wait_until(self.is_serving, "nginx")
        lan("loss", "r1", 3)

    def is_serving(self):
        with socket_on("r1") as probe:
            return probe.connect_ex(self.server) == 0

    def fall_short(self, location, sending=None, **options):
        url = "http://%s:%d/" % self.server + location
        receiver = self.receive(silent=True, repair_url=url, **options)
        self.assert_exits(0, self.send("tree", loss="0%", **(sending or {})))
        return receiver

    def repair_from(self, location, **sending):
        """Returns the receiver, and the status and size of each answer that it got."""
        receiver = self.fall_short(location, sending)
        self.assert_exits(0, receiver)
        assert_copy("tree", "r1/tree")
        self.nginx.stop()
        return receiver, [tuple(map(int, line.split())) for line in open("access.log")]

    def assert_given_up(self, location, why, **options):
        receiver = self.fall_short(location, **options)
        self.assert_ends(receiver, 1, why)
        self.assertEqual(files_under("r1"), [])
        return receiver

    def test_only_what_is_lacking_is_fetched(self):
        receiver, answers = self.repair_from("plain")
        self.assertEqual({status for status, _ in answers}, {206})
        lost = receiver.counters["packets_lost"] * 1500
        self.assertAlmostEqual(sum(size for _, size in answers) / lost, 1, delta=0.2)

    def test_a_server_that_ignores_ranges_will_do(self):
        _, answers = self.repair_from("whole/")
        self.assertEqual([status for status, _ in answers], [200, 200])

    def test_a_server_that_takes_one_range_at_a_time_will_do(self):
        self.repair_from("single/")

    def test_a_gzipped_file_is_fetched_whole(self):
        put(NAME, compressible())
        receiver, _ = self.repair_from("plain/", gzip=True)
        self.assertGreaterEqual(receiver.counters["bytes_fetched"], os.path.getsize(NAME))
        self.assertEqual(glob.glob("r1/.freshet/**/*.data", recursive=True), [])

    def test_a_file_of_a_code_that_is_not_systematic_is_fetched_whole(self):
        put(NAME, MIB)
        lan("loss", "r1", 25)
        receiver, _ = self.repair_from("whole/", code="lt-hamming")
        self.assertGreaterEqual(receiver.counters["bytes_fetched"], MIB)

    def test_a_file_is_fetched_even_if_no_packet_has_said_how_it_is_coded(self):
        lan("loss", "r1", 0)
        item = Item("file", put("file", 100000).read_bytes())
        receiver = self.receive(repair_url="http://%s:%d/plain" % self.server)
        packet, = fdt_packets(1, re.sub(rb"FEC-OTI[^ >]*", b"", fdt([item.xml(1)])))
        emit([packet, packet[:1] + bytes([packet[1] | CLOSE_SESSION]) + packet[2:]])
        self.assert_exits(0, receiver)
        self.assertEqual(sha256("r1/file"), sha256("file"))

    def test_another_version_of_a_gzipped_file_publishes_nothing(self):
        put(NAME, compressible())
        put("other/" + NAME, compressible())
        self.assert_given_up("other/", "another version", sending={"gzip": True})

    def test_the_log_says_why_a_bundle_is_not_fetched(self):
        os.remove(NAME)
        for number in range(100):
            put(f"tree/{number}", 10_000)
        receiver = self.assert_given_up("plain/", "incomplete", sending={"bundle": True})
        self.assertEqual(receiver.log.count("repair URL: a server has no bundles"), 1)

    def test_a_redirect_is_followed(self):
        self.assertIn(302, dict(self.repair_from("moved/")[1]))

    def test_another_version_on_the_server_publishes_nothing(self):
        put("other/" + NAME, SIZE)
        self.assert_given_up("other/", "digest|version")

    def test_a_server_cannot_slip_its_own_bytes_into_a_signed_file(self):
        run(FRESHET, "keygen", "signing", "ours")
        forgery = bytearray(open(NAME, "rb").read())
        forgery[::1000] = bytes(byte ^ 1 for byte in forgery[::1000])
        shutil.copystat(NAME, put("other/" + NAME, bytes(forgery)))
        receiver = self.assert_given_up("other/", "digest is wrong", sending={"sign": "ours"},
                                        trust="ours.pub", exec=["touch", "hooked"])
        self.assertGreater(receiver.counters["bytes_fetched"], 0)
        self.assertFalse(os.path.exists("hooked"))

    def test_a_missing_file_is_reported(self):
        self.assert_given_up("other/", "404")

    def test_a_server_that_fails_for_a_while_is_asked_again(self):
        put("outage", 0)
        receiver = self.fall_short("flaky/")
        receiver.await_log("cannot fetch.*503")
        os.remove("outage")
        self.assert_exits(0, receiver)
        assert_copy("tree", "r1/tree")

    def test_a_server_that_never_answers_times_out(self):
        with socket_on("r2", socket.AF_INET, socket.SOCK_STREAM) as mute:
            self.server = (self.server[0], 8081)
            mute.bind(self.server)
            mute.listen()
            self.fall_short("", timeout=SHORT_TIMEOUT).await_log("cannot fetch")


if __name__ == "__main__":
    main()
