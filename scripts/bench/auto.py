#!/usr/bin/env python3
"""`?vedge=auto` over shaped links, beside hls.js on a four-rung ladder; and its CPU beside ffmpeg's.

The chart goes to DOWNLOAD_FOLDER/auto.svg. ESTIMATOR=cwnd runs the literature's estimator. Needs root.

Usage: auto.py VEDGE CLIPS_FOLDER DOWNLOAD_FOLDER [TRACE...]
"""

import bisect
import functools
import http.client
import itertools
import json
import math
import operator
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from rig import Rig
from rig.netns import Host, Link, carrying
from rig.players import Browser, install_players

SECONDS, FPS, LOOP, ROUND_TRIP_MS = 60, 25, 4, 40
# Each link is a list of (from when, kbit/s).
STEPS = {"1000, 500, 300": [(0, 1000), (20, 500), (40, 300)], "2000 to 400": [(0, 2000), (30, 400)]}
LADDER = {240: 250, 360: 500, 480: 1000, 720: 2000}
# What a player has in hand before it starts, or goes on after a stall.
PREBUFFER = 0.3


class Outcome(NamedTuple):
    first_frame: float
    stalled: float
    psnr: float
    # The kbit/s that is on show in each second.
    rates: list


def ffmpeg(*words):
    return subprocess.run(["ffmpeg", "-nostdin", "-y", *map(str, words)], check=True, capture_output=True, text=True).stderr


def psnr(video, source, seconds):
    """Of luma, at the source's size, in every fifth frame."""
    fifth = f"trim=end_frame={int(seconds * FPS)},framestep=5,settb=1/{FPS},setpts=N"
    graph = f"[0:v]{fifth},scale=1280:720[shown];[1:v]{fifth}[true];[shown][true]psnr"
    return float(re.search(r"PSNR y:([\d.]+)", ffmpeg("-i", video, "-i", source, "-lavfi", graph, "-an", "-f", "null", "-"))[1])


