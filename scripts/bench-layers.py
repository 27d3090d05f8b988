#!/usr/bin/env python3
"""Run `vedge layers` beside ffmpeg's plain ladder, and compare their CPU time and quality.

The ladder is 480p + 180p from one decode (libx264 veryfast, crf 28), never scaled up. It drops
the sound, while vedge's time includes encoding it twice. Both run at the same time on the same core,
so that whatever else the machine is doing slows them alike. Frame rates come from vedge alone.

Quality is luma PSNR against the source, after scaling back to the source's size (bicubic). The
ladder's 480p is encoded at further CRFs until two bracket the video bytes of vedge's mid, and its
PSNR is interpolated between them on the logarithm of the bytes.

"Significant" comes from the source alone, not from vedge's mask. In each frame, it is the 16x16
blocks that are in the top quarter by Sobel gradient, or in the top quarter by difference from the
frame before and changed by more than one grey level a pixel.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

BLOCK = 16
# Scoring every frame would take far longer than encoding. A prime does not lock onto B-frame patterns.
SCORE_EVERY = 7
LADDER_CRF = 28
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error", "-y"]


def on_one_core(*commands):
    """Runs the commands at once, at vedge's priority. Returns the CPU seconds of each, children included."""
    core = max(os.sched_getaffinity(0))

    def restrain():
        os.sched_setaffinity(0, {core})
        os.nice(19)

    seconds = []
    for child in [subprocess.Popen(command, stdout=subprocess.DEVNULL, preexec_fn=restrain) for command in commands]:
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            sys.exit(f"failed: {' '.join(map(str, child.args))}")
        seconds.append(usage.ru_utime + usage.ru_stime)
    return seconds


def probe(path, entries):
    command = ["ffprobe", "-v", "quiet", "-select_streams", "v:0", "-show_entries", entries, "-of", "json", path]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout or "{}")


def upright_size(path):
    """None if the file holds no video."""
    streams = probe(path, "stream=codec_name,width,height:stream_side_data=rotation").get("streams")
    if not streams or not streams[0].get("width") or streams[0].get("codec_name") == "ansi":
        return None
    stream = streams[0]
    turned = any(data.get("rotation", 0) % 180 for data in stream.get("side_data_list", []))
    return (stream["height"], stream["width"]) if turned else (stream["width"], stream["height"])


def video_bytes(path):
    return sum(int(packet["size"]) for packet in probe(path, "packet=size")["packets"])


def rung(size, side, crf, path):
    factor = min(1, side / min(size))
    width, height = (min(2 * round(full * factor / 2), full & ~1) for full in size)
    return ["-map", "0:v:0", "-vf", f"scale={width}:{height}:out_range=tv", "-vsync", "passthrough",
            "-pix_fmt", "yuv420p", "-c:v", "libx264", "-preset", "veryfast", "-crf", str(crf), path]


