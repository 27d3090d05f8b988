#!/usr/bin/env python3
"""Plays real video through vedge, in front of nginx, with ffmpeg, GStreamer and Chromium.

Each packaging is played, sought in and switched between layers, cold and then with the origin
stopped, and at last after the originals have been shed. Live HLS and DASH are played too.

Usage: players.py VEDGE CLIPS_FOLDER DOWNLOAD_FOLDER
"""

import subprocess
import sys
from pathlib import Path

from rig import Rig, wait_until
from rig.players import FPS, SECONDS, Browser, failures, ffmpeg, ffmpeg_fault, gstreamer

HLS = "-hls_time 2 -hls_playlist_type vod"
PACKAGINGS = {
    "file/a.mp4": "",
    "ts/a.m3u8": HLS,
    "fmp4/a.m3u8": f"{HLS} -hls_segment_type fmp4",
    "ranges/a.m3u8": f"{HLS} -hls_segment_type fmp4 -hls_flags single_file",
    "dash/a.mpd": "-seg_duration 2 -hls_playlist 1 -hls_master_name separate-audio.m3u8",
}
LIVE = {
    "live-hls/a.m3u8": "-hls_time 2 -hls_list_size 6",
    "live-dash/a.mpd": "-seg_duration 2 -window_size 6",
}
HEIGHTS = {"": 720, "?vedge=mid": 480, "?vedge=base": 180}
SEEK = {"before": "-ss 8", "frames": range((SECONDS - 10) * FPS, (SECONDS - 8) * FPS + 1)}


def package(source, root, path, options):
    (root / path).parent.mkdir()
    return ["ffmpeg", "-v", "error", "-nostdin", *source, "-c", "copy", *options.split(), root / path]


def play_all(browser, edge, agent, paths, seekable):
    steps = []
    for path in paths:
        for place, (wish, height) in enumerate(HEIGHTS.items()):
            if wish and path.endswith(".mpd"):
                continue
            url = f"{edge.url}/{path}{wish}"
            ffmpeg(url, agent, [SECONDS * FPS])
            if path in seekable:
                ffmpeg(url, agent, **SEEK)
            gstreamer(url)
            steps.append({"url": url, "heights": [height], "resumes": place > 0})
    browser.play(agent, steps)


def main(binary, clips, downloads):
    with Rig() as rig:
        root, source = rig.folder / "origin", rig.folder / "source.mp4"
        root.mkdir()
        encode = f"-t {SECONDS} -c:v libx264 -preset veryfast -b:v 2500k -g {2 * FPS} -sc_threshold 0 -c:a aac -ac 2 -b:a 96k"
        subprocess.run(["ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", clips / "bigbuckbunny.mp4", "-r", str(FPS), *encode.split(), source], check=True)
        for path, options in PACKAGINGS.items():
            subprocess.run(package(["-i", source], root, path, options), check=True)
        paths = [*PACKAGINGS, "dash/separate-audio.m3u8"]
        origin = rig.nginx(f"root {root}; expires 1h; add_header Access-Control-Allow-Origin *;")
        edge, browser = rig.vedge(binary, origin, "log.level=error"), Browser(rig, downloads)
        seekable = [path for path in paths if not ffmpeg_fault(f"{origin.url}/{path}", "direct", **SEEK)]
        for path in sorted(set(paths) - set(seekable)):
            print(f"skip ffmpeg's seek in {path}, which fails straight from the origin too")

        print("Live, from an origin that lets everything be cached for an hour")
        makers = [rig.spawn(package(["-re", "-stream_loop", "-1", "-i", source], root, *live), stderr=subprocess.DEVNULL) for live in LIVE.items()]
        wait_until("four segments are out", lambda: (root / "live-hls/a4.ts").exists())
        live = [(f"{edge.url}/live-hls/a.m3u8{wish}", height) for wish, height in HEIGHTS.items()] + [(f"{edge.url}/live-dash/a.mpd", 720)]
        for url, _ in live:
            ffmpeg(url, "live", range(7 * FPS, 9 * FPS), after="-t 8")
        browser.play("live", [{"url": url, "heights": [height], "live": True} for url, height in live])
        for maker in makers:
            maker.terminate()
        edge.run("purge", "--all")

        print("Cold")
        play_all(browser, edge, "cold", paths, seekable)
        print("Encoded live")
        fitted = f"{edge.url}/file/a.mp4?vedge=auto&vedge_kbps=500&vedge_t=1"
        browser.play("Chromium", [{"url": fitted, "heights": [*range(180, 481)], "live": True}])
        print("With the origin stopped")
        origin.stop()
        play_all(browser, edge, "offline", paths, seekable)

        print("With the originals shed too")
        is_video = lambda url: url.startswith(("/file", "/ts", "/fmp4", "/ranges"))
        while any("org" in bin["layers"] and bin["length"] > 100_000 and is_video(bin["url"]) for bin in edge.json("ls")):
            edge.run("config", "set", "capacity", str(edge.json("status")["used_bytes"] - 1))
        urls = [f"{edge.url}/{path}" for path in paths if is_video(f"/{path}")]
        for url in urls:
            ffmpeg(url, "late", [SECONDS * FPS])
        browser.play("late", [{"url": url, "heights": [480, 180]} for url in urls])
    sys.exit(f"{len(failures)} failed" if failures else 0)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
