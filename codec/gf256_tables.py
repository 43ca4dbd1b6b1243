#!/usr/bin/env python3
"""Prints the C definitions of the tables that gf256.h declares."""

from typing import Iterable

POLYNOMIAL = 0x11D


def multiply(a: int, b: int) -> int:
    product = 0
    for bit in reversed(range(8)):
        product <<= 1
        if product & 0x100:
            product ^= POLYNOMIAL
        if b >> bit & 1:
            product ^= a
    return product


def nibble_products(factor: int) -> str:
    low = braces(multiply(factor, n) for n in range(16))
    high = braces(multiply(factor, n << 4) for n in range(16))
    return braces([low, high])


def bit_matrix(factor: int) -> str:
    """Byte 7 - i selects the input bits that sum to output bit i."""
    matrix = 0
    for i in range(8):
        for j in range(8):
            matrix |= (multiply(factor, 1 << j) >> i & 1) << (8 * (7 - i) + j)
    return hex(matrix)


def braces(values: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def main() -> None:
    powers = [1]
    while len(powers) < 255:
        powers.append(multiply(powers[-1], 2))
    logarithms = [0] + [powers.index(n) for n in range(1, 256)]
    nibbles = braces(map(nibble_products, range(256)))
    matrices = braces(map(bit_matrix, range(256)))

    print('#include "codec/gf256.h"')
    print(f"const uint8_t gf256_exp[] = {braces(powers * 2)};")
    print(f"const uint8_t gf256_log[] = {braces(logarithms)};")
    print(f"const uint8_t gf256_nibbles[][2][16] = {nibbles};")
    print(f"const uint64_t gf256_matrices[] = {matrices};")


if __name__ == "__main__":
    main()
