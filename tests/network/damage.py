#!/usr/bin/env python3
"""A socket counts datagrams with a bad checksum among its drops, but they are the link's loss."""
import signal
import socket
import struct
import time

from harness import (PORT, RECEIVER_BUFFER, SHORT_TIMEOUT, Scenario, main, socket_on, unread,
                     wait_until)

SIZE = 1000
DAMAGED = 200
HOST_COUNT_SECONDS = 0.1  # a receiver reads the host's count of overflows no more often


class Damage:
    def setUp(self):
        super().setUp()
        self.receiver = self.receive(address=self.address, once=False)
        self.outlet = socket_on("s", self.family, socket.SOCK_DGRAM)
        self.forger = socket_on("s", self.family, socket.SOCK_RAW, socket.IPPROTO_UDP)
        self.settle()

    def damage(self, count=DAMAGED):
        for _ in range(count):
            header = struct.pack("!HHHH", 5000, PORT, 8 + SIZE, 1)
            self.forger.sendto(header + bytes(SIZE), (self.host, 0))

    def flood(self, count, port=PORT):
        for _ in range(count):
            self.outlet.sendto(bytes(SIZE), (self.host, port))

    def settle(self):
        """Returns the counters once the receiver has read all that was sent."""
        self.receiver.signal(signal.SIGCONT)
        wait_until(lambda: not unread(self.receiver), "an empty socket")
        before = wait_until(self.receiver.status, "the status")["counters"]["packets_received"]
        self.flood(1)
        self.receiver.await_count("packets_received", before + 1)
        return self.receiver.status()["counters"]

    def overflow_another_socket(self):
        with socket_on("r1", self.family, socket.SOCK_DGRAM) as other:
            other.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            other.bind((self.host, PORT + 1))
            self.flood(2 * DAMAGED, PORT + 1)

    def test_damage_is_not_overflow_even_if_another_socket_overflows(self):
        self.needs_full_buffers()
        self.overflow_another_socket()
        self.damage()
        counters = self.settle()
        self.assertEqual((counters["packets_received"], counters["packets_overflowed"]), (2, 0))

    def test_nor_is_a_backlog_of_damage_long_after_another_socket_has_overflowed(self):
        self.needs_full_buffers()
        self.overflow_another_socket()
        time.sleep(HOST_COUNT_SECONDS)
        self.settle()
        self.receiver.signal(signal.SIGSTOP)
        self.damage(RECEIVER_BUFFER // SIZE // 5)
        self.assertEqual(self.settle()["packets_overflowed"], 0)

    def test_a_link_that_damages_every_datagram_is_named(self):
        self.receiver.stop()
        receiver = self.receive(address=self.address, once=False, timeout=SHORT_TIMEOUT)
        self.damage()
        receiver.await_log("no packets on .* arrived with a bad checksum")

    def test_overflow_is_counted_without_the_damage_that_comes_with_it(self):
        count = RECEIVER_BUFFER // SIZE * 3 // 2
        self.receiver.signal(signal.SIGSTOP)
        self.damage()
        self.flood(count)
        counters = self.settle()
        self.assertGreater(counters["packets_overflowed"], 0)
        self.assertLessEqual(counters["packets_received"] + counters["packets_overflowed"],
                             count + 2)


class Ipv4(Damage, Scenario):
    family, host, address = socket.AF_INET, "198.18.0.2", f"198.18.0.2:{PORT}"


class Ipv6(Damage, Scenario):
    family, host, address = socket.AF_INET6, "2001:db8::2", f"[2001:db8::2]:{PORT}"


if __name__ == "__main__":
    main()
