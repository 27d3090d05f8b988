#!/usr/bin/env python3
"""Runs a command in namespaces where the kernel starts ARM programs through an emulator.

Usage: with-binfmt.py arm64|armhf EMULATOR COMMAND...

The host's own table of formats stays as it is. Linux has one for each user namespace since 6.7.
"""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

CLONE_NEWNS, CLONE_NEWUSER = 0x20000, 0x10000000
TABLE = Path("/proc/sys/fs/binfmt_misc")
# The ELF header's class and machine.
ELF = {"arm64": (2, 183), "armhf": (1, 40)}


def enter_namespaces():
    """Root keeps all system ids, which installing packages needs. Another user becomes root alone."""
    count = 65536 if os.geteuid() == 0 else 1
    maps = {"uid_map": f"0 {os.geteuid()} {count}", "gid_map": f"0 {os.getegid()} {count}"}
    if count == 1:
        maps = {"setgroups": "deny", **maps}
    entered, tell = os.pipe()
    # Only a process that stays outside may map more than its own id.
    if (mapper := os.fork()) == 0:
        os.close(tell)
        if os.read(entered, 1):
            for name, text in maps.items():
                Path(f"/proc/{os.getppid()}/{name}").write_text(text)
        os._exit(0)
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0:
        sys.exit(f"cannot make a user namespace: {os.strerror(ctypes.get_errno())}")
    os.write(tell, b".")
    if os.waitpid(mapper, 0)[1] != 0:
        sys.exit("cannot map the ids of the user namespace")


def register(arch, emulator):
    bits, machine = ELF[arch]
    magic = b"\x7fELF" + bytes([bits, 1, 1]) + bytes(9) + bytes([2, 0, machine, 0])
    # Any OS ABI, and both fixed and position-independent executables.
    mask = b"\xff" * 7 + b"\0" + b"\xff" * 8 + b"\xfe\xff\xff\xff"
    magic, mask = ("".join(f"\\x{byte:02x}" for byte in field) for field in (magic, mask))
    if subprocess.run(["mount", "-t", "binfmt_misc", "none", TABLE], check=False).returncode != 0:
        sys.exit("cannot mount a private binfmt_misc, which needs Linux 6.7 or later")
    # F opens the emulator now, so that it works inside a chroot.
    (TABLE / "register").write_text(f":{arch}:M::{magic}:{mask}:{emulator}:F")


if len(sys.argv) < 4 or sys.argv[1] not in ELF:
    sys.exit(__doc__)
enter_namespaces()
register(sys.argv[1], sys.argv[2])
os.execvp(sys.argv[3], sys.argv[3:])
