#!/usr/bin/env python3
"""Cold viewings and a lone viewer's throughput over thin uplinks: direct, through nginx and through vedge. Needs root.

A cell is one viewer with an origin, a link and a cache of their own, in network namespaces. Cells run in
waves. A wave's browsers have all loaded before its first viewer starts, and its viewers start one by one.
vedge's worst figure over the repeats is held against a target made from the others' means. The exit
status is 1 if a target is missed or a cell fails.
"""

import argparse
import contextlib
import fcntl
import http.client
import math
import os
import queue
import random
import select
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rig import Rig, Server
from rig.netns import Host, Link, carrying
from rig.players import Browser, install_players


class Uplink(NamedTuple):
    kbit: int
    round_trip: float

    @property
    def queue(self) -> float:
        """The seconds that a packet waits at the bottleneck when its queue is full."""
        return max(0.2, self.round_trip)


LINKS = {"2M": Uplink(2000, 1.2), "1M": Uplink(1000, 0.6), "20M": Uplink(20_000, 0.04)}
BROWSER_PLAYERS = {"hls.js": "/hls/master.m3u8", "shaka": "/dash/title.mpd", "dash.js": "/dash/title.mpd"}
PLAYERS = [*BROWSER_PLAYERS, "ffmpeg-mp4", "ffmpeg-hls"]
WAYS = {"viewing": ["direct", "nginx", "vedge"], "throughput": ["direct", "vedge", "busy vedge"]}

# Each height's kbit/s, with audio. Small, few frames keep decoding cheap, and the encoder pads them to the rate.
LADDER = {144: 250, 180: 800, 216: 2000}
MP4_HEIGHT, MP4_KBIT, AUDIO_KBIT, FPS, SEGMENT_SECONDS = 162, 500, 48, 12, 4
# hls.js buffers 60 MB, which is four minutes of the top rung, so a seek is cold only beyond that.
TITLE_SECONDS, SEEK_TO = 480, 401
SECONDS_BEFORE_SEEK, SECONDS_AFTER_SEEK = 40, 15
# ffmpeg has no clock of its own here. The rig takes its frames this many seconds before they are due.
FFMPEG_BUFFER = 2
# A viewer gives up on a start or a seek after this many seconds.
TIMEOUT = 45
# A link is quiet when it has carried no more than two packets in QUIET_SECONDS.
QUIET_SECONDS, QUIET_BYTES, QUIET_TIMEOUT = 6, 3000, 30
# The seconds between viewers' arrivals. On the fastest link a start is mostly CPU time, so it gets the machine to itself.
STAGGER = {"2M": 1.5, "1M": 1.5, "20M": 4}
# The benchmark runs at this priority, so that other work on the machine disturbs it less.
NICENESS = -15

# The fastest link cannot carry the viewer's file, or all the background's, in the time that it has.
LARGE_FILE_MB, BACKGROUND_FILES = 100, [f"/large/background-{number}.mp4" for number in range(4)]
DOWNLOAD_SECONDS, HEAD_START_SECONDS = 30, 24
# The viewer's large file holds only this byte, which tells its packets from the background's.
VIEWER_BYTE = b"V"
ETH_P_IP = 0x0800


class Cell(NamedTuple):
    link: str
    # A player's name, or "throughput".
    subject: str
    way: str


@dataclass
class Outcome:
    # A wait that never ended is infinite.
    figures: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    has_finished: bool = False


def ffmpeg(folder: Path, *parts: str | Path) -> None:
    words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
    subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-y", *words], cwd=folder, check=True, timeout=300)


