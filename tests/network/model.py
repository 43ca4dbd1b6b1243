#!/usr/bin/env python3
"""Short runs of the model of a watched directory. ./run bench model has long ones."""
import os

from harness import Scenario, main, wait_until
from outbox_model import OutboxModel
from trees import put

SEED = os.environ.get("FRESHET_SEED", "1")
STEPS = 150


class Model(OutboxModel):
    def test_with_confirmations(self):
        self.run_model(f"{SEED}a", {"expect"}, STEPS)

    def test_with_every_option(self):
        self.run_model(f"{SEED}b", {"expect", "bundle", "sign", "move_sent"}, STEPS)

    def test_with_bundles_that_stay_in_the_outbox(self):
        self.run_model(f"{SEED}c", {"expect", "bundle"}, STEPS)

    def test_without_confirmations(self):
        self.run_model(f"{SEED}d", {"sign"}, STEPS)


class Restart(Scenario):
    def take_until(self, name):
        receiver = self.receive(once=False, exec=["sh", "-c", 'cat "$1" >>taken; rm "$1"', "take"])
        put(f"outbox/{name}", name.encode() + b" ")
        wait_until(lambda: name in self.taken.read_text(), name)
        self.assertEqual(receiver.stop(), 0)

    def test_a_bundle_that_is_still_on_offer_brings_no_old_version_back(self):
        self.taken = put("taken", b"")
        for name in "a", "b":
            os.utime(put(f"outbox/{name}", f"old-{name} ".encode()), (1, 1))
        self.send("outbox", watch=True, bundle=True, expect=1, timeout="10m")
        self.take_until("first")
        put("outbox/a", b"new-a ")
        self.take_until("second")
        self.take_until("third")
        self.assertEqual(self.taken.read_text(), "old-a old-b first new-a second third ")


if __name__ == "__main__":
    main()
