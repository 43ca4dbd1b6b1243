#!/usr/bin/env python3
"""Files that change under the sender, disks that fill up, and bad usage."""
import os

from harness import MIB, Scenario, lan, main, run
from trees import assert_copy, await_copy, files_under, put


def small_disk(directory, size):
    os.mkdir(directory)
    run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", directory)


class Mishaps(Scenario):
    def spoil_while_it_is_sent(self, spoil):
        put("tree/a", 40 * MIB)
        put("tree/b", 1000)
        receiver = self.receive()
        sender = self.send("tree", rate="2M", expect=1)
        receiver.await_bytes(100000)
        spoil("tree/a")
        self.assert_exits(1, sender, receiver)
        self.assertRegex(sender.log, "tree/a: .* while it was being sent")
        self.assertIn("tree/a: withdrawn", receiver.log)
        self.assertEqual(files_under("r1"), ["tree/b"])

    def test_a_file_that_is_overwritten_is_withdrawn_and_the_others_arrive(self):
        self.spoil_while_it_is_sent(lambda path: os.pwrite(os.open(path, os.O_WRONLY), b"torn", 0))

    def test_a_file_that_is_cut_short_is_withdrawn(self):
        self.spoil_while_it_is_sent(lambda path: os.truncate(path, 1000))

    def test_a_file_that_is_deleted_is_withdrawn(self):
        self.spoil_while_it_is_sent(os.remove)

    def test_a_file_that_cannot_be_read_is_named_and_the_others_arrive(self):
        put("file", 1000)
        receiver = self.receive()
        sender = self.send("file", "/proc/sys/vm/drop_caches", expect=1)
        self.assert_exits(1, sender)
        self.assertIn("drop_caches: cannot be read", sender.log)
        receiver.wait()
        self.assertEqual(files_under("r1"), ["file"])

    def test_a_full_disk_is_an_error_that_names_the_file_and_publishes_nothing(self):
        small_disk("r1", "2M")
        receiver = self.receive()
        sender = self.send(put("file", 4 * MIB), expect=1)
        self.assert_exits(1, receiver, sender)
        self.assertRegex(receiver.log, "file: .*No space left")
        self.assertEqual(files_under("r1"), [])

    def test_a_service_recovers_when_there_is_room_again(self):
        small_disk("r1", "8M")
        put("r1/ballast", 6 * MIB)
        receiver = self.receive(once=False)
        self.send(put("file", 4 * MIB), rounds="forever", rate="50M")
        receiver.await_log("No space left")
        self.assertEqual(files_under("r1"), ["ballast"])
        os.remove("r1/ballast")
        await_copy("file", "r1/file")

    def test_a_watching_sender_serves_a_receiver_again_whose_disk_was_full(self):
        small_disk("r1", "8M")
        put("r1/ballast", 6 * MIB)
        put("outbox/file", 4 * MIB)
        self.receive(once=False)
        sender = self.send("outbox", watch=True, expect=1, timeout="2s")
        sender.await_log("file: not yet stored at r1 .*no space")
        os.remove("r1/ballast")
        await_copy("outbox/file", "r1/file")

    def test_a_full_spool_only_costs_the_compression(self):
        small_disk("spool", "64k")
        os.environ["TMPDIR"] = "spool"
        put("file", put("half", MIB).read_bytes() + bytes(MIB))
        sender, _ = self.deliver("file", gzip=True, expect=1)
        assert_copy("file", "r1/file")
        self.assertRegex(sender.log, "spool: .*No space left")

    def test_too_much_loss_ends_with_status_1_and_what_is_lacking(self):
        lan("loss", "r1", 30)
        receiver = self.receive(silent=True)
        self.assert_exits(0, self.send(put("file", MIB), loss="1%"))
        self.assert_exits(1, receiver)
        self.assertRegex(receiver.log, r"file: incomplete: 1 of 1 block lacks \d+ symbols")
        self.assertEqual(files_under("r1"), [])

    def test_bad_usage_exits_2_with_its_cause(self):
        put("file", 1)
        put("bad.conf", b'ttl = 1;\nrat = "1M";\n')
        for options, cause in (({"rate": "fast"}, "rate"), ({"address": None}, "no address"),
                               ({"rat": "1M"}, 'did you mean "?(--)?rate'),
                               ({"config": "bad.conf"}, 'bad.conf:2: unknown setting "rat"')):
            self.assert_ends(self.send("file", **options), 2, cause)
        self.assert_exits(0, self.command("--version"))

    def test_a_path_that_is_not_there_exits_1(self):
        self.assert_ends(self.send("missing"), 1, "missing: cannot be sent: No such file")


if __name__ == "__main__":
    main()
