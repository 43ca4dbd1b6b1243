#!/usr/bin/env python3
"""remove-sent and move-sent on real file systems: coarse times, folded names and power cuts."""
import os
import shutil
import subprocess
from pathlib import Path

from harness import Scenario, main, run, wait_until
from trees import await_copy, files_under, put


class Removal(Scenario):
    def attempt(self, *command):
        """Skips the test if this host cannot do it."""
        try:
            return run(*command, stderr=subprocess.PIPE).strip()
        except (OSError, subprocess.CalledProcessError):
            self.skipTest(f"needs root, loop devices and {command[0]}")

    def mount(self, directory, *command):
        os.mkdir(directory)
        self.attempt(*command, directory)
        self.addCleanup(run, "umount", "--lazy", directory)

    def ext4(self, directory, *options):
        image = f"{directory}.img"
        run("truncate", "-s", "32M", image)
        self.attempt("mkfs.ext4", "-q", *options, image)
        self.mount(directory, "mount", "-o", "loop", image)

    def whole_seconds(self, directory):
        self.ext4(directory, "-I", "128")
        os.rmdir(f"{directory}/lost+found")

    def test_with_whole_seconds_each_version_arrives_as_the_newer(self):
        self.whole_seconds("outbox")
        self.receive(once=False, existing="newer")
        self.send("outbox", watch=True, expect=1)
        for version in range(3):
            await_copy(put("outbox/sensor", 10, version), "r1/sensor")

    def test_bundled_versions_of_one_second_all_arrive_as_the_newer(self):
        os.mkdir("outbox")
        self.receive(once=False, existing="newer")
        self.send("outbox", watch=True, bundle=True, expect=1)
        for version in range(3):
            for path in [put(f"outbox/{name}", 10, version) for name in "ab"]:
                await_copy(path, f"r1/{path.name}")

    def test_after_a_power_cut_what_was_moved_is_whole_in_the_sent_directory(self):
        self.ext4("outbox")
        self.ext4("sent")
        contents = {f"{n % 3}/{n}": put(f"outbox/tree/{n % 3}/{n}", 5000).read_bytes()
                    for n in range(200)}
        os.symlink("0/" * 100, "outbox/tree/link")
        self.assert_exits(0, self.send("outbox/tree", move_sent="sent/new/deep"))
        shutil.copy("sent.img", "cut.img")
        self.mount("cut", "mount", "-o", "loop", "cut.img")
        self.assertEqual(files_under("outbox"), [])
        self.assertEqual(os.readlink("cut/new/deep/tree/link"), "0/" * 100)
        for name, content in contents.items():
            self.assertEqual(Path("cut/new/deep/tree", name).read_bytes(), content)

    def test_a_move_does_not_replace_a_file_whose_name_only_folds_to_the_same(self):
        run("truncate", "-s", "16M", "stick.img")
        self.attempt("mkfs.exfat", "stick.img")
        device = self.attempt("losetup", "--find", "--show", "stick.img")
        try:
            self.mount("stick", "mount.exfat-fuse", device)
        finally:
            run("losetup", "--detach", device)  # takes effect with the unmount
        put("stick/tree/same", b"earlier")
        for name in "Makefile", "makefile", "Sub/x", "sub/x", "same", "É", "é":
            put(f"tree/{name}", name.encode())
        self.assert_ends(self.send("tree", move_sent="stick"), 1, "takes its name for another")
        self.assertEqual(files_under("tree"), ["makefile", "sub/x", "é"])
        self.assertEqual(files_under("stick/tree"), ["Makefile", "Sub/x", "same", "É"])
        for name in files_under("stick/tree"):
            self.assertEqual(Path("stick/tree", name).read_bytes(), name.encode())

    def test_a_sent_directory_that_is_the_source_under_another_mount_takes_nothing(self):
        put("outbox/file", b"content")
        self.mount("sent", "mount", "--bind", "outbox")
        self.assert_ends(self.send("outbox/file", move_sent="sent"), 1, "leads back into")
        self.assertEqual(files_under("outbox"), ["file"])

    def test_a_move_between_two_mounts_of_one_file_system_is_a_copy(self):
        os.mkdir("archive")
        self.mount("sent", "mount", "--bind", "archive")
        put("outbox/file", b"content")
        self.send("outbox", watch=True, move_sent="sent")
        wait_until(lambda: not os.listdir("outbox"), "the file to be moved")
        self.assertEqual(Path("archive/file").read_bytes(), b"content")


if __name__ == "__main__":
    main()
