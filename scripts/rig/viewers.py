"""Viewers who watch HLS, DASH or MP4 in real time without decoding it. They adapt their bit rate as hls.js does."""

import asyncio
import math
import re
import socket
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from urllib.parse import urljoin, urlsplit
from xml.etree import ElementTree

FULL_BUFFER = 30
# In bit/s: what the link is taken to carry before any segment has come.
FIRST_ESTIMATE = 500e3
# In seconds of transfer.
HALF_LIVES = (3, 9)
# The share of the estimate that a rendition may need, to step up to it and to stay on it.
UP, STAY = 0.7, 0.95
# A file plays once this many seconds of it have come.
FILE_PREROLL = 2
TROUBLE = (OSError, asyncio.IncompleteReadError)


class Connection:
    """One viewer's HTTP/1.1 connection, which is opened again after a response was left unread."""

    def __init__(self, address: str, port: int, agent: str) -> None:
        self.address, self.port, self.agent = address, port, agent
        self.streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self.left = 0

    def close(self) -> None:
        if self.streams:
            self.streams[1].transport.abort()
        self.streams, self.left = None, 0

    async def request(self, target: str) -> int:
        """Follows redirects, and returns the length of the body."""
        if self.left:
            self.close()
        is_reused = self.streams is not None
        if not self.streams:
            self.streams = await asyncio.open_connection(self.address, self.port, limit=1 << 18)
            self.streams[1].get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 18)
        reader, writer = self.streams
        self.left = 1
        writer.write(f"GET {target} HTTP/1.1\r\nHost: {self.address}:{self.port}\r\nUser-Agent: {self.agent}\r\n\r\n".encode())
        try:
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
        except TROUBLE:
            if is_reused:
                return await self.request(target)
            raise
        fields = {name.lower(): value for name, value in re.findall(r"\n([^:]+): *([^\r]*)", head)}
        if head[9] not in "23" or "content-length" not in fields:
            raise OSError(f"{target}: {head.splitlines()[0]}")
        self.left = int(fields["content-length"])
        if head[9] == "3":
            await self.read_all()
            return await self.request(resolve(target, fields["location"]))
        return self.left

    async def body(self) -> AsyncIterator[bytes]:
        while self.left and self.streams:
            if not (chunk := await self.streams[0].read(min(self.left, 1 << 18))):
                raise OSError("the response broke off")
            self.left -= len(chunk)
            yield chunk

    async def read_all(self) -> bytes:
        return b"".join([chunk async for chunk in self.body()])

    async def get(self, target: str) -> bytes:
        await self.request(target)
        return await self.read_all()


def resolve(base: str, link: str) -> str:
    return urlsplit(urljoin(base, link))._replace(scheme="", netloc="").geturl()


@dataclass
class Rendition:
    bandwidth: int
    # An HLS rendition's segments are known once its playlist has been read.
    playlist: str = ""
    init: str = ""
    segments: list[str] = field(default_factory=list)

    async def load(self, connection: Connection) -> None:
        if playlist := self.playlist:
            lines = (await connection.get(playlist)).decode().splitlines()
            self.playlist, self.segments = "", [resolve(playlist, line) for line in lines if line and line[0] != "#"]
        if self.init:
            await connection.get(self.init)
            self.init = ""


async def read_manifest(connection: Connection, target: str, segments: int) -> tuple[list[Rendition], Rendition | None]:
    """Returns the videos, the lowest first, and any audio that is apart from them."""
    text = (await connection.get(target)).decode()
    if text.startswith("#EXTM3U"):
        variants = re.findall(r"[:,]BANDWIDTH=(\d+).*\n(.+)", text)
        videos = [Rendition(int(bandwidth), resolve(target, link)) for bandwidth, link in variants]
        return sorted(videos, key=lambda video: video.bandwidth), None
    videos, audio = [], None
    for element in ElementTree.fromstring(text).iterfind(".//{*}Representation"):
        template = {name: value.replace("$RepresentationID$", element.attrib["id"]) for name, value in element[-1].items()}
        links = [resolve(target, template["media"].replace("$Number$", str(number + 1))) for number in range(segments)]
        rendition = Rendition(int(element.attrib["bandwidth"]), "", resolve(target, template["initialization"]), links)
        if element.attrib["mimeType"].startswith("video"):
            videos.append(rendition)
        else:
            audio = rendition
    return sorted(videos, key=lambda video: video.bandwidth), audio


