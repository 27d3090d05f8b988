#!/usr/bin/env python3
"""`cargo install --git` of the last commit gives a binary whose demo runs far from any source.

Usage: check-install.py [FLAGS OF CARGO INSTALL...]

Without --locked, cargo takes the newest crates that Cargo.toml allows, as it does for a user.
"""

import os
import shutil
import subprocess
import sys

from claims import HERE, check, get

from rig import Rig


def main(flags, rig):
    source, root, elsewhere = (rig.folder / name for name in ("source", "root", "elsewhere"))
    subprocess.run(["git", "clone", "--quiet", HERE.parent.parent, source], check=True)
    subprocess.run(["cargo", "install", "--git", source.as_uri(), "--root", root, *flags], check=True)
    shutil.rmtree(source)

    elsewhere.mkdir()
    command = [root / "bin/vedge", "demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    bare = {"PATH": os.defpath, "HOME": str(elsewhere)}
    demo = rig.spawn(command, cwd=elsewhere, env=bare, stdout=subprocess.PIPE, text=True)
    url = next((line.strip() for line in demo.stdout if line.endswith("?vedge=base\n")), None)
    check("the demo makes clips, and prints their URLs", url, "it ended first")

    original = get(url.replace("=base", "=org"))[1]
    headers, base = get(url)
    check("it serves a smaller layer", headers["Vedge-Layer"] == "base" and 0 < len(base) < len(original), headers)


if __name__ == "__main__":
    with Rig() as rig:
        main(sys.argv[1:], rig)
