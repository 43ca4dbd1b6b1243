"""Files to send, and what must be true of their copies."""
import hashlib
import os
import random
import stat
from pathlib import Path

from harness import MIB, wait_until

ODD_NAMES = [
    b"with space", b"100%", b"%41", b"#hash?query", b"a&b<c>", b"\"double\" 'single'", b"new\nline",
    b"\x1b[31mred", b"-dash", b"$(touch oops);`x`", b"back\\slash", b"...", b"c:drive", b"n" * 255,
    "données 日本語".encode(), b"latin1-\xe9\xff",
]


def noise(size, seed):
    return random.Random(f"{os.environ.get('FRESHET_SEED', 1)} {seed!r}").randbytes(size)


def put(path, content, version=0):
    """The content is bytes, or a number of random bytes that depend on the path and the version.

    They repeat with a period that no symbol or block has, so a misplaced one still shows.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        if isinstance(content, bytes):
            file.write(content)
            return path
        piece = noise(min(content, MIB + 7), (str(path), version))
        for offset in range(0, content, len(piece) or 1):
            file.write(piece[:content - offset])
    return path


def put_awkward_tree(root):
    """Odd names, every size near a symbol's, modes, times, links, empty and deep directories."""
    for size in [0, 1, *range(1380, 1473)]:
        put(f"{root}/sizes/{size}", size)
    for name in map(os.fsdecode, ODD_NAMES):
        put(f"{root}/names/{name}/{name}", 100)
    put(f"{root}/{'deep/' * 60}file", 10)
    put(f"{root}/script", b"#!/bin/sh\n").chmod(0o750)
    put(f"{root}/read-only", 10).chmod(0o444)
    os.utime(put(f"{root}/old", 10), ns=(0, 981173106_123456789))
    os.mkdir(f"{root}/empty", 0o700)
    os.symlink("../script", f"{root}/sizes/link")
    os.symlink("nowhere", f"{root}/dangling")


def put_small_files(root, count, size=4096):
    for number in range(count):
        put(f"{root}/{number // 100}/{number}", size)


def sha256(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def paths_under(root):
    """Everything but the receiver's unfinished work."""
    for directory, directories, files in os.walk(root):
        directories[:] = [name for name in directories if name != ".freshet"]
        for name in directories + files:
            yield os.path.relpath(os.path.join(directory, name), root)


def files_under(root):
    return sorted(path for path in paths_under(root) if not os.path.isdir(f"{root}/{path}"))


def describe(path, time_unit):
    status = os.lstat(path)
    if stat.S_ISLNK(status.st_mode):
        return os.readlink(path)
    content = sha256(path) if stat.S_ISREG(status.st_mode) else None
    return stat.filemode(status.st_mode), status.st_mtime_ns // time_unit, content


def assert_copy(original, copy, time_unit=1):
    """The same names, bytes, modes, link targets and times, in units of so many nanoseconds."""
    ours, theirs = ({path: describe(os.path.normpath(f"{root}/{path}"), time_unit)
                     for path in [".", *paths_under(root)]} for root in (original, copy))
    wrong = [(path, ours.get(path), theirs.get(path)) for path in sorted({*ours, *theirs})
             if ours.get(path) != theirs.get(path)]
    assert not wrong, f"{copy} differs from {original} in {len(wrong)} places: {wrong[:4]}"


def await_copy(original, copy):
    wanted = sha256(original)
    wait_until(lambda: os.path.exists(copy) and sha256(copy) == wanted, f"{copy!r} to arrive")