@dataclass
class Viewing:
    """One viewer's clock and figures. Times are those of `time.monotonic`."""

    began: float = field(default_factory=time.monotonic)
    started: float | None = None
    # When the buffer runs dry.
    dry_at: float = 0
    stalls: list[tuple[float, float]] = field(default_factory=list)
    # When each piece plays, for how long, and its bit/s.
    played: list[tuple[float, float, float]] = field(default_factory=list)
    is_complete: bool = False

    def buffer(self) -> float:
        return max(0, self.dry_at - time.monotonic())

    def add(self, seconds: float, bits: float) -> None:
        now = time.monotonic()
        if self.started is None:
            self.started = self.dry_at = now
        if now > self.dry_at:
            self.stalls.append((self.dry_at, now))
            self.dry_at = now
        self.played.append((self.dry_at, seconds, bits / seconds))
        self.dry_at += seconds

    def end(self) -> None:
        """A viewer who is still waiting has stalled until now."""
        if self.started is not None and not self.is_complete and time.monotonic() > self.dry_at:
            self.stalls.append((self.dry_at, time.monotonic()))


class Estimator:
    def __init__(self) -> None:
        self.averages = [(0.0, 0.0)] * len(HALF_LIVES)

    def note(self, bits: float, seconds: float) -> None:
        # hls.js takes no transfer for shorter than this.
        seconds = max(seconds, 0.05)
        kept = [0.5 ** (seconds / half_life) for half_life in HALF_LIVES]
        pairs = zip(self.averages, kept, strict=True)
        self.averages = [(total * k + bits / seconds * (1 - k), weight * k + 1 - k) for (total, weight), k in pairs]

    def rate(self) -> float:
        return min((total / weight for total, weight in self.averages if weight), default=FIRST_ESTIMATE)


@dataclass
class Player:
    connection: Connection
    viewing: Viewing
    # Of the title, and of each segment.
    seconds: int
    segment_seconds: int
    # The viewer leaves after this many seconds of the title.
    watches: int
    # Without it, the title is read as fast as it comes.
    is_real_time: bool = True
    # The bit/s of the viewer's own link.
    most: float = math.inf

    async def play(self, target: str) -> None:
        await (self.play_file(target) if target.endswith(".mp4") else self.play_stream(target))
        self.viewing.is_complete = True
        await self.wait_until_buffer(0)

    async def wait_until_buffer(self, seconds: float) -> None:
        if self.is_real_time and self.viewing.buffer() > seconds:
            await asyncio.sleep(self.viewing.buffer() - seconds)

    async def play_file(self, target: str) -> None:
        step, unplayed, steps = await self.connection.request(target) * FILE_PREROLL // self.seconds, 0, 0
        async for chunk in self.connection.body():
            unplayed += len(chunk)
            while unplayed >= step:
                unplayed, steps = unplayed - step, steps + 1
                self.viewing.add(FILE_PREROLL, 8 * step)
            if steps * FILE_PREROLL >= self.watches and self.watches < self.seconds:
                return
            await self.wait_until_buffer(FULL_BUFFER)

    async def play_stream(self, target: str) -> None:
        videos, audio = await read_manifest(self.connection, target, self.seconds // self.segment_seconds)
        estimator, video, place = Estimator(), videos[0], 0
        while place * self.segment_seconds < self.watches:
            await self.wait_until_buffer(FULL_BUFFER)
            rate = min(estimator.rate(), self.most)
            fitting = [each for each in videos if each.bandwidth <= rate * (UP if each.bandwidth > video.bandwidth else STAY)]
            video = (fitting or videos[:1])[-1]
            await video.load(self.connection)
            if (bits := await self.fetch_video(video, videos[0], place, estimator)) is None:
                continue
            if audio:
                await audio.load(self.connection)
                bits += 8 * len(await self.connection.get(audio.segments[place]))
            self.viewing.add(self.segment_seconds, bits)
            place += 1

    async def fetch_video(self, video: Rendition, lowest: Rendition, place: int, estimator: Estimator) -> int | None:
        """Returns its bits, or `None` if it would outlast the buffer and was given up for a lower rendition."""
        began, received = time.monotonic(), 0
        length = await self.connection.request(video.segments[place])
        async for chunk in self.connection.body():
            received, seconds = received + len(chunk), time.monotonic() - began
            left = length - received
            is_late = seconds > self.segment_seconds / 2 and left * seconds / received > self.viewing.buffer()
            if is_late and video is not lowest and 8 * left > lowest.bandwidth * self.segment_seconds:
                estimator.averages = [(8 * received / seconds, 1.0)] * len(HALF_LIVES)
                return None
        estimator.note(8 * length, time.monotonic() - began)
        return 8 * length


async def plays_offline(connection: Connection, target: str, segments: int) -> bool:
    """Whether any rendition can be had from start to end, with its audio."""

    async def is_whole(rendition: Rendition) -> bool:
        try:
            await rendition.load(connection)
            for segment in rendition.segments:
                await connection.get(segment)
        except TROUBLE:
            return False
        return True

    try:
        if target.endswith(".mp4"):
            return bool(await connection.get(target))
        videos, audio = await read_manifest(connection, target, segments)
    except TROUBLE:
        return False
    return any([await is_whole(video) for video in videos]) and (not audio or await is_whole(audio))
