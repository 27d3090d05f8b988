"""Real players for the rigs: ffmpeg, GStreamer and Chromium, and the list of the checks that have failed."""

import http.server
import json
import os
import queue
import shutil
import subprocess
import tempfile
import threading
import urllib.parse
from pathlib import Path

PAGE = Path(__file__).with_suffix(".html")
SECONDS, FPS = 14, 25
# Each npm package, and the script in it that a page loads.
PLAYERS = {
    "hls.js@1": "hls.js/dist/hls.min.js",
    "dashjs@4": "dashjs/dist/dash.all.min.js",
    "shaka-player@4": "shaka-player/dist/shaka-player.compiled.js",
    "video.js@8": "video.js/dist/video.min.js",
}
failures: list[str] = []


def check(what, holds, detail):
    print(f"{'ok  ' if holds else 'FAIL'} {what}{'' if holds else f': {detail}'}", flush=True)
    if not holds:
        failures.append(what)


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, check=False)


def ffmpeg_fault(url, agent, frames, before="", after=""):
    done = run("ffmpeg", "-v", "error", "-nostdin", "-user_agent", agent, *before.split(), "-i", url, *after.split(),
               "-fps_mode", "passthrough", "-f", "framecrc", "-")
    pictures = sum(line.startswith("0,") for line in done.stdout.splitlines())
    return (done.returncode or done.stderr or pictures not in frames) and f"{pictures} frames, {done.stderr[:200]}"


def ffmpeg(url, agent, frames, before="", after=""):
    fault = ffmpeg_fault(url, agent, frames, before, after)
    check(f"ffmpeg {before} {url}", not fault, fault)


def gstreamer(url, frames=SECONDS * FPS):
    sinks = ["video-sink=fakesink silent=false name=pictures", "audio-sink=fakesink"]
    done = run("gst-launch-1.0", "-v", "playbin3", f"uri={url}", *sinks)
    pictures = sum("pictures" in line and "chain" in line for line in done.stdout.splitlines())
    check(f"GStreamer {url}", not done.returncode and abs(pictures - frames) <= 2, f"{pictures} frames, {done.stderr}")


def install_players(downloads):
    modules = downloads / "players" / "node_modules"
    if not all((modules / script).exists() for script in PLAYERS.values()):
        subprocess.run(["npm", "install", "--silent", "--ignore-scripts", "--prefix", modules.parent, *PLAYERS], check=True)
    return modules


class Browser:
    def __init__(self, rig, downloads, page=PAGE, program="chromium"):
        modules = install_players(downloads)
        self.rig, self.page, self.program, self.reports = rig, page, program, queue.Queue()
        # A page's report gets no response while this is clear, which lets a rig hold the page back.
        self.may_continue = may_continue = threading.Event()
        may_continue.set()
        site, reports = tempfile.mkdtemp(dir=rig.folder), self.reports
        self.site = site
        for file in (page, *(modules / script for script in PLAYERS.values())):
            shutil.copy(file, site)

        class Site(http.server.SimpleHTTPRequestHandler):
            def do_POST(self):
                reports.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                may_continue.wait()
                self.send_error(204)

            def log_message(self, *_):
                pass

        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), lambda *args: Site(*args, directory=site))
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        rig.callback(self.server.server_close)
        rig.callback(self.server.shutdown)

    def open(self, agent, orders, edge="127.0.0.1"):
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync".split()
        flags += [f"user-data-dir={tempfile.mkdtemp(dir=self.rig.folder)}", f"user-agent={agent}", "remote-debugging-port=0"]
        flags += ["autoplay-policy=no-user-gesture-required", f"host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE {edge}"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)
        page = f"http://127.0.0.1:{self.server.server_port}/{self.page.name}#{urllib.parse.quote(json.dumps(orders))}"
        return self.rig.spawn([self.program, *(f"--{flag}" for flag in flags), page], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def play(self, agent, steps):
        chromium = self.open(agent, steps)
        for step, report in zip(steps, self.reports.get(timeout=900), strict=True):
            sound = not report["errors"] and report["sound"] and report["height"] in step["heights"]
            check(f"Chromium {step['url']}", sound and (report["began"] > 1 or not step.get("resumes")), report)
        chromium.terminate()
        chromium.wait()
