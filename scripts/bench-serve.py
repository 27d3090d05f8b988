#!/usr/bin/env python3
"""Serving speed beside nginx's proxy_cache, in one run: CPU for a hit, the cost of a miss, memory.

Usage: bench-serve.py VEDGE
"""

import os
import re
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rig import Rig

SIZES = [("4 KiB", 4096, 0.85), ("256 KiB", 262_144, 0.8), ("3 MB", 3_000_000, 1.1)]
ROUNDS, SECONDS, CONNECTIONS = 7, 2, 32
MISSES = 300


def cpu_seconds(server):
    """Of all its threads, from the scheduler's own count in nanoseconds."""
    tasks = Path(f"/proc/{server.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def micros_per_hit(server, path, core):
    before = cpu_seconds(server)
    command = ["taskset", "-c", str(core), "wrk", "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", server.url + path]
    report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if "Non-2xx" in report or "Socket errors" in report:
        sys.exit(f"{server.url}{path} failed under load:\n{report}")
    return (cpu_seconds(server) - before) / int(re.search(r"(\d+) requests in", report)[1]) * 1e6


def fetch(connection, path):
    """Returns the head, and the milliseconds until the body's first byte."""
    began = time.perf_counter()
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
    received = b""
    while not received.partition(b"\r\n\r\n")[2]:
        received += connection.recv(4096)
    taken = (time.perf_counter() - began) * 1e3
    head, _, body = received.partition(b"\r\n\r\n")
    left = int(re.search(rb"(?i)content-length: (\d+)", head)[1]) - len(body)
    while left:
        left -= len(connection.recv(min(left, 1 << 20)))
    return head.decode(), taken


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=10)


def anonymous_mb(server):
    return int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) * 1024 / 1e6


def main(binary):
    cores = sorted(os.sched_getaffinity(0))
    server_core, client_core = cores[0], cores[-1]
    with Rig() as rig:
        for _, size, _ in SIZES:
            (rig.folder / f"{size}.mp4").write_bytes(os.urandom(size))
        origin = rig.nginx(f"root {rig.folder}; expires 1h;", core=client_core)
        nginx = rig.nginx(
            "location / { proxy_pass http://origin; proxy_cache bench; proxy_http_version 1.1;"
            ' proxy_set_header Connection ""; add_header X-Cache $upstream_cache_status; }',
            f"proxy_cache_path {rig.folder}/cache keys_zone=bench:8m use_temp_path=off; open_file_cache max=1000;"
            f" upstream origin {{ server 127.0.0.1:{origin.port}; keepalive 8; }}",
            core=server_core,
        )
        vedge = rig.vedge(binary, origin, "layers.enabled=false", core=server_core)
        at_start = anonymous_mb(vedge)

        print(f"Server CPU for a hit, in microseconds: median of {ROUNDS} rounds, the servers taking turns")
        print(f"{'size':>8} {'nginx':>8} {'vedge':>8} {'ratio':>6} {'spread':>10} {'target':>7}")
        for name, size, target in SIZES:
            path = f"/{size}.mp4"
            for server, sign in ((nginx, "X-Cache: HIT"), (vedge, "vedge; hit")):
                with connect(server) as connection:
                    fetch(connection, path)
                    time.sleep(0.3)
                    assert sign in fetch(connection, path)[0], f"{server.url}{path} is no hit"
            rounds = [[micros_per_hit(server, path, client_core) for server in (nginx, vedge)] for _ in range(ROUNDS)]
            theirs, ours = map(statistics.median, zip(*rounds))
            ratios = sorted(ours / theirs for theirs, ours in rounds)
            spread = f"{ratios[0]:.2f}-{ratios[-1]:.2f}"
            print(f"{name:>8} {theirs:8.1f} {ours:8.1f} {statistics.median(ratios):6.2f} {spread:>10} {target:7.2f}")

        print(f"\nWhat a miss adds to the time to the first byte of 256 KiB, in ms: median of {MISSES}")
        with connect(origin) as direct, connect(nginx) as theirs, connect(vedge) as ours:
            rows = [[fetch(way, f"/262144.mp4?{n}")[1] for way in (direct, theirs, ours)] for n in range(MISSES)]
        direct, theirs, ours = map(statistics.median, zip(*rows))
        print(f"  nginx {theirs - direct:.2f}, vedge {ours - direct:.2f} (target: under 2)")

        time.sleep(12)
        print(f"\nIdle anonymous memory: {at_start:.1f} MB at the start, {anonymous_mb(vedge):.1f} MB after (target: under 20)")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(os.path.abspath(sys.argv[1]))
