"""The receiver's other inputs: a capture, and a web server."""

import shutil
import struct
import sys
import unittest

import rig
from rig import GROUP, LAN, needs, on, run

RECORDER = """
import socket, struct, sys, time
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
tap.bind(("eth0", 0))
print("recording", file=sys.stderr, flush=True)
with open("capture", "wb", buffering=0) as out:
    out.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
    while not (frame := tap.recv(65535)).endswith(b"the end"):
        stamp = divmod(time.time_ns() // 1000, 1_000_000)
        out.write(struct.pack("<IIII", *stamp, len(frame), len(frame)) + frame)
"""

NGINX = """
daemon off; master_process off; user root; pid {0}/nginx.pid; error_log stderr notice;
events {{}}
http {{
    log_format sizes $bytes_sent; access_log {0}/sizes sizes;
    client_body_temp_path {0}/t; proxy_temp_path {0}/t; fastcgi_temp_path {0}/t;
    uwsgi_temp_path {0}/t; scgi_temp_path {0}/t;
    server {{ listen 198.18.0.1:8080; root {0}; }}
}}
"""


@needs("pcap")
class Capture(rig.Case):
    def record(self):
        recorder = rig.Process(self, "r1", [sys.executable, "-c", RECORDER]).says("recording")
        self.send(self.file(), rate="10M").exits(0)
        on("s", "bash -c 'printf \"the end\" >/dev/udp/239.255.1.1/9'")
        recorder.exits(0)
        return self.work / "capture"

    def replay(self, into, *words):
        return self.freshet("receive", "--pcap", "capture", *words, into)

    def test_a_capture_gives_its_files_or_says_why_not(self):
        capture = self.record()
        self.replay("out", "--once", "-a", GROUP).exits(0)
        self.assert_arrives()
        self.replay("other", "-a", "239.255.1.2:3400").exits(1).says("nothing matches --address")

        whole = capture.read_bytes()
        capture.write_bytes(whole[:len(whole) // 2 | 1])
        self.replay("half").exits(1).says("file: incomplete")
        self.assertFalse((self.work / "half" / "file").exists())

    def test_a_file_that_is_no_capture_is_named(self):
        self.replay("out").exits(1).says("capture: cannot read the capture: No such file")
        self.file("capture")
        self.replay("out").exits(1).says("capture: cannot read the capture")
        wireless = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 105)
        (self.work / "capture").write_bytes(wireless)
        self.replay("out").exits(1).says("cannot read frames of type 802.11")


@needs("http")
@unittest.skipUnless(shutil.which("nginx"), "needs nginx")
class WebServer(rig.Case):
    def test_nginx_sends_little_more_than_what_was_lost(self):
        conf = self.work / "nginx.conf"
        conf.write_text(NGINX.format(self.work))
        rig.Process(self, "s", ["nginx", "-e", "stderr", "-c", conf]).says("nginx/")
        run(LAN, "loss", "r1", 3)
        self.addCleanup(run, LAN, "loss", "r1", 0)

        size, name = 20_000_000, "a b#?%.bin"
        receiver = self.receive("--once", "--silent", "--repair-url", "http://198.18.0.1:8080/",
                                env={"no_proxy": "*"})
        self.send("--loss", "0%", self.file(name, size), rate="200M").exits(0)
        receiver.exits(0)
        self.assert_arrives(name)
        sent = sum(map(int, (self.work / "sizes").read_text().split()))
        self.assertTrue(0.02 * size < sent <= 0.04 * size, sent)


if __name__ == "__main__":
    rig.main()
