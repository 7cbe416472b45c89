"""HOTA of our presets and of the peers: python -m benchmarks.accuracy [PART ...]

Parts: table, appearance, skipping, forecast, degraded, plot; all by default. The first run takes
about ten minutes, nearly all of it in the peers. Their results and the PETS detections are kept
in .cache/accuracy, by package version and input, so a stopped run resumes and later ones are short.
"""

import argparse
import hashlib
import json
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

import edgetrack
from benchmarks.data import ROOT, SHARED, WEIGHTS
from benchmarks.peers import PEERS, peer_version, replay_peer
from benchmarks.tracker_speed import microseconds
from edgetrack.evaluation import pareto
from edgetrack.evaluation.benchmark import mot_sequences
from edgetrack.evaluation.mot.benchmark import (
    MotSequence,
    read_sequence,
    replay_sequence,
    with_camera_motion,
)
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.formats.mot import read_sequence_info
from edgetrack.formats.writing import write_atomically
from edgetrack.settings import load_settings
from tracker import PRESETS, Tracker
from tracker.forecast import ForecastScore

CACHE = ROOT / ".cache" / "accuracy"
SETS = ("mot17-val", "dancetrack-val", "mot17-val-frcnn", "aicity-c010", "pets09", "video")
DEGRADED = (
    ("mot17-val", "loose boxes"),
    ("mot17-val", "high scores"),
    ("mot17-val", "loose boxes, high scores"),
    ("pets09", "loose boxes, high scores"),
)
TIMED_FRAMES = 100  # of each sequence


def cached(key, make):
    """`make`'s result, which must be plain JSON, kept under a hash of `key`."""
    path = CACHE / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.json"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(make()))
    return json.loads(path.read_text())


def fingerprint(sequence):
    arrays = [*sequence.detections, *sequence.warps.values()]
    content = b"|".join(array.tobytes() for array in arrays)
    return sequence.frame_rate, hashlib.sha256(content).hexdigest()


