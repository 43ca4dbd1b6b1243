#!/usr/bin/env python3
"""Files and trees cross a lossy network with no way back."""
import itertools
import os

from flute import Recorder, body
from harness import ETHERNET_HEADER, MIB, Scenario, lan, main
from trees import assert_copy, put, put_awkward_tree, put_small_files

HOSTS = ("r1", "r2", "r3")


def processor_time(process):
    return process.usage.ru_utime + process.usage.ru_stime


class Delivery(Scenario):
    hosts = 3

    def setUp(self):
        super().setUp()
        for host in HOSTS:
            lan("loss", host, 10)

    def deliver_one_way(self, address=None, max_memory=None, **options):
        for host in HOSTS:
            lan("oneway", host)
        where = {"address": address} if address else {}
        options.update(where, hosts=HOSTS, loss="12%",
                       receiving={**where, "max_memory": max_memory})
        sender, *receivers = self.deliver("tree/", **options)
        for receiver in receivers:
            assert_copy("tree", f"{receiver.host}/tree")
            self.assertGreater(receiver.counters["blocks_decoded"], 0)
        return sender, *receivers

    def test_three_one_way_receivers_get_a_tree_with_200_mib(self):
        put_awkward_tree("tree")
        put("tree/large", 200 * MIB)
        # A quarter of the memory is for writes that wait, so the disk may be as slow as it likes.
        sender, *receivers = self.deliver_one_way(megabits=250, max_memory="1G")
        for receiver in receivers:
            # The link waits for a slow receiver, so slowness must show in its processor time.
            self.assertLess(processor_time(receiver), 3 * processor_time(sender))
            self.assertGreater(receiver.report["network_loss"], 0.08)
            self.assertNotIn("\x1b", receiver.log)

    def test_the_same_over_ipv6(self):
        put_awkward_tree("tree")
        put("tree/large", 10 * MIB)
        self.deliver_one_way("[ff15::1]:3400", interface="eth0")

    def test_sizes_on_each_side_of_a_symbol_and_of_a_block(self):
        for code, block_length in (("reed-solomon", 170), ("raptorq", 4096)):
            with Recorder() as recorder:
                self.assert_exits(0, self.send(put("probe", 50000), code=code, mtu=576))
            symbol_size = max(len(body(datagram)) for datagram in recorder.datagrams())
            for symbols, odd in itertools.product((1, block_length), (-1, 0, 1)):
                put(f"tree/{code}-{symbols}{odd:+}", symbols * symbol_size + odd)
            self.deliver_one_way(code=code, mtu=576, megabits=60)

    def test_thousands_of_small_files_keep_their_modes_and_times(self):
        put_small_files("tree", 2000)
        self.deliver("tree", expect=1)
        assert_copy("tree", "r1/tree")

    def test_bundled_small_files_cost_at_most_a_third_more_than_their_bytes(self):
        put_small_files("tree", 2000)
        lan("loss", "r1", 5)
        sender, receiver = self.deliver("tree", bundle=True, loss="5%", receiving={"silent": True})
        assert_copy("tree", "r1/tree", time_unit=10**9)
        sent = sender.counters
        self.assertEqual((sent["files_sent"], receiver.counters["files_received"]), (2000, 2000))
        on_the_wire = sent["bytes_sent"] + ETHERNET_HEADER * sent["packets_sent"]
        self.assertLessEqual(on_the_wire, 1.3 * 2000 * 4096)

    def test_odd_names_and_links_survive_a_compressed_bundle(self):
        put_awkward_tree("tree")
        put("tree/alone", MIB)
        self.deliver("tree", bundle=True, gzip=True, expect=1)
        assert_copy("tree", "r1/tree", time_unit=10**9)

    def test_gzip_saves_bytes_on_what_shrinks_and_carries_the_rest(self):
        put("tree/text", b"".join(b"line %d\n" % number for number in range(500000)))
        put("tree/random", 100000)
        put("tree/empty", 0)
        sender, _ = self.deliver("tree", gzip=True, expect=1)
        assert_copy("tree", "r1/tree")
        self.assertLess(sender.counters["bytes_sent"], os.path.getsize("tree/text") / 2)

    def test_a_file_arrives_without_the_directories_that_lead_to_it(self):
        put("a/b/file", 1000)
        self.deliver("a/b/file", expect=1)
        assert_copy("a/b/file", "r1/file")


if __name__ == "__main__":
    main()
