"""A FLUTE sender that says whatever it is told to, and a recorder of what is on the LAN."""
import base64
import hashlib
import socket
import struct
import threading
import time
import unittest

from harness import GROUP, MIB, PORT, grow_buffer, socket_on

SYMBOL_SIZE = 1400
BLOCK_LENGTH = 60000
NTP_EPOCH = 2208988800
ETH_P_ALL, SOL_PACKET, PACKET_STATISTICS = 3, 263, 6
HEADERS = 14 + 20 + 8  # Ethernet, IPv4 and UDP


def header(tsi, toi, extensions=b"", codepoint=0):
    words = 4 + len(extensions) // 4
    return struct.pack("!BBBBIII", 0x10, 0xa0, words, codepoint, 0, tsi, toi) + extensions


def packets(tsi, toi, content, extensions=b""):
    """An object of one block in the Compact No-Code scheme (RFC 5445), with its EXT_FTI."""
    extensions += struct.pack("!BBHIHHI", 64, 4, 0, len(content), 0, SYMBOL_SIZE, BLOCK_LENGTH)
    return [header(tsi, toi, extensions) + struct.pack("!HH", 0, esi) + content[at:at + SYMBOL_SIZE]
            for esi, at in enumerate(range(0, len(content), SYMBOL_SIZE))]


def body(datagram):
    """What follows the LCT header and a FEC Payload ID of four bytes."""
    return datagram[4 * datagram[2] + 4:]


def fdt_packets(tsi, xml, instance=1, encoding=0):
    extensions = struct.pack("!I", 192 << 24 | 2 << 20 | instance)
    return packets(tsi, 0, xml, extensions + (bytes([193, encoding, 0, 0]) if encoding else b""))


def fdt(elements, complete=True, prologue="", lifetime=3600):
    expires = (int(time.time()) + NTP_EPOCH + lifetime) % 2**32
    return (f'<?xml version="1.0"?>{prologue}<FDT-Instance xmlns="urn:ietf:params:xml:ns:fdt" '
            f'xmlns:f="urn:freshet:fdt:1" Expires="{expires}" Complete="{str(complete).lower()}" '
            f'FEC-OTI-FEC-Encoding-ID="0" FEC-OTI-Encoding-Symbol-Length="{SYMBOL_SIZE}" '
            f'FEC-OTI-Maximum-Source-Block-Length="{BLOCK_LENGTH}">{"".join(elements)}'
            '</FDT-Instance>').encode()


class Item:
    """An object and its element. `attributes` add to the true ones, or replace or remove them."""

    def __init__(self, location, content=b"", element="File", attributes=None):
        digest = base64.b64encode(hashlib.sha256(content).digest()).decode()
        self.content, self.element = content, element
        self.attributes = {"Content-Location": location, "Content-Length": len(content),
                           "f:SHA256": digest, **(attributes or {})}

    def xml(self, toi):
        pairs = [f'{key}="{value}"' for key, value in self.attributes.items() if value is not None]
        return f'<{self.element} TOI="{toi}" {" ".join(pairs)}/>'


def session(tsi, items, **options):
    elements = [item.xml(toi) for toi, item in enumerate(items, 1)]
    datagrams = fdt_packets(tsi, fdt(elements, **options))
    for toi, item in enumerate(items, 1):
        datagrams += packets(tsi, toi, item.content)
    return datagrams


def emit(datagrams, host="s", to=(GROUP, PORT), per_second=5000):
    with socket_on(host, socket.AF_INET, socket.SOCK_DGRAM) as outlet:
        began = time.monotonic()
        for count, datagram in enumerate(datagrams, 1):
            outlet.sendto(datagram, to)
            if count % 50 == 0:
                time.sleep(max(0, began + count / per_second - time.monotonic()))


class Recorder:
    """Within `with`, keeps the IPv4 UDP frames that pass the host's interface, either way."""

    def __init__(self, host="s"):
        self.frames, self.times, self.stopping = [], [], False
        self.tap = socket_on(host, socket.AF_PACKET, socket.SOCK_RAW)
        self.has_room = grow_buffer(self.tap, 64 * MIB) >= 64 * MIB
        self.tap.settimeout(0.05)
        self.thread = threading.Thread(target=self.record)

    def __enter__(self):
        self.tap.bind(("eth0", ETH_P_ALL))
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.stopping = True
        self.thread.join()
        _, missed = struct.unpack("II", self.tap.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
        self.tap.close()
        if missed and not self.has_room:
            raise unittest.SkipTest("the recorder needs root, or a greater net.core.rmem_max")
        assert not missed, f"the recorder missed {missed} frames"

    def record(self):
        while True:
            stopping = self.stopping
            if stopping:  # take what has come, since a sender's polls leave no pause to wait for
                self.tap.setblocking(False)
            try:
                frame = self.tap.recv(65536)
            except (TimeoutError, BlockingIOError):
                if stopping:
                    return
                continue
            if frame[12:14] == b"\x08\x00" and frame[23] == socket.IPPROTO_UDP:
                self.frames.append(frame)
                self.times.append(time.time())

    def datagrams(self):
        """Those that went to the group."""
        return [frame[HEADERS:] for frame in self.frames if frame[30:34] == socket.inet_aton(GROUP)]

    def save(self, path):
        with open(path, "wb") as file:
            file.write(struct.pack("=IHHiIII", 0xa1b2c3d4, 2, 4, 0, 0, 65536, 1))
            for when, frame in zip(self.times, self.frames):
                stamp = divmod(int(when * 1e6), 1000000)
                file.write(struct.pack("=IIII", *stamp, len(frame), len(frame)) + frame)
