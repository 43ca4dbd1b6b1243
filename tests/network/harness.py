"""Runs the real program on the private LAN of tools/lan, for the tests and the benchmarks.

Each test gets a LAN and a working directory of its own, and all that it starts ends with it.
To run some: FRESHET=build/daemon/freshet tests/network/FILE.py PART_OF_NAME
"""
import ctypes
import gc
import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LAN = str(ROOT / "tools/lan")
FRESHET = os.environ["FRESHET"] = os.path.abspath(os.environ.get("FRESHET", "build/daemon/freshet"))

# A process whose event loop stalls for so many milliseconds aborts, and so fails its test.
os.environ.setdefault("FRESHET_STALL_LIMIT", "2000")

GROUP, PORT = "239.255.1.1", 3400
ADDRESS = f"{GROUP}:{PORT}"
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
ETHERNET_HEADER = 14
SKIPPED = 77
SO_RCVBUFFORCE = 33
RECEIVER_BUFFER = 16 * MIB  # what a receiver asks for

# Seconds. It only bounds a failure: no test waits it out, and none depends on speed.
PATIENCE = 90

# For a --timeout that a test must wait out, and within which a live process must get its turn.
SHORT_SECONDS = 8
SHORT_TIMEOUT = f"{SHORT_SECONDS}s"


def run(*command, **options):
    words = [str(word) for word in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def lan(*words, **options):
    return run(LAN, *words, **options).strip()


def ip(host, command):
    run("ip", "-n", host, *command.split())


def cut(host, *conditions):
    """Until mend(), the host loses the UDP that meets any of these conditions of nftables."""
    rules = "".join(f"meta l4proto udp {condition} drop;" for condition in conditions)
    lan("on", host, "nft", "-f", "-", input=f"""
        table netdev cut
        delete table netdev cut
        table netdev cut {{ chain in {{
            type filter hook ingress device eth0 priority 1
            {rules}
        }}; }}""")


def cut_after(host, size):
    """From now on, the host hears so many bytes of UDP and then no more, until mend()."""
    cut(host, f"quota over {int(size)} bytes")


def cut_until(host, size):
    """The host misses so many bytes of UDP, and hears the rest."""
    cut(host, f"quota until {int(size)} bytes")


def mend(host):
    lan("on", host, "nft", "delete table netdev cut")


def admit_replies(host, *conditions):
    """A stateful firewall, which also lets in the UDP that meets any of these conditions."""
    rules = "".join(f"{condition} accept;" for condition in conditions)
    lan("on", host, "nft", "-f", "-", input=f"""table inet wall {{ chain in {{
        type filter hook input priority 0
        ct state established accept; {rules} meta l4proto udp drop; }}; }}""")


def bits_sent(process):
    """The IP datagrams that have left its host, as the kernel counts them."""
    rows = Path(f"/proc/{process.child.pid}/net/dev").read_text().splitlines()
    fields = next(row.split(":")[1].split() for row in rows if "eth0:" in row)
    return 8 * (int(fields[8]) - ETHERNET_HEADER * int(fields[9]))


def enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0) != 0:
        raise OSError(ctypes.get_errno(), "setns")


def socket_on(host, *kind):
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{host}") as there:
        enter(there)
        try:
            return socket.socket(*kind)
        finally:
            enter(home)


def grow_buffer(taker, size):
    """Returns what the kernel grants, which is twice the size if it may. Only root is sure to."""
    try:
        taker.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, size)
    except PermissionError:
        taker.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
    return taker.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


def receiver_buffer():
    with socket.socket(socket.AF_UNIX) as probe:
        return grow_buffer(probe, RECEIVER_BUFFER)


def unread(process):
    """What waits in the fullest UDP socket of its host, in the kernel's reckoning."""
    tables = (Path(f"/proc/{process.child.pid}/net/{name}") for name in ("udp", "udp6"))
    try:
        rows = [row.split() for table in tables for row in table.read_text().splitlines()[1:]]
    except OSError:  # it has ended
        return 0
    return max((int(row[4].split(":")[1], 16) for row in rows), default=0)


def allow(size):
    """So many bytes may leave s at once, and then a trickle. Its sender waits, and loses nothing.

    Setting a token bucket fills it.
    """
    run("tc", "-n", "s", *f"qdisc replace dev eth0 root handle 1: tbf rate 1mbit burst {size} "
        f"mpu 1500 limit {GIB}".split())


def wait_until(condition, what, patience=PATIENCE, pause=0.02):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {patience} s for {what}")
        time.sleep(pause)
    return result


def flags(options):
    """max_rate="1G" gives --max-rate=1G, True a switch, a list the flag for each, None nothing."""
    words = []
    for key, values in options.items():
        for value in values if isinstance(values, list) else [values]:
            flag = "--" + key.replace("_", "-")
            if value is not None and value is not False:
                words.append(flag if value is True else f"{flag}={value}")
    return words


