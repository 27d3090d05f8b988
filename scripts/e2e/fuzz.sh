#!/usr/bin/env bash
# Runs fuzz/parsers.rs under cargo-fuzz. Its manifest is written here, as a second package in the
# repository would make `cargo install --git` ask which is meant.
# Usage: fuzz.sh WORK_FOLDER [SECONDS]
set -euo pipefail

root=$(realpath "$(dirname "$0")/../..")
work=$(realpath -m "$1")
mkdir -p "$work/corpus/parsers"
cargo fuzz --version >/dev/null 2>&1 || cargo install --locked --debug cargo-fuzz
{
    printf '[package]\nname = "vedge-fuzz"\nedition = "2024"\nrust-version = "1.94"\nmetadata.cargo-fuzz = true\n[workspace]\n'
    printf '[[bin]]\nname = "parsers"\npath = "%s/fuzz/parsers.rs"\n[dependencies]\nlibfuzzer-sys = "0.4"\n' "$root"
    printf 'vedge = { path = "%s" }\n' "$root"
} >"$work/Cargo.toml"
cp -n "$root/Cargo.lock" "$work" || true
cd "$root"
# The parsers have no unsafe code, and a sanitizer would need a nightly compiler.
cargo fuzz run --fuzz-dir "$work" --dev --sanitizer none parsers "$work/corpus/parsers" fuzz/seeds -- \
    -max_total_time="${2:-300}" -timeout=10 -print_final_stats=1
