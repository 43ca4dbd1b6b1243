"""Other traffic on the LAN, and what a host gets of each kind, for the benchmarks."""
import re
import time

from harness import ROOT, lan


def start_cubic(scenario, source, target, seconds):
    scenario.start(None, ROOT / "tools/cubic-flow", source, target, seconds).await_log("connected")


def count_arrivals(host):
    lan("on", host, "nft", "table ip arrivals { chain in { type filter hook prerouting priority 0;"
        "meta l4proto udp counter; meta l4proto tcp counter; }; }")


def arrivals(host):
    """The bytes of IP datagrams since count_arrivals(): of UDP, and of TCP."""
    table = lan("on", host, "nft", "list table ip arrivals")
    return [int(count) for count in re.findall(r"bytes (\d+)", table)]


def megabits_arriving(host, seconds):
    """Of UDP and of TCP, each second, over the time that this takes."""
    before, began = arrivals(host), time.monotonic()
    time.sleep(seconds)
    after, elapsed = arrivals(host), time.monotonic() - began
    return [8e-6 * (end - start) / elapsed for start, end in zip(before, after)]
