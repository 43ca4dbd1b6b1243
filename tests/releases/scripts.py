#!/usr/bin/env python3
"""Scripts, configurations and dashboards that were written against a release keep working.

Each test asks the release and this build the same. This build may say more, but not less.
"""
import json
import os
import re

from releases import HAMMING, for_each_release
from harness import ADDRESS, FRESHET, MIB, Scenario, cut_after, lan, main, mend, run
from trees import await_copy, put

# Values for the flags, by name or else by the placeholder in --help.
VALUES = {
    "GROUP:PORT": ADDRESS, "INTERFACE": "eth0", "ADDRESS": "192.0.2.1", "N": "7", "BYTES": "1400",
    "DIRECTORY": "elsewhere", "POLICY": "newer", "WORD": "true", "DURATION": "5min", "RATE": "2.5M",
    "PERCENT": "12.5%", "N|NAME,...": "web1,web2", "N|forever": "forever", "NAME": "name",
    "URL": "http://192.0.2.1/files/", "SIZE": "64M", "ADDRESS:PORT": "127.0.0.1:9340",
    "METHOD": "b", "--code": "mscr", "--strategy": "lookahead", "--matrix": "matrix",
    "--sign": "signing.key", "--trust": "signing.key.pub", "--key": "group.key",
    "--pcap": "capture", "--config": "empty", "--first": "200",
}
ARGUMENTS = {
    "send": ["--check", f"--address={ADDRESS}", "outbox"],
    "receive": ["--check", f"--address={ADDRESS}", "inbox"],
    "simulate": ["--code=raptorq", "--trials=3"],
    "status": [],
    "keygen": [],
}


def shape(value, path=""):
    """Every field's path, with the type of its value."""
    if isinstance(value, dict):
        return {entry for key in value for entry in shape(value[key], f"{path}.{key}")}
    if isinstance(value, list):
        return {(path, "list")}.union(*(shape(item, path + "[]") for item in value))
    return {(path, type(value).__name__)}


class Comparison(Scenario):
    def setUp(self):
        super().setUp()
        self.old = self.release.program
        run(self.old, "keygen", "signing", "signing.key")
        run(self.old, "keygen", "group", "group.key")
        os.mkdir("outbox")
        put("matrix", HAMMING)
        put("empty", 0)

    def ask(self, program, *words):
        asked = self.start("s", program, *words)
        return asked.wait(), asked.out_path.read_text()

    def assert_keeps(self, before, now):
        self.assertTrue(before)
        self.assertEqual(set(before) - set(now), set(), "this build has lost these")

    def assert_understood_alike(self, *words):
        (old_status, before), (status, now) = (self.ask(one, *words) for one in (self.old, FRESHET))
        self.assertEqual((old_status, status), (0, 0), words)
        if "--check" in words:
            self.assert_keeps(before.splitlines(), now.splitlines())
        return before


