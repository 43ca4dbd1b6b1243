#!/bin/sh
# Installs the library in a temporary root, and uses it as a stranger would.
# Usage: install.sh BUILD_DIRECTORY EXAMPLE.c COMPILER [FLAG...]
set -eu

build=$1
example=$2
shift 2
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT

meson install -C "$build" --no-rebuild --quiet --destdir "$root" --tags library,devel
shared=$(find "$root" -name libfreshet.so)
libdir=$(dirname "$shared")
export PKG_CONFIG_SYSROOT_DIR="$root" PKG_CONFIG_LIBDIR="$libdir/pkgconfig"
export PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1

echo 'The header declares and both libraries export what was released, and nothing else.'
sed -n 's/^FUNCTION(\([a-z_]*\),.*/\1/p' "$(dirname "$0")/released.c" | sort >"$root/released"
grep -v '^ *\(/\*\|\* \)' "$(find "$root" -name freshet.h)" | grep -o 'freshet_[a-z_]*(' |
    tr -d '(' | sort -u | diff "$root/released" -
# The linker gold adds three marks of its own.
nm -D --defined-only -j "$shared" | grep -Evx '__bss_start|_edata|_end' | sort |
    diff "$root/released" -
nm -g --defined-only -j "$libdir/libfreshet.a" | sort | diff "$root/released" -

echo 'The example runs on the shared library.'
# shellcheck disable=SC2046 # pkg-config prints a list of flags
"$@" -std=c11 -Wall -Wextra -Wpedantic -Werror -o "$root/dynamic" "$example" \
    $(pkg-config --cflags --libs freshet)
readelf -d "$root/dynamic" | grep -qF '[libfreshet.so.1]'
LD_LIBRARY_PATH=$libdir "$root/dynamic" >"$root/printed"
grep "^Any K symbols" "$root/printed"

echo 'The example runs on the static library.'
rm "$libdir"/libfreshet.so*
# shellcheck disable=SC2046
"$@" -o "$root/static" "$example" $(pkg-config --static --cflags --libs freshet)
"$root/static"
