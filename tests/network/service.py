#!/usr/bin/env python3
"""Reloads, the service manager, and a daemon at rest."""
import os
import re
import shutil
import signal
import socket
import time
from pathlib import Path

from harness import ADDRESS, FRESHET, PATIENCE, Scenario, ip, main, run, wait_until
from trees import files_under, put


class Service(Scenario):
    def reload(self, process, *lines):
        process.signal(signal.SIGHUP)
        for line in lines:
            process.await_log(line)

    def be_the_manager(self):
        """Returns a function that waits for these messages, in this order."""
        if os.environ.get("FRESHET_HAS_SYSTEMD") == "false":
            self.skipTest("built without systemd")
        manager = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(os.path.abspath("notify"))
        manager.settimeout(PATIENCE)
        os.environ.update(NOTIFY_SOCKET=manager.getsockname(), WATCHDOG_USEC="200000")

        def hear(*states):
            for state in states:
                wait_until(lambda: manager.recv(4096).decode().startswith(state), state)

        return hear

    def test_a_reload_takes_what_it_can_and_a_bad_file_changes_nothing(self):
        def configure(text):
            return put("out.conf", f'paths = "file"; rounds = "forever";\n{text}\n'.encode())

        put("file", 100000)
        sender = self.send(config=configure(f'address = "{ADDRESS}"; rate = "1M";'),
                           address=None, rate=None, instance=None)
        sender.label = "out"
        sender.await_log("sending to")
        configure('address = "239.255.9.9:3400"; rate = "2M";')
        self.reload(sender, "only a restart can change address", "reloaded")
        configure(f'address = "{ADDRESS}"; rate = "3M"; rat = 1;')
        self.reload(sender, "out.conf:2", "old settings stay")
        status = sender.status()
        self.assertEqual((status["rate"], status["addresses"]), (2000000, [ADDRESS]))

    def test_a_reload_changes_whom_a_receiver_trusts(self):
        for key in ("old", "new"):
            run(FRESHET, "keygen", "signing", key)
        receiver = self.receive(trust=shutil.copy("old.pub", "trusted"), once=False)
        put("trusted", 0)
        self.reload(receiver, "old settings stay")
        self.assert_exits(0, self.send(put("early", 1000), sign="new"))
        receiver.await_log("refused")
        shutil.copy("new.pub", "trusted")
        self.reload(receiver, ": reloaded")
        self.assert_exits(0, self.send(put("late", 1000), sign="new", expect=1))
        self.assertEqual(files_under("r1"), ["late"])

    def test_the_service_manager_hears_of_every_turn(self):
        hear = self.be_the_manager()
        receiver = self.receive(once=False)
        del os.environ["NOTIFY_SOCKET"]
        hear("STATUS=listening", "READY=1", "WATCHDOG=1", "WATCHDOG=1")
        receiver.signal(signal.SIGHUP)
        hear("RELOADING=1", "READY=1")
        self.send(put("file", 1000))
        hear("STATUS=listening; 1 file received")
        receiver.signal(signal.SIGTERM)
        hear("STOPPING=1")

    def test_a_receiver_without_its_interface_does_not_claim_to_listen(self):
        hear = self.be_the_manager()
        self.receive(interface="eth1", ready="waiting to listen")
        hear(f"STATUS=waiting to listen on {ADDRESS}: there is no interface eth1")
        ip("r1", "link add eth1 up type veth peer eth2")
        ip("r1", "link set eth2 up")
        hear("STATUS=listening")

    def test_an_idle_receiver_wakes_at_most_once_a_second(self):
        os.environ["FRESHET_STALL_LIMIT"] = "80000"  # it is then checked as seldom as usual
        tasks = Path(f"/proc/{self.receive().child.pid}/task")

        def wakes():
            return sum(int(re.search(r"^voluntary.*\t(\d+)", status.read_text(), re.M)[1])
                       for status in tasks.glob("*/status"))

        def rests():
            before = wakes()
            time.sleep(2)
            return before and wakes() - before <= 2

        wait_until(rests, "it to rest")


if __name__ == "__main__":
    main()
