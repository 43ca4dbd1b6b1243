#!/usr/bin/env python3
"""The fault sweep: fails each file and socket call of a real sender and receiver in turn.

Runs without a fault show which calls each side of a scenario makes. Each then gets a run in which
it meets EIO, one in which the process is killed there, and, if it needs space, one in which the
disk is full from there on (inject.c). Calls are counted by thread and function, so that the n-th is
the same one however the threads interleave. A transfer that fails is then done again, since a retry
is where a failed sync gets trusted. From the trace of both sides, disk.py works out what a power
cut would leave after every single call. trial.py demands that

- each content is whole under its name on at least one side, and with --move-sent at the sender;
- nothing torn stands under a real name;
- at a receiver's exit 0 all is durably there, and at a sender's also removed or durably moved;
- a consumer gets each file once, and its command runs again only after a kill;
- the queue would survive a cut with each published file in it, and with no other;
- the retry succeeds, and nothing hangs, crashes or draws a sanitizer's report;
- the real files match the model at the end, so that no change has escaped the trace.

Modes and times are not modelled. All runs are on loopback and tmpfs, in namespaces of their own.
"""
import argparse
import collections
import os
import random
import resource
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from disk import records
from scenarios import SCENARIOS
from trial import Fault, Trial

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = os.path.abspath(os.environ.get("FRESHET", "build-plain/daemon/freshet"))
LIBRARY = os.path.abspath(os.environ.get("FRESHET_INJECT", "build-plain/tests/faults/inject.so"))

CLEAN_RUNS = 3  # how the work is batched, and so the number of calls, varies a little
AT_ONCE = 200
SAMPLE_AT_ONCE = 10  # it runs beside other tests, where a slow run is not always a waiting one
BUSY_SECONDS = 0.25  # a run that takes longer is waiting for a timeout


def enter_namespaces():
    if os.environ.get("LAN") != "inside":
        os.execv(ROOT / "tools/lan", ["lan", "new", "0", sys.executable, "-B", *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.umask(0o022)
    os.nice(1)  # or each sender would put itself ahead of everything else


def run_all(jobs, at_once):
    """Yields a name and a trial for each name and fault. Many may wait, but only a few compute."""
    processors = threading.Semaphore(4 * len(os.sched_getaffinity(0)))

    def run(job):
        processors.acquire()
        held = threading.Lock()

        def release():
            if held.acquire(blocking=False):
                processors.release()

        timer = threading.Timer(BUSY_SECONDS, release)
        timer.start()
        try:
            trial = Trial(PROGRAM, LIBRARY, SCENARIOS[job[0]], job[1]).run()
        finally:
            timer.cancel()
            release()
        if trial.fault:
            trial.trace = trial.disk = trial.planted = None  # thousands may await their turn
        return job[0], trial

    pool = ThreadPoolExecutor(at_once)
    try:
        yield from pool.map(run, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def faults_of(trial):
    sides = {process.pid: process.side for process in trial.processes}
    counts = collections.Counter()
    for verb, needs_space, pid, data in records(trial.trace):
        if verb == "call" and sides.get(pid) in trial.scenario.sides:
            call = sides[pid], *data.decode().split()
            counts[call] += 1
            # A lasting receiver's disk would never have room again.
            fills = ["ENOSPC"] if needs_space and not trial.scenario.lasting else []
            yield from (Fault(*call, counts[call], how) for how in ["EIO", "kill", *fills])


def choose(jobs, count, seed):
    """Half are at a sync, where most is at stake."""
    chance = random.Random(seed)
    syncs = [job for job in jobs if job[1].function in ("fsync", "fdatasync", "syncfs")]
    return {job for some in (syncs, jobs)
            for job in chance.sample(some, min(count // 2, len(some)))}


def source_line(site):
    found = subprocess.run(["addr2line", "-fps", "-e", site[0], hex(site[1] - 1)],
                           capture_output=True, text=True)
    return found.stdout.strip()


def report(name, trial):
    print(f"VIOLATION in {name}" + (f", at {source_line(trial.site)}" if trial.site else ""))
    print(*(f"    {violation}" for violation in trial.violations), sep="\n")
    print(f"    ./run sweep {name} --replay {trial.fault or 'none'}", flush=True)


def tell_story(trial):
    for process in trial.processes:
        print(f"--- {process.side} ended with {process.returncode}\n{process.log}", end="")


def sweep(names, only="", sample=None, seed=1):
    """Returns how many runs had a violation."""
    began, jobs, violations = time.monotonic(), set(), 0
    at_once = SAMPLE_AT_ONCE if sample else AT_ONCE
    clean = [(name, None) for name in names] * (1 if sample else CLEAN_RUNS)
    for name, trial in run_all(clean, at_once):
        jobs.update((name, fault) for fault in faults_of(trial) if only in str(fault))
        if trial.violations:
            violations += 1
            report(name, trial)
    jobs = choose(sorted(jobs), sample, seed) if sample else jobs
    jobs = sorted(jobs, key=lambda job: (not SCENARIOS[job[0]].lasting, job))  # the slowest first
    print(f"{len(jobs)} faults in {len(names)} scenarios" + (f", seed {seed}" if sample else ""),
          flush=True)

    struck, calls, sites = 0, set(), set()
    for name, trial in run_all(jobs, at_once):
        if trial.site:
            struck += 1
            calls.add((name, *trial.fault[:-1]))
            sites.add(trial.site)
        if trial.violations:
            violations += 1
            report(name, trial)
            if sample:
                tell_story(trial)
    print(f"{len(clean) + len(jobs)} runs in {time.monotonic() - began:.0f} s. The fault struck in "
          f"{struck}, at {len(calls)} distinct calls from {len(sites)} places in the code; "
          f"{len(jobs) - struck} ended before their call. {violations} had violations.")
    if not struck:
        sys.exit("no fault has struck")
    return violations


def replay(name, text):
    words = text.split(":")
    fault = None if text == "none" else Fault(*words[:3], int(words[3]), words[4])
    trial = Trial(PROGRAM, LIBRARY, SCENARIOS[name], fault).run()
    for verb, inode, number, data in records(trial.trace):
        if verb == "call":
            print(f"\n{number} {data.decode()}", end="")
        else:
            print(f"  {verb} {inode:x} {number:x} {len(data) if verb == 'write' else data}", end="")
    print()
    tell_story(trial)
    if fault and not trial.site:
        print("the run ended before that call")
    if trial.violations:
        report(name, trial)
    return len(trial.violations)


def main():
    parser = argparse.ArgumentParser(prog="./run sweep", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))
    parser.add_argument("--only", default="", metavar="TEXT", help="faults with this in their name")
    parser.add_argument("--sample", type=int, metavar="N", help="so many, by $FRESHET_SEED")
    parser.add_argument("--replay", metavar="FAULT", help="one run, with its trace and logs")
    options = parser.parse_args()
    if set(options.names) - set(SCENARIOS) or (options.replay and len(options.names) != 1):
        parser.error("--replay takes one scenario; they are " + ", ".join(SCENARIOS))
    enter_namespaces()
    if options.replay:
        return replay(options.names[0], options.replay)
    return sweep(options.names or list(SCENARIOS), options.only, options.sample,
                 int(os.environ.get("FRESHET_SEED", 1)))


if __name__ == "__main__":
    sys.exit(bool(main()))
