#!/usr/bin/env python3
"""A busy hour at a site: vedge beside nginx, Varnish and Traffic Server, with one size of disk and one uplink. Needs root.

A cell is one cache with a crowd, an origin and a link of its own, in network namespaces. The cells of one format run at
once. Each cache is filled by viewings over an unshaped link, settles under the real crowd, and is then measured.
`--check-model` instead holds the rig's viewer against real hls.js and dash.js.
"""

import argparse
import asyncio
import contextlib
import json
import math
import multiprocessing
import os
import random
import shutil
import statistics
import struct
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from rig import Rig, Server, caches
from rig.netns import Host, Link, carrying
from rig.players import Browser, install_players
from rig.site_chart import chart
from rig.viewers import TROUBLE, Connection, Player, Viewing, plays_offline

# Each height's kbit/s, with audio. The encoder pads the frames to the rate.
LADDER = {180: 250, 270: 800, 360: 2000}
TITLES, TITLE_SECONDS, SEGMENT_SECONDS, AUDIO_KBIT, FPS = 100, 60, 4, 48, 12
CAPACITY = TITLES * TITLE_SECONDS * sum(LADDER.values()) * 125 // 10
WEIGHTS = [rank**-0.9 for rank in range(1, TITLES + 1)]
UPLINK_KBIT, ROUND_TRIP_MS = 8000, 40
FORMATS = {"hls": "master.m3u8", "dash": "title.mpd", "mp4": "title.mp4"}
CACHES = ["nginx", "varnish", "traffic-server", "vedge"]
# The share of viewers who leave before the end, at any point alike.
LEAVERS = 0.25
WARMING_VIEWINGS = 400
# A viewer gives up on a title that has taken this many times its length.
PATIENCE = 3

Figures = dict[str, float]


class Cell(NamedTuple):
    format: str
    viewers: int
    cache: str


def make_title(clip: Path, folder: Path) -> None:
    def ffmpeg(*parts: str | Path) -> None:
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-y", *words], cwd=folder, check=True)

    for name in FORMATS:
        (folder / name).mkdir(parents=True)
    source = ("-stream_loop -1 -i", clip, f"-t {TITLE_SECONDS}")
    ffmpeg(*source, f"-vn -ac 1 -ar 24000 -b:a {AUDIO_KBIT}k audio.mp4")
    master = "#EXTM3U\n"
    for height, kbit in LADDER.items():
        rate = kbit - AUDIO_KBIT
        coding = f"-c:v libx264 -preset veryfast -bf 0 -g {FPS * SEGMENT_SECONDS} -sc_threshold 0 -x264-params filler=1"
        ffmpeg(*source, f"-an -vf fps={FPS},scale=-2:{height}", coding, f"-b:v {rate}k -maxrate {rate}k -bufsize {rate // 4}k {height}.mp4")
        ffmpeg(f"-i {height}.mp4 -i audio.mp4 -c copy -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod -hls_segment_type fmp4",
               f"-hls_fmp4_init_filename {height}-init.mp4 hls/{height}-.m3u8")
        master += f"#EXT-X-STREAM-INF:BANDWIDTH={kbit * 1000},RESOLUTION={height * 16 // 9}x{height}\n{height}-.m3u8\n"
    (folder / "hls/master.m3u8").write_text(master)
    ffmpeg(f"-i {max(LADDER)}.mp4 -i audio.mp4 -c copy -movflags faststart mp4/title.mp4")
    layout = f"-seg_duration {SEGMENT_SECONDS} -use_timeline 0 -media_seg_name $RepresentationID$-$Number$.m4s -adaptation_sets"
    inputs, maps = [f"-i {name}.mp4" for name in (*LADDER, "audio")], [f"-map {number}" for number in range(len(LADDER) + 1)]
    # The sets are separated by a space, so they are passed as one word.
    ffmpeg(*inputs, "-c copy", *maps, layout, Path("id=0,streams=v id=1,streams=a"), "dash/title.mpd")


