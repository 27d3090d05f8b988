#!/usr/bin/env bash
# Gives an ARM release binary its plugins and an emulator, and hands it to qemu-user.py.
# Usage: qemu-user.sh arm64|armhf
set -euo pipefail
shopt -s inherit_errexit
source "$(dirname "$0")/common.sh"
choose_arch "${1:-}"
[[ $ARCH != amd64 ]] || die "amd64 needs no emulator: run make test"

fetch_plugins() {
    fetch "$ARCH" "$@" | grep -E '/(lib|gstreamer|zlib|ocl-icd)[^/]*$' |
        grep -vE '/lib(llvm|z3|gl1-mesa-dri|python|perl)[^/]*$' | unpack "$SYSROOT"
}
mapfile -t plugins < <(grep -o 'gstreamer1\.0-[a-z-]*' "$REPO/packaging/debian/control")
once "$SYSROOT/.stamps/plugins" fetch_plugins "${plugins[@]}"
need_emulator

export GST_PLUGIN_SYSTEM_PATH=$SYSROOT/usr/lib/$GNU/gstreamer-1.0
export GST_REGISTRY=$SYSROOT/registry.bin GST_REGISTRY_FORK=no
# The oldest cores that the packages are meant for, so that a newer instruction fails here.
if [[ $ARCH == arm64 ]]; then export QEMU_CPU=cortex-a53; else export QEMU_CPU=cortex-a7; fi
# The kernel cannot start an ARM program, so the daemon starts its workers through the emulator too.
VEDGE_WORKER=$(wrap "vedge-$ARCH" "$EMULATOR" "$(release_binary)")
export VEDGE_WORKER
timeout 1800 "$REPO/scripts/ship/qemu-user.py" "$VEDGE_WORKER"
