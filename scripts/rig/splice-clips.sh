#!/usr/bin/env bash
# Downloads more real clips for splice-shots.py into a folder: those in Debian's python3-imageio
# (BSD) and opencv-doc (Apache-2.0).
set -euo pipefail

folder=$(realpath -m "$1")
mkdir -p "$(dirname "$folder")"
work=$(mktemp -d "$folder.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"

apt-get download -qq python3-imageio opencv-doc
for package in *.deb; do
    dpkg --fsys-tarfile "$package" | tar x --wildcards '*.[am][vp][i4]*'
done
mkdir clips
find usr \( -name '*.mp4' -o -name '*.mp4.gz' -o -name '*.avi' \) ! -name '*_bugy*' -exec cp {} clips \;
gunzip clips/*.gz
mv clips "$folder"
