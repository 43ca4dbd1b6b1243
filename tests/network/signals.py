#!/usr/bin/env python3
"""What signals do to a receiver."""
import os
import signal

from harness import FRESHET, GROUP, Scenario, lan, main, run, wait_until
from trees import await_copy, files_under, put


class Signals(Scenario):
    def test_a_single_run_waits_for_its_hook_and_after_a_signal_exits_1(self):
        def receive_and_run_hook(name):
            receiver = self.receive(exec=["sh", "-c", hook])
            self.assert_exits(0, self.send(put(name, 1000), expect=1))
            wait_until(lambda: GROUP not in lan("on", "r1", "ip", "maddr"), "the session's end")
            return receiver

        hook = 'while [ -e hold ]; do sleep 0.05; done; : >"$0.seen"'
        put("hold", 0)
        interrupted = receive_and_run_hook("first")
        interrupted.signal(signal.SIGTERM)
        interrupted.await_log("stopping on SIGTERM")
        os.remove("hold")
        self.assert_exits(1, interrupted)
        self.assertTrue(os.path.exists("r1/first.seen"))

        put("hold", 0)
        patient = receive_and_run_hook("second")
        self.assertFalse(patient.ended())
        os.remove("hold")
        self.assert_exits(0, patient)
        self.assertTrue(os.path.exists("r1/second.seen"))

    def reloaded(self, before, after):
        run(FRESHET, "keygen", "signing", "key")
        put("conf", before)
        receiver = self.receive(once=False, config="conf")
        put("conf", after)
        receiver.signal(signal.SIGHUP)
        receiver.await_log(": reloaded")
        self.assertIn("only a restart can turn trust on or off", receiver.log)
        self.assert_exits(0, self.send(put("unsigned", 1000)))
        return receiver

    def test_a_reload_does_not_turn_trust_off(self):
        self.reloaded(b'trust = "key.pub";\n', b"\n").await_log("not signed")
        self.assertEqual(files_under("r1"), [])

    def test_a_reload_says_that_it_does_not_turn_trust_on(self):
        self.reloaded(b"\n", b'trust = "key.pub";\n')
        await_copy("unsigned", "r1/unsigned")


if __name__ == "__main__":
    main()
