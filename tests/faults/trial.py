"""One run of a scenario with at most one fault, and the verdict on it."""
import contextlib
import ctypes
import fcntl
import itertools
import os
import re
import select
import signal
import subprocess
import termios
import time
from pathlib import Path
from typing import NamedTuple

from disk import DIRECTORY, TORN, Disk, records
from stored_queue import DONE, INTENDED, VOID, queue_records

# Seconds. SHORT is waited out when the other side is dead. If a busy machine lets it pass, the run
# fails in an honest way, which is no violation. The other two only bound a failure.
SHORT, LONG, PATIENCE = 1, 60, 150
OUTLASTS_RETRY = 8  # a lasting receiver tries again after 5 s

FILE_SYSTEMS = ("sender", "archive", "receiver")
MNT_DETACH = 2

# Its arguments are a directory for its notes, and the file.
CONSUMER = 'echo >>"$0/${1##*/}.runs"; cat "$1" >>"$0/${1##*/}" && rm "$1"'

libc = ctypes.CDLL(None, use_errno=True)
numbers = itertools.count()


class Fault(NamedTuple):
    side: str
    thread: str
    function: str
    n: int
    how: str

    def __str__(self):
        return ":".join(map(str, self))


class Hang(Exception):
    pass


def mount(path):
    """A tmpfs, which never uses an inode's number twice."""
    path.mkdir(exist_ok=True)
    if libc.mount(b"tmpfs", bytes(path), b"tmpfs", 0, b"mode=755") != 0:
        raise OSError(ctypes.get_errno(), f"cannot mount {path}")


def plant(top, contents):
    for name, content in contents.items():
        path = top / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is DIRECTORY:
            path.mkdir(exist_ok=True)
        elif isinstance(content, str):
            path.symlink_to(content)
        else:
            path.write_bytes(content)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise Hang(what)
        time.sleep(0.005)


def await_any(*processes):
    ends = select.poll()
    with contextlib.ExitStack() as stack:
        for process in processes:
            if process.poll() is not None:
                return
            fd = os.pidfd_open(process.pid)
            stack.callback(os.close, fd)
            ends.register(fd, select.POLLIN)
        if not ends.poll(1000 * PATIENCE):
            raise Hang(f"the end of {processes[0].side}")


