"""Bogus traffic for a receiver's group."""
import random

from flute import Item, fdt, fdt_packets, packets


def bogus_datagrams(count, sessions):
    """Noise, damaged headers, data without an announcement, and files that never finish."""
    chance = random.Random(1)
    promise = fdt([Item("bogus", attributes={"Content-Length": 50000000}).xml(1)], complete=False)
    for number in range(count):
        tsi = 1000 + number // 4 % sessions
        data = packets(tsi, chance.randrange(1, 4), bytes(1000))[0]
        if number % 4 == 0:
            yield fdt_packets(tsi, promise.replace(b"bogus", b"bogus%d" % tsi))[0]
        elif number % 4 == 1:
            yield data
        elif number % 4 == 2:
            at = chance.randrange(36)
            yield data[:at] + chance.randbytes(1) + data[at + 1:chance.randrange(len(data))]
        else:
            yield chance.randbytes(chance.randrange(200))
