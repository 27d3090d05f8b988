#!/usr/bin/env python3
"""Checks `vedge simulate` against a reference table, against real nodes, and for speed.

Usage: simulator.py VEDGE reference FOLDER   FOLDER holds NAME.txt traces and reference.tsv
       simulator.py VEDGE replay [alone] [together]
       simulator.py VEDGE speed
"""

import collections
import csv
import json
import os
import random
import resource
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from rig import Rig, free_port, wait_until

VEDGE = sys.argv[1] if len(sys.argv) > 2 else sys.exit(__doc__)


def simulate(*args):
    return json.loads(subprocess.check_output([VEDGE, "simulate", "--json", *map(str, args)]))["runs"]


def reference(folder):
    """The table's columns: trace, capacity_bytes, policy, hit_ratio, byte_hit_ratio."""
    groups = collections.defaultdict(dict)
    for row in csv.DictReader((Path(folder) / "reference.tsv").open(), delimiter="\t"):
        groups[row["trace"], row["capacity_bytes"]][row["policy"].lower()] = row
    figures, sound = ("hit_ratio", "byte_hit_ratio"), True
    print("trace         capacity  FIFO and LRU, off by  hits / best  byte hits at thrift 100 / best")
    for (trace, capacity), rows in groups.items():
        flags = "--capacity", capacity, "--policy", "fifo,lru,nccs", "--thrift", "0,100"
        runs = simulate("--trace", Path(folder) / f"{trace}.txt", *flags)
        error = max(abs(run[name] - float(rows[run["policy"]][name])) for run in runs[:2] for name in figures)
        shares = [run[name] / max(float(row[name]) for row in rows.values()) for run, name in zip(runs[2:], figures)]
        print(f"{trace:10} {capacity:>11}  {error:20.5f}  {shares[0]:11.3f}  {shares[1]:30.3f}")
        sound &= error <= 0.002 and min(shares) >= 0.98
    return sound


class Site:
    """Three nodes before an origin at which every title is one short clip."""

    TITLES, SHARE = 48, 0.25

    def __init__(self, rig, together):
        clip = rig.folder / "clip.mp4"
        picture = "testsrc2=size=480x270:rate=10:duration=1,noise=alls=40:allf=t"
        subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", picture, "-pix_fmt", "yuv420p", "-crf", "17", clip], check=True)
        # A title's number follows the clip, in a box that players skip, so that no two are the same bytes.
        for title in range(self.TITLES):
            (rig.folder / f"{title}.mp4").write_bytes(clip.read_bytes() + b"\0\0\0\x0cfree" + title.to_bytes(4, "big"))
        self.encode_once(rig.folder)
        origin = rig.nginx(f"root {rig.folder}; expires 1d;")
        ports = [free_port() for _ in range(3)]
        self.together, self.nodes = together, []
        for port in ports:
            settings = ["layers.max_load=100000", "store.min_free=0", "dedupe.enabled=false"]
            if together:
                settings += [f"cluster.listen=127.0.0.1:{port}", f"cluster.peers=127.0.0.1:{ports[0]}"]
                settings += ["cluster.secret=only for this replay", "cluster.bias=5s"]
            self.nodes.append(rig.vedge(VEDGE, origin, *settings))
        self.tokens = [node.run("token", "issue", "--tier", "subscriber").strip() for node in self.nodes]
        if together:
            is_joined = lambda node: sum(peer["up"] for peer in node.json("status")["peers"]) == 2
            wait_until("the nodes have joined", lambda: all(map(is_joined, self.nodes)))
        self.size_flags = self.measure(rig.vedge(VEDGE, origin, "layers.max_load=100000"))
        for node in self.nodes:
            node.run("config", "set", "capacity", str(int(self.original * self.TITLES * self.SHARE)))

    @staticmethod
    def encode_once(folder):
        """The nodes' worker becomes a script that copies the clip's real layers, which saves hundreds of encodes."""
        os.environ.pop("VEDGE_WORKER", None)
        made, worker = folder / "made", folder / "worker"
        report = subprocess.check_output([VEDGE, "layers", folder / "0.mp4", "--out", made, "--json"], text=True)
        (folder / "done").write_text(json.dumps({"Done": {"Ok": json.loads(report)}}) + "\n")
        worker.write_text(f"""#!/bin/sh
            read -r order; out=${{order#*'"out":"'}}; out=${{out%%'"'*}}
            cp {made}/* "$out" && exec sed "s|{made}|$out|g" {folder}/done\n""")
        worker.chmod(0o755)
        os.environ["VEDGE_WORKER"] = str(worker)

    def measure(self, node):
        """What the clip's layers take on disk, as flags for the simulator."""
        urllib.request.urlopen(f"{node.url}/0.mp4").read()
        wait_until("the layers are made", lambda: node.json("status")["layer_jobs"]["done"])
        layers, outline = node.json("ls")[0]["layers"], node.json("status")["outline_bytes"]
        prefixes = sum(path.stat().st_blocks * 512 for path in node.data.glob("blobs/*/*.prefixes"))
        self.original = layers["org"]
        sizes = {"mid": layers["mid"], "base": layers["base"], "prefix": prefixes, "key-frames": max(outline - prefixes, 0)}
        return [f"--{name}-size={100 * size / self.original:.2f}" for name, size in sizes.items()]

    def play(self, viewer, row):
        """Returns the source and the layer, once the work that it caused is done."""
        place = int(row["node"])
        node, headers = self.nodes[place], {"User-Agent": f"viewer {viewer}"}
        if row["tier"] == "subscriber":
            headers["Vedge-Token"] = self.tokens[place]
        with urllib.request.urlopen(urllib.request.Request(f"{node.url}/{row['id']}.mp4", headers=headers), timeout=60) as answer:
            answer.read()
        # Time for the job to be queued, and afterwards for the digest to go out.
        time.sleep(0.1)
        wait_until("the node is idle", lambda: not node.json("status")["layer_jobs"]["queued"])
        time.sleep(0.15 * self.together)
        return answer.headers["Vedge-Source"], answer.headers["Vedge-Layer"]