def make_title(clip: Path, root: Path) -> None:
    """Encodes one segment of each rung, and repeats it for the length of the title."""
    for name in "hls", "dash":
        (root / name).mkdir()
    ffmpeg(root, "-stream_loop -1 -i", clip, f"-t {TITLE_SECONDS} -vn -ac 1 -ar 24000 -b:a {AUDIO_KBIT}k audio.mp4")
    looped = {}
    for height, kbit in {**LADDER, MP4_HEIGHT: MP4_KBIT}.items():
        rate = f"{kbit - AUDIO_KBIT}k"
        coding = f"-c:v libx264 -preset veryfast -tune fastdecode -bf 0 -g {FPS * SEGMENT_SECONDS} -sc_threshold 0"
        constant = f"-b:v {rate} -maxrate {rate} -bufsize {(kbit - AUDIO_KBIT) // 4}k -x264-params filler=1"
        ffmpeg(root, "-i", clip, f"-t {SEGMENT_SECONDS} -an -vf fps={FPS},scale=-2:{height}", coding, constant, f"{height}.mp4")
        looped[height] = f"-stream_loop {TITLE_SECONDS // SEGMENT_SECONDS - 1} -i {height}.mp4"
    ffmpeg(root, looped.pop(MP4_HEIGHT), "-i audio.mp4 -c copy -movflags faststart title.mp4")
    master = "#EXTM3U\n"
    for height, source in looped.items():
        ffmpeg(root, source, f"-i audio.mp4 -c copy -hls_time {SEGMENT_SECONDS} -hls_playlist_type vod hls/{height}-.m3u8")
        peak = max(segment.stat().st_size for segment in root.glob(f"hls/{height}-*.ts")) * 8 // SEGMENT_SECONDS
        master += f"#EXT-X-STREAM-INF:BANDWIDTH={peak},RESOLUTION={height * 16 // 9}x{height}\n{height}-.m3u8\n"
    (root / "hls/master.m3u8").write_text(master)
    maps = [f"-map {number}" for number in range(len(LADDER) + 1)]
    layout = f"-seg_duration {SEGMENT_SECONDS} -use_timeline 0 -adaptation_sets"
    # The sets are separated by a space, so they are passed as one word.
    ffmpeg(root, *looped.values(), "-i audio.mp4 -c copy", *maps, layout, Path("id=0,streams=v id=1,streams=a"), "dash/title.mpd")


def prepare(clip: Path, rigs: Path) -> Path:
    """Returns the origin's folder, which is made again only if the title's shape has changed."""
    root = rigs / "uplink"
    shape = repr((LADDER, MP4_HEIGHT, MP4_KBIT, AUDIO_KBIT, FPS, SEGMENT_SECONDS, TITLE_SECONDS, LARGE_FILE_MB, BACKGROUND_FILES))
    if (root / "shape").exists() and (root / "shape").read_text() == shape:
        return root
    shutil.rmtree(root, ignore_errors=True)
    (root / "large").mkdir(parents=True)
    make_title(clip, root)
    (root / "large/viewer.mp4").write_bytes(VIEWER_BYTE * LARGE_FILE_MB * 10**6)
    for path in BACKGROUND_FILES:
        (root / path[1:]).write_bytes(random.Random(path).randbytes(LARGE_FILE_MB * 10**6))
    (root / "shape").write_text(shape)
    return root


class FavouredRig(Rig):
    """Gives each process a group of its own, which ends as a whole and comes before the machine's other work."""

    def spawn(self, command: Sequence[object], core: None = None, **options: Any) -> subprocess.Popen[bytes]:
        process: subprocess.Popen[bytes] = super().spawn(command, core, start_new_session=True, **options)
        self.callback(kill_group, process)
        # Where Linux shares the CPU among groups of processes first, a process's own niceness does not count against others.
        with contextlib.suppress(OSError):
            Path(f"/proc/{process.pid}/autogroup").write_text(str(NICENESS))
        return process


