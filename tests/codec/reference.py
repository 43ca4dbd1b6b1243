#!/usr/bin/env python3
"""The codes again, written straight from RFC 5053, RFC 5510 and docs/codes.md, with no regard for
speed. Prints answers.inc, which answers.c holds the codec to; given that file, checks it."""
import itertools
import math
import re
import sys
from pathlib import Path

CODES = Path(__file__).resolve().parents[2] / "codec" / "codes"
SYMBOL_SIZE = 4

EXP = [1]
while len(EXP) < 255:
    EXP.append(EXP[-1] << 1 ^ (0x11D if EXP[-1] & 0x80 else 0))
LOG = {value: i for i, value in enumerate(EXP)}
TIMES = [bytes(EXP[(LOG[a] + LOG[b]) % 255] if a and b else 0 for b in range(256))
         for a in range(256)]


def add(a, b):
    return (int.from_bytes(a, "big") ^ int.from_bytes(b, "big")).to_bytes(len(a), "big")


def ones(columns):
    return dict.fromkeys(columns, 1)


def combine(row, symbols):
    total = bytes(SYMBOL_SIZE)
    for column, factor in row.items():
        total = add(total, symbols[column].translate(TIMES[factor]))
    return total


def solve(rows, sums):
    """The unknowns of a square system, or None."""
    n = len(rows)
    m = [bytes(row.get(c, 0) for c in range(n)) + total for row, total in zip(rows, sums)]
    for c in range(n):
        pivot = next((r for r in range(c, n) if m[r][c]), None)
        if pivot is None:
            return None
        m[c], m[pivot] = m[pivot], m[c]
        m[c] = m[c].translate(TIMES[EXP[-LOG[m[c][c]]]])
        for r in range(n):
            if r != c and m[r][c]:
                m[r] = add(m[r], m[c].translate(TIMES[m[r][c]]))
    return [row[n:] for row in m]


def table(name):
    return [int(n) for n in re.findall(r"\d+", (CODES / name).read_text().split("= {")[1])]


def least(condition, start=1):
    return next(n for n in itertools.count(start) if condition(n))


def is_prime(n):
    return all(n % d for d in range(2, n))