def replay(*cases):
    """One session of the papers' clients, a play at a time and without plans."""
    sound = True
    for case in cases or ("alone", "together"):
        with Rig() as rig:
            site, plays = Site(rig, case == "together"), rig.folder / "plays.csv"
            flags = "--length=1", "--no-plans", f"--capacity={Site.SHARE:%}", "--policy=nccs", "--write-plays", plays
            [run] = simulate("--scenario=collaboration", "--case", case, *flags, *site.size_flags)
            served = [(row["tier"], *site.play(viewer, row)) for viewer, row in enumerate(csv.DictReader(plays.open()))]
        share = lambda holds, plays=served: sum(holds(*play) for play in plays) / len(plays)
        is_hit = lambda _, source, __: source != "origin"
        figures = {
            "hits": (run["hit_ratio"], share(is_hit)),
            "local hits": (run["local_hit_ratio"], share(lambda _, source, __: source == "local")),
            "subscribers' hits": (run["subscriber_hit_ratio"], share(is_hit, [p for p in served if p[0] == "subscriber"])),
            "plays at org": (run["layer_shares"]["org"], share(lambda _, __, layer: layer == "org")),
        }
        print(f"{case}: {len(served)} plays, {' '.join(site.size_flags)}\n{'':20}simulated   real")
        for name, (simulated, real) in figures.items():
            print(f"{name:20}{simulated:9.1%}{real:7.1%}", flush=True)
        sound &= abs(figures["hits"][0] - figures["hits"][1]) <= 0.03
    return sound


def cpu_seconds(*args):
    spent = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    before, runs = spent(), simulate(*args)
    return spent() - before, runs[0]


def speed(requests=4_000_000):
    """CPU time, with the reading of the trace."""
    print("policy       bins   hits  µs a request")
    for bins in (10_000, 1_000_000):
        with Rig() as rig:
            trace, draw = rig.folder / "trace.txt", random.Random(1).random
            titles = (int(3 * bins * draw() ** 2) for _ in range(requests))
            trace.write_text("".join(f"{at // 1000} {title} {10**6 + title * 7919 % (2 * 10**6)}\n" for at, title in enumerate(titles)))
            for policy in ("nccs", "lru"):
                seconds, run = cpu_seconds("--trace", trace, f"--capacity={2 * bins}M", "--policy", policy)
                print(f"{policy:6} {run['bins']:10,} {run['hit_ratio']:6.1%} {seconds / requests * 1e6:13.2f}", flush=True)
    return True


if __name__ == "__main__":
    check = {"reference": reference, "replay": replay, "speed": speed}.get(sys.argv[2]) or sys.exit(__doc__)
    sys.exit(0 if check(*sys.argv[3:]) else "a figure misses its target")