def prepare(clip: Path, rigs: Path) -> Path:
    """Returns the origin's folder. Each title's files end in a box with its number, so that no cache can store two as one."""
    root = rigs / "site"
    shape = repr((LADDER, TITLES, TITLE_SECONDS, SEGMENT_SECONDS, AUDIO_KBIT, FPS))
    if (root / "shape").exists() and (root / "shape").read_text() == shape:
        return root
    shutil.rmtree(root, ignore_errors=True)
    make_title(clip, root / "model")
    for file in (root / "model").glob("*/*"):
        for title in range(TITLES):
            mark = struct.pack(">I4sI", 12, b"free", title) if file.suffix in (".mp4", ".m4s") else b""
            copy = root / file.parent.name / str(title) / file.name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes() + mark)
    (root / "shape").write_text(shape)
    return root


class Site:
    """A cell's hosts. The viewers and the cache share one, and the link's queue is at a router."""

    def __init__(self, rig: Rig, cell: Cell, kbit: int = UPLINK_KBIT) -> None:
        self.rig, self.cell, self.kbit = rig, cell, kbit
        self.remote, router, self.home = Host("10.77.0.1"), Host("10.77.0.2", forwards=True), Host("10.78.0.1")
        self.remote.attach_to(router)
        self.link = Link("uplink", [router, self.home], kbit, ROUND_TRIP_MS)
        self.link.ends[1].lead_to(self.remote)
        self.home.run(f"ip link add bypass type veth peer name bypass netns /proc/{os.getpid()}/fd/{self.remote.namespace}")
        for end in self.link.ends:
            rig.callback(os.close, end.device)
        for host in self.remote, router, self.home:
            rig.callback(os.close, host.namespace)

    def launch(self, root: Path, options: argparse.Namespace) -> None:
        with self.remote.entered():
            site = f"root {root}; expires 1d; add_header Access-Control-Allow-Origin *;"
            self.origin = self.rig.nginx(site, "types { application/dash+xml mpd; video/iso.segment m4s; }", address=self.remote.address)
        others: dict[str, Callable[[Rig, Server, int], Server]]
        others = {"nginx": caches.nginx, "varnish": caches.varnish, "traffic-server": caches.traffic_server}
        with self.home.entered():
            if self.cell.cache == "vedge":
                # The other cells load this machine, which would hold back the making of layers.
                settings = [f"capacity={CAPACITY}", "layers.max_load=100000", *options.set]
                self.cache = self.rig.vedge(options.vedge, self.origin, *settings)
            else:
                self.cache = others[self.cell.cache](self.rig, self.origin, CAPACITY)

    def set_bypass(self, is_open: bool) -> None:
        """The bypass is a wire to the origin with no limit and no delay."""
        for host, other in (self.home, self.remote), (self.remote, self.home):
            host.run(f"ip link set bypass {'up' if is_open else 'down'}")
            if is_open:
                host.run(f"ip route replace {other.address}/32 dev bypass src {host.address}")
        if not is_open:
            self.link.ends[1].lead_to(self.remote)

    def target(self, title: int) -> str:
        return f"/{self.cell.format}/{title}/{FORMATS[self.cell.format]}"

    async def view(self, title: int, agent: str, viewing: Viewing, watches: int = TITLE_SECONDS, **manner: Any) -> None:
        connection = Connection(self.cache.address, self.cache.port, agent)
        player = Player(connection, viewing, TITLE_SECONDS, SEGMENT_SECONDS, watches, **manner)
        try:
            await asyncio.wait_for(player.play(self.target(title)), PATIENCE * TITLE_SECONDS)
        except TROUBLE:
            # They stare at the error for a moment before they choose another title.
            await asyncio.sleep(viewing.buffer() + 1 if player.is_real_time else 0)
        finally:
            viewing.end()
            connection.close()

    async def view_any(self, draws: random.Random, agent: str, viewing: Viewing, **manner: Any) -> None:
        title = draws.choices(range(TITLES), WEIGHTS)[0]
        watches = draws.randint(1, TITLE_SECONDS) if draws.random() < LEAVERS else TITLE_SECONDS
        await self.view(title, agent, viewing, watches, **manner)

    async def warm(self) -> None:
        """Viewers of each rendition alike, one after another."""
        draws = random.Random(0)
        for number in range(WARMING_VIEWINGS):
            most = draws.choice([*LADDER.values()]) * 1500
            await self.view_any(draws, f"earlier-{number}", Viewing(), is_real_time=False, most=most)

    async def crowd(self, settle: float, measure: float) -> Figures:
        viewings: list[Viewing] = []

        async def seat(number: int) -> None:
            draws = random.Random(number + 1)
            await asyncio.sleep(draws.uniform(0, TITLE_SECONDS))
            while True:
                viewings.append(viewing := Viewing())
                await self.view_any(draws, f"viewer-{len(viewings)}", viewing)

        seats = [asyncio.create_task(seat(number)) for number in range(self.cell.viewers)]
        await asyncio.sleep(settle)
        began, bytes_before = time.monotonic(), self.link.ends[0].bytes_sent()
        await asyncio.sleep(measure)
        for task in seats:
            task.cancel()
        await asyncio.gather(*seats, return_exceptions=True)
        return summarize(viewings, began, time.monotonic()) | {"origin": (self.link.ends[0].bytes_sent() - bytes_before) / 1e6}

    async def count_playable(self) -> int:
        connection = Connection(self.cache.address, self.cache.port, "offline")
        return sum([await plays_offline(connection, self.target(title), TITLE_SECONDS // SEGMENT_SECONDS) for title in range(TITLES)])


def summarize(viewings: list[Viewing], start: float, end: float) -> Figures:
    """A viewer who never starts counts with all that they waited."""
    stalls = [sum(max(0, min(to, end) - max(since, start)) for since, to in viewing.stalls) for viewing in viewings]
    played = [(seconds, rate) for viewing in viewings for at, seconds, rate in viewing.played if start <= at < end]
    seconds = sum(seconds for seconds, _ in played) or 1
    waits = [min((each.started or end) - each.began, PATIENCE * TITLE_SECONDS) for each in viewings if each.began >= start] or [0]
    return {
        "stalled": 100 * sum(stalls) / (sum(stalls) + seconds),
        "worst stall": max(stalls),
        "kbit/s": math.exp(sum(seconds * math.log(rate) for seconds, rate in played) / seconds) / 1000,
        "start": statistics.mean(waits),
        "worst start": max(waits),
    }


def at_once(sites: list[Site], work: Callable[[Site], Any]) -> list[Any]:
    """Runs each site's coroutine in a process of its own, on its home host."""
    context = multiprocessing.get_context("fork")
    pipes = [context.Pipe() for _ in sites]

    def run(site: Site, pipe: Any) -> None:
        with site.home.entered():
            pipe.send(asyncio.run(work(site)))

    processes = [context.Process(target=run, args=(site, pipe), daemon=True) for site, (_, pipe) in zip(sites, pipes, strict=True)]
    for process, (_, pipe) in zip(processes, pipes, strict=True):
        process.start()
        pipe.close()
    return [pipe.recv() for pipe, _ in pipes]


def run_wave(cells: list[Cell], root: Path, options: argparse.Namespace) -> list[Figures]:
    with contextlib.ExitStack() as stack:
        sites = [Site(stack.enter_context(Rig()), cell) for cell in cells]
        stack.enter_context(carrying([site.link for site in sites]))
        for site in sites:
            site.launch(root, options)
            site.set_bypass(True)
        at_once(sites, Site.warm)
        for site in sites:
            site.set_bypass(False)
        figures = at_once(sites, lambda site: site.crowd(options.settle, options.measure))
        for site in sites:
            site.origin.stop()
        return [own | {"offline": count} for own, count in zip(figures, at_once(sites, Site.count_playable), strict=True)]


def check_model(root: Path, options: argparse.Namespace) -> None:
    """Each viewer is alone behind nginx, which has nothing or what an earlier viewer left of the first third."""
    install_players(options.rigs)
    print(f"{'player':8} {'link':>6} {'cache':6} {'stalled s':>15} {'kbit/s':>15} {'start s':>15}\n{'':22}", *["   real   model"] * 3)
    for kbit in 400, 1200, 3000:
        cases = [(player, is_warm) for player in ("hls.js", "dash.js") for is_warm in (False, True)]
        with contextlib.ExitStack() as stack:
            cells = [Cell(player.removesuffix(".js"), 1, "nginx") for player, _ in cases for _ in ("real", "model")]
            sites = [Site(stack.enter_context(Rig()), cell, kbit) for cell in cells]
            stack.enter_context(carrying([site.link for site in sites]))
            for site in sites:
                site.launch(root, options)
                site.set_bypass(True)
            warm = [site for number, site in enumerate(sites) if cases[number // 2][1]]
            at_once(warm, lambda site: site.view(0, "earlier", Viewing(), TITLE_SECONDS // 3, is_real_time=False))
            for site in sites:
                site.set_bypass(False)
            with ThreadPoolExecutor(len(sites)) as threads:
                outcomes = list(threads.map(lambda site, is_real: view_alone(site, is_real, options), sites, [True, False] * len(cases)))
        for (player, is_warm), real, model in zip(cases, outcomes[::2], outcomes[1::2], strict=True):
            pairs = [f"{real[name]:7.1f} {model[name]:7.1f}" for name in ("worst stall", "kbit/s", "start")]
            print(f"{player:8} {kbit:6} {'partly' if is_warm else 'cold':6}", *pairs, flush=True)


def view_alone(site: Site, is_real: bool, options: argparse.Namespace) -> Figures:
    with site.home.entered():
        if not is_real:
            asyncio.run(site.view(0, "model", viewing := Viewing()))
            return summarize([viewing], viewing.began, time.monotonic())
        browser = Browser(site.rig, options.rigs, Path(__file__).parents[1] / "rig/watch.html")
        browser.open("real", [{"player": f"{site.cell.format}.js", "url": site.cache.url + site.target(0), "speed": 1}])
        report = browser.reports.get(timeout=PATIENCE * TITLE_SECONDS + 60)[0]
    heights = {int(height): seconds for height, seconds in report["heights"].items()}
    kbit = math.exp(sum(math.log(LADDER[height]) * seconds for height, seconds in heights.items()) / sum(heights.values()))
    return {"worst stall": report["stalled"], "kbit/s": kbit, "start": report["start"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "vedge", "clips", "rigs":
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--format", nargs="+", choices=FORMATS, default=[*FORMATS])
    parser.add_argument("--cache", nargs="+", choices=CACHES, default=CACHES)
    parser.add_argument("--viewers", nargs="+", type=int, default=[20, 80])
    parser.add_argument("--settle", type=float, default=180, help="seconds")
    parser.add_argument("--measure", type=float, default=240, help="seconds")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for vedge")
    parser.add_argument("--check-model", action="store_true")
    options = parser.parse_args()
    root = prepare(options.clips / "bigbuckbunny.mp4", options.rigs)
    if options.check_model:
        return check_model(root, options)
    results = []
    columns = {"stalled": "%", "worst stall": "s", "kbit/s": "", "start": "s", "worst start": "s", "origin": "MB", "offline": "titles"}
    print(f"{'format':6} {'viewers':>7} {'cache':14}", *(f"{name} {unit}".strip().rjust(14) for name, unit in columns.items()))
    for name in options.format:
        cells = [Cell(name, viewers, cache) for viewers in options.viewers for cache in options.cache]
        for cell, figures in zip(cells, run_wave(cells, root, options), strict=True):
            print(f"{cell.format:6} {cell.viewers:7} {cell.cache:14}", *(f"{figures[name]:14.2f}" for name in columns), flush=True)
            results.append(cell._asdict() | figures)
    (options.rigs / "site.json").write_text(json.dumps(results, indent=1))
    (options.rigs / "site.svg").write_text(chart(results))
    print(f"The figures and their chart are in {options.rigs}/site.json and site.svg.")


if __name__ == "__main__":
    main()
