"""The pairs that `duplicates.py` judges: copies and edits that ffmpeg makes of clips and of drawn scenes."""

import itertools
import json
import random
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

SECONDS = 2.5
AAC = "-c:a aac -aac_coder fast"
SCRIPT = "The ferry sails at nine, and the market opens soon after."
VOICES = ["slt", "awb", "rms", "kal16"]
# The kind of the copies that are also counted by themselves.
ORDINARY = "ordinary"


@dataclass(frozen=True)
class Pair:
    kind: str
    same: bool
    a: Path
    b: Path


@dataclass(frozen=True)
class Recipe:
    """Filters for the video and the audio, and the codecs."""

    video: str = ""
    audio: str = ""
    codecs: str = ""


def x264(crf: int) -> str:
    return f"-c:v libx264 -preset veryfast -crf {crf} -pix_fmt yuv420p"


def scale(factor: float, flags: str = "bicubic") -> str:
    return f"scale=trunc(iw*{factor}/2)*2:-2:flags={flags}"


def text(words: str, size: int, x: str, y: str, more: str = "") -> str:
    return f"drawtext=text='{words}':fontsize=h/{size}:x={x}:y={y}:fontcolor=white{more}"


def subtitle(words: str, when: str) -> str:
    return text(words, 20, "(w-tw)/2", "h*0.88", f":borderw=1:enable='{when}'")


def speech(words: str, voice: str) -> str:
    return f"flite=text='{words}':voice={voice},aresample=44100"


# Each must match the master.
COPIES = {
    "remuxed.mkv": Recipe(codecs="-c copy"),
    "crf23.mp4": Recipe(codecs=f"{x264(23)} {AAC}"),
    "crf28.mp4": Recipe(codecs=f"{x264(28)} -c:a aac -aac_coder fast -b:a 96k -ac 2"),
    "two-thirds.ts": Recipe(scale(2 / 3, "bilinear"), "", f"{x264(25)} {AAC} -ar 48000"),
    "half.mp4": Recipe(scale(1 / 2), "", f"{x264(26)} -c:a aac -b:a 64k -ac 2 -ar 22050"),
    "upscaled.mp4": Recipe(scale(1.25, "lanczos"), "", f"{x264(23)} -c:a copy"),
    "15fps.mp4": Recipe("fps=15", "", f"{x264(23)} -c:a copy"),
    "24fps.flv": Recipe(f"fps=24,{scale(3 / 4)}", "", f"{x264(26)} -c:a libmp3lame -b:a 96k -ar 44100"),
    "vp9.webm": Recipe(
        scale(3 / 4), "", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -crf 32 -b:v 0 -c:a libopus -b:a 64k -ac 2"
    ),
    "hevc.mp4": Recipe(scale(2 / 3), "", "-c:v libx265 -preset superfast -crf 26 -x265-params log-level=none -c:a ac3"),
    "mpeg4.avi": Recipe(codecs="-c:v mpeg4 -q:v 5 -c:a libmp3lame -b:a 128k"),
}
# These have lost so much that they may be kept apart from the master. No edit may match them.
STARVED = {
    "crf35.mp4": Recipe(codecs=f"{x264(35)} -c:a aac -aac_coder fast -b:a 32k -ac 1 -ar 22050"),
    "third.mp4": Recipe(scale(1 / 3), "", f"{x264(26)} -c:a libopus -b:a 32k -ac 2"),
    "sixth.mp4": Recipe(scale(1 / 6), "", f"{x264(23)} -c:a copy"),
}
# Copies that have lost something which the master has, or have only grown.
WORSE = ["two-thirds.ts", "half.mp4", "upscaled.mp4"]

FOOTAGE_EDITS = {
    "grey": Recipe("hue=s=0"),
    "brighter": Recipe("eq=brightness=0.08"),
    "cropped": Recipe("crop=trunc(iw*0.47)*2:trunc(ih*0.47)*2"),
    "logo": Recipe(text("TV", 18, "w*0.93-tw", "h*0.05", ":box=1:boxcolor=red:boxborderw=1")),
    "watermark": Recipe(text("vedge.tv", 14, "w*0.05", "h*0.3", "@0.5:shadowx=1:shadowy=1:shadowcolor=black@0.5")),
    "moving-logo": Recipe(text("TV", 14, "w*t/6", "h*t/6", ":borderw=1")),
    "brief-subtitle": Recipe(subtitle("No!", "between(t,1,1.8)")),
    "flash": Recipe("negate=enable='between(t,1,1.15)'"),
}
CHANNEL_EDITS = {
    "one-sided": Recipe(audio="pan=stereo|c0=c0|c1=0*c1"),
    "inverted": Recipe(audio="pan=stereo|c0=c0|c1=-1*c1"),
}


