#!/usr/bin/env bash
# Writes a small data folder with one of everything, as this build stores it. Each released format
# version keeps one in tests/formats.
# Usage: format-sample.sh VEDGE FOLDER
set -euo pipefail

vedge=$1 data=$2 site=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null; rm -rf "$site"' EXIT
ffmpeg -v error -f lavfi -i testsrc2=s=160x90:r=10:d=2 -c:v libx264 -qp 4 -pix_fmt yuv420p "$site/film.mp4"
cp "$site/film.mp4" "$site/copy.mp4"
echo 'a page' >"$site/page.txt"

"$vedge" origin "$site" --listen 127.0.0.1:18000 &
"$vedge" config set --data "$data" layers.floor mid tier.staff.weight 3
"$vedge" serve --data "$data" --listen 127.0.0.1:18080 --admin 127.0.0.1:0 --origin http://127.0.0.1:18000 &
node=$!
for target in 'film.mp4?vedge=base' film.mp4?vedge=summary copy.mp4 'film.mp4?vedge=org&vedge_fit=1'; do
    curl -fsSL --retry 20 --retry-connrefused --retry-delay 1 -o /dev/null "http://127.0.0.1:18080/$target"
done
"$vedge" prefetch --data "$data" --pin /page.txt
sleep 1
"$vedge" token issue --data "$data" --tier subscriber --ttl 100y >"$data/token.txt"
"$vedge" ls --data "$data" --json >"$data/ls.json"
kill "$node"
wait "$node"
rm -rf "$data/scratch"