def prepare(clip, root):
    """Returns each rung's kbit/s and PSNR. All are one stretch of `clip`, over and over."""
    looped = lambda name, *to: ffmpeg("-stream_loop", 2 * SECONDS // LOOP, "-i", root / name, "-c", "copy", *to)
    coding = ["-i", clip, "-t", LOOP, "-ac", 2, "-c:v", "libx264", "-preset", "veryfast", "-g", 2 * FPS, "-sc_threshold", 0]
    ffmpeg(*coding, "-crf", 17, root / "loop.mp4")
    looped("loop.mp4", "-movflags", "faststart", root / "film.mp4")
    rungs, master = {}, "#EXTM3U\n"
    for height, kbit in LADDER.items():
        video, sound = kbit - (32 if height <= 360 else 64), f"{32 if height <= 360 else 64}k"
        ffmpeg(*coding, "-vf", f"scale=-2:{height}", "-b:v", f"{video}k", "-maxrate", f"{video}k", "-bufsize", f"{video}k", "-b:a", sound, root / f"{height}.mp4")
        looped(f"{height}.mp4", "-hls_time", 2, "-hls_playlist_type", "vod", "-hls_segment_type", "fmp4", "-hls_fmp4_init_filename", f"{height}-init.mp4", root / f"{height}-.m3u8")
        rungs[height] = (root / f"{height}.mp4").stat().st_size / LOOP / 125, psnr(root / f"{height}.mp4", root / "loop.mp4", LOOP)
        master += f"#EXT-X-STREAM-INF:BANDWIDTH={rungs[height][0] * 1000:.0f}\n{height}-.m3u8\n"
    (root / "ladder.m3u8").write_text(master)
    return rungs


def follow(link, schedule):
    began = time.monotonic()
    for at, kbit in schedule:
        time.sleep(max(0, began + at - time.monotonic()))
        link.ends[0].shape(kbit)


def receive(viewer, edge, saved):
    """Returns when each byte came, as (bytes so far, seconds)."""
    with viewer.entered(), saved.open("wb") as file:
        client, began, arrivals = http.client.HTTPConnection(edge.address, edge.port, timeout=30), time.monotonic(), []
        client.request("GET", "/film.mp4?vedge=auto")
        answer = client.getresponse()
        assert answer.getheader("Vedge-Live"), f"no live stream: {answer.status}"
        while time.monotonic() - began < SECONDS and (part := answer.read1(1 << 16)):
            file.write(part)
            arrivals.append((file.tell(), time.monotonic() - began))
        client.close()
        return arrivals


def judge_stream(saved, arrivals, source):
    """Plays the stream's real packets at the times at which they really came."""
    listing = subprocess.run(["ffprobe", "-v", "quiet", "-of", "json", "-show_entries", "packet=codec_type,pts_time,pos,size", saved], capture_output=True, check=False).stdout
    packets, end_of = json.loads(listing)["packets"], lambda packet: int(packet["pos"]) + int(packet["size"])
    ends = sorted((float(packet["pts_time"]), end_of(packet)) for packet in packets)
    first_picture = next(packet for packet in packets if packet["codec_type"] == "video")
    came = lambda end: arrivals[place][1] if (place := bisect.bisect_left(arrivals, (end, 0))) < len(arrivals) else float("inf")
    needed, most = [], 0
    for _, end in ends:
        needed.append(most := max(most, end))
    place_of = lambda moment: min(bisect.bisect_left(ends, (moment, 0)), len(ends) - 1)
    first = delay = came(needed[place_of(PREBUFFER)])
    shown = []
    for (moment, _), end in zip(ends, needed):
        if moment + delay > SECONDS:
            break
        if came(end) > moment + delay:
            delay = min(SECONDS, came(needed[place_of(moment + PREBUFFER)])) - moment
        shown.append((moment + delay, end))
    bytes_by = lambda second: max((end for at, end in shown if at < second), default=0)
    rates = [(bytes_by(second + 1) - bytes_by(second)) / 125 for second in range(SECONDS)]
    return Outcome(came(end_of(first_picture)), delay - first, psnr(saved, source, SECONDS - delay - 1), rates)


def judge_ladder(moments, rungs):
    played = [moment for moment in moments if moment[1] > moments[0][1] + 0.1 and moment[2] in rungs]
    spans = [(now, now - then, height, is_waiting) for (then, *_), (now, _, height, is_waiting) in itertools.pairwise(played)]
    kbits = lambda second: sum(taken * rungs[height][0] for now, taken, height, is_waiting in spans if int(now) == second and not is_waiting)
    error = statistics.mean(10 ** (-rungs[height][1] / 10) for _, _, height, is_waiting in spans if not is_waiting)
    stalled = sum(taken for _, taken, _, is_waiting in spans if is_waiting)
    return Outcome(played[0][0] - 0.1, stalled, -10 * math.log10(error), [kbits(second) for second in range(SECONDS)])


def chart(results):
    panels = []
    for row, (name, (schedule, ours, theirs)) in enumerate(results.items()):
        top, highest = 30 + 150 * row, 1.1 * max(*(kbit for _, kbit in schedule), *ours.rates, *theirs.rates)
        point = lambda second, kbit: f"{50 + 10 * second:.0f},{top + 110 - 110 * kbit / highest:.0f}"
        link = [point(at, kbit) for (start, kbit), (end, _) in zip(schedule, [*schedule[1:], (SECONDS, 0)]) for at in (start, end)]
        panels.append(f'<polygon fill="#dde3ea" points="{point(0, 0)} {" ".join(link)} {point(SECONDS, 0)}"/>')
        for outcome, colour in (theirs, "#d9822b"), (ours, "#1f6fc4"):
            points = " ".join(point(second + 0.5, kbit) for second, kbit in enumerate(outcome.rates))
            panels.append(f'<polyline fill="none" stroke="{colour}" stroke-width="1.6" points="{points}"/>')
        panels.append(f'<text x="50" y="{top - 2}">{name}</text><text x="45" y="{top + 14}" text-anchor="end">{highest / 1.1:.0f}</text>')
        panels.append(f'<text x="45" y="{top + 112}" text-anchor="end">0</text><text x="650" y="{top + 124}" text-anchor="end">{SECONDS} s</text>')
    legend = 'kbit/s: <tspan fill="#8894a2">link</tspan>, <tspan fill="#1f6fc4">vedge</tspan>, <tspan fill="#d9822b">hls.js</tspan>'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 670 {20 + 150 * len(results)}" font-family="sans-serif" font-size="12">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', f'<text x="650" y="16" text-anchor="end">{legend}</text>', *panels, "</svg>\n"])


def compare_cpu(rig, binary, origin, root):
    seconds = 28
    ffmpeg("-i", root / "480.mp4", "-c:v", "libx264", "-preset", "veryfast", "-b:v", "1500k", "-c:a", "copy", root / "rich.mp4")
    ffmpeg("-stream_loop", seconds // LOOP - 1, "-i", root / "rich.mp4", "-c", "copy", root / "480p.mp4")
    edge, rounds = rig.vedge(binary, origin, "layers.enabled=false"), []
    edge.run("prefetch", "/480p.mp4")
    ticks = lambda: sum(map(int, Path(f"/proc/{edge.process.pid}/stat").read_text().split()[13:17])) / os.sysconf("SC_CLK_TCK")
    children = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for _ in range(5):
        before = ticks(), children()
        client = http.client.HTTPConnection("127.0.0.1", edge.port)
        client.request("GET", "/480p.mp4?vedge=auto&vedge_kbps=800")
        answer = client.getresponse()
        assert answer.getheader("Vedge-Live") == "640x360" and len(answer.read()) > seconds * 80_000
        ffmpeg("-i", root / "480p.mp4", *"-vf scale=-2:360 -c:v libx264 -preset ultrafast -b:v 768k -b:a 32k -ac 1".split(), root / "peer.mp4")
        rounds.append((ticks() - before[0], children() - before[1]))
    ours, theirs = map(statistics.median, zip(*rounds))
    print(f"360p at 800 kbit/s from 480p: {ours / theirs:.2f}x of ffmpeg's CPU; {seconds / ours:.1f}x real time on one core, against {seconds / theirs:.1f}x")
    print(f"by its own measure, this box of {os.cpu_count()} cores carries {edge.json('status')['live_encodes']['capacity']} such viewers")


def main(binary, clips, downloads, *traces):
    links = dict(STEPS)
    for trace in traces:
        rows = [map(float, line.split()) for line in trace.read_text().splitlines() if line.strip()]
        links[trace.name] = [(at, max(20, round(megabits * 1000))) for at, megabits in rows if at < SECONDS]
    # The browser's own namespace has no way out.
    install_players(downloads)
    with Rig() as rig:
        root = rig.folder / "origin"
        root.mkdir()
        rungs, box, results = prepare(clips / "bigbuckbunny.mp4", root), Host("10.77.0.1"), {}
        # Each viewer is in a cell with no history.
        wires = {name: [Link(f"link{n}{m}", [box, Host(f"10.78.{2 * n + m}.1")], 1000, ROUND_TRIP_MS) for m in (0, 1)] for n, name in enumerate(links)}
        rig.enter_context(carrying(functools.reduce(operator.iadd, wires.values(), [])))
        with box.entered():
            origin = rig.nginx(f"root {root}; expires 1h; add_header Access-Control-Allow-Origin *;")
            compare_cpu(rig, binary, origin, root)
            edge = rig.vedge(binary, origin, "layers.enabled=false", f"auto.estimator={os.environ.get('ESTIMATOR', 'delivery')}", address=box.address)
            edge.run("prefetch", "/film.mp4", "/ladder.m3u8")
        print("link              player   kbit/s  PSNR dB  stalled s  first frame s")
        for name, schedule in links.items():
            (our_link, their_link), saved = wires[name], rig.folder / "saved.mp4"
            for link in wires[name]:
                follow(link, schedule[:1])
            with their_link.ends[1].host.entered():
                browser = Browser(rig, downloads, Path(__file__).with_suffix(".html"))
                chromium = browser.open("ladder", {"url": f"{edge.url}/ladder.m3u8", "seconds": SECONDS}, box.address)
            browser.reports.get(timeout=120)
            with ThreadPoolExecutor() as pool:
                pool.submit(follow, their_link, schedule)
                # So that neither player's start takes the other's CPU.
                time.sleep(5)
                pool.submit(follow, our_link, schedule)
                arrivals = receive(our_link.ends[1].host, edge, saved)
            theirs = judge_ladder(browser.reports.get(timeout=120), rungs)
            chromium.terminate()
            results[name] = schedule, (ours := judge_stream(saved, arrivals, root / "film.mp4")), theirs
            for player, outcome in ("vedge", ours), ("hls.js", theirs):
                print(f"{name:17} {player:7} {statistics.mean(outcome.rates):7.0f} {outcome.psnr:8.1f} {outcome.stalled:10.1f} {outcome.first_frame:14.2f}", flush=True)
        (downloads / "auto.svg").write_text(chart(results))


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
