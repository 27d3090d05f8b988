#!/usr/bin/env bash
# Writes two seconds of video with sound: short for an emulator, and rich enough to be worth layers.
# Usage: clip.sh WIDTHxHEIGHT FILE
set -euo pipefail
ffmpeg -v error -nostdin -y -f lavfi -i "testsrc2=size=$1:rate=25:duration=2" -f lavfi -i sine=duration=2 \
    -c:v libx264 -preset ultrafast -crf 12 -c:a aac -movflags +faststart "$2"
