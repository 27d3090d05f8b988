#!/usr/bin/env python3
"""Browses real video behind an origin that is 300 ms away: the pages in Chromium, and then jumps to
scenes whose original has been shed. Screenshots go to DOWNLOAD_FOLDER/pages. Needs root.

Usage: pages.py VEDGE CLIPS_FOLDER DOWNLOAD_FOLDER
"""

import http.client
import json
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rig import Rig, wait_until
from rig.netns import Host, Link, carrying

CLIPS = ["bikes.mp4", "carphone_pristine.mp4", "bigbuckbunny.mp4"]
JUMP_BYTES = 1_000_000


def splice(clips, film):
    """With a key frame at each cut, and the index at the end."""
    inputs = [word for clip in CLIPS for word in ("-i", clips / clip)]
    fitted = "".join(f"[{n}:v]scale=640:360,setsar=1,fps=25[v{n}];" for n in range(len(CLIPS)))
    joined = "".join(f"[v{n}]" for n in range(len(CLIPS))) + f"concat=n={len(CLIPS)}"
    coding = "-c:v libx264 -preset veryfast -b:v 2500k -keyint_min 5".split()
    subprocess.run(["ffmpeg", "-v", "error", *inputs, "-filter_complex", fitted + joined, *coding, film], check=True)


def get(edge, target, **headers):
    """The body, and the milliseconds until its first byte."""
    client, began = http.client.HTTPConnection("127.0.0.1", edge.port), time.perf_counter()
    client.request("GET", target, headers=headers)
    answer = client.getresponse()
    first = answer.read(1)
    taken = (time.perf_counter() - began) * 1e3
    return first + answer.read(), taken


def jump(edge, film):
    summary, content = json.loads(get(edge, "/film.mp4?vedge=summary")[0]), film.read_bytes()
    starts = {key["bytes"]["start"] for key in summary["key_frames"]} | {span["start"] for span in summary["index"]}
    waits = []
    for start in sorted(starts):
        while "org" in edge.json("ls", "/film.mp4")[0]["layers"]:
            edge.run("config", "set", "capacity", str(edge.json("status")["used_bytes"] - 1))
        body, taken = get(edge, "/film.mp4?vedge=org", Range=f"bytes={start}-{start + JUMP_BYTES - 1}")
        assert body == content[start : start + JUMP_BYTES], f"wrong bytes at {start}"
        waits.append(taken)
    print(f"First byte of {len(waits)} jumps into a shed original: median {statistics.median(waits):.1f} ms, worst {max(waits):.1f} ms (target: under 20)")


def main(binary, clips, downloads):
    modules, pictures = downloads / "pages" / "node_modules", downloads / "pages"
    if not modules.exists():
        subprocess.run(["npm", "install", "--silent", "--ignore-scripts", "--prefix", pictures, "playwright-core@1"], check=True)
    with Rig() as rig:
        film = rig.folder / "film.mp4"
        splice(clips, film)
        shutil.copy(clips / "carphone_pristine.mp4", rig.folder / "<img src=x onerror=alert(1)>.mp4")
        site, far = Host("10.77.0.1"), Host("10.77.1.1")
        rig.enter_context(carrying([Link("uplink", [site, far], 50_000, 300)]))
        with far.entered():
            origin = rig.nginx(f"root {rig.folder}; expires 1h;", address=far.address)
        with site.entered():
            edge = rig.vedge(binary, origin)
            admin = f"http://{edge.json('status')['admin']}"
            script = Path(__file__).with_suffix(".mjs")
            subprocess.run(["node", script, modules, shutil.which("chromium"), edge.url, admin, film.name, pictures], check=True)
            wait_until("all layers are made", lambda: time.sleep(0.5) or not edge.json("status")["layer_jobs"]["queued"])
            # The browser's layer is spared for two minutes, or until a restart.
            edge.stop()
            edge.start_again()
            jump(edge, film)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