class Process:
    """A command on a host of the LAN, or on none, with what it prints kept in files."""

    def __init__(self, label, host, command, **streams):
        self.label, self.host, self.usage = label, host, None
        self.sockets = os.environ.get("RUNTIME_DIRECTORY", "/run/freshet")
        self.log_path, self.out_path = (Path.cwd() / f"{label}.{end}" for end in ("log", "out"))
        with open(self.log_path, "wb") as log, open(self.out_path, "wb") as out:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": log, **streams}
            words = (["ip", "netns", "exec", host] if host else []) + list(map(str, command))
            self.child = subprocess.Popen(words, **streams)

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def report(self):
        return json.loads(self.out_path.read_text())

    @property
    def counters(self):
        return self.report["counters"]

    def ended(self):
        if self.child.returncode is None:
            pid, status, usage = os.wait4(self.child.pid, os.WNOHANG)
            if pid:
                self.child.returncode, self.usage = os.waitstatus_to_exitcode(status), usage
        return self.child.returncode is not None

    def wait(self, patience=PATIENCE):
        if not self.ended():
            with open(os.pidfd_open(self.child.pid)) as process:
                select.select([process], [], [], patience)
        assert self.ended(), f"waited {patience} s for {self.label} to end"
        return self.child.returncode

    def signal(self, number):
        if not self.ended():
            os.kill(self.child.pid, number)

    def stop(self):
        self.signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        self.signal(signal.SIGKILL)
        self.wait()

    def await_while_alive(self, condition, what):
        wait_until(lambda: self.ended() or condition(), f"{what} from {self.label}")
        assert not self.ended() or condition(), f"{self.label} ended before {what}"

    def await_log(self, pattern, times=1):
        self.await_while_alive(lambda: len(re.findall(pattern, self.log)) >= times,
                               f"a line like '{pattern}'")

    def status(self):
        """What its status socket says, or None. Polling with `freshet status` is far dearer."""
        with socket.socket(socket.AF_UNIX) as asker, asker.makefile("rb") as answer:
            asker.settimeout(PATIENCE)
            try:
                asker.connect(os.path.join(self.sockets, f"{self.label}.sock"))
                return json.load(answer)
            except (FileNotFoundError, ConnectionError, json.JSONDecodeError):
                return None

    def await_status(self, condition):
        self.await_while_alive(lambda: (now := self.status()) and condition(now), "some progress")

    def await_bytes(self, count):
        self.await_status(lambda status: status["bytes_done"] >= count)

    def await_count(self, counter, count=1):
        self.await_status(lambda status: status["counters"][counter] >= count)


