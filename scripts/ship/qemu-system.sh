#!/usr/bin/env bash
# Boots an arm64 Debian machine with 512 MB and no network, where vm-guest.sh tries the package.
# Usage: qemu-system.sh PACKAGE
set -euo pipefail
shopt -s inherit_errexit
source "$(dirname "$0")/common.sh"
package=${1:?name the arm64 package}
here=$REPO/scripts/ship
image=$CACHE/vm

# The machine has only what the package declares, so a forgotten dependency fails there.
# Libraries come with the plugins.
mapfile -t depends < <(dpkg-deb --field "$package" Depends | tr , '\n' | awk '$1 !~ /^lib/ { print $1 }')
make_image() {
    "$here/vm-image.sh" "$image" "${@:2}"
}
once "$image/.stamp" make_image "$(cat "$here"/vm-{image.sh,install.sh,guest.service} | cksum)" curl "${depends[@]}"
need_tools qemu-system-arm

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/rig/videos"
cp "$package" "$work/rig/vedge.deb"
dpkg-deb --raw-extract "$package" "$work/newer"
sed -i '/^Version:/s/$/.1/' "$work/newer/DEBIAN/control"
dpkg-deb --root-owner-group -Zgzip -z1 --build "$work/newer" "$work/rig/newer.deb" >/dev/null
cp "$here/vm-guest.sh" "$work/rig"
"$here/clip.sh" 640x360 "$work/rig/videos/clip.mp4"
# Each frame is 50 MB, and a decoder must hold several.
ffmpeg -v error -nostdin -f lavfi -i testsrc2=size=7680x4320:rate=25 -frames:v 10 \
    -c:v libx264 -preset ultrafast -refs 5 "$work/rig/videos/huge.mp4"
tar -cf "$work/rig.tar" -C "$work/rig" .

options=(console=ttyAMA0 quiet panic=-1 systemd.unit=vm-guest.service systemd.show_status=no systemd.mask=getty.target)
timeout --foreground 2400 qemu-system-aarch64 -M virt -cpu cortex-a53 -m 512 -nic none -no-reboot \
    -display none -monitor none -serial stdio -kernel "$image/kernel" -initrd "$image/initrd" -append "${options[*]}" \
    -drive "file=$image/disk,format=raw,if=virtio,snapshot=on" \
    -drive "file=$work/rig.tar,format=raw,if=virtio,readonly=on" </dev/null | tee "$work/console"
grep -q '^All checks hold' "$work/console" || die "the machine stopped before its last check"
