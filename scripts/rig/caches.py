"""nginx, Varnish and Traffic Server as caches of one size before one origin, each as its own guide sets it up for video."""

import os
import shutil
import subprocess
from pathlib import Path

from . import NGINX, Rig, Server, free_port

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def nginx(rig: Rig, origin: Server, capacity: int) -> Server:
    """With its master process, since only that starts the manager which keeps the cache within its size."""
    port, home = free_port(), rig.folder / "nginx-cache"
    home.mkdir()
    temporary = "".join(f"{kind}_temp_path {home}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (home / "conf").write_text(f"""
        daemon off; user root; pid {home}/pid; error_log stderr emerg;
        events {{ worker_connections 4096; }}
        http {{
            {temporary} access_log off; sendfile on;
            proxy_cache_path {home}/cache keys_zone=video:8m max_size={capacity} inactive=1d use_temp_path=off manager_files=1000;
            upstream origin {{ server {origin.address}:{origin.port}; keepalive 64; }}
            server {{
                listen 127.0.0.1:{port};
                location / {{
                    proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
                    proxy_cache video; proxy_cache_lock on; proxy_cache_use_stale error timeout;
                }}
            }}
        }}""")
    return Server(lambda: rig.spawn([NGINX, "-e", "stderr", "-c", home / "conf"]), port)


def varnish(rig: Rig, origin: Server, capacity: int) -> Server:
    port, program = free_port(), shutil.which("varnishd", path=os.environ["PATH"] + ":/usr/sbin")
    command = [program, "-F", "-j", "none", "-n", rig.folder / "varnish", "-a", f"127.0.0.1:{port}"]
    command += ["-b", f"{origin.address}:{origin.port}", "-s", f"file,{rig.folder}/varnish.bin,{capacity}"]
    # One large file may have to push out many small ones.
    command += ["-p", "nuke_limit=10000"]
    return Server(lambda: rig.spawn(command, **QUIET), port)


def traffic_server(rig: Rig, origin: Server, capacity: int) -> Server:
    port, home = free_port(), rig.folder / "traffic-server"
    shutil.copytree("/etc/trafficserver", home)
    (home / "storage.config").write_text(f"{home} {capacity}\n")
    (home / "remap.config").write_text(f"map / {origin.url}/\n")
    records: dict[str, dict[str, object]] = {
        "STRING": {"http.server_ports": f"{port}:ip-in=127.0.0.1", "admin.user_id": "#-1", "local_state_dir": home, "log.logfile_dir": home},
        # The cache in memory would add to the size of the one on disk.
        "INT": {"cache.ram_cache.size": 0, "log.logging_enabled": 0, "http.wait_for_cache": 1, "net.connections_throttle": 4000},
    }
    lines = (f"CONFIG proxy.config.{name} {kind} {value}\n" for kind, values in records.items() for name, value in values.items())
    Path(home / "records.config").write_text("".join(lines))
    environment = os.environ | {"PROXY_CONFIG_CONFIG_DIR": str(home)}
    return Server(lambda: rig.spawn(["traffic_server"], env=environment, **QUIET), port)
