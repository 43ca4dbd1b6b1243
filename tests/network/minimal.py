#!/usr/bin/env python3
"""For a program that was built with every optional feature off."""
from harness import MIB, Scenario, lan, main
from trees import assert_copy, put


class Minimal(Scenario):
    def test_a_tree_arrives_through_loss(self):
        put("tree/large", MIB)
        put("tree/sub/small", 10)
        lan("loss", "r1", 10)
        receiver = self.receive(json=False)
        self.assert_exits(0, self.send("tree", expect=1, json=False), receiver)
        assert_copy("tree", "r1/tree")

    def test_what_was_left_out_is_refused_by_name(self):
        for option in ({"json": True}, {"pcap": "file"}, {"repair_url": "http://198.18.0.1/"}):
            receiver = self.freshet("r1", "receive", "r1", **{"json": False, **option})
            self.assert_exits(2, receiver)
            self.assertRegex(receiver.log, next(iter(option)).replace("_", "-") + " was left out")


if __name__ == "__main__":
    main()
