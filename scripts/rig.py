"""What the rigs share: processes on loopback that end with the script."""

import contextlib
import json
import os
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

    def vedge(self, binary, origin, *settings, core=None):
        port = free_port()
        data = Path(tempfile.mkdtemp(prefix="vedge-", dir=self.folder))
        always = [f"listen=127.0.0.1:{port}", "admin=127.0.0.1:0", "log.level=warn", f"origin={origin.url}"]
        flags = [f"--set={setting}" for setting in (*always, *settings)]
        node = Vedge(lambda: self.spawn([binary, "serve", "--data", data, *flags], core), port)
        node.binary, node.data = binary, data
        return node
