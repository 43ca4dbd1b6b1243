#!/usr/bin/env python3
"""Watched directories, and what the receiver does with each file."""
import os
import signal

from harness import FRESHET, MIB, Scenario, lan, main, run, wait_until
from trees import ODD_NAMES, await_copy, files_under, put


class Watch(Scenario):
    def setUp(self):
        super().setUp()
        os.mkdir("outbox")
        lan("loss", "r1", 5)

    def test_files_go_when_they_are_complete_and_again_when_they_change(self):
        put("outbox/before", 1000)
        receiver = self.receive(once=False)
        sender = self.send("outbox", watch=True)
        with open("outbox/slow", "wb", buffering=0) as slow:
            slow.write(b"first half, ")
            await_copy(put("outbox/new/deep", MIB), "r1/new/deep")
            self.assertNotIn("slow", receiver.log)
            slow.write(b"second half")
        await_copy("outbox/slow", "r1/slow")
        await_copy("outbox/before", "r1/before")
        await_copy(put("outbox/before", 1000, version=2), "r1/before")
        self.assertEqual((sender.stop(), receiver.stop()), (0, 0))
        self.assertEqual(receiver.counters["files_received"], 4)

    def test_a_carousel_offers_latecomers_only_what_is_there_now(self):
        put("outbox/changes", 1000)
        put("outbox/leaves", 1000)
        sender = self.send("outbox", watch=True, rounds="forever", rate="5M")
        sender.await_count("files_sent", 2)
        os.remove("outbox/leaves")
        put("outbox/changes", 2000)
        sender.await_count("files_sent", 3)
        self.receive(once=False)
        await_copy("outbox/changes", "r1/changes")
        await_copy(put("outbox/last", 10), "r1/last")
        self.assertEqual(files_under("r1"), ["changes", "last"])

    def test_a_file_is_removed_only_once_its_receiver_has_it(self):
        content = put("outbox/file", MIB).read_bytes()
        sender = self.send("outbox", watch=True, remove_sent=True, expect=1)
        sender.await_count("files_sent")
        sender.await_status(lambda status: status["seconds"] > 1.5)
        self.assertTrue(os.path.exists("outbox/file"))
        self.receive(once=False)
        wait_until(lambda: not os.path.exists("outbox/file"), "the file to be removed")
        self.assertEqual(open("r1/file", "rb").read(), content)

    def test_files_are_moved_to_another_file_system_after_a_one_way_send(self):
        os.mkdir("done")
        self.start(None, "mount", "-t", "tmpfs", "tmpfs", "done").wait()
        lan("oneway", "r1")
        self.receive(once=False)
        self.send("outbox", watch=True, move_sent="done", loss="10%")
        put("sub/file", 100000).chmod(0o640)
        os.symlink("file", "sub/link")
        os.rename("sub", "outbox/sub")
        wait_until(lambda: not files_under("outbox"), "the files to be moved")
        await_copy("done/sub/link", "r1/sub/link")
        self.assertEqual(files_under("done"), ["sub/file", "sub/link"])
        self.assertEqual(os.stat("done/sub/file").st_mode & 0o777, 0o640)

    def test_the_status_says_why_a_file_is_held_back(self):
        sender = self.send("outbox", watch=True, exclude="*.part")
        names = [f"outbox/{n:02}\n" for n in range(22)]
        for name in ["outbox/upload.part", *names]:
            self.addCleanup(open(name, "wb").close)
        sender.await_status(lambda status: status["held_back_unlisted"] == 2 and all(
            file["cause"] == "a program has it open for writing" for file in status["held_back"]))
        listed = {file["path"] for file in sender.status()["held_back"]}
        self.assertEqual(len(listed & set(names)), 20)
        text = run(FRESHET, "status", sender.label)
        self.assertEqual(text.count("\\x0a is held back: a program has it open for writing\n"), 20)
        self.assertIn("  and 2 more held back\n", text)

    def test_a_reload_takes_up_a_new_path(self):
        put("sender.conf", b'watch = true; paths = ["outbox"];\n')
        self.receive(once=False)
        sender = self.send(config="sender.conf")
        await_copy(put("outbox/first", 10), "r1/first")
        put("sender.conf", b'watch = true; paths = ["outbox", "more"];\n')
        put("more/second", 10)
        sender.signal(signal.SIGHUP)
        await_copy("more/second", "r1/second")

    def test_a_hook_gets_each_whole_file_s_name_as_data(self):
        for name in ODD_NAMES:
            put("tree/" + os.fsdecode(name), name)
        hook = ["sh", "-c", r'printf "%s\0" "$1" "$(cat "$1")" >>calls', "hook"]
        self.deliver("tree", expect=1, receiving={"exec": hook})
        words = open("calls", "rb").read().split(b"\0")[:-1]
        self.assertCountEqual(zip(words[::2], words[1::2]),
                              [(os.getcwdb() + b"/r1/tree/" + name, name) for name in ODD_NAMES])
        self.assertFalse(os.path.exists("oops"))

    def test_the_policy_for_an_existing_file_is_kept(self):
        for name in ("older", "newer"):
            os.utime(put(f"tree/{name}", b"sent"), (2000, 2000))
        policies = {"replace": ["newer", "older"], "keep": [], "newer": ["older"]}
        for policy, replaced in policies.items():
            os.utime(put(f"{policy}/tree/older", b"mine"), (1000, 1000))
            os.utime(put(f"{policy}/tree/newer", b"mine"), (3000, 3000))
            receiver = self.receive(into=policy, existing=policy)
            self.assert_exits(0, self.send("tree", expect=1), receiver)
            self.assertEqual([name for name in files_under(f"{policy}/tree")
                              if open(f"{policy}/tree/{name}").read() == "sent"], replaced)


if __name__ == "__main__":
    main()
