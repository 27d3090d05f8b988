#!/usr/bin/env python3
"""An emulated binary caches a clip, makes its layers, and finds its vector kernels right.

Usage: qemu-user.py LAUNCHER, which qemu-user.sh makes: a script that runs the binary in its emulator.
"""

import json
import subprocess
import sys

from claims import HERE, check, get

from rig import Rig, Server, free_port, wait_until

FRAMES = 50


def probe(path):
    """The streams by codec, as the host's ffmpeg decodes them."""
    command = ["ffprobe", "-v", "error", "-count_frames", "-show_streams", "-of", "json", path]
    run = subprocess.run(command, check=True, capture_output=True, text=True)
    check(f"{path.name} decodes without an error", not run.stderr, run.stderr)
    return {stream["codec_name"]: stream for stream in json.loads(run.stdout)["streams"]}


def main(binary, rig):
    videos = rig.folder / "videos"
    videos.mkdir()
    subprocess.run([HERE / "clip.sh", "960x540", videos / "clip.mp4"], check=True)
    clip = (videos / "clip.mp4").read_bytes()
    port = free_port()
    origin = Server(lambda: rig.spawn([binary, "origin", videos, "--listen", f"127.0.0.1:{port}"]), port)
    node = rig.vedge(binary, origin)
    url = f"{node.url}/clip.mp4?vedge="

    headers, body = get(url + "org")
    check("a miss gives the origin's bytes", (headers["Vedge-Source"], body) == ("origin", clip), headers)
    wait_until("the clip is stored", lambda: get(url + "org")[0]["Vedge-Source"] == "local", 30)
    check("a hit gives the same bytes", get(url + "org")[1] == clip, "they differ")

    sizes = [len(clip)]
    for layer, height in [("mid", 480), ("base", 180)]:
        headers, body = get(url + layer)
        check(f"{layer} is made", headers["Vedge-Layer"] == layer, node.run("ls"))
        path = rig.folder / f"{layer}.mp4"
        path.write_bytes(body)
        streams = probe(path)
        video = streams["h264"]
        whole = "aac" in streams and int(video["nb_read_frames"]) == FRAMES and video["height"] <= height
        check(f"{layer} has every frame, and sound", whole, streams)
        sizes.append(len(body))
    check(f"each layer is smaller than the last, in bytes {sizes}", sizes[0] > sizes[1] > sizes[2], sizes)

    # It exits with 1 if any check fails, and an emulator is too slow for some.
    doctor = subprocess.run([binary, "doctor", "--json", "--data", node.data], stdout=subprocess.PIPE, check=False)
    checks = json.loads(doctor.stdout)["checks"]
    for name in ("plugins", "encoder", "kernels"):
        found = [entry for entry in checks if entry["name"] == name and entry["verdict"] == "ok"]
        check(f"doctor on {name}: {found[0]['detail'] if found else 'ok'}", found, checks)


if __name__ == "__main__":
    with Rig() as rig:
        main(sys.argv[1], rig)
