#!/usr/bin/env python3
"""Puts a node before Django, Flask and Kolibri, logs in as two users and as nobody, and plays.

Run it with a Python that has all three, in a network namespace of its own, as `make logins` does.
Usage: logins.py VEDGE CLIP
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.cookiejar import CookieJar
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, Request, build_opener

from rig import Rig, Server, Vedge, free_port, is_open, wait_until

SITES = Path(__file__).parent / "sites"
KEEP_HOST = ("rule.app.path=/", "rule.app.keep_host=true")
# Layers are made only when they are asked for.
CALM = "layers.max_load=1"
CLASS = 30


class Browser:
    def __init__(self, site: str) -> None:
        self.site, self.cookies = site, CookieJar()
        self.opener = build_opener(HTTPCookieProcessor(self.cookies))

    def fetch(
        self, path: str, body: bytes | None = None, headers: dict[str, str] | None = None, method: str | None = None
    ) -> bytes:
        """Returns the body, whatever the status."""
        try:
            response = self.opener.open(Request(self.site + path, body, headers or {}, method=method), timeout=120)
        except HTTPError as refusal:
            response = refusal
        return bytes(response.read())

    def log_in(self, user: str) -> "Browser":
        token = re.search(rb'name="csrfmiddlewaretoken" value="(\w+)"', self.fetch("/login/"))
        form = {"username": user, "password": "secret", "csrfmiddlewaretoken": token[1] if token else b""}
        self.fetch("/login/", urlencode(form).encode(), {"Origin": self.site})
        return self

    def log_in_to_kolibri(self, user: str) -> "Browser":
        self.fetch("/api/auth/session/current/", b"{}", {"Content-Type": "application/json"}, "PUT")
        token = next(cookie.value or "" for cookie in self.cookies if "csrf" in cookie.name)
        facility = json.loads(self.fetch("/api/public/v1/facility/"))[0]["id"]
        form = {"username": user, "password": "secret", "facility": facility}
        headers = {"Content-Type": "application/json", "X-CSRFToken": token, "Origin": self.site}
        said = self.fetch("/api/auth/session/", json.dumps(form).encode(), headers)
        expect(f"{user} logs in", user.encode() in said)
        return self

    def play(self, source: str) -> str:
        """A checksum of the first seconds of decoded video, or nothing if ffmpeg cannot play it."""
        cookies = "; ".join(f"{cookie.name}={cookie.value}" for cookie in self.cookies)
        headers = ["-headers", f"Cookie: {cookies}\r\n"] if cookies else []
        command = ["ffmpeg", "-v", "quiet", *headers, "-i", source, "-t", "3", "-an", "-f", "md5", "-"]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout


failures: list[str] = []


def expect(what: str, holds: bool) -> None:
    print(f"  {'ok  ' if holds else 'FAIL'} {what}", flush=True)
    failures.extend([] if holds else [what])


def start(rig: Rig, command: list[str | Path], port: int, env: dict[str, str] | None = None) -> Server:
    process = rig.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=env)
    wait_until(f"{command} listens", lambda: is_open("127.0.0.1", port), 300)
    return Server(lambda: process, port)


def check_site(node: Vedge, folder: Path, shared: list[str], personal: list[str]) -> None:
    nobody, users = Browser(node.url), {name: Browser(node.url).log_in(name) for name in ("alice", "bob")}
    videos = {name: nobody.play(str(folder / f"{name}.mp4")) for name in ("film", *users)}
    for name, user in users.items():
        expect(f"/me names {name}", name.encode() in user.fetch("/me"))
    expect("/me names no user to nobody", not re.search(b"alice|bob", nobody.fetch("/me")))
    for path in shared + personal:
        expect(f"nobody cannot play {path} cold", not nobody.play(node.url + path))
        for name, user in [*users.items(), *users.items()]:
            own = videos[name if path in personal else "film"]
            expect(f"{name} plays their {path}", user.play(node.url + path) == own != "")
        expect(f"nobody cannot play {path} warm", not nobody.play(node.url + path))
    layer = f"{node.url}{personal[0]}?vedge=base"
    expect("only a user plays the base layer", bool(users["bob"].play(layer)) and not nobody.play(layer))

    pupils = [Browser(node.url).log_in(f"pupil{number}") for number in range(CLASS)]
    film = (folder / "film.mp4").read_bytes()
    for path in shared:
        node.run("purge", "--all")
        before = node.json("status")["origin_bytes"]
        with ThreadPoolExecutor(CLASS) as pool:
            bodies = list(pool.map(Browser.fetch, pupils, [path] * CLASS))
        time.sleep(1)
        copies = (node.json("status")["origin_bytes"] - before) / len(film)
        expect(f"a class gets {path} for {copies:.3f} copies (target 1.05)", bodies == [film] * CLASS and copies <= 1.05)


def check_kolibri(rig: Rig, vedge: str) -> None:
    port, home = free_port(), rig.folder / "kolibri"
    settings = {"HOME": str(home), "LISTEN_ADDRESS": "127.0.0.1", "ZEROCONF_ENABLED": "False", "DISABLE_PING": "True"}
    env = os.environ | {f"KOLIBRI_{name}": value for name, value in settings.items()}
    kolibri = [sys.executable, "-m", "kolibri"]
    pupil = (
        "from kolibri.core.auth.models import Facility, FacilityUser;"
        "FacilityUser.objects.create_user('pupil', password='secret', facility=Facility.objects.get())"
    )
    device = "--facility School --superusername admin --superuserpassword secret --preset formal --language_id en"
    for command in (["provisiondevice", *device.split(), "--noinput"], ["shell", "--", "-c", pupil]):
        subprocess.run([*kolibri, "manage", *command], env=env, check=True, capture_output=True)
    film = f"/content/storage/a/b/ab{'0' * 30}.mp4"
    (home / film[1:]).parent.mkdir(parents=True)
    shutil.copy(rig.folder / "film.mp4", home / film[1:])
    origin = start(rig, [*kolibri, "start", "--foreground", f"--port={port}", f"--zip-port={free_port()}"], port, env)
    wait_until("Kolibri answers", lambda: b"kolibri" in Browser(origin.url).fetch("/api/public/info/"))

    for rules in (KEEP_HOST, (*KEEP_HOST, "rule.app.follow_redirects=false")):
        print("Kolibri with", *rules)
        node = rig.vedge(vedge, origin, CALM, *rules)
        admin, learner = (Browser(node.url).log_in_to_kolibri(name) for name in ("admin", "pupil"))
        browsers = {"admin": admin, "pupil": learner, "nobody": Browser(node.url)}
        for name, browser in [*browsers.items(), *browsers.items()]:
            plugins = set(re.findall(rb"kolibri\.plugins\.(device|facility|coach)\.app", browser.fetch("/redirectuser/")))
            expect(f"{name} lands on their own page", bool(plugins) == (name == "admin"))
            users = browser.fetch("/api/auth/facilityuser/")
            expect(f"{name} sees only the users that they may", (b'"admin"' in users) == (name == "admin"))
            expect(f"{name} plays", browser.play(node.url + film) == Browser("").play(str(home / film[1:])) != "")


def main(vedge: str, clip: str) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with Rig() as rig:
        for name, arguments in (("film", "-stream_loop 19"), ("alice", "-t 1"), ("bob", "-t 2")):
            target = rig.folder / f"{name}.mp4"
            copy = ["-i", clip, "-c", "copy", "-movflags", "+faststart", str(target)]
            subprocess.run(["ffmpeg", "-v", "error", *arguments.split(), *copy], check=True)
        ports = free_port(), free_port()
        django, flask = (
            start(rig, [sys.executable, SITES / f"{name}_site.py", rig.folder, str(port)], port)
            for name, port in zip(("django", "flask"), ports, strict=True)
        )
        nginx = rig.nginx(
            f"location / {{ proxy_pass {django.url}; proxy_set_header Host $http_host; }}"
            f"location /files/ {{ internal; alias {rig.folder}/; }}"
        )
        print("Django behind nginx")
        check_site(rig.vedge(vedge, nginx, CALM, *KEEP_HOST), rig.folder, ["/film.mp4", "/direct.mp4"], ["/mine.mp4", "/moved.mp4"])
        print("Flask")
        check_site(rig.vedge(vedge, flask, CALM), rig.folder, ["/film.mp4", "/lasting.mp4"], ["/mine.mp4"])
        check_kolibri(rig, vedge)
    sys.exit(f"{len(failures)} checks failed" if failures else 0)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(os.path.abspath(sys.argv[1]), sys.argv[2])
