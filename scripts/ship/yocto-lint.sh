#!/usr/bin/env bash
# Lints the Yocto layer with oelint-adv, which it installs into the cache.
set -euo pipefail
source "$(dirname "$0")/common.sh"

venv=$CACHE/oelint
install_linter() {
    python3 -m venv "$venv" || die "python3 with venv is needed: install python3-venv"
    "$venv/bin/pip" --quiet --disable-pip-version-check install "$@"
}
once "$venv/.stamp" install_linter oelint-adv==9.11.2

cd "$REPO/yocto/meta-vedge"
"$venv/bin/oelint-adv" --quiet --jobs 1 --release wrynose conf/layer.conf conf/distro/*.conf recipes-*/*/*.bb
echo "oelint-adv finds nothing in meta-vedge"
