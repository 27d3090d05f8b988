#!/usr/bin/env python3
"""Splices real clips into films whose shot boundaries are known, for shots.py.

Usage: splice-shots.py OUT FOLDER... [--films N] [--seed N]

Shots are parts of the clips under a drawn camera: still, drifting, zooming, shaking or whipping
round. Some have flashes or a change of exposure, which are no boundaries. They are joined by cuts,
dissolves, fades and wipes. A folder's own boundaries.tsv keeps shots clear of its clips' edits.
"""

import argparse
import csv
import itertools
import subprocess
from pathlib import Path

import numpy as np

SOURCE, FILM = (432, 243), (256, 144)
SHOTS_IN_FILM = 25
LONGEST_SOURCE = 1800
# The edits in the clips that clips.sh and splice-clips.sh download.
KNOWN_CUTS = {"bikes.mp4": [30, 76, 137, 187, 242], "Megamind.avi": [1, 98, 154, 200]}
FLASHES = [[1], [1, 1], [1, 0.5], [0.6, 1, 0.5]]
JOINS = {"cut": 0.35, "dissolve": 0.45, "fade": 0.13, "wipe": 0.07}


def takes(folder):
    """For each clip, its unedited runs of frames, each as frame x YUV x row x column."""
    edits = {name: [(cut, cut) for cut in cuts] for name, cuts in KNOWN_CUTS.items()}
    if (folder / "boundaries.tsv").exists():
        for row in csv.DictReader((folder / "boundaries.tsv").open(), delimiter="\t"):
            edits.setdefault(row["clip"], []).append((int(row["first_frame"]), int(row["last_frame"])))
    for clip in sorted(path for path in folder.iterdir() if path.suffix in (".mp4", ".avi")):
        command = ["ffmpeg", "-v", "fatal", "-i", clip, "-vsync", "passthrough", "-frames:v", str(LONGEST_SOURCE)]
        command += ["-s", f"{SOURCE[0]}x{SOURCE[1]}", "-pix_fmt", "yuv444p", "-f", "rawvideo", "-"]
        raw = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        frames = np.frombuffer(raw, np.uint8).reshape(-1, 3, SOURCE[1], SOURCE[0])
        marks = [(0, -3)] + edits.get(clip.name, []) + [(len(frames) + 3, 0)]
        runs = [frames[before[1] + 3 : max(after[0] - 3, 0)] for before, after in itertools.pairwise(marks)]
        yield from (run for run in runs if len(run) >= 24)


def view(frame, x, y, zoom):
    """A part of the frame, `zoom` of its size, at x and y from 0 to 1."""
    for axis, place in ((1, y), (2, x)):
        room, size = frame.shape[axis] - 1.001, FILM[2 - axis]
        at = (place * (1 - zoom) + np.linspace(0, zoom, size)) * room
        weight = (at % 1).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        frame = frame.take(at.astype(int), axis) * (1 - weight) + frame.take(at.astype(int) + 1, axis) * weight
    return frame


def camera(random, length):
    """Its x, y and zoom at each frame, and one more."""
    time = np.arange(length + 1)
    kind = random.choice(["still", "drift", "zoom", "shake", "whip"], p=[0.35, 0.25, 0.15, 0.1, 0.15])
    x, y, zoom = (np.full(length + 1, value) for value in (*random.random(2), random.uniform(0.6, 1)))
    ramp = lambda: np.clip((time - random.uniform(0, length * 0.7)) / random.uniform(8, 40), 0, 1)
    if kind == "drift":
        x, zoom = np.linspace(*random.random(2), length + 1), zoom * 0.7
    elif kind == "zoom":
        zoom = np.interp(ramp(), [0, 1], random.permutation([1, random.uniform(0.35, 0.8)]))
    elif kind == "shake":
        x, y = (0.5 + 0.3 * np.sin(np.cumsum(random.normal(0.3, 0.4, length + 1))) for _ in "xy")
    elif kind == "whip":
        x, zoom = (1 - np.cos(np.pi * (ramp() + ramp()))) / 2, zoom * 0.5
    return np.stack([x, y, zoom], 1)


