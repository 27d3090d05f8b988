#!/usr/bin/env python3
"""Scores `vedge analyze` on photos with known faces, each shown as a video.

Usage: faces.py VEDGE FOLDER

The folder has the photos and a training.xml in dlib's format. Each photo drifts across a 720p frame
for three seconds. A face is found if a reported box overlaps its own by half of their union.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

FRAMES, HEIGHT, DRIFT = 75, 720, 1


def overlap(a, b):
    sides = [max(0, min(a[at] + a[at + 2], b[at] + b[at + 2]) - max(a[at], b[at])) for at in (0, 1)]
    shared = sides[0] * sides[1]
    return shared / (a[2] * a[3] + b[2] * b[3] - shared)


def main(vedge, folder):
    there, found, false, followed = 0, 0, 0, 0
    for image in ElementTree.parse(folder / "training.xml").iter("image"):
        zoom = HEIGHT / int(image.get("height"))
        boxes = [[int(box.get(side)) * zoom for side in ("left", "top", "width", "height")] for box in image.iter("box")]
        with tempfile.NamedTemporaryFile(suffix=".mp4") as clip:
            graph = f"color=gray:s=1280x{HEIGHT}[back];[0]scale=-2:{HEIGHT}[photo];[back][photo]overlay={DRIFT}*n:0"
            options = ["-filter_complex", graph, "-frames:v", str(FRAMES), "-preset", "ultrafast", clip.name]
            subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", folder / image.get("file"), *options], check=True)
            summary = json.loads(subprocess.run([vedge, "analyze", "--json", clip.name], stdout=subprocess.PIPE, check=True).stdout)
        there += len(boxes)
        for face in summary["faces"]:
            x, y, width, height = (face["box"][side] for side in ("x", "y", "width", "height"))
            match = next((box for box in boxes if overlap(box, (x - DRIFT * face["frame"], y, width, height)) >= 0.5), None)
            if match:
                boxes.remove(match)
                found, followed = found + 1, followed + face["last_frame"] - face["first_frame"] + 1
            else:
                false += 1
    print(f"found {found} of {there} faces, and {false} others; followed for {followed / max(found, 1) / FRAMES:.0%} of their frames")


if len(sys.argv) != 3:
    sys.exit(__doc__)
main(sys.argv[1], Path(sys.argv[2]))
