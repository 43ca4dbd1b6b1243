"""What a power cut would leave, worked out from the trace of inject.c.

It promises no more than POSIX does. A file's bytes are durable once the file is synced, and a name
once its directory is, or either by syncfs. An unlink may reach the disk at once. What a failed sync
or close covered is lost: it still reads back, and no later sync saves it unless it is written anew.
The one exception is the name of a directory that was there before, which no program can safely
write anew. A later sync does save that.
"""
import os
import stat
import struct

RECORD = struct.Struct("=8sQQQ")
DIRECTORY, TORN = "a directory", "torn"


def records(trace):
    """Each is a verb, an inode, a number and bytes."""
    at = 0
    while at < len(trace):
        verb, inode, number, size = RECORD.unpack_from(trace, at)
        at += RECORD.size + size
        yield verb.rstrip(b"\0").decode(), inode, number, trace[at - size:at]


def content_at(path):
    """A file's bytes, a link's target as a string, DIRECTORY, or None."""
    if os.path.islink(path):
        return os.readlink(path)
    if os.path.isfile(path):
        with open(path, "rb") as file:
            return file.read()
    return DIRECTORY if os.path.isdir(path) else None


class File:
    """`dirty` and `lost` have a bit for each byte."""

    def __init__(self, content=b""):
        self.live = self.durable = content
        self.dirty = self.lost = 0

    def resize(self, size):
        self.live = self.live[:size].ljust(size, b"\0")
        self.dirty &= (1 << size) - 1
        self.lost &= (1 << size) - 1

    def write(self, at, data):
        self.live = self.live[:at].ljust(at, b"\0") + data + self.live[at + len(data):]
        bits = ((1 << len(data)) - 1) << at
        self.dirty |= bits
        self.lost &= ~bits

    def sync(self):
        self.durable, self.dirty = TORN if self.lost else self.live, 0

    def lose(self):
        self.lost, self.dirty = self.lost | self.dirty, 0


class Directory:
    """`dirty` has the names that have changed since the last sync, whether that failed or not."""

    live = durable = DIRECTORY

    def __init__(self):
        self.names, self.durable_names, self.dirty = {}, {}, set()
        self.spared = set()

    def bind(self, name, node):
        self.names[name] = node
        self.dirty.add(name)

    def sync(self):
        self.durable_names.update((name, self.names[name]) for name in self.dirty)
        self.dirty.clear()

    def lose(self):
        self.dirty &= self.spared


class Disk:
    """All file systems below a directory. What is there at the start is durable."""

    def __init__(self, top):
        self.top, self.nodes = top, {}
        self.root = self.adopt(top)

    def adopt(self, path):
        content, status = content_at(path), os.lstat(path)
        node = Directory() if content is DIRECTORY else File(content)
        self.nodes[status.st_dev << 32 | status.st_ino] = node
        if content is DIRECTORY:
            for name in os.listdir(path):
                node.bind(name, self.adopt(f"{path}/{name}"))
            node.sync()
        return node

    def unsync(self, path):
        """As if it had only just been made."""
        parent, name = os.path.split(path)
        node, directory = self.find(path), self.find(parent)
        del directory.durable_names[name]
        directory.dirty.add(name)
        if node.live is DIRECTORY:
            directory.spared.add(name)
        elif isinstance(node.live, bytes):
            node.durable = b""
            node.write(0, node.live)

    def find(self, path, after_cut=False):
        node = self.root
        for name in path.split("/"):
            if not isinstance(node, Directory):
                return None
            node = (node.durable_names if after_cut else node.names).get(name)
        return node

    def survivor(self, path):
        """What is sure to be there after a cut."""
        node = self.find(path, after_cut=True)
        return node and node.durable

    def walk(self, path, after_cut=False):
        def below(path, node):
            yield path, node
            if isinstance(node, Directory):
                for name, child in (node.durable_names if after_cut else node.names).items():
                    if child:
                        yield from below(f"{path}/{name}", child)

        node = self.find(path, after_cut)
        return below(path, node) if node else ()

    def drop_former_names(self, node):
        """If its unlink has reached the disk, so have the renames that came before."""
        for directory in self.nodes.values():
            if isinstance(directory, Directory):
                for name, child in directory.durable_names.items():
                    if child is node and directory.names[name] is not node:
                        directory.durable_names[name] = None

    def apply(self, verb, inode, number, data):
        node = self.nodes.get(inode)
        if verb in ("name", "leave", "unlink"):  # a rename leaves one name and makes another
            mode, name, target = os.fsdecode(data).split("/", 2)
            if number and number not in self.nodes:
                self.nodes[number] = Directory() if stat.S_ISDIR(int(mode)) else File(target or b"")
            if node:
                earlier = node.names.get(name)
                node.bind(name, self.nodes.get(number))
                if verb == "unlink":
                    node.durable_names[name] = None
                    self.drop_former_names(earlier)
        elif verb == "write":
            self.nodes.setdefault(inode, File()).write(number, data)
        elif verb == "size":
            self.nodes.setdefault(inode, File()).resize(number)
        elif verb in ("sync", "lose") and node:
            getattr(node, verb)()
        elif verb in ("syncfs", "losefs"):
            for other, node in self.nodes.items():
                if other >> 32 == inode >> 32:
                    getattr(node, verb[:4])()

    def differences(self, path):
        """The real files differ from the model only if some call has escaped the trace."""
        real = {path}
        for parent, directories, files in os.walk(f"{self.top}/{path}"):
            real.update(f"{parent}/{name}"[len(self.top) + 1:] for name in directories + files)
        modelled = {name: node.live for name, node in self.walk(path)}
        return [name for name in sorted(real | set(modelled))
                if content_at(f"{self.top}/{name}") != modelled.get(name)]
