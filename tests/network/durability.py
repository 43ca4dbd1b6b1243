#!/usr/bin/env python3
"""Real file systems that lose writes, report errors late, or fold names together."""
import os
import shutil
import socket
import subprocess
from pathlib import Path

from harness import KIB, MIB, Scenario, main, run, wait_until
from trees import assert_copy, files_under, put

SFTP_SERVER = "/usr/lib/openssh/sftp-server"


def fill(directory):
    subprocess.run(["dd", "if=/dev/zero", f"of={directory}/ballast", "bs=64k"],
                   stderr=subprocess.DEVNULL)


class Durability(Scenario):
    def needs(self, *programs):
        for program in programs:
            if not shutil.which(program):
                self.skipTest(f"needs {program}")

    def mount(self, source, directory, *options):
        os.makedirs(directory, exist_ok=True)
        if subprocess.run(["mount", *options, source, directory]).returncode:
            self.skipTest(f"needs root, and a kernel that can mount {source}")

    def ext4(self, image, directory):
        self.needs("mkfs.ext4")
        run("truncate", "-s", "16M", image)
        run("mkfs.ext4", "-qb", 4096, "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
        run("fallocate", "-l", "16M", image)
        self.mount(image, directory, "-o", "loop")

    def cut_power(self, image, directory):
        """Mounts what the disk holds at this moment."""
        shutil.copy(image, "after.img")
        self.mount("after.img", directory, "-o", "loop")

    def full_thin_disk(self, directory):
        """Its free blocks are holes in a pool that is full, until pool/ballast is removed."""
        self.needs("fstrim")
        self.mount("tmpfs", "pool", "-t", "tmpfs", "-o", "size=20M")
        self.ext4("pool/disk.img", directory)
        os.mkdir(f"{directory}/.freshet", 0o700)
        run("sync", "-f", directory)
        run("fstrim", directory)
        fill("pool")

    def fuse(self, directory, *command, **streams):
        if not os.access("/dev/fuse", os.W_OK):
            self.skipTest("needs /dev/fuse")
        os.mkdir(directory)
        server = self.start(None, *command, directory, **streams)
        wait_until(lambda: os.path.ismount(directory) or server.ended(), "the mount")
        if server.ended():
            self.skipTest(f"needs FUSE: {server.log}")

    def sshfs(self, directory, size):
        """Like a quota, the size does not show in statvfs()."""
        self.needs("sshfs", SFTP_SERVER)
        self.mount("tmpfs", "server", "-t", "tmpfs", "-o", f"size={size}")
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.start(None, SFTP_SERVER, "-P", "statvfs", stdin=theirs, stdout=theirs)
            self.fuse(directory, "sshfs", "-f", "-o", "passive", ":" + os.path.abspath("server"),
                      stdin=ours, stdout=ours)

    def exfat(self, directory):
        self.needs("mkfs.exfat", "mount.exfat-fuse", "losetup")
        run("truncate", "-s", "16M", "stick.img")
        run("mkfs.exfat", "stick.img")
        try:
            device = run("losetup", "-f", "--show", "stick.img").strip()
        except subprocess.CalledProcessError:
            self.skipTest("needs root, and loop devices")
        try:
            os.mkdir(directory)
            if subprocess.run(["mount.exfat-fuse", device, directory]).returncode:
                self.skipTest("needs FUSE")
            self.addCleanup(run, "umount", directory)
        finally:
            run("losetup", "-d", device)  # takes effect with the unmount

    def transfer(self, status, *paths, into="r1", stdout=None, **sending):
        receiver = self.receive(into=into, stdout=stdout)
        self.assert_exits(status, self.send(*paths, expect=1, **sending), receiver)
        return receiver

    def test_what_is_found_in_place_survives_a_power_cut(self):
        self.ext4("disk.img", "disk")
        put("tree/deep/file", 200 * KIB)
        os.symlink("file", "tree/deep/link")
        os.mkdir("disk/in")
        run("cp", "-a", "tree", "disk/in")
        self.transfer(0, "tree", into="disk/in")
        self.cut_power("disk.img", "after")
        assert_copy("tree/deep/file", "after/in/tree/deep/file")
        self.assertEqual(os.readlink("after/in/tree/deep/link"), "file")

    def test_standard_output_survives_a_power_cut(self):
        self.ext4("disk.img", "disk")
        with open("disk/file", "wb") as output:
            self.transfer(0, put("file", 200 * KIB), into="-", stdout=output)
        self.cut_power("disk.img", "after")
        self.assertEqual(Path("after/file").read_bytes(), Path("file").read_bytes())

    def assert_arrives_once_there_is_room(self):
        os.remove("pool/ballast")
        self.transfer(0, "file")
        self.cut_power("pool/disk.img", "after")
        assert_copy("file", "after/file")

    def test_a_later_receiver_does_not_resume_what_a_failed_sync_has_lost(self):
        self.full_thin_disk("r1")
        self.transfer(1, put("file", MIB))
        self.assert_arrives_once_there_is_room()

    def test_a_file_that_only_the_page_cache_holds_is_not_in_place(self):
        self.full_thin_disk("r1")
        run("cp", "-p", put("file", MIB), "r1")
        self.assertNotEqual(subprocess.run(["sync", "r1/file"]).returncode, 0)
        self.assert_arrives_once_there_is_room()

    def test_an_error_at_close_publishes_nothing(self):
        self.sshfs("share", "64k")
        fill("server")
        receiver = self.transfer(1, put("file", 3000), into="share/in")
        self.assertIn("file: cannot ", receiver.log)
        self.assertEqual(files_under("server/in"), [])

    def test_a_listing_that_the_client_has_cached_refuses_no_file(self):
        self.sshfs("share", "1M")
        receiver = self.receive(into="share/in")
        receiver.await_status(lambda status: True)  # by then it has made the directory
        os.listdir("share/in")
        put("server/in/new", 20)
        self.assert_exits(0, self.send(put("new", 10), expect=1), receiver)
        self.assertEqual(Path("server/in/new").read_bytes(), Path("new").read_bytes())

    def test_exfat_takes_one_of_two_names_that_it_folds_together(self):
        self.exfat("r1")
        for name in "Makefile", "makefile", "Été/a", "été/b":
            put(f"tree/{name}", 10)
        for bundle in False, True:
            receiver = self.transfer(1, "tree", bundle=bundle)
            self.assertIn("spelt differently", receiver.log)
            self.assertEqual(len(files_under("r1")), 2)
            for path in files_under("r1"):
                self.assertEqual(Path("r1", path).read_bytes(), Path(path).read_bytes())


if __name__ == "__main__":
    main()
