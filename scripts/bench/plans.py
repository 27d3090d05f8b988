#!/usr/bin/env python3
"""The planner's figures: WordNet scores and Khan's instances against their references, and plans over
1,000 segments through a running edge, beside the 0/1 and the fractional knapsack.

Usage: plans.py VEDGE [DATA_FOLDER]    (which holds wordnet/lch.tsv and mmkp/values.tsv)
"""

import csv
import http.client
import json
import math
import random
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rig import Rig

TERMS = ["anchor", "news", "sports news", "commercial", "weather forecast", "program header"]
SEGMENTS, ROUNDS, BEAT = 1000, 30, 160
WISHES = [
    {"interests": ["sport", "weather"], "seconds": 120, "kbps": 800},
    {"interests": TERMS, "seconds": 120, "kbps": 800},
    {"interests": TERMS, "seconds": 1800, "kbps": 800},
    {"interests": TERMS, "seconds": 600, "kbps": 800, "bytes": 12e6, "battery": 420},
]


def ask(vedge, *args):
    return json.loads(subprocess.run([vedge, *map(str, args), "--json"], stdout=subprocess.PIPE, check=True).stdout)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def wordnet(vedge, folder):
    rows = table(folder / "lch.tsv")
    errors = [abs(ask(vedge, "similarity", row["word1"], row["word2"])["similarity"] - float(row["max_lch"]) / math.log(38)) for row in rows]
    print(f"WordNet: {len(rows)} pairs, at most {max(errors):.1e} from the reference\n")


def khan(vedge, folder):
    print(f"{'instance':9}{'deadline':>9}{'value':>10}{'reference':>11}{'short by':>10}{'seconds':>9}  proved")
    for row in table(folder / "values.tsv"):
        for deadline in ["1s", "60s"][:1 + (row["proven_optimal"] == "yes")]:
            found, best = ask(vedge, "knapsack", folder / row["instance"], "--deadline", deadline), float(row["reference_value"])
            print(f"{row['instance']:9}{deadline:>9}{found['value']:10.1f}{best:11.1f}{abs(1 - found['value'] / best):10.3%}{found['seconds']:9.2f}  {found['optimal']}")
            if found["optimal"]:
                break
    print()


def segment(number, dice):
    beats, kbps = dice.randrange(60, 560), dice.uniform(400, 720)
    def version(level):
        millis = -(-beats // 3 ** level) * BEAT
        rate = kbps * [1, 0.4, 0.25][level] * dice.uniform(0.8, 1)
        return {"file": f"{number}-{level}.ts", "pieces": [{"millis": millis, "bytes": round(millis * rate / 8)}]}
    source = {"name": f"{number}.mp4", "video": "", "labelling": ""}
    return {"term": dice.choice(TERMS), "source": source, "start": 0, "end": beats * BEAT / 1000, "versions": [version(level) for level in range(3)]}


def baselines(vedge, segments, wish):
    """Both know only whole segments and the viewing time. A part of one is worth its share."""
    scores = {term: max(ask(vedge, "similarity", word, term)["similarity"] for word in wish["interests"]) for term in TERMS}
    items = [(scores[one["term"]], one["versions"][0]["pieces"][0]["millis"] // BEAT) for one in segments if scores[one["term"]] >= 0.6]
    room = wish["seconds"] * 1000 // BEAT
    best = [0.0] * (room + 1)
    for value, beats in items:
        best[beats:] = [max(without, rest + value) for without, rest in zip(best[beats:], best)]
    fractional = 0
    for value, beats in sorted(items, key=lambda item: item[1] / item[0]):
        taken = min(beats, room)
        fractional, room = fractional + value * taken / beats, room - taken
    return best[-1], fractional


def plans(vedge):
    dice = random.Random(1)
    segments = [segment(number, dice) for number in range(SEGMENTS)]
    with Rig() as rig:
        (rig.folder / "catalogue.json").write_text(json.dumps({"vedge_library": 1, "look": {"height": 360, "kbps": 720}, "segments": segments}))
        edge = rig.vedge(vedge, rig.nginx(f"root {rig.folder};"), "prefetch.segments=0")
        connection = http.client.HTTPConnection("127.0.0.1", edge.port)

        def plan(wish):
            began = time.perf_counter()
            connection.request("POST", "/_vedge/plan", json.dumps(wish).encode())
            answer = connection.getresponse().read()
            return (time.perf_counter() - began) * 1000, json.loads(answer)

        plan(WISHES[0])
        print(f"{'interests':>9}{'seconds':>8}{'limits':>7}{'median ms':>10}{'worst ms':>9}{'CPU ms':>7}{'proved':>7}{'MMKP':>8}{'0/1':>7}{'fractional':>11}")
        for wish in WISHES:
            cpu = edge.cpu_seconds()
            times, answers = zip(*(plan(wish) for _ in range(ROUNDS)))
            cpu = (edge.cpu_seconds() - cpu) * 1000 / ROUNDS
            proved = sum(answer["optimal"] for answer in answers) / ROUNDS
            others = "{:7.1f}{:11.1f}".format(*baselines(vedge, segments, wish)) if len(wish) == 3 else ""
            print(f"{len(wish['interests']):9}{wish['seconds']:8}{len(wish) - 1:7}{statistics.median(times):10.1f}{max(times):9.1f}{cpu:7.1f}{proved:7.0%}{answers[-1]['value']:8.1f}{others}")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    binary = Path(sys.argv[1]).resolve()
    for data in map(Path, sys.argv[2:]):
        wordnet(binary, data / "wordnet")
        khan(binary, data / "mmkp")
    plans(binary)
