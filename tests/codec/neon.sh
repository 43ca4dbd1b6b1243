#!/bin/sh
# Runs the test of the kernels on an emulated AArch64. Usage: neon.sh SOURCE_ROOT FILE.c...
set -eu

for tool in aarch64-linux-gnu-gcc qemu-aarch64; do
    if ! command -v "$tool" >/dev/null; then
        echo "skipped: $tool is not installed"
        exit 77
    fi
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$1
shift

aarch64-linux-gnu-gcc -std=c11 -O2 -Wall -Wextra -Werror -static -I"$root" -o "$work/kernels" "$@"
qemu-aarch64 "$work/kernels" | tee "$work/log"
grep -q '^neon agrees' "$work/log"
