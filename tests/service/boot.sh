#!/usr/bin/env bash
# boot.sh DIRECTORY: boots systemd in a container that has no network but its own loopback, and
# runs scenes.sh there on the packages in DIRECTORY. The container sees this host's /usr through an
# overlay, so that installing them changes nothing outside.
set -euo pipefail

skip() {
    echo "$1" && exit 77
}

[ "$(id -u)" -eq 0 ] || skip "needs root"
command -v systemd-nspawn >/dev/null || skip "needs the package systemd-container"
compgen -G "$1/freshet_*.deb" >/dev/null || skip "needs the packages that package.sh builds"

if [ -z "${WORK:-}" ]; then
    WORK=$(mktemp -d)
    trap 'rmdir "$WORK"' EXIT
    WORK=$WORK unshare --mount "$0" "$@"
    exit
fi

mount -t tmpfs -o mode=755 tmpfs "$WORK"
root=$WORK/root
mkdir -p "$root"/{etc/systemd/system,test}
for tree in /usr /var/lib/dpkg; do
    mkdir -p "$root$tree" "$WORK"/{upper,scratch}$tree
    mount -t overlay -o "lowerdir=$tree,upperdir=$WORK/upper$tree,workdir=$WORK/scratch$tree" \
        overlay "$root$tree"
done
rm -f "$root"/usr/sbin/policy-rc.d "$root"/usr/local/bin/freshet
for link in bin sbin lib lib64; do ln -s usr/$link "$root/$link"; done
cp -aL /etc/os-release "$root/etc"
cp -a /etc/alternatives /etc/manpath.config "$root/etc"
cp /usr/share/base-passwd/passwd.master "$root/etc/passwd"
cp /usr/share/base-passwd/group.master "$root/etc/group"
: >"$root/var/lib/dpkg/statoverride"
: >"$root/etc/machine-id" # or else a first boot enables every service that the host has
cp "$1"/*.deb "$(dirname "$0")/scenes.sh" "$root/test"

printf '[Manager]\nDefaultEnvironment=FRESHET_STALL_LIMIT=5000\n' >"$root/etc/systemd/system.conf"

cat >"$root/etc/systemd/system/scenes.service" <<END
[Unit]
SuccessAction=exit-force
FailureAction=exit-force
[Service]
Type=oneshot
ExecStart=/test/scenes.sh
TimeoutStartSec=600
StandardOutput=file:/test/output
END

status=0
timeout -k 5 620 systemd-nspawn --quiet --private-network --register=no --keep-unit \
    --console=pipe -D "$root" -b -- --unit=scenes.service </dev/null >"$WORK/console" 2>&1 || status=$?
cat "$root/test/output" || cat "$WORK/console"
[ $status -eq 0 ] && grep -qx 'all scenes passed' "$root/test/output"