class Trial:
    """After run(): `violations`, and `site`, which is where the fault struck if it did."""

    def __init__(self, program, library, scenario, fault=None):
        self.program, self.library, self.scenario, self.fault = program, library, scenario, fault
        number = next(numbers)
        self.top, self.address = Path(f"/run/{number}"), f"127.0.0.1:{10000 + number % 20000}"
        self.inbox = "receiver" if scenario.to_output else "receiver/in/new"
        self.processes, self.violations, self.site = [], [], None
        self.were_named, self.were_durable = set(), set()  # in the inbox, at some time

    def run(self, ignoring=lambda disk, verb, inode: False):
        """The model is not told of the records that `ignoring` picks."""
        mount(self.top)
        try:
            self.prepare()
            try:
                self.transfer()
            except Hang as what:
                self.violate(f"a hang: waited {PATIENCE} s for {what}")
            finally:
                for process in self.processes:
                    process.kill()
                    process.wait()
            self.trace = (self.top / "trace").read_bytes()
            self.judge_processes()
            self.judge_files(ignoring)
            if self.scenario.consumer:
                self.judge_consumer()
        finally:
            libc.umount2(bytes(self.top), MNT_DETACH)
            self.top.rmdir()
        return self

    def prepare(self):
        scenario, inbox = self.scenario, self.top / self.inbox
        for name in FILE_SYSTEMS:
            mount(self.top / name)
        plant(self.top / "sender", {} if scenario.is_stream else scenario.contents)
        plant(inbox, {"stdin": b""} if scenario.to_output else scenario.older | scenario.unsynced)
        if scenario.mount:
            mount(inbox / scenario.mount)
        self.disk = Disk(str(self.top))
        for name in scenario.unsynced:
            self.disk.unsync(f"{self.inbox}/{name}")
        plant(self.top, {"trace": b"", "tmp": DIRECTORY, "taken": DIRECTORY})
        if scenario.signed:
            subprocess.run([self.program, "keygen", "signing", self.top / "key"], check=True,
                           capture_output=True)

    # The processes

    def start(self, side, timeout, *words, **streams):
        environment = {
            "LD_PRELOAD": self.library, "FAULT_TRACE": self.top / "trace",
            "TMPDIR": self.top / "tmp", "RUNTIME_DIRECTORY": self.top / "tmp",
            "STATE_DIRECTORY": self.top / "tmp", "ASAN_OPTIONS": "verify_asan_link_order=0",
            "FRESHET_STALL_LIMIT": "5000",  # the loop may wait for the trace's lock
            "OPENSSL_CONF": "/dev/null"}  # reading the usual one takes longer than a transfer
        if self.scenario.fuse:
            environment["FAULT_FUSE"] = "1"
        if self.scenario.signed:
            words = "--sign=../key" if side == "send" else "--trust=../key.pub", *words
        is_first = all(process.side != side for process in self.processes)
        is_faulty = bool(self.fault) and self.fault.side == side and is_first
        if is_faulty:
            environment["FAULT"] = " ".join(map(str, self.fault[1:]))
        log_path = self.top / f"{len(self.processes)}.log"
        with open(log_path, "wb") as log:
            process = subprocess.Popen(
                [self.program, side, "-a", self.address, f"--timeout={timeout}s", *words],
                cwd=self.top / ("sender" if side == "send" else "receiver"), env=environment,
                **{"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **streams})
        process.side, process.log_path, process.is_faulty = side, log_path, is_faulty
        process.offered = self.offered
        self.processes.append(process)
        return process

    def receive(self, timeout):
        options = [] if self.scenario.lasting else ["--once"]
        if self.scenario.consumer:
            options += [f"--exec={word}" for word in ("sh", "-c", CONSUMER, self.top / "taken")]
        if self.scenario.to_output:
            with open(self.top / self.inbox / "stdin", "wb") as output:
                receiver = self.start("receive", timeout, *options, "-", stdout=output)
        else:
            receiver = self.start("receive", timeout, *options, self.top / self.inbox)
        wait_until(lambda: receiver.poll() is not None or b"listen" in
                   receiver.log_path.read_bytes(), "the receiver to listen")
        return receiver

    def send(self, timeout):
        words = "--expect=1", "--rate=100M", *self.scenario.options
        if not self.scenario.is_stream:
            return self.start("send", timeout, *words, next(iter(self.offered)))
        sender = self.start("send", timeout, *words, "-", stdin=subprocess.PIPE, bufsize=0)
        content = self.offered["stdin"]
        with contextlib.suppress(BrokenPipeError), sender.stdin as pipe:
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, len(content))
            pipe.write(content[:-1000])
            wait_until(lambda: sender.poll() is not None or
                       not any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4))), "the sender to read")
            time.sleep(0.2)  # a pause ends a chunk
            pipe.write(content[-1000:])
        return sender

    def transfer(self):
        """If it fails, it is done again without a fault, and with the page cache as it is."""
        scenario, self.offered = self.scenario, self.scenario.contents
        timeout = LONG if not self.fault else OUTLASTS_RETRY if scenario.lasting else SHORT
        receiver, succeeded = self.attempt(None, timeout)
        if self.fault and not succeeded:
            if not scenario.is_stream:
                self.offered = {name: content for name, content in scenario.contents.items()
                                if os.path.lexists(self.top / "sender" / name)}
            succeeded = not self.offered or scenario.to_output
            if not succeeded:
                receiver, succeeded = self.attempt(receiver, LONG)
        if not succeeded:
            self.violate("a transfer without a fault has failed")
        if scenario.consumer:
            receiver = self.let_consumer_finish(receiver)
        receiver.terminate()
        await_any(receiver)

    def files(self):
        return {name: content for name, content in self.scenario.contents.items()
                if isinstance(content, bytes)}

    def let_consumer_finish(self, receiver):
        """Returns one more receiver, which has had the chance to run something again."""
        def is_idle():
            return not any(
                record.state not in (VOID, DONE)
                for path in (self.top / self.inbox).glob(".freshet/queue-" + "?" * 16)
                for record in queue_records(path.read_bytes()))

        wait_until(lambda: receiver.poll() is not None or is_idle(), "the consumer")
        receiver.terminate()
        await_any(receiver)
        receiver = self.receive(LONG)
        wait_until(is_idle, "the consumer, after a restart")
        return receiver

    def attempt(self, receiver, timeout):
        if not receiver or receiver.poll() is not None:
            receiver = self.receive(timeout)
        sender = self.send(timeout)
        if self.scenario.lasting:
            await_any(sender, receiver)
            if receiver.poll() is not None:
                receiver = self.receive(timeout)
        else:
            await_any(receiver)
        await_any(sender)
        return receiver, sender.wait() == 0 and not receiver.poll()

    # The verdict

    def violate(self, what):
        if what not in self.violations:
            self.violations.append(what)

    def judge_processes(self):
        for process in self.processes:
            process.log = process.log_path.read_text(errors="replace")
            allowed = [0, 1, 2]
            if process.is_faulty and self.fault.how == "kill":
                allowed.append(-signal.SIGKILL)
            if self.scenario.lasting:  # it may be stopped while it starts
                allowed.append(-signal.SIGTERM)
            is_reported = re.search("Sanitizer|runtime error", process.log)
            if is_reported or process.returncode not in allowed:
                self.violate(f"a crash: {process.side} ended with {process.returncode}")

    def judge_files(self, ignoring):
        """Cuts the power after every call that makes a difference."""
        self.planted = {self.disk.find(f"{self.inbox}/{name}") for name in self.scenario.unsynced}
        running = {process.pid: process for process in self.processes}
        for verb, inode, number, data in records(self.trace):
            if verb == "fault":
                self.site = os.fsdecode(data), number
            elif verb == "exit":
                if number in running:  # and not a consumer
                    self.judge_exit(running.pop(number))
            elif verb == "syncfs" and self.scenario.fuse:
                continue
            elif verb != "call" and not ignoring(self.disk, verb, inode):
                self.disk.apply(verb, inode, number, data)
                if verb in ("unlink", "sync", "syncfs"):
                    self.look_for_losses()
                if verb in ("name", "write", "size"):
                    self.look_for_torn_files()
                if self.scenario.consumer:
                    self.look_at_queue()
        for process in running.values():
            self.judge_exit(process)
        for top in FILE_SYSTEMS:
            for path in self.disk.differences(top):
                self.violate(f"the trace has missed a change: {path}")

    def is_received(self, name, content):
        """Durably; or it was, and a consumer has it."""
        is_there = self.disk.survivor(f"{self.inbox}/{name}") == content
        if is_there and self.scenario.consumer:
            self.were_durable.add(name)
        return is_there or name in self.were_durable

    def look_at_queue(self):
        """Any write may reach the disk at once, and a record with no pin counts as published."""
        disk, staging = self.disk, f"{self.inbox}/.freshet"
        queues = {path: node for path, node in disk.walk(staging)
                  if re.fullmatch(".*/queue-[0-9a-f]{16}", path)}
        durable_names = getattr(disk.find(staging), "durable_names", {})
        durable = [node.durable for path, node in queues.items()
                   if durable_names.get(os.path.basename(path))]
        for name, content in self.files().items():
            if disk.find(f"{self.inbox}/{name}") and name not in self.were_named:
                self.were_named.add(name)
                if TORN not in durable and not any(
                        record.path == name and record.state != VOID
                        for queue in durable for record in queue_records(queue)):
                    self.violate(f"a cut would lose the run for {name}")
            self.is_received(name, content)
        for path, node in queues.items():
            for record in queue_records(node.live):
                pin = f"{os.path.basename(path)}.{record.number:016x}"
                beside = disk.find(f"{self.inbox}/{os.path.dirname(record.path)}")
                if (record.state == INTENDED and record.path not in self.were_named
                        and not durable_names.get(pin)
                        and not (beside and beside.durable_names.get(f".freshet-{pin}"))):
                    self.violate(f"a cut would pass for published: {record.path}")

    def judge_consumer(self):
        """A second sender sends the files on purpose, so those may come once more."""
        senders = sum(process.side == "send" for process in self.processes)
        kills = sum(process.returncode == -signal.SIGKILL for process in self.processes)
        for name, content in self.files().items():
            taken = self.top / "taken" / os.path.basename(name)
            runs = taken.with_suffix(".runs")
            if not taken.exists() or taken.read_bytes() not in (content, content * senders):
                self.violate(f"not handed over once: {name}")
            elif runs.stat().st_size > senders + kills:
                self.violate(f"the command has run again for {name}")

    def look_for_losses(self):
        scenario, disk = self.scenario, self.disk
        for name, content in {} if scenario.is_stream else scenario.contents.items():
            if disk.survivor(f"sender/{name}") == content:
                continue
            if scenario.archive and disk.survivor(f"{scenario.archive}/{name}") == content:
                continue
            if not self.is_received(name, content):
                self.violate(f"on neither side: {name}")
            elif scenario.archive and not any(
                    node.durable == content for top in ("sender", "archive")
                    for _, node in disk.walk(top, after_cut=True)):
                self.violate(f"removed, not moved: {name}")

    def look_for_torn_files(self):
        """Here the worst case is the opposite: a name reaches the disk before the data does."""
        scenario, disk = self.scenario, self.disk
        for top in filter(None, (not scenario.to_output and self.inbox, scenario.archive)):
            for path, node in disk.walk(top):
                name = path[len(top) + 1:]
                whole = scenario.contents.get(name), scenario.older.get(name)
                if name and "/.freshet" not in path and node not in self.planted and (
                        node.durable not in whole or node.live not in whole):
                    self.violate(f"torn under a real name: {path}")

    def judge_exit(self, process):
        scenario, disk = self.scenario, self.disk
        if process.returncode != 0 or (process.side == "receive" and scenario.lasting):
            return
        for name, content in process.offered.items():
            if not self.is_received(name, content):
                self.violate(f"{process.side} exits 0, but not durably received: {name}")
            if process.side == "receive" or scenario.is_stream or content is DIRECTORY:
                continue
            if disk.find(f"sender/{name}"):
                self.violate(f"send exits 0, but the source is still there: {name}")
            elif scenario.archive and disk.survivor(f"{scenario.archive}/{name}") != content:
                self.violate(f"send exits 0, but not durably moved: {name}")
