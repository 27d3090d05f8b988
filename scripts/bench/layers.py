#!/usr/bin/env python3
"""Run `vedge layers` beside plain x264, and compare their quality at equal bytes and their CPU time.

The peer is ffmpeg's libx264 at `veryfast`, at the layer's own size. It is encoded at every fourth CRF until
two bracket the layer's video bytes, and its scores are interpolated on the logarithm of the bytes. Both are
scaled back to the source's size, or to 720p if that is smaller, and scored there.

CPU is held against ffmpeg's ladder of 480p and 180p, which has no sound, and against another vedge if one
is given. All run at once on one core, so that whatever else the machine is doing slows them alike.
"""

import argparse
import json
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

FFMPEG = ["ffmpeg", "-nostdin", "-v", "error", "-y"]
# Scoring every frame would take far longer than encoding. A prime does not lock onto B-frame patterns.
SCORE_EVERY = 3
# A face is scored in this many frames on either side of the one in which vedge saw it best.
FACE_REACH = 10
Size = tuple[int, int]


@dataclass
class Clip:
    path: Path
    size: Size
    frames: int
    rate: float
    faces: list[dict[str, Any]]


@dataclass
class Score:
    vmaf: float
    worst_second: float
    face_psnr: float


def probe(path: Path, entries: str) -> Any:
    command = ["ffprobe", "-v", "quiet", "-select_streams", "v:0", "-show_entries", entries, "-of", "json", str(path)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def video_bytes(path: Path) -> int:
    return sum(int(packet["size"]) for packet in probe(path, "packet=size")["packets"])


def report(*command: str | Path) -> Any:
    return json.loads(subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout)


def fit(size: Size, side: int) -> Size:
    factor = min(1, side / min(size))
    return 2 * round(size[0] * factor / 2), 2 * round(size[1] * factor / 2)


def x264(size: Size, crf: int, path: Path) -> list[str]:
    return ["-map", "0:v:0", "-vf", f"scale={size[0]}:{size[1]}:out_range=tv", "-vsync", "passthrough", "-threads", "1",
            "-pix_fmt", "yuv420p", "-c:v", "libx264", "-preset", "veryfast", "-crf", str(crf), str(path)]


def compare(ffmpeg: str, clip: Clip, copy: Path, size: Size, part: str, metric: str) -> str:
    """Pairs the frames in order, or by their times if the copy has left some out. Returns ffmpeg's log."""
    is_thinned = len(probe(copy, "packet=size")["packets"]) < 0.9 * clip.frames
    times = f"setpts=PTS-STARTPTS,fps={clip.rate}" if is_thinned else "settb=1/25,setpts=N"
    prepare = f"{times},scale={size[0]}:{size[1]}:out_range=tv,format=yuv420p,{part}"
    graph = f"[0:v]{prepare}[copy];[1:v]{prepare}[source];[copy][source]{metric}"
    command = [ffmpeg, "-nostdin", "-i", str(copy), "-i", str(clip.path), "-lavfi", graph, "-an", "-f", "null", "-"]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=True).stderr


def score(ffmpeg: str, clip: Clip, copy: Path) -> Score:
    with tempfile.NamedTemporaryFile() as log:
        metric = f"libvmaf=log_fmt=json:log_path={log.name}:n_subsample={SCORE_EVERY}"
        compare(ffmpeg, clip, copy, fit(clip.size, 720), "null", metric)
        frames = [frame["metrics"]["vmaf"] for frame in json.load(log)["frames"]]
    second = min(len(frames), math.ceil(clip.rate / SCORE_EVERY))
    worst = min(statistics.mean(frames[at : at + second]) for at in range(len(frames) - second + 1))
    psnrs = []
    for face in clip.faces:
        first = max(face["first_frame"], face["frame"] - FACE_REACH)
        last = min(face["last_frame"], face["frame"] + FACE_REACH)
        part = f"trim=start_frame={first}:end_frame={last + 1},crop={{width}}:{{height}}:{{x}}:{{y}}"
        psnrs += re.findall(r"PSNR y:([\d.]+)", compare(ffmpeg, clip, copy, clip.size, part.format(**face["box"]), "psnr"))
    return Score(statistics.mean(frames), worst, statistics.mean(map(float, psnrs)) if psnrs else math.nan)