def kill_group(process: subprocess.Popen[bytes]) -> None:
    """The headless shell's launcher passes no signal on to the browser."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Testbed:
    """A cell's hosts and processes. The viewer and the cache share a host, and the link's queue is at a router."""

    def __init__(self, rig: Rig, cell: Cell, options: argparse.Namespace) -> None:
        self.rig, self.cell, self.options, self.uplink = rig, cell, options, LINKS[cell.link]
        self.outcome, self.access_log = Outcome(), rig.folder / "access.log"
        # What the viewer did and when, by the clock that the access log uses.
        self.events: list[tuple[float, str]] = []
        self.remote, router, self.home = Host("10.77.0.1"), Host("10.77.0.2", forwards=True), Host("10.78.0.1")
        self.remote.attach_to(router, options.congestion)
        self.link = Link("uplink", [router, self.home], self.uplink.kbit, self.uplink.round_trip * 1000)
        self.link.ends[1].lead_to(self.remote)
        for end in self.link.ends:
            end.shape(self.uplink.kbit, round(self.uplink.queue * 1000))
            rig.callback(os.close, end.device)
        for host in self.remote, router, self.home:
            rig.callback(os.close, host.namespace)

    def launch(self, root: Path) -> None:
        with self.remote.entered():
            # Otherwise the origin counts as sent the megabytes that wait in a socket which is then reset.
            Path("/proc/sys/net/ipv4/tcp_notsent_lowat").write_text("32768")
            fields = "$msec $request_time $bytes_sent $connection $status $request_method $request_uri $http_range"
            site = f"root {root}; expires 1h; add_header Access-Control-Allow-Origin *; access_log {self.access_log} timed;"
            http = f"log_format timed '{fields}'; types {{ application/dash+xml mpd; video/iso.segment m4s; }}"
            origin = self.rig.nginx(site, http, address=self.remote.address)
        with self.home.entered():
            if self.cell.way == "direct":
                self.server = origin
            elif self.cell.way == "nginx":
                self.server = self.caching_nginx(origin)
            else:
                settings = ["layers.enabled=false", *self.options.set]
                self.server = self.rig.vedge(self.options.vedge, origin, *settings, address=self.home.address)
            if self.cell.subject in BROWSER_PLAYERS:
                self.open_page(root)
            elif self.cell.subject != "throughput":
                self.open_ffmpeg()

    def caching_nginx(self, origin: Server) -> Server:
        """Slices the MP4, as nginx's guide advises. Without slices, a seek waits for all of the file before it."""
        http = f"""
            proxy_cache_path {self.rig.folder}/cache keys_zone=video:1m;
            upstream origin {{ server {origin.address}:{origin.port}; keepalive 16; }}"""
        proxy = 'proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache video;'
        slices = "slice 1m; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;"
        site = f"location / {{ {proxy} }} location = /title.mp4 {{ {proxy} {slices} }}"
        server: Server = self.rig.nginx(site, http, address=self.home.address)
        return server

    def open_page(self, root: Path) -> None:
        # The headless shell is Chromium without its user interface, and needs far less CPU.
        self.browser = Browser(self.rig, self.options.rigs, Path(__file__).with_suffix(".html"), "chromium-headless-shell")
        self.browser.may_continue.clear()
        shutil.copy(root / f"{MP4_HEIGHT}.mp4", Path(self.browser.site, "warm-up.mp4"))
        orders = {"player": self.cell.subject, "url": self.server.url + BROWSER_PLAYERS[self.cell.subject], "timeout": TIMEOUT}
        plan = {"seekTo": SEEK_TO, "secondsBefore": SECONDS_BEFORE_SEEK, "secondsAfter": SECONDS_AFTER_SEEK}
        self.chromium = self.browser.open("Mozilla/5.0 (X11; Linux x86_64) Chrome/140.0", orders | plan, self.server.address)
        self.browser.reports.get(timeout=60)

    def open_ffmpeg(self) -> None:
        """ffmpeg cannot adapt, so it gets the best rung that the link carries. A second process makes the seek."""
        height = max(height for height, kbit in LADDER.items() if kbit < self.uplink.kbit)
        is_mp4 = self.cell.subject == "ffmpeg-mp4"
        path, self.outcome.figures["played"] = ("/title.mp4", MP4_KBIT) if is_mp4 else (f"/hls/{height}-.m3u8", LADDER[height])
        # Each process loads now, and then waits for the end of its empty first input before it opens the title.
        gate = "ffmpeg -v fatal -nostdin -f s16le -i pipe:0 -threads 1"
        frames = "-map 1:v -s 64x64 -pix_fmt gray -fps_mode passthrough -flush_packets 1 -f rawvideo -"
        rest = f"-i {self.server.url}{path} {frames} -map 1:a -c copy -f null {os.devnull}"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.ffmpegs = [self.rig.spawn(f"{gate} {seek} {rest}".split(), **pipes) for seek in ("", f"-ss {SEEK_TO}")]

    def mark(self, event: str) -> None:
        self.events.append((time.time(), event))

    def link_bytes(self) -> int:
        """Counts what has crossed towards the viewer, with headers and retransmissions."""
        return int(self.link.ends[0].bytes_sent())

    def requests(self) -> list[list[str]]:
        return [line.split(maxsplit=7) for line in self.access_log.read_text().splitlines()]

    def measure(self) -> None:
        try:
            with self.home.entered():
                (measure_throughput if self.cell.subject == "throughput" else measure_viewing)(self)
            self.outcome.has_finished = True
        except (OSError, RuntimeError, queue.Empty, http.client.HTTPException) as error:
            self.outcome.notes.append(repr(error))

    def stop_cache(self) -> None:
        """Ends the requests that are still open, because the origin logs a request only at its end."""
        if self.cell.way != "direct":
            if self.server.process.poll() is not None:
                raise RuntimeError(f"the cache ended with status {self.server.process.returncode}")
            self.server.process.kill()
        time.sleep(self.uplink.round_trip + self.uplink.queue + 0.5)

    def save_log(self, path: Path) -> None:
        """Merges the origin's requests with the viewer's events, in seconds from the viewer's arrival."""
        zero = next((at for at, event in self.events if event == "the viewer arrives"), 0)
        lines = [(at, f"{'':8} -- {event}") for at, event in self.events]
        for end, taken, size, connection, *request in self.requests():
            lines.append((float(end) - float(taken), f"{float(end) - zero:8.2f} {size:>9} {connection:>4} {' '.join(request)}"))
        head = "   began    ended     bytes conn status, request and range\n"
        path.write_text(head + "".join(f"{at - zero:8.2f} {text}\n" for at, text in sorted(lines)) + f"{self.outcome}\n")