def luma(path, size, every):
    """Yields the frames whose numbers satisfy the expression `every`, cropped to whole blocks."""
    width, height = size
    filters = f"select='{every}',scale={width}:{height}:out_range=tv,format=yuv420p,extractplanes=y"
    command = FFMPEG + ["-i", path, "-map", "0:v:0", "-vf", filters, "-vsync", "passthrough", "-f", "rawvideo", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as decoder:
        while len(data := decoder.stdout.read(width * height)) == width * height:
            frame = np.frombuffer(data, np.uint8).reshape(height, width)
            yield frame[: height - height % BLOCK, : width - width % BLOCK].astype(np.float32)


def block_means(values):
    return values.reshape(-1, BLOCK, values.shape[1]).mean(1).reshape(-1, values.shape[1] // BLOCK, BLOCK).mean(2)


def significant(before, frame):
    padded = np.pad(frame, 1, mode="edge")
    across, down = padded[:, 2:] - padded[:, :-2], padded[2:] - padded[:-2]
    across = across[:-2] + 2 * across[1:-1] + across[2:]
    down = down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:]
    edges, motion = block_means(np.sqrt(across**2 + down**2)), block_means(np.abs(frame - before))
    return (edges >= np.quantile(edges, 0.75)) | (motion > max(1, np.quantile(motion, 0.75)))


def psnr(source, size, paths):
    """For each path, its PSNR in the significant blocks and in the whole frame."""
    originals = luma(source, size, f"lt(mod(n,{SCORE_EVERY}),2)")
    copies = [luma(path, size, f"eq(mod(n,{SCORE_EVERY}),1)") for path in paths]
    errors, blocks = np.zeros((len(paths), 2)), np.zeros(2)
    for before, frame, *frames in zip(originals, originals, *copies):
        mask = significant(before, frame)
        blocks += mask.sum(), mask.size
        for sums, copy in zip(errors, frames):
            error = block_means((copy - frame) ** 2)
            sums += error[mask].sum(), error.sum()
    return 10 * np.log10(255**2 * blocks / np.maximum(errors, 1e-9))


def quality(source, size, mid, folder):
    """mid's PSNR and the ladder's at the same bytes, or None if no CRF gives those bytes."""
    wanted, path = video_bytes(mid), lambda crf: folder / f"480p-{crf}.mp4"
    crf, last = LADDER_CRF, video_bytes(path(LADDER_CRF))
    step = 3 if last > wanted else -3
    while 0 < crf + step <= 51:
        crf += step
        subprocess.run(FFMPEG + ["-i", source, "-threads", "1"] + rung(size, 480, crf, path(crf)), check=True)
        now = video_bytes(path(crf))
        if min(last, now) <= wanted <= max(last, now) and now != last:
            ours, first, second = psnr(source, size, [mid, path(crf - step), path(crf)])
            return ours, first + (second - first) * math.log(wanted / last) / math.log(now / last)
        last = now
    return None


def measure(vedge, source, size, runs, folder):
    ladder = FFMPEG + ["-i", source] + rung(size, 480, LADDER_CRF, folder / f"480p-{LADDER_CRF}.mp4")
    ladder += rung(size, 180, LADDER_CRF, folder / "180p.mp4")
    layers = [vedge, "layers", source, "--out", folder, "--json", "--no-analysis"]
    report = json.loads(subprocess.run(layers, check=True, stdout=subprocess.PIPE).stdout)
    ratio = statistics.median(ours / theirs for ours, theirs in (on_one_core(layers, ladder) for _ in range(runs)))
    start = time.monotonic()
    [cpu] = on_one_core(layers)
    wall = time.monotonic() - start
    made = {layer["layer"]: layer for layer in report["made"]}
    return {
        "ratio": ratio,
        "fps": report["frames"] / cpu,
        "wall_fps": report["frames"] / wall,
        "share": sum(layer["bytes"] for layer in made.values()) / source.stat().st_size,
        "layers": len(made),
        "psnr": quality(source, size, made["mid"]["path"], folder) if "mid" in made else None,
    }


def summarise(results):
    def line(name, values, unit, target):
        figures = "no such clip was given"
        if values:
            figures = (f"mean {statistics.mean(values):{unit}}, from {min(values):{unit}} "
                       f"to {max(values):{unit}}, {len(values)} clips")
        print(f"{name}: {figures}{target}")

    def of_side(side, key):
        return [result[key] for size, result in results if side in (None, min(size))]

    gains = [ours - theirs for ours, theirs in filter(None, of_side(None, "psnr"))]
    line("CPU against the ladder, 720p", of_side(720, "ratio"), ".2f", " (target: at most 1)")
    line("CPU against the ladder, all", of_side(None, "ratio"), ".2f", "")
    line("1080p frames a CPU-second", of_side(1080, "fps"), ".0f", "")
    line("1080p frames a second on one core", of_side(1080, "wall_fps"), ".0f", " (target: at least 30)")
    line("dB at equal bytes, significant", [gain[0] for gain in gains], "+.2f", " (target: +1)")
    line("dB at equal bytes, whole frame", [gain[1] for gain in gains], "+.2f", "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("vedge", type=Path, help="the vedge binary, built with --release")
    parser.add_argument("clips", type=Path, nargs="+", help="clips, or folders of them")
    parser.add_argument("--runs", type=int, default=3, help="runs for the CPU ratio; the median counts")
    args = parser.parse_args()
    clips = [clip for path in args.clips for clip in (sorted(path.iterdir()) if path.is_dir() else [path])]

    print(f"{'clip':34} {'size':>9} {'layers':>6} {'bytes':>5} {'CPU':>6} {'fps':>5}   significant dB   whole-frame dB")
    results = []
    for clip in clips:
        if not (size := upright_size(clip)):
            print(f"{clip.name:34.34} skipped: no video")
            continue
        with tempfile.TemporaryDirectory() as folder:
            result = measure(args.vedge.resolve(), clip, size, args.runs, Path(folder))
        results.append((size, result))
        scores = "".join(f"   {ours:6.2f} ({ours - theirs:+.2f})" for ours, theirs in zip(*result["psnr"] or []))
        print(f"{clip.name:34.34} {'%dx%d' % size:>9} {result['layers']:6} {result['share']:5.0%} "
              f"{result['ratio']:5.2f}x {result['fps']:5.0f}{scores}", flush=True)
    if not results:
        sys.exit("no video among the clips")
    print()
    summarise(results)


if __name__ == "__main__":
    main()