def peer(ffmpeg: str, clip: Clip, size: Size, wanted: int, work: Path) -> Score:
    """Plain x264's score at `wanted` bytes. If it cannot get that small, it is its score at the worst CRF."""

    def encoded(crf: int) -> Path:
        path = work / f"{clip.path.name}-{size[0]}x{size[1]}-{crf}.mp4"
        if not path.exists():
            subprocess.run([*FFMPEG, "-i", str(clip.path), *x264(size, crf, path)], check=True, stderr=subprocess.DEVNULL)
        return path

    def scored(crf: int) -> list[float]:
        path = encoded(crf).with_suffix(".json")
        if not path.exists():
            path.write_text(json.dumps(astuple(score(ffmpeg, clip, encoded(crf)))))
        return list(json.loads(path.read_text()))

    crf = 27
    while crf > 3 and video_bytes(encoded(crf)) < wanted:
        crf -= 4
    while crf < 47 and video_bytes(encoded(crf + 4)) > wanted:
        crf += 4
    more, less = video_bytes(encoded(crf)), video_bytes(encoded(crf + 4))
    share = min(1.0, max(0.0, math.log(wanted / more) / math.log(less / more)))
    return Score(*(a + (b - a) * share for a, b in zip(scored(crf), scored(crf + 4), strict=True)))


def on_one_core(commands: list[list[str]]) -> list[float]:
    """Runs the commands at once, at vedge's priority. Returns the CPU seconds of each, children included."""
    restrained = ["taskset", "-c", str(max(os.sched_getaffinity(0))), "nice", "-n", "19"]
    seconds = []
    for child in [subprocess.Popen(restrained + command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for command in commands]:
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            sys.exit(f"failed: {child.args!r}")
        seconds.append(usage.ru_utime + usage.ru_stime)
    return seconds


def measure(args: argparse.Namespace, path: Path, out: Path) -> dict[str, float]:
    known = args.work / f"{path.name}.json"
    if not known.exists():
        known.write_text(json.dumps(report(args.vedge, "analyze", path)))
    summary = json.loads(known.read_text())
    faces = sorted(summary["faces"], key=lambda face: face["first_frame"] - face["last_frame"])[:3]
    clip = Clip(path, (summary["width"], summary["height"]), summary["frames"], round(summary["frames"] / summary["duration"], 3), faces)
    made = report(args.vedge, "layers", path, "--out", out)["made"]
    figures = {"bytes of both layers, % of the source": 100 * sum(layer["bytes"] for layer in made) / path.stat().st_size}
    for layer in (layer for layer in made if layer["layer"] in args.layers):
        name, copy = layer["layer"], Path(layer["path"])
        ours = score(args.ffmpeg, clip, copy)
        theirs = peer(args.ffmpeg, clip, (layer["width"], layer["height"]), video_bytes(copy), args.work)
        figures |= {
            f"{name} VMAF": ours.vmaf,
            f"{name} VMAF over x264": ours.vmaf - theirs.vmaf,
            f"{name} worst second over x264's": ours.worst_second - theirs.worst_second,
            f"{name} faces, dB over x264": ours.face_psnr - theirs.face_psnr,
        }
    if args.runs:
        ladder = [*FFMPEG, "-i", str(path), *x264(fit(clip.size, 480), 28, out / "a.mp4"), *x264(fit(clip.size, 180), 28, out / "b.mp4")]
        jobs = [[vedge, "layers", str(path), "--out", str(out / str(at))] for at, vedge in enumerate([args.vedge, *args.beside])]
        runs = [on_one_core([*jobs, ladder]) for _ in range(args.runs)]
        for at, name in enumerate([*args.beside, "the ladder"], 1):
            figures[f"CPU against {name}"] = statistics.median(run[0] / run[at] for run in runs)
        figures["frames a CPU second"] = summary["frames"] / statistics.median(run[0] for run in runs)
    return {name: value for name, value in figures.items() if not math.isnan(value)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("vedge", help="the vedge binary, built with --release")
    parser.add_argument("work", type=Path, help="a folder for the peer's encodes and scores, which later runs use again")
    parser.add_argument("clips", type=Path, nargs="+", help="clips, or folders of them")
    parser.add_argument("--ffmpeg", default="ffmpeg", help="an ffmpeg that has libvmaf")
    parser.add_argument("--beside", action="append", default=[], help="another vedge to compare the CPU time with")
    parser.add_argument("--layers", nargs="*", default=["mid", "base"], help="the layers to score")
    parser.add_argument("--runs", type=int, default=3, help="runs for the CPU ratios; the median counts")
    args = parser.parse_args()
    if args.layers and b"libvmaf" not in subprocess.run([args.ffmpeg, "-filters"], capture_output=True, check=False).stdout:
        sys.exit(f"{args.ffmpeg} has no libvmaf: name another with --ffmpeg")
    args.work.mkdir(parents=True, exist_ok=True)
    results: dict[str, list[float]] = {}
    for path in (clip for given in args.clips for clip in (sorted(given.iterdir()) if given.is_dir() else [given])):
        with tempfile.TemporaryDirectory() as out:
            figures = measure(args, path, Path(out))
        print(f"{path.name}: " + "; ".join(f"{name} {value:.2f}" for name, value in figures.items()), flush=True)
        for name, value in figures.items():
            results.setdefault(name, []).append(value)
    print()
    for name, values in results.items():
        print(f"{name}: mean {statistics.mean(values):.2f}, from {min(values):.2f} to {max(values):.2f}, {len(values)} clips")


if __name__ == "__main__":
    main()
