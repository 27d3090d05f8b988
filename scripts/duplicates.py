#!/usr/bin/env python3
"""Measures `vedge compare` on copies and edits that ffmpeg makes of real clips.

A copy counts as found if the index would offer it and the confirmation accepts it. An edit counts as
a false merge if the confirmation accepts it, whatever the index says. Exits 1 if a target is missed.
"""

import argparse
import collections
import itertools
import json
import subprocess
import sys
from pathlib import Path

SECONDS = 5
SHORTEST = 3.5
TARGET_FOUND = 0.97


def x264(crf):
    return f"-c:v libx264 -preset veryfast -crf {crf} -pix_fmt yuv420p"


def scale(factor):
    return f"scale=trunc(iw*{factor}/2)*2:-2"


def text(words, size, x, y, more=""):
    return f"drawtext=text='{words}':fontsize=h/{size}:x={x}:y={y}:fontcolor=white{more}"


def subtitle(words, when="between(t,1,3)"):
    return text(words, 20, "(w-tw)/2", "h*0.88", f":borderw=1:enable='{when}'")


def speech(words, voice):
    return f"flite=text='{words}':voice={voice},aresample=44100"


AAC = "-c:a aac -aac_coder fast -b:a 96k"
PLAIN = f"{x264(23)} {AAC}"
SENTENCE = speech("nobody ever said that", "kal16") + ",atrim=0:1.2,adelay=1500,volume=0.5[new]"

# File name: video filter, audio filter, codecs. Each must match the master.
COPIES = {
    "remuxed.mkv": (None, None, "-c copy"),
    "crf28.mp4": (None, None, f"{x264(28)} -c:a aac -b:a 64k"),
    "crf35.mp4": (None, None, f"{x264(35)} -c:a aac -b:a 32k -ac 1 -ar 22050"),
    "two-thirds.ts": (scale(2 / 3), None, f"{x264(25)} {AAC} -ar 48000"),
    "half.mp4": (scale(1 / 2), None, f"{x264(28)} -c:a aac -b:a 48k"),
    "upscaled.mp4": (scale(1.5), None, PLAIN),
    "half-upscaled.mp4": (f"{scale(1 / 2)},{scale(2.5)}", None, PLAIN),
    "15fps.mp4": ("fps=15", None, PLAIN),
    "24fps.mov": (f"fps=24,{scale(3 / 4)}", None, f"{x264(26)} -c:a pcm_s16le"),
    "50fps.flv": (f"{scale(3 / 4)},fps=50", None, f"{x264(26)} -c:a libmp3lame -b:a 64k -ar 44100"),
    "vp9.webm": (scale(3 / 4), None, "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -crf 38 -b:v 0 -c:a libopus -b:a 32k"),
    "vp8.webm": (scale(2 / 3), None, "-c:v libvpx -deadline realtime -cpu-used 8 -b:v 400k -c:a libvorbis"),
    "hevc.mp4": (scale(2 / 3), None, f"-c:v libx265 -preset ultrafast -crf 28 -x265-params log-level=none {AAC}"),
    "mpeg4.avi": (None, None, "-c:v mpeg4 -q:v 8 -c:a libmp3lame -b:a 96k"),
    "mpeg2.mpg": ("fps=25", None, "-c:v mpeg2video -q:v 5 -c:a mp2"),
}
# Copies that have lost something which the master has, or have only grown.
WORSE = ["crf35.mp4", "two-thirds.ts", "half.mp4", "upscaled.mp4", "half-upscaled.mp4", "15fps.mp4", "mpeg4.avi"]

# Name: video filter, audio filter. Each must stay apart from the master and from its copies.
EDITS = {
    "grey": ("hue=s=0", None),
    "brighter": ("eq=brightness=0.08", None),
    "mirrored": ("hflip", None),
    "cropped": ("crop=trunc(iw*0.47)*2:trunc(ih*0.47)*2", None),
    "inset": ("split[a][b];[b]scale=iw/5:-2,vflip[b];[a][b]overlay=W*0.7:H*0.1", None),
    "logo": (text("TV", 18, "w*0.93-tw", "h*0.05", ":box=1:boxcolor=red:boxborderw=1"), None),
    "watermark": (text("vedge.tv", 14, "w*0.05", "h*0.3", "@0.5:shadowx=1:shadowy=1:shadowcolor=black@0.5"), None),
    "moving-logo": (text("TV", 14, "w*t/6", "h*t/6", ":borderw=1"), None),
    "subtitle": (subtitle("We leave at dawn."), None),
    "other-subtitle": (subtitle("He stays at home."), None),
    "brief-subtitle": (subtitle("No!", "between(t,2,2.8)"), None),
    "flash": ("negate=enable='between(t,2,2.15)'", None),
    "shortened": ("reverse,trim=start=1,reverse,setpts=PTS-STARTPTS", "areverse,atrim=start=1,areverse,asetpts=N/SR/TB"),
    "second-cut": ("select='not(between(t,1.5,2.5))',setpts=N/FRAME_RATE/TB", "aselect='not(between(t,1.5,2.5))',asetpts=N/SR/TB"),
    "dub": (None, "volume=0[old];" + speech("this is quite another language than before", "rms") + "[new];[old][new]amix=duration=first"),
    "dubbed-sentence": (None, f"volume=0:enable='between(t,1.5,2.7)'[old];{SENTENCE};[old][new]amix=duration=first:normalize=0"),
    "voice-over": (None, f"anull[old];{SENTENCE};[old][new]amix=duration=first:normalize=0"),
    "muted": (None, "volume=0"),
}
# The copies that each edit is held against, in turn, besides the master.
RIVALS = ["crf28.mp4", "half.mp4", "15fps.mp4", "vp9.webm", "crf35.mp4"]
SCRIPT = "The ferry sails at nine, and the market opens soon after. Bring a coat, for rain is on its way."


