#!/usr/bin/env python3
"""Measures what analysis, or else the fingerprint, adds to the CPU time of making layers.

Usage: analysis.py VEDGE [--fingerprint] CLIP_OR_FOLDER...

Each clip's layers are made with analysis and without, both at once on one core, so that a busy
machine slows both alike. The figure is the median of three such pairs.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROUNDS = 3
# The flags without the work and with it, and the target in percent.
FLAGS, TARGET = ((["--no-analysis"], ["--no-analysis", "--fingerprint"]), 10) if "--fingerprint" in sys.argv else ((["--no-analysis"], []), 25)


def pair(vedge, clip):
    """Seconds of CPU without analysis, and with it."""
    with tempfile.TemporaryDirectory() as work:
        commands = [[vedge, "layers", clip, "--out", f"{work}/{len(flags)}", *flags] for flags in FLAGS]
        ended = [os.wait4(job.pid, 0) for job in [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]]
    if any(status for _, status, _ in ended):
        sys.exit(f"no layers for {clip}")
    return [usage.ru_utime + usage.ru_stime for *_, usage in ended]


def main(vedge, paths):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    shares = []
    for clip in (clip for path in paths for clip in (sorted(path.glob("*.mp4")) if path.is_dir() else [path])):
        pairs = [pair(vedge, clip) for _ in range(ROUNDS)]
        shares.append(statistics.median(analysed / plain - 1 for plain, analysed in pairs))
        print(f"{clip.name:32} {min(pairs)[0]:6.2f} s {shares[-1]:+7.1%}", flush=True)
    print(f"mean {statistics.mean(shares):+.1%}, most {max(shares):+.1%}; the target is at most +{TARGET}%")


if len(sys.argv) < 3:
    sys.exit(__doc__)
main(sys.argv[1], [Path(path) for path in sys.argv[2:] if path != "--fingerprint"])
