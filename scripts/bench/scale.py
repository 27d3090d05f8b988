#!/usr/bin/env python3
"""A node at scale: a million bins, ten thousand slow viewers, little memory, and a long soak.

Usage: scale.py VEDGE CLIPS_FOLDER [bins] [viewers] [memory] [soak]
BINS and SOAK_MINUTES in the environment change the sizes. `memory` needs root, for a cgroup.
"""

import contextlib
import http.client
import os
import random
import re
import resource
import socket
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig import Rig, wait_until

BINS, SOAK_MINUTES = int(os.environ.get("BINS", "1_000_000")), float(os.environ.get("SOAK_MINUTES", "30"))
VIEWERS, MEMORY_LIMIT = 10_000, 256 << 20
QUIET = "layers.enabled=false", "log.level=error"
CORES = sorted(os.sched_getaffinity(0))


def origin_of(rig, files):
    root = Path(rig.folder / f"www-{random.random()}")
    root.mkdir()
    for name, content in files:
        (root / name).write_bytes(content)
    return rig.nginx(f"root {root}; expires 1d;")


def get(client, target, **headers):
    client.request("GET", target, headers=headers)
    return client.getresponse().read()


def connect(node):
    return http.client.HTTPConnection("127.0.0.1", node.port, timeout=120)


def fill(node, count):
    def pipeline(first):
        with socket.create_connection(("127.0.0.1", node.port)) as connection:
            for start in range(first * 100, count, 400):
                connection.sendall(b"".join(b"GET /a?%d HTTP/1.1\r\nHost: x\r\n\r\n" % n for n in range(start, start + 100)))
                left = 100
                while left:
                    left -= connection.recv(1 << 16).count(b"\0")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(pipeline, range(4)))
    wait_until("all are stored", lambda: node.json("status")["bins"] == count)


def bins(rig, binary, _):
    origin, script = origin_of(rig, [("a", b"x" * 999 + b"\0")]), rig.folder / "hot.lua"
    script.write_text('request = function() return wrk.format(nil, "/a?" .. math.random(0, 999)) end')
    few, many = nodes = [rig.vedge(binary, origin, *QUIET, "capacity=1T", core=CORES[0]) for _ in range(2)]
    for node, count in zip(nodes, (1000, BINS)):
        fill(node, count)
        node.stop()
        began = time.monotonic()
        node.start_again()
        get(connect(node), "/a?0")
        started = time.monotonic() - began
    origin.stop()
    time.sleep(BINS / 30_000)
    per_bin = (many.anonymous_mb() - few.anonymous_mb()) * 1e6 / (BINS - 1000)
    rounds = [[node.micros_per_hit("/", CORES[-1], script=script) for node in nodes] for _ in range(5)]
    ratio = statistics.median(ours / theirs for theirs, ours in rounds)
    print(f"{BINS} bins: serving after {started:.2f} s (target 2), {per_bin:.0f} bytes a bin (200), a hit costs {ratio:.2f}x of one among 1,000")


def viewers(rig, binary, _):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    content = os.urandom(20 << 20)
    node = rig.vedge(binary, origin_of(rig, [("a.mp4", content)]), *QUIET)
    get(connect(node), "/a.mp4")
    with contextlib.ExitStack() as crowd:
        sockets = [crowd.enter_context(socket.socket()) for _ in range(VIEWERS)]
        for n, viewer in enumerate(sockets):
            viewer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            # As on a real link, and so that the kernel does not buffer megabytes for each.
            viewer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
            viewer.connect(("127.0.0.1", node.port))
            viewer.sendall(b"GET /a.mp4 HTTP/1.1\r\nHost: x\r\nUser-Agent: %d\r\n\r\n" % n)
        for _ in range(10):
            assert all(viewer.recv(4096) for viewer in sockets)
            time.sleep(1)
        assert get(connect(node), "/a.mp4") == content
        print(f"{VIEWERS} slow viewers: {node.anonymous_mb():.0f} MB of anonymous memory (target 150)")