def view_in_browser(bed: Testbed) -> None:
    bed.browser.may_continue.set()
    viewing = bed.browser.reports.get(timeout=2 * TIMEOUT + SECONDS_BEFORE_SEEK + SECONDS_AFTER_SEEK + 10)
    kill_group(bed.chromium)
    bed.events += viewing["events"]
    heights = {int(height): seconds for height, seconds in viewing["heights"].items() if int(height) in LADDER}
    played = sum(LADDER[height] * seconds for height, seconds in heights.items()) / (sum(heights.values()) or 1)
    waits = {name: math.inf if viewing[name] is None else viewing[name] for name in ("start", "seek")}
    bed.outcome.figures |= {**waits, "stalled": viewing["stalled"], "played": played}
    bed.outcome.notes += viewing["notes"]


def play_with_ffmpeg(bed: Testbed, player: subprocess.Popen[bytes], seconds: int) -> tuple[float, float]:
    """Returns the seconds to the first frame, and those stalled in the `seconds` that follow it."""
    assert player.stdin and player.stdout
    # One frame fills the pipe, so ffmpeg gets no further ahead than the rig lets it.
    frames, frame_bytes = player.stdout, 64 * 64
    fcntl.fcntl(frames, fcntl.F_SETPIPE_SZ, frame_bytes)
    began = time.monotonic()
    player.stdin.close()

    def has_frame_by(deadline: float) -> bool:
        if not select.select([frames], [], [], max(0, deadline - time.monotonic()))[0]:
            return False
        if not frames.read(frame_bytes):
            bed.outcome.notes.append(f"ffmpeg ended early with status {player.wait()}")
            return False
        return True

    with frames, contextlib.ExitStack() as stack:
        stack.callback(player.kill)
        if not has_frame_by(began + TIMEOUT):
            return math.inf, 0
        bed.mark("a frame is shown")
        first = time.monotonic()
        due, end, stalled = first + 1 / FPS, first + seconds, 0.0
        while due < end:
            time.sleep(max(0, due - FFMPEG_BUFFER - time.monotonic()))
            late = max(0, (time.monotonic() if has_frame_by(end) else end) - due)
            due, stalled = due + late + 1 / FPS, stalled + late
        time.sleep(max(0, end - time.monotonic()))
        return first - began, stalled


def view_with_ffmpeg(bed: Testbed) -> None:
    start, stalled_before = play_with_ffmpeg(bed, bed.ffmpegs[0], SECONDS_BEFORE_SEEK)
    bed.mark("the viewer seeks")
    seek, stalled_after = play_with_ffmpeg(bed, bed.ffmpegs[1], SECONDS_AFTER_SEEK)
    bed.outcome.figures |= {"start": start, "seek": seek, "stalled": stalled_before + stalled_after}


