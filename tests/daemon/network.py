"""Addresses, interfaces and routes, and what freshet says when they are wrong."""

import signal
import time

import rig
from rig import GROUP, LAN, needs, on, run

SENDER = "198.18.0.1"
UNROUTED = [f"ip address {verb} 192.0.2.1/32 dev eth0" for verb in ("add", "del")]
NARROW = ("add table ip narrow; add chain ip narrow in { type filter hook input priority 0; };"
          "add rule ip narrow in ip length > 1280 drop")


class Addresses(rig.Case):
    def test_every_kind_of_address_carries_files_and_answers(self):
        self.file()
        for n, (address, *options) in enumerate([
            [GROUP],
            ["232.1.1.1:3400", "--source", SENDER],
            ["198.18.0.2:3400"],
            ["[ff15::1]:3400"],
            ["[ff35::8000:1]:3400", "--source", "2001:db8::1"],
            ["[ff12::1]:3400", "-i", "eth0"],
            ["[2001:db8::2]:3400", "-i", "2001:db8::2"],
        ]):
            with self.subTest(address):
                receiver = self.receive("--once", *options, address=address, into=f"out{n}")
                self.send("--expect", 1, "file", address=address).exits(0)
                receiver.exits(0)
                self.assert_arrives(into=f"out{n}")

    def test_receivers_share_a_host_and_port_with_each_other_and_the_sender(self):
        receivers = [self.receive("--once", host="s", into=into) for into in "ab"]
        self.send("--expect", 2, self.file()).exits(0).says(r"\(eth0, by the routing table\)")
        for receiver in receivers:
            receiver.exits(0)

    def test_each_receiver_gets_only_its_own_groups_and_source(self):
        other = "239.255.1.2:3400"
        self.receive("-a", other, into="both")
        self.receive(into="first")
        self.receive("--source", "198.18.0.3", into="neither")
        self.receive(address="0.0.0.0:3401", into="unicast")
        self.receive(address="239.255.1.2:3402", into="port")
        self.send("--expect", 2, self.file("one")).exits(0)
        self.send("--expect", 1, self.file("two"), address=other).exits(0)
        self.send(self.file("three"), address="239.255.1.2:3401").exits(0)
        arrived = {str(path.relative_to(self.work)) for path in self.work.glob("*/[!.]*")}
        self.assertEqual(arrived, {"both/one", "both/two", "first/one"})

    def test_a_unicast_port_is_not_taken_from_its_receiver(self):
        self.receive(address="198.18.0.2:3400")
        second = self.freshet("receive", "-a", "198.18.0.2:3400", "other", host="r1")
        second.exits(1).says("cannot listen on 198.18.0.2:3400: Address already in use")

    def test_a_sender_outlasts_a_port_that_nobody_listens_on(self):
        sender = self.send("--rounds", "forever", self.file(), address="198.18.0.2:3400", rate="9M")
        sender.says("is not listening")
        self.receive(address="198.18.0.2:3400")
        self.assert_arrives()
        sender.signal().exits(0)

    def test_feedback_finds_a_sender_to_which_there_is_no_route(self):
        self.change("s", *UNROUTED)
        receiver = self.receive("--once")
        self.send("-i", "192.0.2.1", "--expect", 1, self.file()).exits(0)
        receiver.exits(0).says("from 192.0.2.1")

    def test_a_short_queue_slows_the_sender_and_loses_nothing(self):
        self.change("s", "tc qdisc add dev eth0 root tbf rate 50mbit burst 70k limit 70k",
                    "tc qdisc del dev eth0 root")
        receiver = self.receive("--once", "--silent")
        self.send("--loss", "0%", self.file(size=2_000_000), rate="1G").exits(0)
        receiver.exits(0)

    def test_a_queue_shorter_than_a_batch_costs_little(self):
        self.change("s", "tc qdisc add dev eth0 root tbf rate 50mbit burst 10k limit 20k",
                    "tc qdisc del dev eth0 root")
        self.receive("--once")
        sender = self.send("--expect", 1, self.file(size=16_000_000), rate="1G")
        sender.exits(0).says(r", \d\.\d% loss")


