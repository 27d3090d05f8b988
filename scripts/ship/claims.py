"""What the shipping rigs share: claims that end the run when they fail, and a viewer."""

import sys
import urllib.request
from pathlib import Path

HERE = Path(__file__).resolve().parent
# For rig.py.
sys.path.append(str(HERE.parent))

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def check(claim, holds, seen):
    if not holds:
        sys.exit(f"FAILED: {claim}: {seen}")
    print(f"ok: {claim}", flush=True)


def get(url):
    with OPENER.open(url, timeout=900) as answer:
        return answer.headers, answer.read()
