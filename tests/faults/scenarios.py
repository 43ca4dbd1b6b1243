"""What the sweep sends, and how. A content is bytes, a link's target as a string, or DIRECTORY."""
import random
from typing import NamedTuple

from disk import DIRECTORY


def noise(size, seed=0):
    return random.Random(f"{size} {seed}").randbytes(size)


SMALL = {"file": noise(3000)}
STAGED = {"file": noise(70000)}  # more than a receiver keeps in memory
TEXT = {"file": noise(70000).hex().encode()}
TREE = {"tree": DIRECTORY, "tree/a": noise(2000), "tree/hollow": DIRECTORY, "tree/link": "a",
        "tree/sub": DIRECTORY, "tree/sub/b": noise(66000), "tree/sub/empty": b""}
MANY = {"tree": DIRECTORY, "tree/link": "0", "tree/sub": DIRECTORY, "tree/sub/a": noise(50),
        **{f"tree/{i}": noise(100, i) for i in range(8)}}  # enough for one syncfs
NESTED = {"tree": DIRECTORY, "tree/file": noise(70000), "tree/link": "file"}
JOBS = {"tree": DIRECTORY, "tree/a": noise(100), "tree/b": noise(70000)}
STREAM = {"stdin": noise(71000)}

# Paths are from the sender's directory.
REMOVE = ("--remove-sent",)
MOVE = ("--move-sent", "../sender/sent/new")
MOVE_ACROSS = ("--move-sent", "../archive/sent/new")


class Scenario(NamedTuple):
    contents: dict
    options: tuple = ()
    sides: tuple = ("send", "receive")  # where the faults are
    older: dict = {}  # durable at the receiver beforehand
    unsynced: dict = {}  # at the receiver beforehand, but only in its page cache
    mount: str = ""  # a directory of `older` that is another file system
    fuse: bool = False  # the file systems say that they are FUSE, where syncfs does nothing
    signed: bool = False  # so the receiver keeps a ledger
    to_output: bool = False
    lasting: bool = False  # the receiver has no --once, and is restarted at once if it dies
    consumer: bool = False  # with `lasting`: its --exec takes each file away

    @property
    def is_stream(self):
        return self.contents is STREAM

    @property
    def archive(self):
        return self.options[1][len("../"):] if "--move-sent" in self.options else None


SCENARIOS = {
    f"{name}-{verb}": Scenario(contents, (*disposal, *packing), sides)
    for name, contents, packing in [
        ("small", SMALL, ()), ("staged", STAGED, ()), ("tree", TREE, ()),
        ("bundle", MANY, ("--bundle",))]
    for verb, disposal, sides in [
        ("remove", REMOVE, ("send", "receive")), ("move", MOVE, ("send", "receive")),
        ("move-across", MOVE_ACROSS, ("send",))]
} | {
    "gzip": Scenario(TEXT, (*REMOVE, "--gzip")),
    "replace": Scenario(STAGED, REMOVE, ("receive",), older={"file": noise(70000, 1)}),
    "in-place": Scenario(NESTED, REMOVE, ("receive",), unsynced=NESTED),
    "in-place-bundle": Scenario(NESTED, (*REMOVE, "--bundle"), ("receive",), unsynced=NESTED),
    "mount": Scenario(NESTED, REMOVE, ("receive",), older={"tree": DIRECTORY}, mount="tree"),
    "fuse": Scenario(MANY, (*MOVE, "--bundle"), ("receive",), fuse=True),
    "signed": Scenario(SMALL, REMOVE, signed=True),
    # The sender refuses --remove-sent and --move-sent for a stream, which has no source to lose.
    "stream": Scenario(STREAM),
    "stream-output": Scenario(STREAM, sides=("receive",), to_output=True),
    "lasting": Scenario(TREE, REMOVE, ("receive",), lasting=True),
    "lasting-bundle": Scenario(MANY, (*REMOVE, "--bundle"), ("receive",), lasting=True),
    "lasting-in-place": Scenario(NESTED, REMOVE, ("receive",), unsynced=NESTED, lasting=True),
    "lasting-stream": Scenario(STREAM, sides=("receive",), lasting=True),
    "exec": Scenario(JOBS, REMOVE, ("receive",), lasting=True, consumer=True),
    "exec-bundle": Scenario(JOBS, (*REMOVE, "--bundle"), ("receive",), signed=True, lasting=True,
                            consumer=True),
    "exec-mount": Scenario(JOBS, REMOVE, ("receive",), older={"tree": DIRECTORY}, mount="tree",
                           lasting=True, consumer=True),
}