def ffmpeg(target: Path, *args: str | Path) -> Path:
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        part = target.with_name("part-" + target.name)
        command = ["ffmpeg", "-nostdin", "-v", "error", "-y", "-threads", "1"]
        subprocess.run([*command, *args, "-threads", "1", part], check=True)
        part.rename(target)
    return target


def derive(source: Path, name: str, recipe: Recipe) -> Path:
    filters = (["-vf", recipe.video] if recipe.video else []) + (["-af", recipe.audio] if recipe.audio else [])
    codecs = recipe.codecs or f"{x264(23) if recipe.video else '-c:v copy'} {AAC if recipe.audio else '-c:a copy'}"
    return ffmpeg(source.with_name(name), "-i", source, *filters, *codecs.split())


def seconds_of(clip: Path) -> float:
    probe = ["ffprobe", "-v", "quiet", "-select_streams", "V", "-show_entries", "stream=codec_type:format=duration"]
    found = json.loads(subprocess.run([*probe, "-of", "json", clip], capture_output=True, check=False).stdout or "{}")
    return float(found.get("format", {}).get("duration", 0)) if found.get("streams") else 0


def decibels(clip: Path) -> float:
    """The mean level of its audio."""
    command = ["ffmpeg", "-nostdin", "-i", str(clip), "-vn", "-af", "volumedetect", "-f", "null", "-"]
    log = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    return float(log.split("mean_volume:")[1].split()[0]) if "mean_volume:" in log else -120


def voice_overs(master: Path) -> dict[str, Recipe]:
    """A sentence at several levels under the master's own audio."""
    sentence = speech("she opens the door", "rms") + ",atrim=0.15:1.35,asetpts=N/SR/TB"
    lead = decibels(master) - decibels(ffmpeg(master.parent.with_name("sentence.wav"), "-f", "lavfi", "-i", sentence))
    mix = "adelay=1000,pan=stereo|c0=c0|c1=c0[new];[old][new]amix=duration=first:normalize=0"
    return {
        f"speech-{under}dB-under": Recipe(audio=f"anull[old];{sentence},volume={lead - under}dB,{mix}")
        for under in (20, 26)
    }


def soundtrack(layout: str, rng: random.Random) -> str:
    """A voice with chords and noise, as a filter graph. Only in `mono` are all channels alike."""
    voice = speech(SCRIPT, rng.choice(["slt", "awb"])) + ",apad[voice]"
    pitch = rng.randint(110, 220)
    chords = "+".join(f"sin(2*PI*t*{pitch * step}*(1+mod(floor(t*3),4)/8))" for step in (1, 1.5, 2, 2.5, 4))
    music = f"aevalsrc='0.05*({chords})*exp(-3*mod(t,1/3))':s=44100[music]"
    noise = f"anoisesrc=c=pink:a={rng.choice([0.01, 0.05, 0.2])}:r=44100:seed={rng.randrange(999)}[noise]"
    pan = {
        "mono": "stereo|c0=c0+0.3*c1+c2|c1=c0+0.3*c1+c2",
        "stereo": "stereo|c0=c0+c1+0.5*c2|c1=c0+0.3*c1+c2",
        "5.1": "5.1|c0=c1|c1=0.5*c1+0.5*c2|c2=c0|c4=c2|c5=0.3*c1",
    }[layout]
    return f"{voice};{music};{noise};[voice][music][noise]join=3:3.0:0.0-FL|1.0-FR|2.0-FC,pan={pan}"


def pairs_of(master: Path, edits: list[Path], rng: random.Random) -> Iterator[Pair]:
    """Each edit is held against the master, two of its copies and a starved one."""
    copies, starved = ([derive(master, *item) for item in recipes.items()] for recipes in (COPIES, STARVED))
    yield from (Pair(copy.name, True, master, copy) for copy in copies + starved)
    yield from (Pair("two copies", True, *rng.sample(copies[1:], 2)) for _ in range(3))
    for edit in edits:
        for rival in [master, *rng.sample(copies[1:], 2), rng.choice(starved)]:
            yield Pair(edit.stem, False, edit, rival)


