#!/usr/bin/env bash
# Fails if the release binary that cargo.sh built is too large for a box's small flash.
# Usage: check-size.sh arm64|armhf|amd64
set -euo pipefail
source "$(dirname "$0")/common.sh"
choose_arch "${1:-}"

MAX_BYTES=15000000

bytes=$(stat -c %s "$(release_binary)")
((bytes < MAX_BYTES)) || die "the $ARCH binary has $bytes bytes, and must stay under $MAX_BYTES"
echo "The $ARCH binary has $bytes bytes, of $MAX_BYTES allowed"
