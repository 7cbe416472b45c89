"""The 3D trackers on KITTI: python -m benchmarks.kitti [PART ...]

Parts: table, ablation, speed; all by default. Scores are TrackEval's.
"""

import argparse
import sys
from time import perf_counter

import numpy as np

from benchmarks.data import ROOT, SHARED
from edgetrack.evaluation.kitti.benchmark import KittiBenchmark, open_replay, result_rows
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.settings import load_settings

DATASET = SHARED / "data/kitti-tracking"
CLASSES = ("car", "pedestrian")
SWITCHES = ("ghost_suppression", "local_association", "leaving_or_hidden")


def start(sequence, name, **overrides):
    group = open_replay(sequence, load_settings(flags={"tracker": {"preset": name, **overrides}}))
    return lambda frame: group.process([frame])[0].tracks


def score(scorer, sequences, name, hota_only=True, **overrides):
    scored = []
    for sequence in sequences:
        step, rows = start(sequence, name, **overrides), []
        for frame in sequence.frames():
            rows += result_rows(frame, step(frame), sequence.projection)
        scored.append(scorer.score_text(sequence.name, "".join(rows), hota_only))
    return scored


def heading(first, metrics):
    print_row(first, *(f"{name} {metric}" for name in CLASSES for metric in metrics))
    print_row(*["---"] * (1 + 2 * len(metrics)))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_figures(label, figures, metrics):
    print_row(label, *(figures[name][metric] for name in CLASSES for metric in metrics))


def table(scorer, sequences):
    metrics = ("HOTA", "MOTA", "IDSW")
    heading("Tracker", metrics)
    for name in KittiBenchmark.presets:
        print_figures(name, scorer.figures(score(scorer, sequences, name, False)), metrics)


def ablation(scorer, sequences):
    metrics = ("HOTA", "MOTA", "IDSW")
    heading("collab3d", metrics)
    for count, label in enumerate(["every part off", *(f"+ {switch}" for switch in SWITCHES)]):
        switches = {switch: place < count for place, switch in enumerate(SWITCHES)}
        scored = score(scorer, sequences, "collab3d", False, **switches)
        print_figures(label, scorer.figures(scored), metrics)


def speed(scorer, sequences):
    """Every frame of every sequence, from arrays in memory; the best of three rounds."""
    sys.path.append(str(ROOT / "tests"))
    from support.boxes3d import FilterpyTracker

    def plain(sequence, name):
        tracker = FilterpyTracker()
        nothing = np.empty((0, 9))
        return lambda frame: tracker.update(sequence.boxes.get(frame.number - 1, nothing)[:, :9])

    frames = [list(sequence.frames()) for sequence in sequences]
    peer, best_s = "kalman3d with filterpy and SciPy", {}
    for name in [peer, "kalman3d", "collab3d", "default"] * 3:
        steps = [(plain if name == peer else start)(sequence, name) for sequence in sequences]
        began = perf_counter()
        for step, recorded in zip(steps, frames, strict=True):
            for frame in recorded:
                step(frame)
        best_s[name] = min(best_s.get(name, np.inf), perf_counter() - began)
    count = sum(map(len, frames))
    print_row("Tracker", "us a frame", "Frames a second", "Times filterpy's speed")
    print_row(*["---"] * 4)
    for name, seconds in best_s.items():
        ratio = best_s[peer] / seconds
        print_row(name, f"{1e6 * seconds / count:.0f}", f"{count / seconds:.0f}", f"{ratio:.1f}")


def main():
    parts = {part.__name__: part for part in (table, ablation, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    chosen = parser.parse_args().parts or list(parts)
    if not set(chosen) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    benchmark, scorer = KittiBenchmark(DATASET), Scorer(DATASET)
    sequences = [benchmark.sequence(name) for name in benchmark.sequences]
    for name in chosen:
        parts[name](scorer, sequences)
        print()


if __name__ == "__main__":
    main()
