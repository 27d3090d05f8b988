#!/usr/bin/env python3
"""Scores `vedge analyze` on folders of clips whose shot boundaries are known.

Usage: shots.py VEDGE FOLDER...

Each folder has a boundaries.tsv with the columns clip, first_frame, last_frame and, if it likes,
kind. A shot's first frame matches a boundary if it lies within 2 frames of it, and only once.
"""

import csv
import json
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

TOLERANCE = 2


def score(vedge, folder):
    truth, found, there, false = defaultdict(list), Counter(), Counter(), 0
    for row in csv.DictReader((folder / "boundaries.tsv").open(encoding="utf-8-sig"), delimiter="\t"):
        first, last = int(row["first_frame"]), int(row["last_frame"])
        truth[row["clip"]].append((first, last, row.get("kind") or ("cut" if first == last else "gradual")))
    for clip, boundaries in truth.items():
        summary = json.loads(subprocess.run([vedge, "analyze", "--json", folder / clip], stdout=subprocess.PIPE, check=True).stdout)
        missed, extra = list(boundaries), []
        for frame in (shot["first_frame"] for shot in summary["shots"][1:]):
            match = next((one for one in missed if one[0] - TOLERANCE <= frame <= one[1] + TOLERANCE), None)
            missed.remove(match) if match else extra.append(frame)
        there.update(kind for *_, kind in boundaries)
        found.update(one[2] for one in boundaries if one not in missed)
        false += len(extra)
        print(f"{clip}: missed {missed}, false {extra}")
    hits, total = sum(found.values()), sum(there.values())
    kinds = ", ".join(f"{kind} {found[kind]}/{there[kind]}" for kind in sorted(there))
    print(f"{folder}: F1 {2 * hits / (total + hits + false):.3f}; found {kinds}; {false} false\n")


if len(sys.argv) < 3:
    sys.exit(__doc__)
for name in sys.argv[2:]:
    score(sys.argv[1], Path(name))