class Scenario(unittest.TestCase):
    """The LAN has the host s and `hosts` others, r1 and so on. With 0 there is no network."""

    hosts = 1
    maxDiff = None

    def setUp(self):
        self.processes = []

    def tearDown(self):
        for process in self.processes:
            process.signal(signal.SIGCONT)
            process.signal(signal.SIGTERM)
        for process in self.processes:
            process.wait()
            self.assertNotRegex(process.log, "Sanitizer|runtime error|loop has stalled")
            self.assertNotIn(-process.child.returncode, (signal.SIGSEGV, signal.SIGABRT))

    def needs_full_buffers(self):
        """For a test whose traffic fits a receiver's socket, however late that is read."""
        if receiver_buffer() < 2 * RECEIVER_BUFFER:
            self.skipTest(f"needs root, or sysctl net.core.rmem_max={RECEIVER_BUFFER}")

    def start(self, host, *command, **streams):
        label = f"{host or 'here'}-{len(self.processes)}"
        command = [word.replace("@LABEL@", label) for word in map(str, command)]
        self.processes.append(Process(label, host, command, **streams))
        return self.processes[-1]

    def command(self, *words):
        """One of freshet's that uses no network."""
        return self.start(None, FRESHET, *words)

    def freshet(self, host, verb, *paths, stdin=None, stdout=None, program=FRESHET, **options):
        streams = {"stdin": stdin, "stdout": stdout}
        options = {"address": ADDRESS, "json": True, "instance": "@LABEL@", **options}
        return self.start(host, program, verb, *flags(options), "--", *paths,
                          **{name: stream for name, stream in streams.items() if stream})

    def send(self, *paths, host="s", rate="100M", **options):
        return self.freshet(host, "send", *paths, rate=rate, **options)

    def receive(self, host="r1", into=None, ready="listening on", **options):
        """Receives into a directory with the host's name, and returns once it listens."""
        options = {"once": True, "name": host, "json": into != "-", **options}
        receiver = self.freshet(host, "receive", into or host, **options)
        receiver.await_log(ready)
        return receiver

    def assert_exits(self, status, *processes):
        for process in processes:
            self.assertEqual(process.wait(), status, f"the exit status of {process.label}")

    def assert_ends(self, process, status, pattern):
        self.assert_exits(status, process)
        self.assertRegex(process.log, pattern)

    def deliver(self, *paths, hosts=("r1",), megabits=100, receiving=None, **sending):
        """One pass to fresh receivers, all of which must succeed. Returns them, sender first.

        A one-way receiver that a busy machine starves would lose more than the test has planned.
        So without `expect`, the link lets through only what every receiver's socket has room for.
        """
        run("rm", "-rf", *hosts)
        receivers = [self.receive(host, **(receiving or {})) for host in hosts]
        room, one_way = receiver_buffer(), "expect" not in sending
        if one_way:
            allow(room // 3)
        processes = self.send(*paths, rate=f"{megabits}M", **sending), *receivers

        def all_ended():
            running = [process for process in processes if not process.ended()]
            if running and all(unread(process) < room // 8 for process in running):
                allow(room // 3)
            return not running or processes[0].child.returncode

        if one_way:
            wait_until(all_ended, "the delivery", 3 * PATIENCE, pause=min(room / 2e7, 0.1))
            run("tc", "-n", "s", "qdisc", "delete", "dev", "eth0", "root")
        self.assert_exits(0, *processes)
        return processes


def run_here(test):
    """In the test's own process, LAN and directory."""
    os.umask(0o022)
    os.environ.update(STATE_DIRECTORY=os.path.abspath("state"),
                      RUNTIME_DIRECTORY=os.path.abspath("run"))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    result = unittest.TestResult()
    test.run(result)
    for _, text in result.errors + result.failures + result.skipped:
        print(text)
    for process in [] if result.wasSuccessful() else getattr(test, "processes", [])[-8:]:
        print(f"--- {' '.join(process.child.args)}", *process.log.splitlines()[-25:], sep="\n")
        print(*re.findall(rb'"counters": ?{[^}]*}', process.out_path.read_bytes()[-4096:]))
    return SKIPPED if result.skipped else int(not result.wasSuccessful())


def fork(function, *arguments):
    """Returns the ID of a process that exits with the function's result.

    A new interpreter would take longer to start than most tests take to run.
    """
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    status = 1
    try:
        status = function(*arguments)
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


def exit_status(pid=-1):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def run_inside(test, directory, output, namespaces):
    for namespace in namespaces:
        enter(namespace)
    os.chdir(directory)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream in 1, 2:
        os.dup2(output.fileno(), stream)
    return run_here(test)


def run_on_lan(test, directory, output):
    """The LAN, and every process on it, lasts until its shell has read to the end."""
    with subprocess.Popen([LAN, "new", str(test.hosts), "sh", "-c", 'echo "$LAN:$PATH"; read _'],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=output) as keeper:
        if not (line := keeper.stdout.readline()):
            return 1
        os.environ["LAN"], os.environ["PATH"] = os.fsdecode(line[:-1]).split(":", 1)
        user, pid, *others = (open(f"/proc/{keeper.pid}/ns/{kind}")
                              for kind in ("user", "pid_for_children", "net", "mnt"))
        if os.geteuid() != 0:
            enter(user)
        enter(pid)

        def run_test():
            keeper.stdin.close()
            return run_inside(test, directory, output, others)

        return exit_status(fork(run_test))


def run_apart(test, capture):
    began = time.monotonic()
    output = tempfile.TemporaryFile("a+", errors="replace") if capture else sys.stdout
    with tempfile.TemporaryDirectory(prefix="freshet-") as directory:
        status = (run_on_lan(test, directory, output) if test.hosts else
                  exit_status(fork(run_inside, test, directory, output, [])))
    verdict = {0: "ok", SKIPPED: "skipped"}.get(status, "FAILED")
    text = f"{verdict} {test.id().partition('.')[2]} ({time.monotonic() - began:.1f} s)\n"
    if capture and status:
        output.seek(0)
        text += output.read()
    sys.stdout.write(text)
    return status


def main(benchmark=False):
    """Tests mostly wait, so two run at a time. Benchmarks take turns, and print as they go."""
    suites = unittest.defaultTestLoader.loadTestsFromModule(sys.modules["__main__"])
    tests = [test for suite in suites for test in suite]
    if not benchmark:
        tests = [test for test in tests if all(word in test.id() for word in sys.argv[1:])]
    sys.stdout.reconfigure(line_buffering=True)
    gc.freeze()  # or each test's collector would touch, and so copy, all of this process
    at_once, statuses = 1 if benchmark else 2, []
    for started, test in enumerate(tests):
        if started >= at_once:
            statuses.append(exit_status())
        fork(run_apart, test, not benchmark)
    while len(statuses) < len(tests):
        statuses.append(exit_status())
    if set(statuses) == {SKIPPED}:
        sys.exit(SKIPPED)
    sys.exit(0 if set(statuses) - {SKIPPED} == {0} else 1)
