#!/usr/bin/env bash
# Has systemd check the units' syntax and rate the service's sandbox.
set -euo pipefail
source "$(dirname "$0")/common.sh"

# In tenths.
MAX_EXPOSURE=25

if ! command -v systemd-analyze >/dev/null; then
    need_tools systemd
    LD_LIBRARY_PATH+=:$TOOLS/usr/lib/x86_64-linux-gnu/systemd
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$REPO"/systemd/*.{service,socket} "$work"
# It insists that the program exists.
sed -i 's|/usr/bin/vedge|/bin/true|' "$work/vedge.service"

# Without the first flag, a misspelt key is only a warning.
systemd-analyze verify --recursive-errors=no --man=no "$work"/*
systemd-analyze security --offline=true --threshold=$MAX_EXPOSURE "$work/vedge.service" | tail -n1
