#!/usr/bin/env python3
"""Frame accuracy of `vedge train` on programmes spliced from real clips, and a check against hmmlearn.

Each clip of 4 s or more is a concept. Its frames are shared out between a training programme and a test
programme, in two ways: by halves, where the test is mostly other shots, and by turns of two seconds.
With --tuning, only the first half of each clip is used, so the halves' test footage is never seen.

Usage: labels.py VEDGE [--tuning] FOLDER...
"""

import collections
import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from hmmlearn.hmm import GMMHMM

FPS, WIDTH, HEIGHT = 25, 320, 180
RAW = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{WIDTH}x{HEIGHT}", "-r", str(FPS)]
SHORTEST_CLIP, LONGEST_PIECE = 4 * FPS, 6 * FPS
LEAST_VARIANCE, LEAST_CHANCE = 0.05, 1e-4
# Which of a clip's frames are for the test.
SPLITS = {
    "By turns": lambda count: np.arange(count) // min(2 * FPS, count // 2) % 2 == 1,
    "By halves": lambda count: np.arange(count) >= count // 2,
}


def run(*command, feed=None):
    return subprocess.run(list(map(str, command)), input=feed, stdout=subprocess.PIPE, check=True).stdout


def frames_of(clip):
    pixels = run("ffmpeg", "-v", "error", "-nostdin", "-i", clip, *RAW, "-")
    return np.frombuffer(pixels, np.uint8).reshape(-1, WIDTH * HEIGHT * 3 // 2)


def splice(footage, video):
    """Writes a programme and its labels. Returns each frame's term."""
    pieces = [(term, piece) for term, frames in footage.items() for piece in np.array_split(frames, -(-len(frames) // LONGEST_PIECE))]
    random.Random(video.stem).shuffle(pieces)
    run("ffmpeg", "-v", "error", *RAW, "-i", "-", "-preset", "veryfast", "-crf", "20", video, feed=b"".join(piece.tobytes() for _, piece in pieces))
    truth, rows = [], ["start,end,term"]
    for term, piece in pieces:
        rows.append(f"{len(truth) / FPS},{(len(truth) + len(piece)) / FPS},{term}")
        truth += [term] * len(piece)
    video.with_suffix(".csv").write_text("\n".join(rows))
    return truth


def as_hmmlearn(hmm):
    part = lambda name: np.array([[gaussian[name] for gaussian in state] for state in hmm["states"]])
    model = GMMHMM(*part("weight").shape, covariance_type="diag", init_params="", n_iter=1, min_covar=0, covars_prior=-1.5, covars_weight=0)
    model.startprob_, model.transmat_ = np.array(hmm["start"]), np.array(hmm["moves"])
    model.weights_, model.means_, model.covars_ = part("weight"), part("mean"), part("variance")
    return model


def check_decoding(reading):
    model, features = as_hmmlearn(reading["hmm"]), np.array(reading["features"])
    likelihood, (probability, states) = model.score(features), model.decode(features)
    same = int((states == reading["states"]).sum())
    print(f"log likelihood   {reading['log_likelihood']:.6f}, hmmlearn {likelihood:.6f}")
    print(f"Viterbi path     {reading['path_log_probability']:.6f}, hmmlearn {probability:.6f}; {same} of {len(states)} states agree")
    return np.allclose([likelihood, probability], [reading["log_likelihood"], reading["path_log_probability"]], rtol=1e-9) and same == len(states)


def check_training(vedge, video, folder):
    """One round of Baum-Welch from the same start, for each concept."""
    models = []
    for rounds in (0, 1):
        run(vedge, "train", video, "--rounds", rounds, "--out", folder / "round.json")
        models.append(json.loads((folder / "round.json").read_text())["concepts"])
    features = np.array(json.loads(run(vedge, "label", video, "--model", folder / "round.json", "--json", "--frames"))["features"])
    rows = [row.split(",") for row in video.with_suffix(".csv").read_text().splitlines()[1:]]
    worst = 0
    for before, after in zip(*models):
        pieces = [features[round(float(start) * FPS):round(float(end) * FPS)] for start, end, term in rows if term == before["term"]]
        theirs, ours = as_hmmlearn(before["hmm"]), as_hmmlearn(after["hmm"])
        old_means = theirs.means_.copy()
        theirs.fit(np.concatenate(pieces), list(map(len, pieces)))
        # hmmlearn takes variances about the means of the round before, and has no floor under them.
        variances = np.maximum(theirs.covars_ - (theirs.means_ - old_means) ** 2, np.maximum(np.concatenate(pieces).var(0), LEAST_VARIANCE))
        pairs = [(theirs.startprob_, ours.startprob_), (theirs.transmat_, ours.transmat_), (theirs.weights_, ours.weights_), (theirs.means_, ours.means_), (variances, ours.covars_)]
        worst = max(worst, *(np.abs(a - b).max() for a, b in pairs))
    print(f"Baum-Welch round differs from hmmlearn's by at most {worst:.1e}; no chance of ours is below {LEAST_CHANCE}")
    return worst < 5 * LEAST_CHANCE


def evaluate(vedge, clips, split, folder):
    """Prints the accuracy, and returns what the model made of the test programme."""
    taught = splice({term: frames[~split(len(frames))] for term, frames in clips.items()}, folder / "train.mp4")
    truth = splice({term: frames[split(len(frames))] for term, frames in clips.items()}, folder / "test.mp4")
    run(vedge, "train", folder / "train.mp4", "--out", folder / "model.json")
    reading = json.loads(run(vedge, "label", folder / "test.mp4", "--model", folder / "model.json", "--json", "--frames"))
    said = [span["term"] for span in reading["segments"] for _ in range(round(span["start"] * FPS), round(span["end"] * FPS))]
    right = collections.Counter(term for term, guess in zip(truth, said, strict=True) if term == guess)
    for term in clips:
        print(f"  {term:24} {right[term]:5} of {truth.count(term):5} frames")
    commonest = collections.Counter(taught).most_common(1)[0][0]
    print(f"  frame accuracy {right.total() / len(truth):.1%} of {len(truth)}; always `{commonest}` gives {truth.count(commonest) / len(truth):.1%}")
    return reading


def main(vedge, folders, tuning):
    clips = {clip.stem.lower(): frames_of(clip) for folder in folders for clip in sorted(Path(folder).glob("*.mp4"))}
    clips = {term: frames[:len(frames) // 2] if tuning else frames for term, frames in clips.items() if len(frames) >= SHORTEST_CLIP}
    for name, split in SPLITS.items():
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            reading = evaluate(vedge, clips, split, Path(folder))
            if not all([check_decoding(reading), check_training(vedge, Path(folder) / "train.mp4", Path(folder))]):
                sys.exit("vedge and hmmlearn disagree")


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--tuning"]
    if len(words) < 2:
        sys.exit(__doc__)
    main(Path(words[0]).resolve(), words[1:], "--tuning" in sys.argv)
