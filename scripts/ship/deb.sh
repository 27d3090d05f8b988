#!/usr/bin/env bash
# Packs the release binary that cargo.sh built as a Debian package.
# Usage: deb.sh arm64|armhf|amd64 FOLDER
set -euo pipefail
shopt -s inherit_errexit
source "$(dirname "$0")/common.sh"
choose_arch "${1:-}"
out=${2:?name the folder for the package}
umask 022

binary=$(release_binary)
if [[ $ARCH != amd64 ]]; then need_tools "gcc-$GNU"; fi
command -v dpkg-shlibdeps >/dev/null || "$REPO/scripts/deps.sh" run
need_emulator

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

generate() {
    mkdir -p "$(dirname "$root/$2")"
    "$EMULATOR" "$binary" generate "$1" >"$root/$2"
}

# The packages of the libraries that the binary links, at the versions that have its symbols.
libraries() {
    mkdir "$work/debian"
    : >"$work/debian/control"
    cd "$work"
    DEB_HOST_ARCH=$ARCH dpkg-shlibdeps -O --warnings=0 -S"$SYSROOT" -l"/usr/lib/$GNU" -l"/lib/$GNU" "$root/usr/bin/vedge" |
        sed -n 's/^shlibs:Depends=//p' | grep .
}

# The licences of the crates that are built in ask that their notices go with the binary.
notices() {
    local manifest notice
    cargo metadata --locked --format-version 1 --filter-platform "$TRIPLE" --manifest-path "$REPO/Cargo.toml" |
        grep -o '"manifest_path":"[^"]*"' | cut -d'"' -f4 | grep -vxF "$REPO/Cargo.toml" | while read -r manifest; do
        for notice in "${manifest%/*}"/{LICEN[CS]E,COPYING,COPYRIGHT,NOTICE}*; do
            [[ -f $notice ]] || continue
            printf '\n==== %s/%s\n\n' "$(basename "${manifest%/*}")" "${notice##*/}"
            cat "$notice"
        done
    done
}

install -D -t "$root/DEBIAN" "$REPO"/packaging/debian/{postinst,prerm,postrm}
install -D "$binary" "$root/usr/bin/vedge"
install -Dm644 -t "$root/usr/lib/systemd/system" "$REPO"/systemd/*.{service,socket}
install -Dm644 "$REPO/systemd/vedge.sysusers" "$root/usr/lib/sysusers.d/vedge.conf"
install -Dm644 "$REPO/systemd/vedge.tmpfiles" "$root/usr/lib/tmpfiles.d/vedge.conf"
install -Dm644 -t "$root/usr/share/doc/vedge" "$REPO/README.md"
install -Dm644 -t "$root/usr/share/doc/vedge/docs" "$REPO"/docs/*.md
notices | gzip -9n >"$root/usr/share/doc/vedge/third-party-licences.gz"
generate man usr/share/man/man1/vedge.1
gzip -9n "$root/usr/share/man/man1/vedge.1"
generate bash usr/share/bash-completion/completions/vedge
generate zsh usr/share/zsh/vendor-completions/_vedge
generate fish usr/share/fish/vendor_completions.d/vedge.fish

# With the commit's time in it, a later commit's package is an upgrade.
: "${SOURCE_DATE_EPOCH:=$(git -C "$REPO" log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH
version=$(sed -n '0,/^version = /s/^version = "\(.*\)"/\1/p' "$REPO/Cargo.toml" | tr - '~')
version+=+$(date -ud "@$SOURCE_DATE_EPOCH" +%Y%m%d.%H%M%S)

control=$(<"$REPO/packaging/debian/control")
depends=$(libraries)
control=${control/@LIBRARIES@/"$depends"}
control=${control/@VERSION@/"$version"}
control=${control/@ARCH@/"$ARCH"}
control=${control/@MAINTAINER@/"${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>"}
control=${control/@SIZE@/$(du -sk --apparent-size "$root" | cut -f1)}
echo "$control" >"$root/DEBIAN/control"
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"

mkdir -p "$out"
rm -f "$out"/vedge_*_"$ARCH".deb
package=$out/vedge_${version}_$ARCH.deb
dpkg-deb --root-owner-group -Zxz --build "$root" "$package" >/dev/null
echo "$package: the binary has $(stat -c %s "$binary") bytes"
