"""Reads a receiver's queue, as docs/storage.md describes it."""
import struct
from typing import NamedTuple

HEADER_SIZE, CHECK_SIZE = 28, 8
FIELDS = struct.Struct(">BBHQQQ32s")
INTENDED, VOID, WAITING, DONE = 1, 2, 3, 4


class Record(NamedTuple):
    state: int
    number: int
    path: str


def queue_records(content):
    at = HEADER_SIZE
    while at + FIELDS.size <= len(content):
        state, _, length, number, *_ = FIELDS.unpack_from(content, at)
        at += FIELDS.size + length + CHECK_SIZE
        yield Record(state, number, content[at - CHECK_SIZE - length:at - CHECK_SIZE].decode())