@for_each_release
class Settings(Comparison):
    def flags(self, program, command):
        """Each as its letter, its name, its placeholder and its default."""
        entries = re.split(r"\n {2,6}(?=-)", self.ask(program, command, "--help")[1])[1:]
        return [(*re.match(r"(?:(-\w), )?(--[\w-]+) ?([A-Z]\S*)?", entry).groups(),
                 *re.findall(r"\(default\s+(\S+)\)", entry)) for entry in entries]

    def test_help_lists_every_old_flag_with_its_letter_and_default(self):
        for command in ARGUMENTS:
            self.assert_keeps(self.flags(self.old, command), self.flags(FRESHET, command))

    def test_every_old_flag_and_key_means_what_it_did(self):
        for command in ("send", "receive", "simulate"):
            for letter, flag, placeholder, *_ in self.flags(self.old, command):
                value = [VALUES.get(flag) or VALUES[placeholder]] if placeholder else []
                replaced = "--code" if flag == "--matrix" else flag
                rest = [word for word in ARGUMENTS[command]
                        if not word.startswith(replaced + "=") and flag != "--help"]
                for spelling in filter(None, (letter, flag)):
                    said = self.assert_understood_alike(command, spelling, *value, *rest)
                if "--check" in rest:
                    self.assert_understood_alike(command, "--check", "-c",
                                                 put("said.conf", said.encode()))

    def test_the_old_examples_and_each_line_that_they_suggest_mean_what_they_did(self):
        for command, name in (("send", "sender"), ("receive", "receiver")):
            example = self.release.installed / f"share/doc/freshet/examples/{name}.conf"
            text = example.read_text().replace("/etc/freshet/sender.pub", "signing.key.pub")
            for line in ["", *re.findall(r"^#(\w.*)", text, re.MULTILINE)]:
                self.assert_understood_alike(command, "--check", "-c",
                                             put("example.conf", (text + line).encode()))

    def test_the_old_examples_deliver(self):
        examples = self.release.installed / "share/doc/freshet/examples"
        receiver = self.start("r1", FRESHET, "receive", "-c", examples / "receiver.conf")
        receiver.await_log("listening on")
        self.start("s", FRESHET, "send", "-c", examples / "sender.conf")
        await_copy(put("outbox/file", 1000), "inbox/file")

    def test_exit_statuses_stay(self):
        put("file", 1000)
        send, receive = ["send", "-a", ADDRESS], ["receive", "-a", ADDRESS]
        for status, words in (
            (0, ["--version"]),
            (0, ["--help"]),
            (0, [*send, "file"]),
            (1, [*send, "--expect=1", "--timeout=100ms", "file"]),
            (1, [*receive, "--once", "--timeout=100ms", "inbox"]),
            (1, ["keygen", "group", "group.key"]),
            (1, ["status"]),
            (2, []),
            (2, ["send", "file"]),
            (2, [*send, "--rate=200MB", "file"]),
            (2, [*send, "--key=signing.key", "file"]),
            (2, [*receive, "-c", put("bad.conf", b"address = ;"), "inbox"]),
        ):
            statuses = [self.ask(program, *words)[0] for program in (self.old, FRESHET)]
            self.assertEqual(statuses, [status, status], words)


@for_each_release
class Reports(Comparison):
    def observe(self, program):
        """What both sides say in the middle of a file, and at its end."""
        run("rm", "-rf", "r1")
        cut_after("r1", MIB / 2)
        receiver = self.receive(program=program, metrics="127.0.0.1:9340")
        sender = self.send(put("file", MIB), program=program, metrics="127.0.0.1:9340", rate="10M",
                           expect="r1,absent", timeout="1h", max_repair=100000)
        receiver.await_bytes(MIB / 4)
        sender.await_status(lambda status: any(peer["round_trip_seconds"] is not None
                                               for peer in status["receivers"]))
        fields, metrics = set(), set()
        for role, process in (("sender", sender), ("receiver", receiver)):
            for asker in (self.old, FRESHET):
                fields |= shape(json.loads(run(asker, "status", "--json", process.label)), role)
            page = lan("on", process.host, "curl", "-sf", "http://127.0.0.1:9340/metrics")
            page = re.sub(r'version="[^"]*"', "version", page)
            metrics |= {(role, line) for line in re.findall(r"^# TYPE .*|^\w\S*", page, re.M)}
        mend("r1")
        self.assert_exits(0, receiver)
        sender.await_status(lambda status: status["confirmed"])
        self.assertEqual(sender.stop(), 1)
        fields |= shape(sender.report, "sender") | shape(receiver.report, "receiver")
        facts = [[one.report[key] for key in ("format", "role", "ok", "bytes", "addresses")]
                 for one in (sender, receiver)]
        facts += [sorted((peer["name"], peer["state"]) for peer in sender.report["receivers"]),
                  sender.counters["files_sent"], receiver.counters["files_received"]]
        return fields, metrics, facts

    def assert_keeps_fields(self, before, now):
        """Whether a field that may be null is so can depend on the moment."""
        self.assert_keeps({path for path, _ in before}, {path for path, _ in now})
        known = {path for path, kind in now if kind != "NoneType"}
        self.assert_keeps({(path, kind) for path, kind in before
                           if kind != "NoneType" and path in known}, now)

    def test_json_fields_and_metrics_keep_their_names_and_types(self):
        old_fields, old_metrics, old_facts = self.observe(self.old)
        fields, metrics, facts = self.observe(FRESHET)
        self.assertIn(("receiver[].sessions[].files[].path", "str"), old_fields)
        self.assert_keeps_fields(old_fields, fields)
        self.assert_keeps(old_metrics, metrics)
        self.assertEqual(facts, old_facts)

    def test_a_simulation_keeps_its_json_fields(self):
        self.assert_keeps_fields(*(
            shape(json.loads(run(program, "simulate", "--code=raptorq", "--trials=10", "--json")))
            for program in (self.old, FRESHET)))


if __name__ == "__main__":
    main()