def memory(rig, binary, clips):
    own = re.search(r":memory:(.*)", Path("/proc/self/cgroup").read_text())
    # Under cgroup v2, a group that has processes can give its children no limits.
    parent, limit = (f"/memory{own[1]}", "memory.limit_in_bytes") if own else ("", "memory.max")
    group = Path(f"/sys/fs/cgroup{parent}/vedge-rig-{os.getpid()}")
    group.mkdir()
    rig.callback(lambda: time.sleep(1) or group.rmdir())
    (group / limit).write_text(str(MEMORY_LIMIT))
    titles, noise, clip = 10 * MEMORY_LIMIT // (16 << 20), os.urandom(16 << 20), (clips / "bigbuckbunny.mp4").read_bytes()
    files = [("hot", noise[:65536]), *((f"{n}.m4s", b"%8d" % n + noise) for n in range(titles)), *((f"{n}.mp4", distinct(clip, n)) for n in range(40))]
    node = rig.vedge(binary, origin_of(rig, files), "log.level=error", "layers.min_memory=0")
    (group / "cgroup.procs").write_text(str(node.process.pid))
    client = connect(node)
    for n in range(titles):
        get(client, f"/{n}.m4s")
    os.sync()

    def p99():
        waits = []
        for _ in range(3000):
            time.sleep(0.003)
            began = time.perf_counter()
            get(client, "/hot")
            waits.append(time.perf_counter() - began)
        return statistics.quantiles(waits, n=100)[-1] * 1e3

    idle = p99()
    for n in range(40):
        get(client, f"/{n}.mp4")
    # 100 Mbit/s of cold reads, from a process of its own.
    cold = rig.spawn(["curl", "-s", "--limit-rate", "12M", f"{node.url}/[0-{titles - 1}].m4s"], stdout=subprocess.DEVNULL)
    busy, jobs = p99(), node.json("status")["layer_jobs"]
    assert cold.poll() is None and jobs["queued"] and not jobs["failed"], f"the load did not last: {jobs}"
    print(f"contents ten times the memory limit: p99 of a hot hit is {idle:.2f} ms idle and {busy:.2f} ms busy, {busy / idle:.1f}x (target 2)")


def distinct(clip, n):
    """With a box at its end that players skip."""
    return clip + (16).to_bytes(4, "big") + b"free" + n.to_bytes(8, "big")


def soak(rig, binary, clips):
    chance, clip = random.Random(0), (clips / "carphone_pristine.mp4").read_bytes()
    files = {f"{n}.m4s": chance.randbytes(chance.randrange(200_000, 4_000_000)) for n in range(150)}
    files |= {f"{n}.mp4": distinct(clip, n) for n in range(6)}
    node = rig.vedge(binary, origin_of(rig, files.items()), "capacity=80M", "log.level=error", "dedupe.enabled=false")
    names, process = sorted(files, key=lambda _: chance.random()), Path(f"/proc/{node.process.pid}")
    weights = [(rank + 1) ** -0.8 for rank in range(len(names))]
    print("minute  memory MB  descriptors  disk MB")
    for mark in range(1, 7):
        end = time.monotonic() + SOAK_MINUTES * 10
        while time.monotonic() < end:
            name, kind = chance.choices(names, weights)[0], chance.random()
            with contextlib.closing(connect(node)) as client:
                start = chance.randrange(len(files[name])) if kind < 0.3 else 0
                client.request("GET", f"/{name}?vedge=org", headers={"Range": f"bytes={start}-", "User-Agent": str(chance.randrange(500))})
                body = client.getresponse().read(50_000 if kind > 0.8 else None)
                assert body and files[name][start:].startswith(body), f"wrong bytes in {name}"
            if chance.random() < 0.005:
                node.run("purge", f"/{name}")
            time.sleep(0.15)
        disk = sum(file.stat().st_blocks * 512 for file in node.data.rglob("*") if file.is_file())
        print(f"{mark * SOAK_MINUTES / 6:6.0f} {node.anonymous_mb():10.1f} {len(os.listdir(process / 'fd')):12} {disk / 1e6:8.1f}", flush=True)
    written = int(re.search(r"^write_bytes: (\d+)", (process / "io").read_text(), re.MULTILINE)[1])
    stored = node.json("status")["taken_in_bytes"]
    print(f"{written / 1e6:.0f} MB written for {stored / 1e6:.0f} MB stored: {written / stored:.3f}x (target 1.1)")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (bins, viewers, memory, soak)}
    for name in sys.argv[3:] or parts:
        with Rig() as rig:
            parts[name](rig, os.path.abspath(sys.argv[1]), Path(sys.argv[2]))