def measure_viewing(bed: Testbed) -> None:
    bed.mark("the viewer arrives")
    (view_in_browser if bed.cell.subject in BROWSER_PLAYERS else view_with_ffmpeg)(bed)
    bed.mark("the viewer leaves")
    counts = [bed.link_bytes()]
    while len(counts) <= QUIET_SECONDS or counts[-1] - counts[-1 - QUIET_SECONDS] > QUIET_BYTES:
        if len(counts) > QUIET_TIMEOUT:
            bed.outcome.notes.append(f"the link was still busy {QUIET_TIMEOUT} s after the viewer left, when counting stopped")
            break
        time.sleep(1)
        counts.append(bed.link_bytes())
    bed.stop_cache()
    sent = sum(int(request[2]) for request in bed.requests())
    bed.outcome.figures |= {"origin": sent / 1e6, "link": counts[-1] / 1e6, "after leaving": (counts[-1] - counts[0]) / 1e6}


@contextlib.contextmanager
def background_packets() -> Iterator[list[tuple[float, int]]]:
    """Collects the time and size of each packet of content that comes off the link and is not of the viewer's file."""
    packets: list[tuple[float, int]] = []
    is_over = threading.Event()

    def collect(tap: socket.socket) -> None:
        while not is_over.is_set():
            with contextlib.suppress(TimeoutError):
                packet = tap.recv(2048)
                if len(packet) > 600 and not packet.endswith(VIEWER_BYTE * 8):
                    packets.append((time.monotonic(), len(packet)))

    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind(("uplink", ETH_P_IP))
        tap.settimeout(0.2)
        collector = threading.Thread(target=collect, args=(tap,), daemon=True)
        collector.start()
        try:
            yield packets
        finally:
            is_over.set()
            collector.join()


def download(bed: Testbed) -> None:
    bed.mark("the viewer arrives")
    began, received, arrivals = time.monotonic(), 0, []
    client = http.client.HTTPConnection(bed.server.address, bed.server.port, timeout=DOWNLOAD_SECONDS)
    with contextlib.closing(client), contextlib.suppress(TimeoutError):
        client.request("GET", "/large/viewer.mp4")
        with client.getresponse() as response:
            while time.monotonic() - began < DOWNLOAD_SECONDS:
                if response.status != 200 or not (part := response.read1(1 << 18)):
                    raise RuntimeError(f"a response with status {response.status} ended after {received} bytes")
                received += len(part)
                arrivals.append((time.monotonic() - began, received))
    bed.mark("the viewer leaves")
    half, whole = (max((size for at, size in arrivals if at <= DOWNLOAD_SECONDS * share), default=0) for share in (0.5, 1))
    for name, least in ("first byte", 1), ("first 200 kB", 200_000):
        bed.outcome.figures[name] = next((at for at, size in arrivals if size >= least), math.inf)
    bed.outcome.figures["throughput"] = whole / 125 / DOWNLOAD_SECONDS
    bed.outcome.figures["second half"] = (whole - half) / 125 / (DOWNLOAD_SECONDS / 2)


