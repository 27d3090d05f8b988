#!/usr/bin/env bash
# Makes the kernel, initrd and disk of an arm64 Debian machine that has the given packages.
# Usage: vm-image.sh FOLDER PACKAGE...
set -euo pipefail
shopt -s inherit_errexit
source "$(dirname "$0")/common.sh"
choose_arch arm64
out=${1:?name the folder for the image}
shift
((EUID == 0)) || die "only root can install the machine's packages"

need_emulator
unset QEMU_LD_PREFIX QEMU_SET_ENV
need_tools cpio kmod e2fsprogs
mkdir -p "$out"
work=$(mktemp -d "$out/work.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT

# The generator of initrds would take minutes in an emulator, and this one needs only a disk.
make_boot_files() {
    local boot=$work/boot initrd=$work/initrd release module
    fetch arm64 linux-image-cloud-arm64 busybox-static | grep -E '/(linux-image|busybox-static)[^/]*$' | unpack "$boot"
    cp "$boot"/boot/vmlinuz-* "$out/kernel"
    release=$(ls "$boot/lib/modules")
    depmod -b "$boot" "$release"
    mkdir -p "$initrd"/{dev,root}
    cp "$boot/bin/busybox" "$initrd"
    {
        echo '#!/busybox sh'
        modprobe -d "$boot" -S "$release" -C /dev/null --show-depends -a virtio_pci virtio_blk crc32c_generic ext4 |
            awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
            cp "$module" "$initrd"
            echo "/busybox insmod /${module##*/}"
        done
        echo '/busybox mount -t devtmpfs none /dev && /busybox mount -t ext4 /dev/vda /root'
        echo 'exec /busybox switch_root /root /lib/systemd/systemd'
    } >"$initrd/init"
    chmod +x "$initrd/init"
    (cd "$initrd" && find . | cpio --quiet -o -H newc) >"$out/initrd"
}

make_disk() {
    local root=$work/root folder
    fetch arm64 '?essential' usr-is-merged mawk "$@" >"$work/packages"
    for folder in bin sbin lib; do
        mkdir -p "$root/usr/$folder"
        ln -s "usr/$folder" "$root/$folder"
    done
    # Enough to run the packages' own scripts.
    fetch arm64 '?essential' usr-is-merged mawk | while read -r deb; do
        dpkg-deb --fsys-tarfile "$deb" | tar -x -C "$root" --keep-directory-symlink
    done
    "$REPO/scripts/ship/with-binfmt.py" arm64 "$EMULATOR" unshare --net --pid --fork --kill-child \
        "$REPO/scripts/ship/vm-install.sh" "$root" "$work/packages" >"$out/install.log" 2>&1 ||
        die "installing the machine's packages failed: see $out/install.log"
    install -m644 "$REPO/scripts/ship/vm-guest.service" "$root/etc/systemd/system"
    echo vm >"$root/etc/hostname"
    rm -f "$out/disk"
    mke2fs -q -t ext4 -d "$root" "$out/disk" 3G
}

make_boot_files
make_disk "$@"
