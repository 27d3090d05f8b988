#!/usr/bin/env python3
"""Plays ladders of which only a part is resident, with the origin stopped, in eight players.

Usage: offline.py VEDGE CLIPS_FOLDER DOWNLOAD_FOLDER
"""

import re
import subprocess
import sys
from pathlib import Path

from rig import Rig, Vedge, wait_until
from rig.players import FPS, Browser, check, failures, run

SECONDS = 12
TWO = "-map 0:v -map 0:v -map 0:a -map 0:a -s:v:0 1280x720 -b:v:0 2000k -s:v:1 640x360 -b:v:1 500k"
LANGUAGES = f"{TWO} -metadata:s:a:0 language=eng -metadata:s:a:1 language=swa"
ONE = "-map 0:v -map 0:a -s 1280x720 -b:v 2500k"
HLS = "-hls_time 2 -hls_playlist_type vod -master_pl_name a.m3u8"
APART = "v:0,agroup:a~v:1,agroup:a~a:0,agroup:a,language:eng,default:yes~a:1,agroup:a,language:swa"
SETS = "-seg_duration 2 -adaptation_sets id=0,streams=v~id=1,streams=2~id=2,streams=3"
# How each title is packaged, with ~ for a space within a word. Of these, 360p and the second language are fetched.
LADDERS = {
    "ts/a.m3u8": f"{TWO} {HLS} -var_stream_map v:0,a:0~v:1,a:1 %v.m3u8",
    "apart/a.m3u8": f"{LANGUAGES} {HLS} -hls_segment_type fmp4 -var_stream_map {APART} %v.m3u8",
    "timeline/a.mpd": f"{LANGUAGES} {SETS} a.mpd",
    "ranges/a.mpd": f"{LANGUAGES} {SETS} -single_file 1 a.mpd",
}
# These have one video, which is evicted once it has layers.
LAYERED = {
    "layered-hls/a.m3u8": f"{ONE} {HLS} v.m3u8",
    "layered-timeline/a.mpd": f"{ONE} -seg_duration 2 a.mpd",
    "layered-numbers/a.mpd": f"{ONE} -seg_duration 2 -use_timeline 0 a.mpd",
    "layered-ranges/a.mpd": f"{ONE} -seg_duration 2 -single_file 1 a.mpd",
}


def frames_in(file: Path) -> int:
    done = run("ffprobe", "-v", "error", "-select_streams", "v", "-count_frames", "-show_entries", "stream=nb_read_frames", file)
    return max(map(int, re.findall(r"nb_read_frames=(\d+)", done.stdout)), default=0)


def count_frames(url: str, folder: Path, yt_dlp: Path) -> dict[str, int]:
    """Each player writes what it plays to files, whose frames are counted."""
    vlc = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "vlc", "-I", "dummy", "--play-and-exit"]
    pictures = ["--vf=scale=64:36", "--vo=image", f"--vo-image-outdir={folder}"]
    commands: dict[str, list[object]] = {
        "ffmpeg": ["ffmpeg", "-nostdin", "-i", url, "-s", "64x36", "-fps_mode", "passthrough", f"{folder}/%d.jpg"],
        "mpv": ["mpv", "--no-config", "--no-ytdl", "--ao=null", "--speed=4", "--framedrop=no", *pictures, url],
        "VLC": [*vlc, f"--sout=#std{{access=file,mux=ts,dst={folder}/VLC.ts}}", url],
        "yt-dlp": [yt_dlp, "--abort-on-unavailable-fragments", "--fragment-retries=0", "-o", f"{folder}/yt-dlp.%(ext)s", url],
    }
    frames = {}
    for name, command in commands.items():
        run("timeout", "60", *command)
        frames[name] = len([*folder.glob("*.jpg")]) or max(map(frames_in, folder.iterdir()), default=0)
        for file in folder.iterdir():
            file.unlink()
    return frames


def play_natively(url: str, folder: Path, yt_dlp: Path, direct: dict[str, int]) -> None:
    """Some players fail on a `SegmentList` with no cache at all, so each is held to what it plays `direct`."""
    for name, frames in count_frames(url, folder, yt_dlp).items():
        if direct.get(name) == 0:
            print(f"     {name} cannot play {url} from the origin either")
        else:
            # VLC's muxer drops what it still holds at the end.
            least = direct.get(name, SECONDS * FPS) - (FPS if name == "VLC" else 0)
            check(f"{name} {url}", frames >= least, f"{frames} frames of {least}")


def evict_originals(node: Vedge) -> None:
    def videos() -> list[dict[str, object]]:
        titles = [title for title in node.json("ls", "--titles") if title["url"][1:] in LAYERED]
        return [each for title in titles for each in title["renditions"] if each["medium"] == "video"]

    wait_until("all have layers", lambda: sum(bool(each["whole"]) for each in videos()) == 3 * len(LAYERED), 600)
    while any(each["layer"] == "org" and each["bytes"] for each in videos()):
        node.run("config", "set", "capacity", str(node.json("status")["used_bytes"] - 200_000))


def main(binary: Path, clips: Path, downloads: Path) -> None:
    with Rig() as rig:
        root, played = rig.folder / "origin", rig.folder / "played"
        for path, options in (LADDERS | LAYERED).items():
            (root / path).parent.mkdir(parents=True)
            coding = f"-t {SECONDS} -r {FPS} -c:v libx264 -preset veryfast -g {2 * FPS} -sc_threshold 0 -ac 2 {options}"
            command = ["ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", str(clips / "bigbuckbunny.mp4")]
            subprocess.run(command + [word.replace("~", " ") for word in coding.split()], cwd=(root / path).parent, check=True)
        # VLC refuses to run as root, so it writes here as nobody.
        played.mkdir()
        played.chmod(0o777)
        rig.folder.chmod(0o755)
        origin = rig.nginx(f"root {root}; expires 1h; add_header Access-Control-Allow-Origin *;", "types { application/dash+xml mpd; }")
        node = rig.vedge(binary, origin, "layers.max_load=100000")
        node.run("prefetch", "--pin", "--max-height=360", "--language=swa", *(f"/{path}" for path in LADDERS))
        node.run("prefetch", *(f"/{path}" for path in LAYERED))
        evict_originals(node)
        yt_dlp = downloads / "yt-dlp/bin/yt-dlp"
        direct = {f"/{path}": count_frames(f"{origin.url}/{path}", played, yt_dlp) for path in LADDERS | LAYERED if "ranges" in path}
        origin.stop()
        playable = [title["url"] for title in node.json("ls", "--titles") if title["whole_set"]]
        check("the node calls every title playable", len(playable) == len(LADDERS | LAYERED), playable)
        steps = []
        for path in playable:
            play_natively(url := node.url + path, played, yt_dlp, direct.get(path, {}))
            steps += [{"player": name, "url": url, "speed": 4} for name in ("dash.js" if ".mpd" in url else "hls.js", "shaka", "video.js")]
        browser = Browser(rig, downloads, Path(__file__).parents[1] / "rig/watch.html")
        browser.open("browser", steps)
        for step, report in zip(steps, browser.reports.get(timeout=900), strict=True):
            is_whole = report["ended"] and report["reached"] > SECONDS - 1 and report["sound"] and not report["errors"]
            check(f"{step['player']} {step['url']}", is_whole, report)
    sys.exit(f"{len(failures)} checks failed" if failures else 0)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