def face_edits(vedge: str, master: Path) -> dict[str, Recipe]:
    """Hides a face that `vedge analyze` finds, if it finds one."""
    found = json.loads(subprocess.run([vedge, "analyze", "--json", master], capture_output=True, check=True).stdout)
    if not found["faces"]:
        return {}
    face = min((face["box"] for face in found["faces"]), key=lambda box: box["width"])
    x, y, side = (face[key] // 2 * 2 for key in ("x", "y", "width"))
    ways = {
        "blurred-face": f"gblur=sigma={side / 10}",
        "pixelated-face": f"scale=6:6:flags=area,scale={side}:{side}:flags=neighbor",
    }
    return {
        name: Recipe(f"split[a][b];[b]crop={side}:{side}:{x}:{y},{way}[b];[a][b]overlay={x}:{y}")
        for name, way in ways.items()
    }


def excerpt(clip: Path, work: Path, at: float, side: int) -> Path:
    """A few seconds of the clip, at high quality. A silent one is given a soundtrack."""
    start = round(max(0, seconds_of(clip) - SECONDS) * at, 1)
    folder = work / f"{clip.stem}-{start}-{side}"
    dubbed = ["-f", "lavfi", "-i", soundtrack("mono", random.Random(folder.name)), "-map", "0:v:0", "-map", "1:a"]
    fit = f"scale='trunc(iw*min(1,{side}/min(iw,ih))/2)*2':-2"
    codecs = f"-t {SECONDS} {x264(18)} -c:a aac -b:a 192k -ac 2".split()
    audio = dubbed if decibels(clip) < -55 else []
    return ffmpeg(folder / "master.mp4", "-ss", str(start), "-i", clip, *audio, "-vf", fit, *codecs)


def footage_pairs(vedge: str, master: Path) -> Iterator[Pair]:
    recipes = FOOTAGE_EDITS | face_edits(vedge, master) | CHANNEL_EDITS | voice_overs(master)
    edits = [derive(master, f"{name}.mp4", recipe) for name, recipe in recipes.items()]
    yield from pairs_of(master, edits, random.Random(master.parent.name))


def rung(height: int, crf: int, audio: str = "") -> Recipe:
    return Recipe(f"scale=-2:{height}", "", f"{x264(crf)} -c:a aac {audio}")


def ladder_pairs(master: Path) -> Iterator[Pair]:
    """A master of 720p or more against its 360p rungs, and its edits against the rougher of those."""
    rungs = [derive(master, f"360p-crf{crf}.mp4", rung(360, crf, f"-b:a {rate}k")) for crf, rate in ((23, 128), (28, 64))]
    yield from (Pair(ORDINARY, True, master, copy) for copy in rungs)
    recipes = {name: FOOTAGE_EDITS[name] for name in ("logo", "brief-subtitle")} | voice_overs(master)
    yield from (Pair(name, False, derive(master, f"{name}.mp4", recipe), rungs[-1]) for name, recipe in recipes.items())


def pattern_pairs(seed: int, work: Path) -> Iterator[Pair]:
    """What a user tries first: a 720p test pattern with clean speech, scaled down and given ffmpeg's default AAC."""
    rng = random.Random(f"pattern-{seed}")
    words = " ".join(rng.sample(SCRIPT.replace(",", "").split(), 9))
    sources = f"testsrc2=1280x720:25,trim={rng.randrange(9)},setpts=PTS-STARTPTS;{speech(words, rng.choice(VOICES))},apad"
    master = ffmpeg(work / f"pattern-{seed}" / "master.mp4", "-filter_complex", sources, *f"-t {SECONDS} {x264(20)}".split())
    recipes = {f"{height}p.mp4": rung(height, rng.randint(20, 25)) for height in (480, 360, 240)}
    recipes["aac.mp4"] = Recipe(codecs="-c:v copy -c:a aac")
    yield from (Pair(ORDINARY, True, master, derive(master, *item)) for item in recipes.items())


def whole_pair(clip: Path, work: Path) -> Pair:
    """The whole of a file, against its re-encoding with x264 and AAC."""
    return Pair(ORDINARY, True, clip, ffmpeg(work / "whole" / f"{clip.name}.mp4", "-i", clip, *f"{x264(23)} -c:a aac".split()))


@dataclass(frozen=True)
class Label:
    """Text in a scene, with what an edit changes it to."""

    kind: str
    words: str
    edited: str
    x: str
    y: str
    size: int
    colour: str
    font: str = "DejaVu Sans"
    when: str = "1"

    def draw(self, is_edited: bool = False) -> str:
        if is_edited:
            before, after = replace(self, when=f"not({self.when})"), replace(self, words=self.edited)
            return f"{before.drawtext()},{after.drawtext()}"
        return replace(self, when="1").drawtext()

    def drawtext(self) -> str:
        look = f"font={self.font}:fontsize={self.size}:fontcolor={self.colour}"
        return f"drawtext=text='{self.words}':x='{self.x}':y='{self.y}':{look}:enable='{self.when}'"


def labels(rng: random.Random, places: list[tuple[str, str]], size: int, inks: list[str], font: str) -> list[Label]:
    """One label for each kind of text edit. `inks` are a plain, a faint and a coloured one."""
    plain, faint, coloured = inks

    def digits(form: str) -> tuple[str, str]:
        pair = rng.choice(["08", "38", "56", "68", "17", "89", "23", "49"])
        return form.format(pair[0]), form.format(pair[1])

    kinds = [
        ("digit", digits("total 1{}4"), plain, "1"),
        ("sign", rng.choice([("y = a + b", "y = a − b"), ("if i < n", "if i > n"), ("x = -12", "x = +12")]), plain, "1"),
        ("exponent", ("E = mc²", "E = mc³"), plain, "1"),
        ("faint-digit", digits("page {}"), faint, "1"),
        ("coloured-digit", digits("3 - {}"), coloured, "1"),
        ("digit-for-a-second", digits("n = 2{}"), plain, "between(t,0.7,1.7)"),
        ("digit-at-the-end", digits("row {}1"), plain, f"gte(t,{SECONDS - 0.8})"),
    ]
    return [
        Label(kind, words, edited, x, y, size, ink, font, when)
        for (kind, (words, edited), ink, when), (x, y) in zip(kinds, rng.sample(places, len(kinds)))
    ]


def filler(rng: random.Random, lines: int, x: int, y: int, look: str) -> str:
    words = SCRIPT.replace(",", "").split() + [str(rng.randrange(999)) for _ in range(9)]
    page = "\n".join(" ".join(rng.sample(words, 6)) for _ in range(lines))
    return f"drawtext=text='{page}':x={x}:y={y}:line_spacing=12:{look}"


def scene_pairs(kind: str, seed: int, footage: Path, work: Path) -> Iterator[Pair]:
    """A lecture's slide with the speaker inset, a screencast that may scroll, or a scoreboard over footage."""
    rng = random.Random(f"{kind}-{seed}")
    after = "null"
    if kind == "lecture":
        size, layout = rng.randint(18, 30), "mono"
        slide = filler(rng, 9, 40, 120, f"fontsize={size}:fontcolor=0x202020")
        backdrop = f"color=white:1280x720:20,drawbox=0:0:iw:80:0x204080:fill,{slide}[slide];"
        backdrop += "[0:v]scale=256:-2[speaker];[slide][speaker]overlay=W-w:H-h"
        places = [(str(rng.randint(700, 800)), str(y)) for y in range(110, 600, 55)]
        marks = labels(rng, places, size, ["0x202020", "0xb0b0b0", rng.choice(["red", "0x20a0e0"])], "DejaVu Serif")
    elif kind == "screencast":
        size, layout = rng.randint(13, 17), "stereo"
        paper, *inks = rng.choice([("0x1e1e1e", "0xd4d4d4", "0x606060", "0xd04040"), ("white", "black", "0xb0b0b0", "0x20a020")])
        code = filler(rng, 30, 60, 60, f"font=DejaVu Sans Mono:fontsize={size}:fontcolor={inks[0]}")
        backdrop = f"color={paper}:1920x1200:10,{code},drawtext=text=I:x=900+t*200:y=500:fontsize=20:fontcolor={inks[0]}"
        places = [(str(rng.randint(600, 1700)), str(y)) for y in range(140, 1000, 60)]
        marks = labels(rng, places, size, inks, "DejaVu Sans Mono")
        after = f"crop=1920:1080:0:t*{40 * (seed % 2)}"
    else:
        size, layout = rng.randint(14, 22), "5.1"
        backdrop = "[0:v]fps=25,scale=854:480,setsar=1,drawbox=20:16:480:100:0x102040@0.9:fill"
        places = [(str(x), str(y)) for x in (30, 190, 350) for y in (24, 54, 84)]
        marks = labels(rng, places, size, ["white", "0x607090", rng.choice(["yellow", "red"])], "DejaVu Sans")

    folder = work / f"{kind}-{seed}"
    graph = f"{backdrop},format=yuv420p;{soundtrack(layout, rng)}"
    lossless = f"-t {SECONDS} -c:v libx264 -preset ultrafast -qp 0 -c:a aac -b:a 320k".split()
    blank = ffmpeg(folder / "blank.mp4", "-an", "-i", footage, "-filter_complex", graph, *lossless)

    def render(name: str, edited: Label | None, crf: int) -> Path:
        drawn = ",".join([*(mark.draw(mark is edited) for mark in marks), after])
        return derive(blank, f"{name}.mp4", Recipe(drawn, "", f"{x264(crf)} -c:a copy"))

    master = render("master", None, 18)
    recipes = {
        "mono": CHANNEL_EDITS | voice_overs(master),
        "stereo": {"swapped": Recipe(audio="pan=stereo|c0=c1|c1=c0")} | voice_overs(master),
        "5.1": {"centre": Recipe(audio="pan=5.1|c0=c0|c1=c1|c2=0.3*c4|c4=c4|c5=c5")},
    }[layout]
    edits = [render(mark.kind, mark, crf) for mark, crf in zip(marks, itertools.cycle([20, 23]))]
    edits += [derive(master, f"{name}.mp4", recipe) for name, recipe in recipes.items()]
    yield from pairs_of(master, edits, rng)
