#!/usr/bin/env bash
# package.sh DIRECTORY: builds the Debian packages into DIRECTORY from a copy of the sources, which
# is gone afterwards, and has lintian check them.
set -euo pipefail

rm -rf "$1"
for tool in dpkg-buildpackage dh lintian; do
    command -v $tool >/dev/null || { echo "needs $tool" && exit 77; }
done

mkdir -p "$1/source"
tar -C "$(dirname "$0")/../.." -c --exclude=.git --exclude='./build*' . | tar -C "$1/source" -x
cd "$1"
export DEB_CFLAGS_APPEND=-g1 # quicker than -g, whose output would be stripped
(cd source && DEB_BUILD_OPTIONS="noautodbgsym parallel=$(nproc)" dpkg-buildpackage -b --no-sign)
rm -rf source
lintian --fail-on error,warning --tag-display-limit 0 ./*.changes