def download_beside_prefetch(bed: Testbed) -> None:
    bed.mark("the prefetch is ordered")
    command = [bed.options.vedge, "prefetch", "--data", vars(bed.server)["data"]]
    work = BACKGROUND_FILES[:2], BACKGROUND_FILES[2:], [BROWSER_PLAYERS["hls.js"]]
    orders = [bed.rig.spawn([*command, *paths], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for paths in work]
    time.sleep(HEAD_START_SECONDS / 2)
    before = bed.link_bytes()
    time.sleep(HEAD_START_SECONDS / 2)
    bed.outcome.figures["prefetch"] = 100 * (bed.link_bytes() - before) / 125 / (HEAD_START_SECONDS / 2) / bed.uplink.kbit
    with background_packets() as packets:
        began = time.monotonic()
        download(bed)
    bed.outcome.notes += [
        f"a prefetch ended early with status {order.returncode}" for order in orders if order.poll() is not None
    ]
    # The background has yielded once it takes under a twentieth of the link for longer than a lost packet would explain.
    window = max(2, 4 * bed.uplink.round_trip)
    moments = (step / 20 for step in range(int(20 * (DOWNLOAD_SECONDS - window))))
    kbits = ((at, sum(size for came, size in packets if 0 <= came - began - at < window) / 125 / window) for at in moments)
    bed.outcome.figures["yields"] = next((at for at, kbit in kbits if kbit < bed.uplink.kbit / 20), math.inf)
    bed.outcome.figures["background"] = sum(size for _, size in packets) / 1e6


def measure_throughput(bed: Testbed) -> None:
    (download_beside_prefetch if bed.cell.way == "busy vedge" else download)(bed)
    bed.stop_cache()


def cpu_ticks() -> tuple[int, int]:
    """Returns the machine's idle and total time."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


def run_wave(cells: list[Cell], root: Path, repeat: int, options: argparse.Namespace) -> dict[Cell, Outcome]:
    with contextlib.ExitStack() as stack:
        beds = [Testbed(stack.enter_context(FavouredRig()), cell, options) for cell in cells]
        line = stack.enter_context(carrying([bed.link for bed in beds]))
        # A delay line that waits for the CPU lengthens every round trip.
        with contextlib.suppress(PermissionError):
            os.sched_setscheduler(line.pid, os.SCHED_FIFO, os.sched_param(1))
        for bed in beds:
            bed.launch(root)
        began, before = time.monotonic(), cpu_ticks()
        threads = [threading.Thread(target=bed.measure, daemon=True) for bed in beds]
        for cell, thread in zip(cells, threads):
            time.sleep(STAGGER[cell.link])
            thread.start()
        for thread in threads:
            thread.join()
        idle, total = (now - then for now, then in zip(cpu_ticks(), before))
        print(
            f"{len(cells)} cells took {time.monotonic() - began:.0f} s, with the CPU {1 - idle / total:.0%} busy.",
            file=sys.stderr,
        )
        if options.logs:
            for bed in beds:
                bed.save_log(options.logs / f"{'-'.join(bed.cell).replace(' ', '-')}-{repeat + 1}.log")
        return {bed.cell: bed.outcome for bed in beds}


def plan_waves(options: argparse.Namespace) -> Iterator[list[Cell]]:
    """The ways that are compared share a wave, and so the same noise. Links and players are spread evenly over waves."""
    links = [link for link in LINKS if link in options.link]
    if "viewing" in options.part:
        pairs = [(link, player) for player in PLAYERS if player in options.player for link in links]
        count = math.ceil(len(pairs) / max(1, options.jobs // len(WAYS["viewing"])))
        pairs.sort(key=lambda pair: (PLAYERS.index(pair[1]), (links.index(pair[0]) + PLAYERS.index(pair[1])) % len(links)))
        for number in range(count):
            # The slowest links start first, because their viewings take longest.
            wave = sorted(pairs[number::count], key=lambda pair: links.index(pair[0]))
            yield [Cell(link, player, way) for link, player in wave for way in WAYS["viewing"]]
    if "throughput" in options.part:
        count = math.ceil(len(links) / max(1, options.jobs // len(WAYS["throughput"])))
        for number in range(count):
            yield [Cell(link, "throughput", way) for way in reversed(WAYS["throughput"]) for link in links[number::count]]


class Row(NamedTuple):
    figure: str
    unit: str
    # The limit, from the mean of each way and from the link.
    target: Callable[[dict[str, float], Uplink], float] | None = None
    more_is_better: bool = False


def near_direct(means: dict[str, float], _: Uplink) -> float:
    return 1.1 * means["direct"] + 0.2


def most_of_direct(means: dict[str, float], uplink: Uplink) -> float:
    """Bytes that waited behind a lost packet are read late, which can make a period seem faster than the link's payload rate."""
    return 0.9 * min(means["direct"], uplink.kbit * 1448 / 1500)


ROWS = {
    "viewing": [
        Row("start", "s", near_direct),
        Row("seek", "s", near_direct),
        # The page looks for stalls ten times a second, so it cannot tell finer than this.
        Row("stalled", "s", lambda means, _: means["nginx"] + 0.2),
        Row("played", "kbit/s", more_is_better=True),
        Row("origin", "MB", lambda means, _: 1.15 * means["nginx"]),
        Row("link", "MB", lambda means, _: 1.15 * means["nginx"]),
        Row("after leaving", "MB"),
    ],
    "throughput": [
        Row("throughput", "kbit/s", most_of_direct, more_is_better=True),
        Row("second half", "kbit/s", most_of_direct, more_is_better=True),
        Row("first byte", "s", near_direct),
        Row("first 200 kB", "s", near_direct),
        Row("prefetch", "% of link", more_is_better=True),
        # What is already in the bottleneck's queue arrives whatever the cache does.
        Row("yields", "s", lambda _, uplink: 2 * uplink.round_trip + uplink.queue),
        Row("background", "MB"),
    ],
}


def judge(row: Row, samples: dict[str, list[float]], uplink: Uplink) -> tuple[str, int]:
    """Returns a row's columns, and how many of vedge's ways miss its target."""

    def shown(value: float) -> str:
        return "never" if math.isinf(value) else f"{value:.{2 if row.unit in ('s', 'MB') else 0}f}"

    means = {way: statistics.fmean(values) if values else math.nan for way, values in samples.items()}
    worst = {way: (min if row.more_is_better else max)(values) for way, values in samples.items() if values}
    text = ""
    for way, values in samples.items():
        column = shown(means[way]) + f" ({shown(worst[way])})" * (len(values) > 1) if values else "-"
        text += f"{column:>16}"
    limit = row.target(means, uplink) if row.target else math.nan
    if math.isnan(limit):
        return text, 0
    sign = -1 if row.more_is_better else 1
    misses = [way for way, value in worst.items() if "vedge" in way and (math.isinf(value) or sign * value > sign * limit)]
    text += f"  {'>=' if row.more_is_better else '<='} {shown(limit):>6}"
    return text + f"  MISS: {', '.join(misses)}" * bool(misses), len(misses)


def report(results: dict[Cell, list[Outcome]]) -> int:
    """Prints the table, and returns how many targets were missed and cells failed."""
    missed = 0
    for link, uplink in LINKS.items():
        for subject in *PLAYERS, "throughput":
            part = "throughput" if subject == "throughput" else "viewing"
            outcomes = {way: results.get(Cell(link, subject, way), []) for way in WAYS[part]}
            if not any(outcomes.values()):
                continue
            title = f"{link} {uplink.round_trip * 1000:.0f} ms, {subject}"
            print(f"\n{title:24}{''.join(f'{way:>16}' for way in outcomes)}     target")
            for row in ROWS[part]:
                samples = {
                    way: [one.figures[row.figure] for one in ones if row.figure in one.figures] for way, ones in outcomes.items()
                }
                text, misses = judge(row, samples, uplink)
                print(f"  {f'{row.figure}, {row.unit}':22}{text}")
                missed += misses
            for way, ones in outcomes.items():
                for note in sorted({note for one in ones for note in [*one.notes, *["FAILED"] * (not one.has_finished)]}):
                    print(f"  ({way}: {note})")
    failed = sum(not one.has_finished for ones in results.values() for one in ones)
    print(f"\n{missed} targets were missed, and {failed} cells failed. With repeats, a figure is the mean and then the worst.")
    return missed + failed


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, meaning in (
        ("vedge", "the binary"),
        ("clips", "a folder with bigbuckbunny.mp4"),
        ("rigs", "keeps the title and players"),
    ):
        parser.add_argument(name, type=lambda path: Path(path).resolve(), help=meaning)
    for name, choices in ("link", list(LINKS)), ("player", PLAYERS), ("part", list(WAYS)):
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices, help="run only these")
    parser.add_argument("--repeats", type=int, default=1, help="how often each cell runs (default: 1)")
    parser.add_argument("--jobs", type=int, default=15, help="the most cells in a wave (default: 15)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for vedge")
    parser.add_argument("--congestion", default="cubic", metavar="NAME", help="the origin's congestion control (default: cubic)")
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="keep each cell's origin log, with the viewer's events, here")
    if os.geteuid() != 0 and not {"-h", "--help"} & set(sys.argv):
        parser.error("network namespaces need root")
    options = parser.parse_args()
    # Naming a player leaves the throughput part out, unless that is named too.
    if options.player is not PLAYERS and options.part is parser.get_default("part"):
        options.part = ["viewing"]
    return options


def main() -> int:
    options = parse_options()
    for ending in signal.SIGTERM, signal.SIGHUP:
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    # The namespaces have no way out, so the players are installed first.
    install_players(options.rigs)
    root = prepare(options.clips / "bigbuckbunny.mp4", options.rigs)
    if options.logs:
        options.logs.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(PermissionError):
        os.nice(NICENESS)
    results: dict[Cell, list[Outcome]] = defaultdict(list)
    try:
        for repeat in range(options.repeats):
            for cells in plan_waves(options):
                for cell, outcome in run_wave(cells, root, repeat, options).items():
                    results[cell].append(outcome)
    finally:
        # A run that is interrupted still shows the waves that it finished.
        faults = report(results) if results else 1
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
