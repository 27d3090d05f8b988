#!/usr/bin/env bash
# Installs packages into an arm64 root, inside the namespaces that vm-image.sh makes.
# The host's dpkg unpacks them, so that only their scripts are emulated.
# Usage: vm-install.sh ROOT LIST
set -euo pipefail
root=$1
mapfile -t packages <"$2"

mkdir -p "$root"/{dev,proc} "$root"/var/lib/dpkg/{info,updates}
touch "$root/var/lib/dpkg/status"
mount -t proc none "$root/proc"
for device in null zero random urandom; do
    touch "$root/dev/$device"
    mount --bind "/dev/$device" "$root/dev/$device"
done
ln -s mawk "$root/usr/bin/awk"

unset LD_LIBRARY_PATH TMPDIR
export DEBIAN_FRONTEND=noninteractive LC_ALL=C PATH=/usr/sbin:/usr/bin:/sbin:/bin
dpkg=(dpkg --root="$root" --log=/dev/null --force-{architecture,depends,unsafe-io,confnew}
    --path-exclude='/usr/share/'{doc,locale}'/*')

# Every other package's scripts take these for granted.
for first in base-passwd base-files dpkg libc6 perl-base mawk debconf; do
    "${dpkg[@]}" --install "$(grep "/${first}_" "$2")"
done
"${dpkg[@]}" --unpack "${packages[@]}"
chroot "$root" dpkg --force-unsafe-io --configure --pending
