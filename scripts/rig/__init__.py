"""What the rigs share: processes on loopback that end with the script."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

NGINX = shutil.which("nginx", path=os.environ["PATH"] + ":/usr/sbin")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(what, holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"it never came to be that {what}")
        time.sleep(0.05)


def is_open(address, port):
    with socket.socket() as probe:
        return probe.connect_ex((address, port)) == 0


class Server:
    def __init__(self, launch, port, address="127.0.0.1"):
        self.launch, self.port, self.address, self.url = launch, port, address, f"http://{address}:{port}"
        self.start_again()

    def start_again(self):
        self.process = self.launch()
        wait_until(f"{self.process.args} listens", lambda: is_open(self.address, self.port), 20)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def cpu_seconds(self):
        """Of all its threads, from the scheduler's own count in nanoseconds."""
        tasks = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def anonymous_mb(self):
        return int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]) * 1024 / 1e6

    def micros_per_hit(self, path, core, seconds=2, script=None):
        """Its CPU for one request, while `wrk` keeps 32 connections busy from `core`."""
        before, lua = self.cpu_seconds(), ["-s", script] if script else []
        command = ["taskset", "-c", str(core), "wrk", "-t1", "-c32", f"-d{seconds}s", "--timeout=20s", *lua, self.url + path]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        if "Non-2xx" in report or "Socket errors" in report:
            raise RuntimeError(f"{self.url}{path} failed under load:\n{report}")
        return (self.cpu_seconds() - before) / int(re.search(r"(\d+) requests in", report)[1]) * 1e6


class Vedge(Server):
    def run(self, *args):
        command = [self.binary, *args, "--data", self.data]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def json(self, *args):
        return json.loads(self.run(*args, "--json"))


class Rig(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="vedge-rig-")))

    def spawn(self, command, core=None, **options):
        pinned = [] if core is None else ["taskset", "-c", str(core)]
        process = subprocess.Popen([*pinned, *map(str, command)], **options)
        self.callback(process.wait)
        self.callback(process.terminate)
        return process

    def nginx(self, server, http="", core=None, address="127.0.0.1"):
        """One process, with `server` as the directives of its only server block."""
        port = free_port()
        home = self.folder / f"nginx-{port}"
        home.mkdir()
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {home}/{kind};" for kind in kinds)
        user = "user root;" if os.geteuid() == 0 else ""
        (home / "conf").write_text(f"""
            daemon off; master_process off; {user} pid {home}/pid; error_log stderr crit;
            events {{ worker_connections 4096; }}
            http {{
                include /etc/nginx/mime.types; {temporary}
                access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
                {http}
                server {{ listen {address}:{port}; {server} }}
            }}""")
        return Server(lambda: self.spawn([NGINX, "-e", "stderr", "-c", home / "conf"], core), port, address)

    def vedge(self, binary, origin, *settings, core=None, data=None, address="127.0.0.1"):
        port = free_port()
        data = data or Path(tempfile.mkdtemp(prefix="vedge-", dir=self.folder))
        always = [f"listen={address}:{port}", "admin=127.0.0.1:0", "log.level=warn", f"origin={origin.url}"]
        flags = [f"--set={setting}" for setting in (*always, *settings)]
        node = Vedge(lambda: self.spawn([binary, "serve", "--data", data, *flags], core), port, address)
        node.binary, node.data = binary, data
        return node