def raptor_precode(k, hdpc):
    x = least(lambda x: x * (x - 1) >= 2 * k)
    s = least(is_prime, -(-k // 100) + x)
    h = least(lambda h: math.comb(h, (h + 1) // 2) >= k + s)
    ldpc = [{k + b: 1} for b in range(s)]
    for i in range(k):
        a, b = 1 + (i // s) % (s - 1), i % s
        for _ in range(3):
            ldpc[b][i] = ldpc[b].get(i, 0) ^ 1
            b = (b + a) % s
    m = [g for g in (i ^ i // 2 for i in range(2**h)) if bin(g).count("1") == (h + 1) // 2]
    if not hdpc:
        return ldpc + [ones([j for j in range(k + s) if m[j] >> i & 1] + [k + s + i])
                       for i in range(h)]
    rows = [bytes(k + s)] * h
    u = bytes(k + s)
    for j in range(k + s):
        u = add(u.translate(TIMES[2]), bytes(c == j for c in range(k + s)))
        for i in range(h):
            if j == k + s - 1:
                rows[i] = add(rows[i], u.translate(TIMES[EXP[i + 1]]))
            elif (m[j] ^ m[j + 1]) >> i & 1:
                rows[i] = add(rows[i], u)
    return ldpc + [{**dict(enumerate(row)), k + s + i: 1} for i, row in enumerate(rows)]


def raptor(source, hdpc=False):
    padding = max(0, 4 - len(source))
    k = len(source) + padding
    static = raptor_precode(k, hdpc)
    length = k + len(static)
    prime = least(is_prime, length)
    v = table("raptorq_tables.c")

    def rand(x, i, m):
        return (v[(x + i) % 256] ^ v[256 + (x // 256 + i) % 256]) % m

    def row(j, x):
        y = (10267 * (j + 1) + x * (53591 + j * 997)) % 65521
        limits = [10241, 491582, 712794, 831695, 948446, 1032189, 1048576]
        d = [1, 2, 3, 4, 10, 11, 40][sum(rand(y, 0, 2**20) >= f for f in limits)]
        a, b = 1 + rand(y, 1, prime - 1), rand(y, 2, prime)
        walk = ((b + a * i) % prime for i in range(prime))
        return ones(itertools.islice((c for c in walk if c < length), d))

    zero = [bytes(SYMBOL_SIZE)]
    for j in itertools.count() if hdpc else [table("raptor_tables.c")[k - 4]]:
        c = solve(static + [row(j, x) for x in range(k)],
                  zero * len(static) + source + zero * padding)
        if c:
            return lambda esi: combine(row(j, esi + padding * (esi >= len(source))), c)


def reed_solomon(source):
    def column(j):
        return {i: EXP[i * j % 255] for i in range(len(source))}

    times_inverse = solve([column(j) for j in range(len(source))], source)
    return lambda esi: combine(column(esi), times_inverse)


class Draw:
    def __init__(self, k, index):
        self.state = k * 2**32 + index

    def next(self):
        z = self.state = (self.state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    def below(self, n):
        return (self.next() >> 32) * n >> 32

    def distinct(self, n, count):
        values = []
        for candidate in itertools.count():
            if len(values) == count:
                return values
            if count <= 64:
                values += {self.below(n)} - set(values)
            elif self.below(n - candidate) < count - len(values):
                values.append(candidate)

    def degree(self, weights):
        value = self.below(sum(weights.values()))
        return next(d for d, total in zip(weights, itertools.accumulate(weights.values()))
                    if value < total)


S0 = {7: 10**7}
S1 = {1: 221538, 2: 4929120, 3: 1660590, 4: 768401, 5: 803003, 8: 636444, 9: 353027, 19: 439408,
      20: 188495}
S2 = {1: 81990, 2: 5078710, 3: 1710360, 4: 747500, 5: 849500, 8: 576820, 9: 383070, 19: 572000}
LT_RANGES = {
    200: (9, 0, 1, 1, S0, 130), 970: (9, 0, 1, 1, S1, 130), 1250: (9, 0, 1, 1, S1, 140),
    1320: (9, 0, 1, 1, S1, 130), 2100: (3, 5, 1, 2, S1, 110), 2500: (1, 9, 2, 3, S1, 100),
    4100: (1, 8, 2, 3, S1, 100), 5000: (1, 7, 2, 3, S1, 100), 8100: (1, 7, 2, 3, S2, 100),
    16500: (1, 6, 2, 3, S2, 100), 65536: (1, 5, 2, 3, S2, 100), 2**18: (1, 4, 2, 3, S2, 100),
}


def lt_hamming(source):
    k = len(source)
    w1, w2, share, of, weights, c = next(r for limit, r in LT_RANGES.items() if k <= limit)
    d = least(lambda d: 2**d - d - 1 >= k)
    positions = [p for p in range(2**d) if bin(p).count("1") > 1][:k]
    symbols = source + [combine(ones(i for i in range(k) if positions[i] >> bit & 1), source)
                        for bit in range(d)]
    symbols.append(combine(ones(range(k + d)), symbols))
    e = -(-k // 20) + c - d - 1
    e1 = e * share // of
    ldpc = [bytes(SYMBOL_SIZE)] * e
    for j, symbol in enumerate(symbols):
        draw = Draw(k, 2**24 + j)
        for i in draw.distinct(e1, w1) + [e1 + i for i in draw.distinct(e - e1, w2)]:
            ldpc[i] = add(ldpc[i], symbol)
    symbols += ldpc

    def encode(esi):
        draw = Draw(k, esi)
        return combine(ones(draw.distinct(len(symbols), draw.degree(weights))), symbols)
    return encode


def mfss(source):
    k = len(source)
    r = max(2, math.isqrt(k) // 4)
    spike = k // r + 1
    weights = {d: (2**16 * k // (d * (d - 1)) if d > 1 else 2**16)
               + (2**16 * r // d if d < spike else 2**16 * r * 30 if d == spike else 0)
               for d in range(1, k + 1)}

    def encode(esi):
        draw = Draw(k, esi)
        columns = draw.distinct(k, draw.degree(weights))
        row = ones(columns)
        if len(columns) >= spike:
            chosen = columns[draw.below(len(columns))]
            row[chosen] = 1 + draw.below(255)
        return combine(row, source)
    return encode


def dense(source, small, large):
    k = len(source)

    def encode(esi):
        if esi < k:
            return source[esi]
        q = small if (esi - k) % 8 else large
        draw = Draw(k, esi)
        row = {}
        while not row:
            noise = b"".join(draw.next().to_bytes(8, "little") for _ in range(0, k, 8))
            row = {i: EXP[noise[i] % q * 255 // (q - 1) % 255] for i in range(k) if noise[i] % q}
        return combine(row, source)
    return encode


def parity(source, checks):
    """Checks are sets of positions."""
    solved = {}
    for check in checks:
        while check and max(check) in solved:
            check = check ^ solved[max(check)]
        if check:
            solved[max(check)] = check
    length = max(solved) + 1
    word = dict.fromkeys(range(length), bytes(SYMBOL_SIZE))
    word.update(zip((p for p in range(length) if p not in solved), source))
    for p in sorted(solved):
        word[p] = combine(ones(solved[p] - {p}), word)
    return (source + [word[p] for p in sorted(solved)]).__getitem__


def shifts(count, cycle, taps):
    return [{(t + i) % cycle for t in taps} for i in range(count)]


PARITY = {
    "eg-15-7": (7, 8, shifts(8, 15, [0, 1, 3, 7])),
    "eg-255-175": (175, 80, shifts(80, 255, [
        0, 18, 26, 32, 56, 61, 97, 106, 110, 113, 125, 150, 152, 172, 173, 183])),
    "ebch-128-64": (64, 64, [set(range(128))] + shifts(63, 127, [
        0, 2, 4, 5, 6, 8, 9, 13, 14, 16, 17, 18, 20, 24, 25, 27, 29, 30, 34, 35, 36, 37, 38, 39,
        40, 43, 44, 52, 53, 57, 58, 60, 62, 64])),
    "qr-103-52": (52, 51, shifts(103, 103, {i * i for i in range(103)})),
    "matrix": (4, 3, [{0, 1, 5, 6}, {2, 4, 5, 6}, {0, 1, 2, 4}, {0, 2, 3}]),
}


def cases():
    """Name, K, the number of ESIs, and a function from the source to an encoder."""
    for k in 1, 3, 4, 10, 101, 300:
        yield "raptor", k, 65521 - max(0, 4 - k), raptor
    for k in [1, 3, 100, 300, *range(4, 20)]:
        yield "mscr", k, 65521 - max(0, 4 - k), lambda s: raptor(s, hdpc=True)
    for k in 1, 2, 100, 254:
        yield "reed-solomon", k, 255, reed_solomon
    for k in [1, 11, 12, *(limit + 1 for limit in LT_RANGES if limit < 2**18)]:
        yield "lt-hamming", k, 2**24, lt_hamming
    for k in 1, 2, 10, 127, 128, 143, 144, 4096:
        yield "mfss", k, 2**24, mfss
    for name, fields in {"dense": (2, 256), "dense-2-4": (2, 4), "dense-4-16": (4, 16),
                         "dense-16-256": (16, 256)}.items():
        for k in 1, 2, 100:
            yield name, k, 2**24, lambda s: dense(s, *fields)
    for name, (max_k, rank, checks) in PARITY.items():
        for k in 1, max_k // 2, max_k:
            yield name, k, k + rank, lambda s: parity(s, checks)


def answers():
    yield "/* Made by reference.py. This is wire format: a line may be added, never changed. */"
    for name, k, esi_count, make in cases():
        noise = Draw(0, k)
        encode = make([noise.next().to_bytes(8, "little")[:SYMBOL_SIZE] for _ in range(k)])
        digest = 0xCBF29CE484222325
        for esi in [*range(min(esi_count, 500)), esi_count - 1]:
            for byte in encode(esi):
                digest = (digest ^ byte) * 0x100000001B3 % 2**64
        yield f'{{"{name}", {k}, {esi_count}, 0x{digest:016x}}},'


if __name__ == "__main__":
    text = "".join(line + "\n" for line in answers())
    if len(sys.argv) == 1:
        sys.stdout.write(text)
    elif Path(sys.argv[1]).read_text() != text:
        sys.exit(f"{sys.argv[1]} is not what the reference gives")
