#!/usr/bin/env python3
"""What the kernel will not send is sent another way, or ends the run, or is said in the status."""
import re

from harness import MIB, PORT, Scenario, allow, ip, lan, main, run, wait_until
from trees import assert_copy, await_copy, put

DROP_ALL = "tc qdisc add dev eth0 root pfifo limit 0"


def on_sender(command):
    lan("on", "s", "sh", "-c", command)


def link_local(host):
    def settled():
        return re.search("fe80[^/]*", run("ip", "-n", host, *"-6 address show -tentative".split()))

    return wait_until(settled, "a link-local address")[0]


class Cures(Scenario):
    hosts = 2

    def test_any_number_of_receivers_take_a_broadcast(self):
        for into, to in ("subnet", f"198.19.255.255:{PORT}"), ("all", f"255.255.255.255:{PORT}"):
            receivers = [self.receive(into=into + name, name=name, address=to) for name in "ab"]
            self.assert_exits(0, self.send(put("file", MIB), address=to, expect=2,
                                           interface="eth0" if into == "all" else None), *receivers)
            assert_copy("file", f"{into}b/file")

    def test_a_link_local_address_needs_no_interface(self):
        link_local("s")
        to = f"[{link_local('r1')}]:{PORT}"
        self.deliver(put("file", MIB), address=to, expect=1, receiving={"address": to})
        assert_copy("file", "r1/file")

    def test_a_session_outlasts_a_fall_of_the_mtu(self):
        addresses = {"v4": f"239.255.1.1:{PORT}", "v6": f"[ff15::1]:{PORT}"}
        receivers = [self.receive(into=into, address=to) for into, to in addresses.items()]
        allow(100000)
        senders = [self.send(put(into + ".file", 2 * MIB), address=to, expect=1)
                   for into, to in addresses.items()]
        for receiver in receivers:
            receiver.await_bytes(1)
        on_sender("ip link set eth0 mtu 1300; tc qdisc delete dev eth0 root")
        self.assert_exits(0, *senders, *receivers)
        for sender, into in zip(senders, addresses):
            self.assertIn("takes only 1300 bytes", sender.log)
            assert_copy(f"{into}.file", f"{into}/{into}.file")

    def test_ipv6_keeps_to_the_mtu_of_its_route_and_to_its_own(self):
        address = f"[2001:db8::2]:{PORT}"
        put("file", 100000)
        for mtu, setting in ((1400, "ip route add 2001:db8::2 dev eth0 mtu 1400"),
                             (1300, "sysctl net.ipv6.conf.eth0.mtu=1300")):
            on_sender(setting)
            ip("r1", f"link set eth0 mtu {mtu}")
            self.deliver("file", address=address, expect=1, receiving={"address": address})
            self.assertRegex(lan("on", "s", "nstat", "-asz", "Ip6FragCreates"), r"Creates +0 ")
            self.assert_ends(self.send("file", address=address, mtu=1500), 1, f"than the {mtu}")

    def test_a_session_outlasts_a_fall_of_the_mtu_of_ipv6_alone(self):
        # No notice tells of the fall, and none of anything else must make the sender look.
        wait_until(lambda: not lan("on", "s", "ip", "-6", "address", "show", "tentative") and
                   "fe80" in lan("on", "s", "ip", "address"), "the link-local address")
        address = f"[ff15::1]:{PORT}"
        receiver = self.receive(address=address)
        allow(100000)
        sender = self.send(put("file", 2 * MIB), address=address, expect=1)
        receiver.await_bytes(1)
        ip("r1", "link set eth0 mtu 1300")
        on_sender("sysctl net.ipv6.conf.eth0.mtu=1300; tc qdisc delete dev eth0 root")
        self.assert_exits(0, sender, receiver)
        self.assertIn("takes only 1300 bytes", sender.log)

    def test_a_narrow_link_behind_a_router_is_passed(self):
        """r2 routes between s and a cable to r1."""
        ip("r2", "link add wire mtu 1300 up type veth peer wire mtu 1300 netns r1")
        ip("r1", "link set eth0 down")
        ip("r1", "link set wire up")
        lan("on", "r2", "sysctl", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
        put("outbox/file", MIB)
        for into, near, far, network, to in (
                ("v4", "198.18.0.3", "192.0.2.", "/24", f"192.0.2.2:{PORT}"),
                ("v6", "2001:db8::3", "2001:db8:1::", "/64 nodad", f"[2001:db8:1::2]:{PORT}")):
            ip("r2", f"address add {far}1{network} dev wire")
            ip("r1", f"address add {far}2{network} dev wire")
            ip("r1", f"route add default via {far}1")
            ip("s", f"route add {far}2 via {near}")
            self.receive(into=into, address=to, once=False)
            sender = self.send("outbox", address=to, expect=1, watch=True)
            sender.await_log("takes only 1300 bytes")
            await_copy("outbox/file", f"{into}/file")


class Endings(Scenario):
    def assert_gives_up(self, command, cause, **options):
        sender = self.send(put("file", 16 * MIB), rate="5M", timeout="500ms", **options)
        sender.await_count("packets_sent")
        on_sender(command)
        self.assert_ends(sender, 1, f"no way to send for 500 ms \\({cause}\\); giving up")

    def test_the_link_goes_down(self):
        self.assert_gives_up("ip link set eth0 down", "eth0 is down")

    def test_the_source_address_is_lost(self):
        self.assert_gives_up("ip -4 address flush dev eth0", "eth0 has lost its address",
                             interface="eth0")

    def test_the_route_is_lost(self):
        on_sender("ip route add 192.0.2.0/24 via 198.18.0.2")
        self.assert_gives_up("ip route delete 192.0.2.0/24", "Network is unreachable",
                             address=f"192.0.2.1:{PORT}")

    def test_the_queue_drops_everything(self):
        self.assert_gives_up(DROP_ALL, "the interface's queue drops every datagram")

    def test_the_queue_holds_everything(self):
        self.assert_gives_up("tc qdisc add dev eth0 root tbf rate 8bit burst 2k limit 100m",
                             "the interface's queue does not move")

    def test_a_firewall_drops_everything(self):
        self.assert_gives_up("nft 'table inet t { chain out { type filter hook output priority 0; "
                             "policy drop; }; }'", "this host's firewall drops every datagram")

    def test_an_endless_sender_says_so_and_goes_on_when_it_can(self):
        on_sender(DROP_ALL)
        receiver = self.receive()
        sender = self.send(put("file", 10000), rounds="forever", rate="5M", timeout="500ms")
        sender.await_log("cannot send to .* drops every datagram")
        self.assertRegex(sender.status()["summary"], "^cannot send: .* drops every datagram")
        on_sender("tc qdisc delete dev eth0 root")
        sender.await_log("sending to .* again")
        self.assert_exits(0, receiver)
        self.assertNotIn("cannot send", sender.status()["summary"])


if __name__ == "__main__":
    main()
