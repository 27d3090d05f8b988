#!/usr/bin/env python3
"""A node on a small ext4 disk that loses power, fills up and goes read-only. Needs root.

Usage: disks.py VEDGE
"""

import contextlib
import http.client
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from rig import Rig

POWER_CUTS, TITLES, DISK = 12, 30, "96M"


def run(*command):
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


class Box:
    def __init__(self, rig, binary):
        self.image, self.mount = rig.folder / "disk.img", rig.folder / "mount"
        self.mount.mkdir()
        (rig.folder / "www").mkdir()
        noise = random.Random(0)
        self.files = [noise.randbytes(noise.randrange(200_000, 3_000_000)) for _ in range(TITLES)]
        for n, content in enumerate(self.files):
            (rig.folder / f"www/{n}.mp4").write_bytes(content)
        run("mkfs.ext4", "-q", "-m0", self.image, DISK)
        self.plug_in()
        rig.callback(run, "umount", "--lazy", self.mount)
        self.origin = rig.nginx(f"root {rig.folder}/www; expires 1h;")
        settings = "capacity=30M", "store.min_free=0", "layers.enabled=false", "log.level=error"
        self.node = rig.vedge(binary, self.origin, *settings, data=self.mount / "vedge")
        self.node.run("config", "set", "layers.floor", "mid")

    def plug_in(self):
        # Commits come often, so that a cut finds the journal ahead of the data.
        run("mount", "-o", "loop,commit=1,data=writeback", self.image, self.mount)

    def play(self, n):
        with urllib.request.urlopen(f"{self.node.url}/{n}.mp4", timeout=60) as answer:
            assert answer.read() == self.files[n], f"wrong bytes in title {n}"
            return answer.headers["Vedge-Source"]

    def play_all(self):
        """Those that are stored come first, before anything pushes them out. Returns how many were hits."""
        stored = [int(bin["url"][1:-4]) for bin in self.stored]
        return sum(self.play(n) == "local" for n in stored + [n for n in range(TITLES) if n not in stored])

    def note_stored(self):
        self.stored = self.node.json("ls")

    def check_books(self):
        self.node.run("fsck")
        assert self.node.run("fsck").strip().endswith("all is sound")
        assert self.node.run("config", "get", "layers.floor").strip() == "mid"
        on_disk = sum(file.stat().st_blocks * 512 for file in (self.node.data / "blobs").glob("*/*"))
        assert on_disk <= self.node.json("status")["used_bytes"] + 200_000, "space has leaked"


def cut_power(box):
    """What has reached the disk's image is kept, and what was only in memory is lost."""
    chance, hits, over = random.Random(1), 0, threading.Event()

    def watch():
        with contextlib.suppress(OSError, http.client.HTTPException):
            while not over.wait(0.02):
                box.play(chance.randrange(TITLES))

    for _ in range(POWER_CUTS):
        over.clear()
        viewer = ThreadPoolExecutor(1).submit(watch)
        time.sleep(chance.uniform(0.5, 2.5))
        box.node.process.send_signal(signal.SIGSTOP)
        copy = shutil.copy(box.image, box.image.with_suffix(".cut"))
        box.node.process.kill()
        box.node.process.wait()
        over.set()
        viewer.result()
        run("umount", box.mount)
        os.replace(copy, box.image)
        assert subprocess.run(["e2fsck", "-fy", box.image], capture_output=True, check=False).returncode < 4
        box.plug_in()
        box.node.start_again()
        box.note_stored()
        hits += box.play_all()
        box.check_books()
    print(f"{POWER_CUTS} power cuts: every play was right, and {hits} were of blobs that outlived their cut")


def fill_disk(box):
    box.node.run("purge", "--prefix", "/1")
    box.note_stored()
    with contextlib.suppress(OSError), open(box.mount / "filler", "wb", buffering=0) as filler:
        for size in 1 << 20, 1024:
            with contextlib.suppress(OSError):
                while True:
                    filler.write(bytes(size))
    box.node.stop()
    box.node.start_again()
    hits = box.play_all()
    (box.mount / "filler").unlink()
    box.node.stop()
    box.node.start_again()
    box.check_books()
    print(f"a full disk: it starts, every play was right, and {hits} were hits")


def go_read_only(box):
    box.play_all()
    box.note_stored()
    os.sync()
    # As the kernel does when the disk fails under it.
    run("mount", "-o", "remount,abort", box.mount)
    hits = box.play_all()
    box.node.stop()
    run("umount", box.mount)
    subprocess.run(["e2fsck", "-fy", box.image], capture_output=True, check=False)
    run("mount", "-o", "loop,ro", box.image, box.mount)
    box.node.start_again()
    box.origin.stop()
    whole = [int(bin["url"][1:-4]) for bin in box.stored if bin["complete"]]
    assert whole and all(box.play(n) == "local" for n in whole)
    box.origin.start_again()
    box.play_all()
    print(f"a disk that goes read-only: every play was right, and {hits} were hits; after a restart, {len(whole)} play with no origin")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with Rig() as rig:
        box = Box(rig, os.path.abspath(sys.argv[1]))
        for fault in cut_power, fill_disk, go_read_only:
            fault(box)
