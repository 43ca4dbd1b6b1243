"""A watching sender and a lasting receiver between a producer and a consumer, and their model.

The producer creates, rewrites, renames and uploads files at random. The consumer is --exec, and
takes each file away. Meanwhile either side is killed or stopped, and the link is cut.
"""
import hashlib
import itertools
import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path

from harness import KIB, MIB, Scenario, lan, wait_until
from trees import files_under, noise

OPTIONS = ("expect", "bundle", "sign", "move_sent")
COMBINATIONS = [{option for option, on in zip(OPTIONS, choice) if on}
                for choice in itertools.product((True, False), repeat=len(OPTIONS))]

# Longer than a tick of the file system's times, which are all that a restarted sender can go by.
PAUSE = 0.02

# With --timeout, a receiver ends if it meets no session in that time.
GAVE_UP = "no session was accepted"

# A killed receiver leaves its command running, so the next one's takes turns with that.
CONSUMER = """
exec 9>>taken && flock 9
digest=$(md5sum <"$1") || digest=absent
echo "$RECEIVER ${digest%% *} ${1#*/inbox/}" >&9
rm -f "$1"
"""


class Producer:
    """A version is a name and a digest. `completed` has them all, in order."""

    def __init__(self, chance):
        self.chance = chance
        self.numbers = itertools.count()
        self.completed = []
        self.last = {}
        self.uploads = []
        os.makedirs("outbox/sub")

    def new_name(self):
        return f"{self.chance.choice(['', '', 'sub/'])}{self.chance.randrange(100)}-" \
               f"{next(self.numbers)}"

    def new_content(self):
        number = next(self.numbers)
        size = self.chance.choices([0, 3000, 200 * KIB, 5 * MIB], [10, 20, 5, 0.5])[0]
        return b"%d\n" % number + noise(size + self.chance.randrange(500), number)

    def recent_name(self):
        return self.chance.choice(list(self.last)[-8:]) if self.last else self.new_name()

    def complete(self, name, digest):
        self.last.pop(name, None)
        self.last[name] = digest
        self.completed.append((name, digest))

    def write(self, name, content):
        Path("outbox", name).write_bytes(content)
        self.complete(name, hashlib.md5(content).hexdigest())

    def create(self):
        self.write(self.new_name(), self.new_content())

    def rewrite(self):
        self.write(self.recent_name(), self.new_content())

    def rename(self):
        old, new = self.recent_name(), self.new_name()
        with suppress(FileNotFoundError):  # it was moved to the sent directory
            os.rename(f"outbox/{old}", f"outbox/{new}")
            self.complete(new, self.last.pop(old))

    def begin_upload(self):
        content = self.new_content()
        temporary = Path(f"outbox/{next(self.numbers)}.part")
        temporary.write_bytes(content[:len(content) // 2])
        self.uploads.append((temporary, content))

    def end_upload(self):
        if not self.uploads:
            return
        temporary, content = self.uploads.pop(0)
        with open(temporary, "ab") as file:
            file.write(content[len(content) // 2:])
        if self.chance.random() < 0.5:
            name = self.chance.choice([self.new_name, self.recent_name])()
            temporary.rename(f"outbox/{name}")
        else:  # as OpenSSH's SFTP server renames
            name = self.new_name()
            os.link(temporary, f"outbox/{name}")
            temporary.unlink()
        self.complete(name, hashlib.md5(content).hexdigest())

    def step(self):
        actions = self.create, self.rewrite, self.rename, self.begin_upload, self.end_upload
        self.chance.choices(actions, [4, 3, 1, 1, 1.2])[0]()


class OutboxModel(Scenario):
    def start_sender(self):
        on = self.options
        self.sender = self.send(
            "outbox", watch=True, exclude="*.part", timeout="2s", expect="expect" in on and 1,
            bundle="bundle" in on, sign="sign" in on and "key",
            move_sent="move_sent" in on and "sent")

    def start_receiver(self):
        os.environ["RECEIVER"] = str(len(self.processes))
        self.receiver = self.receive(into="inbox", once=False, timeout="2s",
                                     trust="sign" in self.options and "key.pub",
                                     exec=["sh", "-c", CONSUMER, "consumer"])

    def end(self, process):
        """Returns whether it was killed."""
        kills = self.chance.random() < 0.7
        (process.kill if kills else process.stop)()
        if process.wait() not in (0, -signal.SIGKILL, -signal.SIGTERM):
            self.assertIn(GAVE_UP, process.log)
        return kills

    def revive_receiver(self):
        if self.receiver and self.receiver.ended():
            self.assertIn(GAVE_UP, self.receiver.log)
            self.start_receiver()

    def is_receiver_in_session(self):
        self.revive_receiver()
        return (status := self.receiver.status()) and status["sessions"]

    def toggle_sender(self):
        if self.sender:
            self.end(self.sender)
            self.sender = None
        else:
            self.start_sender()

    def toggle_receiver(self):
        if self.receiver:
            if self.end(self.receiver):
                self.killed.add(os.environ["RECEIVER"])
            self.receiver = None
        else:
            self.start_receiver()

    def toggle_link(self):
        self.cut = None if self.cut else self.chance.choice(["r1", "s"])
        for host in "r1", "s":
            lan("loss", host, 100 if host == self.cut else self.loss)

    def disturb(self):
        """What is down comes back sooner than what is up goes down."""
        for toggle, is_up in ((self.toggle_sender, self.sender),
                              (self.toggle_receiver, self.receiver),
                              (self.toggle_link, not self.cut)):
            if self.chance.random() < (0.012 if is_up else self.recovery):
                self.disturbances += bool(is_up)
                toggle()

    def takings(self):
        rows = (line.split(" ", 2) for line in Path("taken").read_text().split("\n")[:-1])
        return [(receiver, (name, digest)) for receiver, digest, name in rows]

    def await_versions(self, versions):
        def lacking():
            self.revive_receiver()
            return set(versions) - {version for _, version in self.takings()}

        try:
            wait_until(lambda: not lacking(), "the consumer")
        except AssertionError:
            self.fail(f"these never reached the consumer: {sorted(lacking())}")

    def settle(self, producer):
        """Without confirmations files may be lost, but a new one must still get through."""
        while producer.uploads:
            producer.end_upload()
            time.sleep(PAUSE)
        self.loss = 0
        self.cut = self.cut or "s"
        self.toggle_link()
        self.sender or self.start_sender()
        self.receiver or self.start_receiver()
        wait_until(self.is_receiver_in_session, "a session")
        producer.write("last", b"last")
        self.await_versions(producer.last.items() if "expect" in self.options
                            else producer.completed[-1:])
        if {"expect", "move_sent"} <= self.options:
            wait_until(lambda: not files_under("outbox"), "the outbox to be emptied")
        self.assertEqual((self.sender.stop(), self.receiver.stop()), (0, 0))

    def check(self, producer):
        takings = self.takings()
        last_of = {receiver: version[0] for receiver, version in takings}
        cut_short = [name for receiver, name in last_of.items() if receiver in self.killed]
        places = {version: place for place, version in enumerate(producer.completed)}
        firsts = []
        for _, (name, digest) in takings:
            if digest == "absent" or (name, digest) in firsts:
                self.assertIn(name, cut_short, f"{name} ({digest}) was handed over twice")
                cut_short.remove(name)
            else:
                self.assertIn((name, digest), places, "that was never a complete file")
                firsts.append((name, digest))
        for before, after in itertools.pairwise(firsts if "expect" in self.options else []):
            self.assertLess(places[before], places[after], f"{before} has overtaken {after}")
        return len(firsts)

    def run_model(self, seed, options, steps):
        """In a directory of its own. Returns the versions that were taken, and the disturbances."""
        print(f"seed {seed}: {' '.join(sorted(options)) or 'no options'}")
        os.mkdir(seed)
        os.chdir(seed)
        self.chance, self.options = random.Random(seed), options
        self.loss = self.chance.choice([0, 0, 3])
        self.recovery = self.chance.choice([0.2, 0.05, 0.01])
        self.killed, self.cut, self.disturbances = set(), None, 0
        Path("taken").touch()
        if "sign" in options:
            self.assert_exits(0, self.command("keygen", "signing", "key"))
        for host in "r1", "s":
            lan("loss", host, self.loss)

        producer = Producer(self.chance)
        self.start_receiver()
        self.start_sender()
        for _ in range(steps):
            if self.chance.random() < 0.5:
                producer.step()
            self.revive_receiver()
            self.disturb()
            time.sleep(PAUSE)
        self.settle(producer)
        taken = self.check(producer)
        os.chdir("..")
        return taken, self.disturbances
