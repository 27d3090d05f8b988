#!/usr/bin/env bash
# Runs cargo for a Debian architecture, after fetching the compilers and libraries that it needs.
# Usage: cargo.sh arm64|armhf|amd64 build|check [ARGS...]
set -euo pipefail
shopt -s inherit_errexit
source "$(dirname "$0")/common.sh"
choose_arch "${1:-}"
verb=${2:?name a cargo command}
shift 2

# Only libraries are of use to the linker, and the largest are not among those that we link.
fetch_sysroot() {
    local debs deb
    debs=$(fetch "$ARCH" "$@" | grep -E '/(lib|zlib|linux-libc|uuid-dev)[^/]*$' |
        grep -vE '/lib(llvm|z3|gl1-mesa-dri|python|perl|icu)[^/]*$')
    unpack "$SYSROOT" <<<"$debs"
    # dpkg-shlibdeps reads from these which version of which package first had each symbol.
    mkdir -p "$SYSROOT/DEBIAN"
    for deb in $debs; do dpkg-deb --info "$deb" symbols 2>/dev/null || true; done >"$SYSROOT/DEBIAN/symbols"
    for deb in $debs; do dpkg-deb --info "$deb" shlibs 2>/dev/null || true; done >"$SYSROOT/DEBIAN/shlibs"
}

fetch_std() {
    fetch "$ARCH" "$@" | grep /libstd-rust | unpack "$TOOLS"
}

command -v cargo >/dev/null || die "cargo is missing: install Rust 1.94 or later"
# Build scripts are linked for the host.
if ! command -v cc >/dev/null || ! command -v pkg-config >/dev/null; then "$REPO/scripts/deps.sh" run; fi
if [[ $ARCH != amd64 ]]; then need_tools "gcc-$GNU"; fi
once "$SYSROOT/.stamps/build" fetch_sysroot libc6-dev libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev

has_own_std() {
    [[ ${VEDGE_RUST:-} != debian ]] || return
    [[ -d $(rustc --print target-libdir --target "$TRIPLE") ]] && return
    [[ ! -e $TOOLS/.stamps/std-$ARCH ]] && command -v rustup >/dev/null && timeout 300 rustup target add "$TRIPLE"
}

# A standard library works only with the very compiler that built it, so Debian's come as a pair.
if ! has_own_std; then
    need_tools rustc-web
    once "$TOOLS/.stamps/std-$ARCH" fetch_std libstd-rust-web-dev
    RUSTC=$(wrap rustc "$TOOLS/usr/bin/rustc" --sysroot "$TOOLS/usr")
    export RUSTC
fi

cc=$(wrap "$GNU-cc" "$(command -v "$GNU-gcc")" --sysroot "$SYSROOT")
target=${TRIPLE//-/_}
export "CARGO_TARGET_${target^^}_LINKER=$cc" "CC_$target=$cc" "AR_$target=$GNU-ar"
export "PKG_CONFIG_SYSROOT_DIR_$target=$SYSROOT"
export "PKG_CONFIG_LIBDIR_$target=$SYSROOT/usr/lib/$GNU/pkgconfig:$SYSROOT/usr/share/pkgconfig"
# The pixel kernels need it to be vectorised, and Rust cannot choose it at run time on 32-bit ARM.
if [[ $ARCH == armhf ]]; then export "CARGO_TARGET_${target^^}_RUSTFLAGS=-Ctarget-feature=+neon"; fi
export CARGO_TARGET_DIR=$CACHE/target
# A check runs none of the C that it compiles.
export CARGO_PROFILE_DEV_OPT_LEVEL=0

cd "$REPO"
exec cargo "$verb" --locked --target "$TRIPLE" "$@"