def shot(random, take, length):
    path, speed = camera(random, length), random.choice([0.5, 1, 1, 1, 1, 2, 3])
    places = (random.integers(len(take)) + np.arange(length) * speed).astype(int) % (2 * len(take) - 2)
    frames = []
    for place, here, there in zip(np.minimum(places, 2 * len(take) - 2 - places), path, path[1:]):
        # The shutter is open for half of each frame.
        moments = [0, 0.17, 0.33, 0.5] if np.abs(there - here).max() > 0.03 else [0]
        frames.append(np.mean([view(take[place], *(here + (there - here) * at)) for at in moments], 0))
    frames = np.stack(frames)
    light = np.full(length, random.choice([1, 1, 1, 0.7, 0.45]))
    if random.random() < 0.15:
        light = light * np.interp(np.arange(length), np.sort(random.uniform(0, length, 2)), [1, random.uniform(0.6, 1.5)])
    frames[:, 0] = 16 + (frames[:, 0] - 16) * light[:, None, None]
    return frames


def flash(random, frames):
    for _ in range(random.integers(1, 4)):
        at, strength = random.integers(len(frames) - 3), random.uniform(0.3, 1)
        for frame, share in zip(frames[at:], FLASHES[random.integers(len(FLASHES))]):
            frame += (np.array([235, 128, 128])[:, None, None] - frame) * strength * share


def join(random, kind, old, new):
    progress = (np.arange(1, len(old) + 1, dtype=np.float32) / (len(old) + 1))[:, None, None, None]
    if kind == "fade":
        blank = np.array([random.choice([16, 16, 16, 235]), 128, 128], np.float32)[:, None, None]
        shown = np.clip(np.abs(2 * progress - 1) * 1.2 - random.choice([0, 0.2]), 0, 1)
        return blank + (np.where(progress < 0.5, old, new) - blank) * shown
    if kind == "wipe":
        across = np.linspace(0, 1, FILM[0]) if random.random() < 0.7 else np.linspace(1, 0, FILM[1])[:, None]
        return np.where(across < progress, new, old)
    if random.random() < 0.3:
        progress = progress * progress * (3 - 2 * progress)
    return old + (new - old) * progress


def film(random, material, path):
    """Writes it, and returns each boundary's first frame, last frame and kind."""
    command = ["ffmpeg", "-v", "error", "-y", "-f", "rawvideo", "-pix_fmt", "yuv444p", "-s", f"{FILM[0]}x{FILM[1]}"]
    command += ["-r", "30", "-i", "-", "-pix_fmt", "yuv420p", "-preset", "veryfast", "-crf", "24", path]
    kinds = list(random.choice(list(JOINS), SHOTS_IN_FILM - 1, p=list(JOINS.values())))
    lengths = [0 if kind == "cut" else int(np.exp(random.uniform(np.log(6), np.log(60)))) for kind in kinds]
    boundaries, written, tail = [], 0, None
    with subprocess.Popen(command, stdin=subprocess.PIPE) as ffmpeg:
        order = np.resize(random.permutation(len(material)), SHOTS_IN_FILM)
        for take, kind, before, after in zip(order, [None] + kinds, [0] + lengths, lengths + [0]):
            body = int(random.integers(5, 20) if kind == "cut" and not after and random.random() < 0.3 else random.integers(20, 80))
            frames = shot(random, material[take], before + body + after)
            if body > 30 and random.random() < 0.25:
                flash(random, frames[before + 8 : before + body - 8])
            if before:
                frames[:before] = join(random, kind, tail, frames[:before])
            if kind:
                boundaries.append((written, written + before, kind))
            ffmpeg.stdin.write(frames[: before + body].clip(0, 255).round().astype(np.uint8).tobytes())
            written, tail = written + before + body, frames[before + body :]
    return boundaries


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--films", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    random, material = np.random.default_rng(args.seed), [take for folder in args.folders for take in takes(folder)]
    args.out.mkdir(parents=True, exist_ok=True)
    rows = ["clip\tfirst_frame\tlast_frame\tkind"]
    for name in (f"spliced-{number}.mp4" for number in range(args.films)):
        rows += ["\t".join(map(str, (name, *boundary))) for boundary in film(random, material, args.out / name)]
    (args.out / "boundaries.tsv").write_text("\n".join(rows) + "\n")


main()