def ffmpeg(target, *args):
    if not target.exists():
        part = target.with_name("part-" + target.name)
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", "-threads", "1", *args, "-threads", "1", part], check=True)
        part.rename(target)
    return target


def derive(master, name, video, audio, codecs):
    filters = (["-vf", video] if video else []) + (["-af", audio] if audio else [])
    return ffmpeg(master.with_name(name), "-i", master, *filters, *codecs.split())


def seconds_of(clip):
    probe = ["ffprobe", "-v", "quiet", "-select_streams", "V", "-show_entries", "stream=codec_type:format=duration"]
    found = json.loads(subprocess.run([*probe, "-of", "json", clip], capture_output=True).stdout or "{}")
    return float(found.get("format", {}).get("duration", 0)) if found.get("streams") else 0


def has_sound(clip):
    log = subprocess.run(["ffmpeg", "-nostdin", "-i", clip, "-vn", "-af", "volumedetect", "-f", "null", "-"], capture_output=True, text=True)
    return "max_volume" in log.stderr and float(log.stderr.split("max_volume:")[1].split()[0]) > -60


def make_master(clip, folder, start, side):
    """A few seconds of the clip, at high quality. A silent one is given a voice over faint noise."""
    folder.mkdir(parents=True, exist_ok=True)
    voice = speech(SCRIPT, "slt") + "[v];anoisesrc=c=pink:a=0.02:r=44100:seed=1[n];[v][n]amix"
    sound = [] if has_sound(clip) else ["-f", "lavfi", "-i", voice, "-map", "0:v:0", "-map", "1:a", "-shortest"]
    fit = f"scale='trunc(iw*min(1,{side}/min(iw,ih))/2)*2':-2"
    codecs = f"{x264(18)} -c:a aac -b:a 160k -ac 2".split()
    return ffmpeg(folder / "master.mp4", "-ss", str(start), "-i", clip, *sound, "-t", str(SECONDS), "-vf", fit, *codecs)


def pairs_of(master):
    """Yields (kind, whether they are the same, a, b)."""
    copies = {name: derive(master, name, *recipe) for name, recipe in COPIES.items()}
    for name, copy in copies.items():
        yield name, True, master, copy
    names = list(copies)
    for a, b in zip(names, names[4:] + names[:4]):
        yield "two copies", True, copies[a], copies[b]
    edits = {}
    for (name, (video, audio)), rival in zip(EDITS.items(), itertools.cycle(RIVALS)):
        codecs = f"{x264(23) if video else '-c:v copy'} {AAC if audio else '-c:a copy'}"
        edits[name] = derive(master, f"{name}.mp4", video, audio, codecs)
        yield name, False, master, edits[name]
        yield name, False, edits[name], copies[rival]
    yield "two subtitles", False, edits["subtitle"], edits["other-subtitle"]


def all_pairs(args):
    clips = [clip for path in args.clips for clip in (sorted(path.iterdir()) if path.is_dir() else [path])]
    for clip in clips:
        seconds = seconds_of(clip)
        if seconds >= SHORTEST:
            start = round(max(0, seconds - SECONDS) * args.at, 1)
            yield from pairs_of(make_master(clip, args.work / f"{clip.stem}-{start}-{args.side}", start, args.side))
    for folder in args.apart:
        videos = [clip for clip in sorted(folder.iterdir()) if seconds_of(clip) >= 1]
        for a, b in itertools.combinations(videos, 2):
            yield folder.name, False, a, b


def compare(vedge, a, b):
    done = subprocess.run([vedge, "compare", "--json", a, b], capture_output=True, text=True)
    if done.returncode not in (0, 1):
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vedge")
    parser.add_argument("work", type=Path, help="a folder for the copies, which later runs use again")
    parser.add_argument("clips", type=Path, nargs="+", help="videos, or folders of them")
    parser.add_argument("--apart", type=Path, action="append", default=[], help="a folder in which no two videos may match")
    parser.add_argument("--at", type=float, default=0.5, help="where in each clip its excerpt lies, from 0 to 1")
    parser.add_argument("--side", type=int, default=360, help="the most pixels along a master's shorter side")
    args = parser.parse_args()

    right, total = collections.Counter(), collections.Counter()
    for kind, same, a, b in all_pairs(args):
        verdict = compare(args.vedge, a, b)
        outcomes = {("copies found" if same else "edits kept apart"): verdict["same"] and verdict["candidate"] if same else not verdict["same"]}
        if kind in WORSE and verdict["same"]:
            outcomes["better copy kept"] = verdict["keep"] == str(a)
        for measure, is_right in outcomes.items():
            total[measure] += 1
            right[measure] += is_right
            if not is_right:
                print(f"not among the {measure}: {a} {b}: {verdict['reason']}", flush=True)
    if not total["copies found"]:
        sys.exit(f"no clip is {SHORTEST} s long")
    for measure, count in total.items():
        print(f"{measure}: {right[measure]} of {count} ({right[measure] / count:.1%})")
    missed = right["copies found"] < TARGET_FOUND * total["copies found"]
    sys.exit(missed or right["edits kept apart"] < total["edits kept apart"])


if __name__ == "__main__":
    main()
