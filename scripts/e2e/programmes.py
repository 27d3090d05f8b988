#!/usr/bin/env python3
"""Ingests real clips into two libraries behind nginx, and plays a programme from both with ffmpeg,
GStreamer and Chromium: on vedge's own page, with hls.js, and natively. Screenshots go to
DOWNLOAD_FOLDER/programmes.

Usage: programmes.py VEDGE CLIPS_FOLDER DOWNLOAD_FOLDER
"""

import json
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

from rig import Rig, players

WISH = {"interests": ["sport", "weather"], "seconds": 12, "kbps": 800}


def main(binary, clips, downloads):
    modules, pictures = downloads / "programmes" / "node_modules", downloads / "programmes"
    if not modules.exists():
        subprocess.run(["npm", "install", "--silent", "--ignore-scripts", "--prefix", pictures, "playwright-core@1", "hls.js@1"], check=True)
    with Rig() as rig:
        labels = rig.folder / "bikes.csv"
        labels.write_text("0,5.48,sports news\n5.48,7.48,commercial\n7.48,10,cycling\n")
        for library, clip, *flags in [
            ("main", "bikes.mp4", "--labels", labels),
            ("main", "bigbuckbunny.mp4", "--term", "weather forecast"),
            ("small", "carphone_pristine.mp4", "--term", "soccer", "--height", "180"),
        ]:
            subprocess.run([binary, "ingest", clips / clip, "--library", rig.folder / library, *flags], check=True)
        shutil.copy(modules / "hls.js/dist/hls.min.js", rig.folder)
        (rig.folder / "index.html").write_text("<!doctype html><script src=hls.min.js></script><video></video>")
        edge = rig.vedge(binary, rig.nginx(f"root {rig.folder};"), "plan.libraries=main small")

        plan = json.load(urllib.request.urlopen(f"{edge.url}/_vedge/plan", json.dumps(WISH).encode()))
        print(*(f"{item['term']}, level {item['level']}, {item['seconds']} s" for item in plan["items"]), sep="\n")
        frames = round(plan["seconds"] * players.FPS)
        players.ffmpeg(plan["playlist"], "ffmpeg", [frames])
        players.gstreamer(plan["playlist"], frames)
        script = Path(__file__).with_suffix(".mjs")
        subprocess.run(["node", script, modules, shutil.which("chromium"), edge.url, json.dumps(plan), pictures], check=True)
    sys.exit(f"{len(players.failures)} failed" if players.failures else 0)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
