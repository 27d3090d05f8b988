#!/usr/bin/env python3
"""Draw lectures and screen recordings, make their layers, and see how much of their text tesseract still reads.

A layer's score is the share of the words that were read in the source at the same moment. It is looked at
near its start, in its middle and near its end.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import textwrap
from collections import Counter
from pathlib import Path

FONTS = Path("/usr/share/fonts/truetype/dejavu")
PROSE = " ".join(Path("/usr/share/common-licenses/GPL-3").read_text().split())
SECONDS = 24
VOICE = "flite=text='Today we look at what a licence lets you do with a program.',aloop=-1:200000"


def ffmpeg(*args: str | Path) -> None:
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *args], check=True)


def text(folder: Path, page: int, lines: int, style: str) -> str:
    path = folder / f"{page}.txt"
    path.write_text("\n".join(textwrap.wrap(PROSE[1500 * page :], 70)[:lines]))
    return f"drawtext=textfile={path}:expansion=none:{style}"


def slides(folder: Path, pixels: int) -> str:
    """Four slides on one template, with type of this many pixels."""
    style = f"fontfile={FONTS}/DejaVuSans.ttf:fontsize={pixels}:line_spacing={pixels // 2}:x=96:y=220"
    pages = [text(folder, page, 12, f"{style}:enable='between(t,{6 * page},{6 * page + 5})'") for page in range(4)]
    return f"color=white:1920x1080:r=1,drawbox=0:0:1920:150:0x1f3864:fill,{','.join(pages)},format=yuv420p,fps=25"


def draw(folder: Path, speaker: Path, out: Path) -> None:
    code = text(folder, 5, 120, f"fontfile={FONTS}/DejaVuSansMono.ttf:fontsize=24:fontcolor=0xd4d4d4:line_spacing=8:x=80:y=20")
    # It scrolls for one second in four, and a pointer moves all the time.
    editor = (f"color=0x1e1e1e:1920x4000:r=1/{SECONDS},{code},format=yuv420p,fps=30,"
              "crop=1920:1080:0:'400*(floor(t/4)+max(mod(t,4)-3,0))'[page];"
              "color=yellow:16x24:r=30[pointer];[page][pointer]overlay=x=1400+300*sin(t):y=500+300*cos(t*0.7)")
    # 18 pt is 36 pixels on a slide of the usual 13.33 inches, and 24 at a desktop's 96 dots an inch.
    scenes = {
        "slides-18pt": slides(folder, 36),
        "slides-small": slides(folder, 24),
        "slides-speaker": f"{slides(folder, 36)}[page];[1:v]setpts=N/25/TB,scale=400:-2[inset];[page][inset]overlay=W-w:H-h",
        "editor": editor,
    }
    for name, graph in scenes.items():
        if not (out / f"{name}.mp4").exists():
            ffmpeg("-f", "lavfi", "-i", VOICE, "-stream_loop", "-1", "-an", "-i", speaker, "-filter_complex", graph,
                   "-t", str(SECONDS), "-preset", "veryfast", "-ar", "44100", "-b:a", "96k", out / f"{name}.mp4")


def words(video: Path, second: float, folder: Path) -> Counter[str]:
    ffmpeg("-i", video, "-vf", f"fps=4,trim=start={second},scale=1920:1080", "-frames:v", "1", folder / "frame.png")
    command = ["env", "OMP_THREAD_LIMIT=1", "tesseract", str(folder / "frame.png"), "-", "--psm", "6"]
    read = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return Counter(word for word in read.split() if len(word) > 2 and word.isalpha())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vedge")
    parser.add_argument("out", type=Path, help="the folder that receives the recordings, or has them already")
    parser.add_argument("speaker", type=Path, help="a clip of someone talking")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        draw(folder, args.speaker, args.out)
        for video in sorted(args.out.iterdir()):
            command = [args.vedge, "layers", video, "--out", folder, "--json"]
            made = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["made"]
            source = {second: words(video, second, folder) for second in (0.5, SECONDS / 2 + 1, SECONDS - 1.5)}
            if len(made) < 2 or not all(source.values()):
                sys.exit(f"{video} has no text, or lacks a layer")
            for layer in made:
                shares = [(read & words(layer["path"], second, folder)).total() / read.total() for second, read in source.items()]
                print(f"{video.stem} {layer['layer']}: {layer['height']}p, {layer['bytes'] / video.stat().st_size:.0%} of the bytes, "
                      f"words read {', '.join(f'{share:.0%}' for share in shares)}", flush=True)


if __name__ == "__main__":
    main()
