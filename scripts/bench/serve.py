#!/usr/bin/env python3
"""Serving speed beside nginx's proxy_cache and Varnish, in one run: CPU for a hit, the cost of a miss, memory.

Usage: serve.py VEDGE
"""

import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from rig import Rig, Server, free_port

SIZES = [("4 KiB", 4096, 0.65), ("256 KiB", 262_144, 0.65), ("3 MB", 3_000_000, 1.0)]
VARNISHD = shutil.which("varnishd", path=os.environ["PATH"] + ":/usr/sbin")
ROUNDS = 21
MISSES = 300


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


def start_varnish(rig, origin, core):
    """In memory, and with its shared log as it comes. The child process is the one that serves."""
    port, home = free_port(), rig.folder / "varnish"
    command = [VARNISHD, "-F", "-j", "none", "-n", home, "-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin.port}", "-s", "malloc,256m"]
    varnish = Server(lambda: rig.spawn(command, core, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), port)
    pid = varnish.process.pid
    varnish.process = SimpleNamespace(pid=int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[-1]))
    return varnish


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
        varnish = start_varnish(rig, origin, server_core)
        at_start = vedge.anonymous_mb()

        print(f"Server CPU for a hit, in microseconds: median of {ROUNDS} rounds, the servers taking turns")
        print(f"{'size':>8} {'Varnish':>8} {'nginx':>8} {'vedge':>8} {'to nginx':>8} {'spread':>10} {'target':>7}")
        for name, size, target in SIZES:
            path = f"/{size}.mp4"
            for server, sign in ((varnish, r"X-Varnish: \d+ \d+"), (nginx, "X-Cache: HIT"), (vedge, "vedge; hit")):
                with connect(server) as connection:
                    fetch(connection, path)
                    time.sleep(0.3)
                    assert re.search(sign, fetch(connection, path)[0]), f"{server.url}{path} is no hit"
            rounds = [[server.micros_per_hit(path, client_core, 1) for server in (varnish, nginx, vedge)] for _ in range(ROUNDS)]
            varnishs, theirs, ours = map(statistics.median, zip(*rounds))
            ratios = sorted(ours / theirs for _, theirs, ours in rounds)
            spread = f"{ratios[0]:.2f}-{ratios[-1]:.2f}"
            print(f"{name:>8} {varnishs:8.1f} {theirs:8.1f} {ours:8.1f} {statistics.median(ratios):8.2f} {spread:>10} {target:7.2f}")

        print(f"\nWhat a miss adds to the time to the first byte of 256 KiB, in ms: median of {MISSES}")
        with connect(origin) as direct, connect(nginx) as theirs, connect(vedge) as ours:
            rows = [[fetch(way, f"/262144.mp4?{n}")[1] for way in (direct, theirs, ours)] for n in range(MISSES)]
        direct, theirs, ours = map(statistics.median, zip(*rows))
        print(f"  nginx {theirs - direct:.2f}, vedge {ours - direct:.2f} (target: under 2)")

        time.sleep(12)
        print(f"\nIdle anonymous memory: {at_start:.1f} MB at the start, {vedge.anonymous_mb():.1f} MB after (target: under 20)")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(os.path.abspath(sys.argv[1]))
