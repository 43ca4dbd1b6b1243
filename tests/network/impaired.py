#!/usr/bin/env python3
"""`lan impair` does to a link what it is told to. A busy machine can only add delay."""
import os
import re
import socket
import time

from harness import LAN, MIB, PATIENCE, PORT, Scenario, grow_buffer, lan, main, socket_on
from trees import assert_copy, put

COUNT = 2000


class Impaired(Scenario):
    def setUp(self):
        super().setUp()
        if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
            self.skipTest("needs /dev/net/tun")
        self.needs_full_buffers()
        self.ends = {}
        for host in ("s", "r1"):
            end = self.ends[host] = self.enterContext(
                socket_on(host, socket.AF_INET, socket.SOCK_DGRAM))
            end.bind((lan("address", host), PORT + 1))
            end.settimeout(PATIENCE)
            grow_buffer(end, 16 * MIB)
        self.cross([0])  # so that nothing waits for ARP

    def send_numbers(self, numbers, source="s", to="r1"):
        for number in numbers:
            self.ends[source].sendto(b"%958d" % number, self.ends[to].getsockname())

    def take(self, count, host="r1"):
        return [int(self.ends[host].recv(1000)) for _ in range(count)]

    def cross(self, numbers, source="s", to="r1"):
        """Frames of 1,000 bytes, of which none may be lost. Returns the seconds, and what came."""
        began = time.monotonic()
        self.send_numbers(numbers, source, to)
        arrivals = self.take(len(numbers), to)
        return time.monotonic() - began, arrivals

    def survivors(self, *settings):
        """Sends COUNT frames in, and returns those that arrive and the link's tally of the rest."""
        lan("impair", "r1", *settings)
        self.send_numbers(range(COUNT))
        # Only TCP and UDP are impaired, so what follows them says that they are through.
        kind = socket.AF_INET, socket.SOCK_RAW, 253
        with socket_on("s", *kind) as first, socket_on("r1", *kind) as second:
            second.settimeout(PATIENCE)
            first.sendto(b"end", self.ends["r1"].getsockname())
            second.recv(100)
        tally = re.search(r"in\. (\d+) packets: (\d+) overflowed, (\d+) in outages, (\d+) lost",
                          lan("impair", "r1"))
        packets, *dropped = map(int, tally.groups())
        self.assertEqual(packets, COUNT)
        return self.take(COUNT - sum(dropped)), dropped

    def test_a_delay_holds_in_both_directions(self):
        lan("impair", "r1", "delay=300")
        self.assertGreaterEqual(self.cross([1])[0], 0.3)
        self.assertGreaterEqual(self.cross([1], "r1", "s")[0], 0.3)

    def test_a_setting_can_hold_in_one_direction_alone(self):
        lan("impair", "r1", "in.loss=100")
        self.assertEqual(self.cross([1], "r1", "s")[1], [1])
        self.assertEqual(self.survivors("in.loss=100")[0], [])

    def test_jitter_reorders_unless_it_is_ordered(self):
        numbers = list(range(200))
        lan("impair", "r1", "jitter=200")
        self.assertNotEqual(self.cross(numbers)[1], numbers)
        lan("impair", "r1", "jitter=200", "ordered=1")
        self.assertEqual(self.cross(numbers)[1], numbers)

    def test_a_bottleneck_takes_its_time_and_drops_what_its_queue_cannot_hold(self):
        lan("impair", "r1", "rate=1")
        self.assertGreaterEqual(self.cross(range(50))[0], 0.4)
        arrivals, (overflowed, _, _) = self.survivors("rate=0.00001", "bucket=10500", "queue=0")
        self.assertEqual((arrivals, overflowed), (list(range(10)), COUNT - 10))

    def test_loss_has_its_share_and_its_bursts_and_a_seed_repeats_it(self):
        def runs(arrivals):
            return sum(after - before > 1 for before, after in zip(arrivals, arrivals[1:]))

        single, bursts, again, other = (self.survivors("loss=20", *more)[0] for more in (
            [], ["burst=8"], ["burst=8"], ["burst=8", "seed=1"]))
        self.assertAlmostEqual(len(single) / COUNT, 0.8, delta=0.03)
        self.assertAlmostEqual((COUNT - len(single)) / runs(single), 1.25, delta=0.2)
        self.assertAlmostEqual((COUNT - len(bursts)) / runs(bursts), 8, delta=3)
        self.assertEqual(bursts, again)
        self.assertNotEqual(bursts, other)

    def test_an_outage_loses_everything(self):
        self.assertEqual(self.survivors("outage=3600000"), ([], [0, COUNT, 0]))

    def test_datagrams_can_be_doubled(self):
        lan("impair", "r1", "duplicate=100")
        self.send_numbers([1, 2])
        self.assertEqual(self.take(4), [1, 1, 2, 2])

    def test_an_unknown_setting_is_refused(self):
        self.assert_ends(self.start(None, LAN, "impair", "r1", "dely=1"), 2, 'cannot read "dely=1"')

    def test_a_file_crosses_a_long_link_that_loses_bursts(self):
        lan("impair", "r1", "delay=50", "jitter=5", "loss=5", "burst=4")
        sender, _ = self.deliver(put("file", MIB), expect=1)
        assert_copy("file", "r1/file")
        self.assertGreaterEqual(sender.report["receivers"][0]["round_trip_seconds"], 0.09)


if __name__ == "__main__":
    main()
