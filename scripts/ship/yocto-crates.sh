#!/usr/bin/env bash
# Writes the recipe's crate list from Cargo.lock, as `bitbake -c update_crates vedge` would.
set -euo pipefail
cd "$(dirname "$0")/../.."

awk -F'"' '
    /^name = / { name = $2 }
    /^version = / { version = $2 }
    /^checksum = / {
        crates = crates "    crate://crates.io/" name "/" version " \\\n"
        sums = sums "SRC_URI[" name "-" version ".sha256sum] = \"" $2 "\"\n"
    }
    END { printf "# Written from Cargo.lock by `make yocto-crates`.\n\nSRC_URI += \"\\\n%s\"\n\n%s", crates, sums }
' Cargo.lock >yocto/meta-vedge/recipes-multimedia/vedge/vedge-crates.inc
