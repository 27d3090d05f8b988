#!/usr/bin/env python3
"""Restarts an encoder under hls.js and dash.js, before nginx-rtmp, Apache and Caddy, and times reloads.

Usage: live.py VEDGE DOWNLOADS
"""

import http.client
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from rig import NGINX, Rig, Server, Vedge, free_port
from rig.players import Browser, check, failures

# Seconds of the first broadcast and of the second.
SECONDS = (24, 40)
# What players had buffered of the first has played by then.
BUFFERED = 15
# Four hours of two-second segments.
WINDOW = 7200


def start_rtmp(rig: Rig, root: Path) -> Server:
    port = free_port()
    (rig.folder / "rtmp.conf").write_text(f"""
        load_module /usr/lib/nginx/modules/ngx_rtmp_module.so;
        daemon off; master_process off; {"user root;" * (os.geteuid() == 0)} pid {rig.folder}/rtmp.pid; events {{}}
        rtmp {{ access_log off; server {{ listen 127.0.0.1:{port}; application live {{
            live on;
            hls on; hls_path {root}/hls; hls_fragment 2s; hls_continuous off;
            dash on; dash_path {root}/dash; dash_fragment 2s;
        }} }} }}""")
    return Server(lambda: rig.spawn([NGINX, "-e", "stderr", "-c", rig.folder / "rtmp.conf"]), port)


def start_apache(rig: Rig, root: Path) -> Server:
    port = free_port()
    modules = "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in ("mpm_event", "authz_core", "headers"))
    (rig.folder / "apache.conf").write_text(f"""{modules}
        ServerName localhost
        Listen 127.0.0.1:{port}
        PidFile {rig.folder}/apache.pid
        ErrorLog {rig.folder}/apache.log
        DocumentRoot {root}
        Header always set Access-Control-Allow-Origin *
        """)
    return Server(lambda: rig.spawn(["/usr/sbin/apache2", "-DFOREGROUND", "-f", rig.folder / "apache.conf"], start_new_session=True), port)


def start_caddy(rig: Rig, root: Path) -> Server:
    port, config = free_port(), rig.folder / "Caddyfile"
    site = f"bind 127.0.0.1\nroot * {root}\nheader Access-Control-Allow-Origin *\nencode gzip\nfile_server"
    config.write_text(f"{{\nadmin off\n}}\nhttp://:{port} {{\n{site}\n}}\n")
    home = {**os.environ, "HOME": str(rig.folder)}
    return Server(lambda: rig.spawn(["caddy", "run", "--config", config], env=home, stderr=subprocess.DEVNULL), port)


def broadcast(rig: Rig, rtmp: Server, colour: str) -> "subprocess.Popen[bytes]":
    sources = f"-re -f lavfi -i color={colour}:s=160x90:r=25 -f lavfi -i sine"
    codecs = "-c:v libx264 -preset ultrafast -g 50 -c:a aac -f flv"
    encoder: subprocess.Popen[bytes] = rig.spawn(["ffmpeg", "-v", "error", "-nostdin", *f"{sources} {codecs}".split(), f"rtmp://127.0.0.1:{rtmp.port}/live/tv"])
    return encoder


def restart_under_players(rig: Rig, binary: Path, downloads: Path) -> None:
    root = rig.folder / "www"
    root.mkdir()
    rtmp = start_rtmp(rig, root)
    origins = {
        "nginx": rig.nginx(f"root {root}; add_header Access-Control-Allow-Origin * always;"),
        "Apache": start_apache(rig, root),
        "Caddy": start_caddy(rig, root),
    }
    bases = {f"vedge before {name}": rig.vedge(binary, origin).url for name, origin in origins.items()}
    bases["nginx alone"] = origins["nginx"].url
    streams = {f"{player}, {name}": base + path for name, base in bases.items() for player, path in (("hls.js", "/hls/tv.m3u8"), ("dash.js", "/dash/tv.mpd"))}
    browser = Browser(rig, downloads, Path(__file__).with_suffix(".html"))
    browser.open("viewer", {"urls": list(streams.values()), "seconds": SECONDS})
    browser.reports.get(timeout=120)
    encoder = broadcast(rig, rtmp, "red")
    browser.reports.get(timeout=120)
    encoder.terminate()
    encoder.wait()
    restarted = time.time()
    broadcast(rig, rtmp, "lime")
    for name, seen in zip(streams, browser.reports.get(timeout=120), strict=True):
        red, green = ([at - restarted for at, shown in seen["colours"] if shown == colour] for colour in ("red", "green"))
        plays_on = red and green and max(red) < min(*green, BUFFERED) and max(green) > SECONDS[1] - 5
        times = f"old until {max(red, default=0):.0f} s, new from {min(green, default=0):.0f} to {max(green, default=0):.0f} s"
        check(f"{name}: {times}, {seen['reloads']} reloads", plays_on or name.endswith("alone"), "it showed the wrong broadcast, or none")


def manifest(first: int) -> str:
    renditions = "".join(f'<Representation id="v{n}" bandwidth="{n + 1}"/>' for n in range(6))
    timeline = f'<SegmentTimeline><S t="{2 * first}" d="2" r="{WINDOW - 1}"/></SegmentTimeline>'
    template = f'<SegmentTemplate media="$RepresentationID$/$Time$.m4s">{timeline}</SegmentTemplate>'
    return f'<MPD type="dynamic" minimumUpdatePeriod="PT2S"><Period><AdaptationSet>{template}{renditions}</AdaptationSet></Period></MPD>'


def playlist(first: int) -> str:
    segments = "".join(f"#EXTINF:2.000,\nsegment-{n}.ts\n" for n in range(first, first + WINDOW))
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{first}\n{segments}"


def millis_per_reload(node: Vedge, file: Path, text: Callable[[int], str], changes: bool) -> float:
    """The node's CPU for each of 200 reloads. With `changes`, each finds a new segment at the origin."""
    connection = http.client.HTTPConnection(node.address, node.port)
    before = node.cpu_seconds()
    for reload in range(200):
        if changes or reload == 0:
            file.write_text(text(reload))
        connection.request("GET", f"/{file.name}", headers={"Cache-Control": "no-cache"} if changes else {})
        if connection.getresponse().read() != file.read_bytes():
            raise RuntimeError(f"{file.name} is not the origin's")
    connection.close()
    return float(node.cpu_seconds() - before) * 1000 / 200


def time_reloads(rig: Rig, binary: Path) -> None:
    root = rig.folder / "long"
    root.mkdir()
    node = rig.vedge(binary, rig.nginx(f"root {root};"), "prefetch.segments=0")
    for name, text in (("tv.mpd", manifest), ("tv.m3u8", playlist)):
        same, changed = (millis_per_reload(node, root / name, text, changes) for changes in (False, True))
        print(f"{name}, four hours: {same:.2f} ms of CPU a reload, {changed:.2f} ms if it has changed")


def main() -> None:
    binary, downloads = Path(sys.argv[1]).resolve(), Path(sys.argv[2])
    with Rig() as rig:
        # Apache reads its files as another user.
        rig.folder.chmod(0o755)
        time_reloads(rig, binary)
        restart_under_players(rig, binary, downloads)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