class Interfaces(rig.Case):
    def plug(self, mtu=1500):
        wire = f"name wire index 77 mtu {mtu}"
        on("s", f"ip link add {wire} type veth peer {wire} netns r1;"
           "ip address add 192.0.2.1/24 dev wire; ip link set wire up")
        on("r1", "ip address add 192.0.2.2/24 dev wire; ip link set wire up")
        self.addCleanup(on, "s", "ip link del wire || true")

    def test_the_named_interface_decides_both_ways_and_its_mtu_is_kept(self):
        self.plug(mtu=1280)
        receiver = self.receive("--once", "-i", "wire")
        self.receive("-i", "eth0", into="wrong")
        self.send("-i", "wire", "--expect", 1, self.file()).exits(0).says(r"\(wire\)")
        receiver.exits(0)
        self.assertFalse((self.work / "wrong" / "file").exists())
        self.assertRegex(on("s", "nstat -asz IpFragCreates"), r"IpFragCreates +0 ")
        self.send("-i", "wire", "--mtu", 1500, "file").exits(1).says("more than the 1280")

    def test_both_sides_wait_for_an_interface_that_appears_late(self):
        receiver = self.receive("--once", "-i", "wire").says("there is no interface wire")
        sender = self.send("-i", "wire", "--expect", 1, self.file()).says("no interface wire")
        self.plug()
        sender.exits(0)
        receiver.exits(0)

    def test_a_sender_with_an_end_does_not_wait_for_ever(self):
        self.send("-i", "typo", "--timeout", "100ms", self.file()).exits(1).says("giving up")

    def test_a_transfer_survives_a_link_that_drops_and_one_that_is_made_anew(self):
        self.plug()
        receiver = self.receive("--once", "-i", "wire")
        sender = self.send("-i", "wire", "--expect", 1, "--timeout", "2s",
                           self.file(size=1_500_000), rate="8M")
        receiver.says("began")
        on("r1", "ip link set wire down")
        sender.says("wire is down")
        time.sleep(2.5)
        on("r1", "ip link set wire up")
        sender.says("sending to", times=2)

        # The receiver never sees it missing, and it has the index of the old one.
        receiver.signal(signal.SIGSTOP)
        on("s", "ip link del wire")
        self.plug()
        receiver.signal(signal.SIGCONT)
        sender.exits(0)
        receiver.exits(0)
        self.assert_arrives()


class Diagnosis(rig.Case):
    def complaint(self, *words, sender=(), address=GROUP):
        self.send("--rounds", "forever", *sender, self.file(), rate="1M").says("sending to")
        return self.receive("--timeout", "500ms", *words, address=address).exits(1).log

    def test_silence_is_explained_with_the_interface(self):
        log = self.receive("--timeout", "100ms").exits(1).log
        self.assertRegex(log, r"no packets on 239.255.1.1:3400 \(eth0\) for .*--ttl")

    def test_rp_filter_is_named(self):
        self.change("s", *UNROUTED)
        self.change("r1", *(f"sysctl net.ipv4.conf.all.rp_filter={mode}" for mode in (1, 0)))
        self.assertIn("rp_filter is 1 and has dropped", self.complaint(sender=["-i", "192.0.2.1"]))
        self.assertIn("no route back to 192.0.2.1", self.complaint("--source", "192.0.2.1"))

    def test_a_firewall_is_named(self):
        self.change("r1", "nft 'add table ip wall; add chain ip wall in"
                    " { type filter hook input priority 0; policy drop; }'",
                    "nft delete table ip wall")
        self.assertIn("a firewall may be dropping UDP port 3400", self.complaint())

    def test_another_port_is_named(self):
        self.assertIn("another port", self.complaint(address="239.255.1.1:3401"))

    def test_a_link_too_narrow_for_the_senders_datagrams_is_named(self):
        self.change("r1", *(f"nft '{rules}'" for rules in (NARROW, "delete table ip narrow")))
        self.send("--rounds", "forever", self.file(size=1_000_000), rate="10M").says("sending to")
        self.receive("--timeout", "4s").says("only short packets arrive")

    def test_a_wrong_or_missing_key_is_named(self):
        for name in "ab":
            self.freshet("keygen", "group", name).exits(0)
        self.assertIn("not under this --key", self.complaint("--key", "b", sender=["--key", "a"]))
        self.assertIn("give the sender's --key", self.receive("--timeout", "500ms").exits(1).log)

    def test_a_sender_says_that_nobody_answers(self):
        sender = self.send("--expect", "web1", "--timeout", "500ms", self.file())
        sender.exits(1).says("no receiver has answered").says("web1: never heard from")

    @needs("json")
    def test_drops_in_this_host_are_told_apart_from_loss_on_the_way(self):
        run(LAN, "offload", "s")
        self.addCleanup(on, "s", "ethtool -K eth0 tx-udp-segmentation off")
        receiver = self.receive("--json", "--silent").signal(signal.SIGSTOP)
        self.send("--loss", "0%", self.file(size=48_000_000), rate="2G").exits(0)
        receiver.signal(signal.SIGCONT).says("began")
        time.sleep(0.3)
        report = receiver.signal().exits(0).says("in this host").report
        self.assertGreater(report["host_loss"], 0.1)
        self.assertLess(report["network_loss"], 0.02)


if __name__ == "__main__":
    rig.main()