def detected(folder):
    """A sequence whose detections and camera motion come from its video."""
    video = next(folder.glob("video.*"))
    code = sorted([*ROOT.glob("detectors/model/*.py"), *ROOT.glob("engines/runtimes/*.py")])
    code += sorted(ROOT.glob("detectors/camera_*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in (video, WEIGHTS, *code)))

    info = read_sequence_info(folder)

    def with_boxes(frames, **known):
        boxes = [np.array(rows).reshape(-1, 6) for rows in frames]
        return MotSequence(info.frame_rate, boxes, size=info.size[::-1], images=video, **known)

    def detect():
        results = edgetrack.track(
            video, model=WEIGHTS, classes=["person"], tracker="sort", focus="off"
        )
        frames = [result.detections.tolist() for result in results]
        return frames, {
            str(n): warp.tolist()
            for n, warp in with_camera_motion(with_boxes(frames)).warps.items()
        }

    frames, warps = cached((digest.hexdigest(), version("ultralytics")), detect)
    return with_boxes(
        frames, warps={int(n): np.array(w) for n, w in warps.items()}, cuts=frozenset()
    )


def degrade(sequence, how):
    """A weak detector: each edge off by 8 % of the box's size; scores from 0.3 up put in 0.9-1."""
    generator, frames = np.random.default_rng(0), []
    for rows in sequence.detections:
        rows = rows.copy()
        if "loose boxes" in how:
            sizes = np.tile(rows[:, 2:4] - rows[:, :2], 2)
            rows[:, :4] += generator.normal(0, 0.08, sizes.shape) * sizes
        if "high scores" in how:
            rows = rows[rows[:, 4] >= 0.3]
            rows[:, 4] = np.interp(rows[:, 4], (0.3, 1), (0.9, 1))
        frames.append(rows)
    return replace(sequence, detections=frames)


@cache
def sequences(name, how=""):
    if how:
        return {key: degrade(sequence, how) for key, sequence in sequences(name).items()}
    read = detected if name in ("pets09", "video") else read_sequence
    return {key: read(folder) for key, folder in mot_sequences(SHARED / "data" / name).items()}


@cache
def scorer(name):
    return Scorer(SHARED / "data" / name)


def hota(name, texts):
    return scorer(name).hota(
        scorer(name).score_text(key, text, True) for key, text in texts.items()
    )


def our_hota(name, how="", **flags):
    settings = load_settings(flags=flags)
    runs = {key: replay_sequence(s, settings)[0].text for key, s in sequences(name, how).items()}
    return hota(name, runs)


def peer_hota(peer, name, how=""):
    data = sequences(name, how)
    keys = {key: (peer, peer_version(peer), fingerprint(s)) for key, s in data.items()}

    def text(key):
        return cached(keys[key], lambda: replay_peer(peer, data[key]))

    return cached((keys, version("trackeval")), lambda: hota(name, {k: text(k) for k in data}))


def print_table(title, header, rows):
    """Rows are printed as they are computed."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def table(options):
    def rows():
        for preset in options.presets:
            yield [f"`{preset}`", *(our_hota(name, tracker=preset) for name in options.sets)]
        blind = {"tracker.camera_motion": False, "tracker.end_at_cuts": False}
        yield ["`default`, no camera motion", *(our_hota(name, **blind) for name in options.sets)]
        for peer in PEERS:
            label = peer.replace("/", f" {peer_version(peer)} ")
            yield [label, *(peer_hota(peer, name) for name in options.sets)]

    print_table("HOTA", ["Tracker", *options.sets], rows())


def appearance(options):
    sources = {"none": {"tracker.appearance": False}, "histogram": {"reid": "histogram"}}
    if options.reid:
        sources[options.reid.name] = {"reid": str(options.reid)}
    presets = [p for p in ("default", "botsort", "deepsort", "strongsort") if p in options.presets]
    rows = (
        [f"`{preset}`", *(our_hota("pets09", tracker=preset, **f) for f in sources.values())]
        for preset in presets
    )
    print_table("HOTA on pets09, by appearance", ["Preset", *sources], rows)


def skipping(options):
    rows = ([n, *(our_hota(name, detect_every=n) for name in options.sets)] for n in (1, 2, 3))
    print_table("HOTA of `default`", ["`--detect-every`", *options.sets], rows)


def forecast(options):
    def row(name):
        score, start_s = ForecastScore(), 0.0
        for sequence in sequences(name).values():
            tracker = Tracker(frame_rate=sequence.frame_rate)
            for index, rows in enumerate(sequence.detections):
                tracks = tracker.update(rows, warp=sequence.warps.get(index + 1))
                score.add(tracks, start_s + index / sequence.frame_rate)
            start_s += len(sequence.detections) / sequence.frame_rate + 60  # none spans two videos
        summary = score.summary()
        return [name, *(summary[key] for key in keys)]

    keys = ("scored", "p50_px", "p95_px", "mean_px", "still_mean_px")
    header = ["Set", "Forecasts", "Median", "95th percentile", "Mean", "Mean if nothing moved"]
    print_table("Error of `default`'s 0.5 s forecast, in pixels", header, map(row, options.sets))


def degraded(options):
    def row(name, how):
        best, peer = max((peer_hota(peer, name, how), peer) for peer in PEERS)
        return [name, how, our_hota(name, how), best, peer.replace("/", " ")]

    rows = (row(name, how) for name, how in DEGRADED if name in options.sets)
    header = ["Set", "Detections", "`default`", "Best peer", "Which"]
    print_table("HOTA on degraded detections", header, rows)


def plot(options):
    """Times are never cached: every tracker's comes from this run."""
    name = "mot17-val"
    starts = [replace(s, detections=s.detections[:TIMED_FRAMES]) for s in sequences(name).values()]
    micros = microseconds([*options.presets, *PEERS], starts)
    points = [
        pareto.Point(preset, our_hota(name, tracker=preset), micros[preset], "edgetrack")
        for preset in options.presets
    ]
    for peer in PEERS:
        package, method = peer.split("/")
        points.append(pareto.Point(method, peer_hota(peer, name), micros[peer], package))
    pareto.plot(points, "MOT17, second halves of the training set", options.plot)

    fastest = min(point.us_per_frame for point in points if point.group != "edgetrack")
    rows = (
        [f"{p.group} {p.name}", p.hota, round(p.us_per_frame), f"{fastest / p.us_per_frame:.2f}"]
        for p in points
    )
    header = ["Tracker", "HOTA", "us a frame", "Times the fastest peer's speed"]
    print_table(f"Plotted in {options.plot.name}", header, rows)


def main():
    parts = {
        part.__name__: part for part in (table, appearance, skipping, forecast, degraded, plot)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--presets", nargs="*", choices=list(PRESETS), default=list(PRESETS))
    parser.add_argument("--reid", type=Path, help="a re-identification model, for `appearance`")
    parser.add_argument("--plot", type=Path, default=ROOT / "docs/images/pareto.png")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    if not (SHARED / "data").is_dir():
        parser.error("needs the test data: set EDGETRACK_TEST_DATA")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
