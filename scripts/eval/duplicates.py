#!/usr/bin/env python3
"""Measures `vedge compare` on copies and edits of real clips, lectures, screencasts and scoreboards.

A copy counts as found if the index would offer it and the confirmation accepts it. An edit counts as
a false merge if the confirmation accepts it, whatever the index says. Exits 1 if a target is missed.
"""

import argparse
import collections
import itertools
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from duplicates_pairs import (
    ORDINARY,
    SECONDS,
    STARVED,
    WORSE,
    Pair,
    excerpt,
    footage_pairs,
    ladder_pairs,
    pattern_pairs,
    scene_pairs,
    seconds_of,
    whole_pair,
)

TARGET_FOUND = 0.95
FOUND, APART = "copies found", "edits kept apart"


def videos_in(paths: list[Path], seconds: float) -> list[Path]:
    """The videos among these files and folders that are at least that long."""
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    return [file for file in files if seconds_of(file) >= seconds]


def all_pairs(args: argparse.Namespace) -> Iterator[Pair]:
    masters = [excerpt(clip, args.work, args.at, args.side) for clip in videos_in(args.clips, SECONDS)]
    if not masters:
        sys.exit(f"no clip is {SECONDS} s long")
    for master in masters:
        yield from footage_pairs(args.vedge, master)
    for seed in range(args.seed, args.seed + args.scenes):
        for kind in ("lecture", "screencast", "scoreboard"):
            yield from scene_pairs(kind, seed, masters[seed % len(masters)], args.work)
        yield from pattern_pairs(seed, args.work)
    for clip in videos_in(args.ladder, 1):
        yield from ladder_pairs(excerpt(clip, args.work, args.at, 1080))
    yield from (whole_pair(clip, args.work) for clip in videos_in(args.whole, 1))
    for folder in args.apart:
        videos = videos_in([folder], 1)
        yield from (Pair(folder.name, False, a, b) for a, b in itertools.combinations(videos, 2))


def judge(vedge: str, pair: Pair) -> tuple[dict[str, bool], str]:
    """Whether the verdict is right, by each measure that the pair counts for, and its reason."""
    done = subprocess.run([vedge, "compare", "--json", pair.a, pair.b], capture_output=True, text=True, check=False)
    if done.returncode not in (0, 1):
        sys.exit(done.stderr)
    verdict = json.loads(done.stdout)
    if not pair.same:
        return {APART: not verdict["same"]}, verdict["reason"]
    outcomes = {f"starved {FOUND}" if pair.kind in STARVED else FOUND: verdict["same"] and verdict["candidate"]}
    if pair.kind == ORDINARY:
        outcomes[f"{ORDINARY} {FOUND}"] = outcomes[FOUND]
    if pair.kind in WORSE and verdict["same"]:
        outcomes["better copy kept"] = verdict["keep"] == str(pair.a)
    return outcomes, verdict["reason"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vedge")
    parser.add_argument("work", type=Path, help="a folder for the copies, which later runs use again")
    parser.add_argument("clips", type=Path, nargs="+", help="videos, or folders of them")
    parser.add_argument("--apart", type=Path, action="append", default=[], help="a folder in which no two videos may match")
    parser.add_argument("--ladder", type=Path, action="append", default=[], help="videos of 720p or more to scale to 360p")
    parser.add_argument("--whole", type=Path, action="append", default=[], help="videos to re-encode at their whole length")
    parser.add_argument("--at", type=float, default=0.5, help="where in each clip its excerpt lies, from 0 to 1")
    parser.add_argument("--side", type=int, default=360, help="the most pixels along an excerpt's shorter side")
    parser.add_argument("--scenes", type=int, default=6, help="how many lectures, screencasts and scoreboards to draw")
    parser.add_argument("--seed", type=int, default=100, help="the seed of the first of those")
    args = parser.parse_args()

    right: collections.Counter[str] = collections.Counter()
    total: collections.Counter[str] = collections.Counter()
    for pair in all_pairs(args):
        outcomes, reason = judge(args.vedge, pair)
        for measure, is_right in outcomes.items():
            total[measure] += 1
            right[measure] += is_right
            if not is_right:
                print(f"not among the {measure}: {pair.a} {pair.b}: {reason}", flush=True)
    for measure, count in total.items():
        print(f"{measure}: {right[measure]} of {count} ({right[measure] / count:.1%})")
    sys.exit(right[FOUND] < TARGET_FOUND * total[FOUND] or right[APART] < total[APART])


if __name__ == "__main__":
    main()
