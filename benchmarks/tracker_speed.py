"""Time `Tracker.update` beside the peers on recorded detections, and as the objects multiply.

python -m benchmarks.tracker_speed [--all-peers]
"""

import argparse
import gc
from dataclasses import replace
from time import thread_time

import numpy as np

from benchmarks.data import SHARED
from benchmarks.peers import COMPILED, PEERS, make_peer
from edgetrack.evaluation.benchmark import mot_sequences
from edgetrack.evaluation.mot.benchmark import read_sequence
from tracker import PRESETS, Tracker

FASTEST_PEERS = ("trackers/bytetrack", *COMPILED)
SETS = ("mot17-val", "dancetrack-val")
REPEATS, MOST_FRAMES = 3, 600


def seconds(update, calls):
    """Of this thread's CPU time, which other programs disturb less than the clock's."""
    start = thread_time()
    for arguments in calls:
        update(*arguments)
    return thread_time() - start


def time_tracker(name, sequence):
    """A preset's or a peer's bare update, with its input built beforehand."""
    if name in PRESETS:
        update = Tracker(name, sequence.frame_rate).update
        return seconds(update, [(rows,) for rows in sequence.detections])
    peer = make_peer(name, sequence.frame_rate)
    inputs = [peer.prepare(rows) for rows in sequence.detections]
    return seconds(peer.bare, inputs) if name in COMPILED else seconds(peer.step, zip(inputs))


def microseconds(names, sequences):
    """A frame, for each name. All try in turn, and keep their best try of each sequence."""
    gc.collect()
    gc.freeze()  # or a peer that makes many objects would pay for a look at all of ours
    tries = [
        [[time_tracker(name, sequence) for name in names] for sequence in sequences]
        for _ in range(REPEATS)
    ]
    frames = sum(len(sequence.detections) for sequence in sequences)
    return dict(zip(names, np.min(tries, axis=0).sum(axis=0) * 1e6 / frames, strict=True))


def compare(peers):
    names, columns = [*peers, *PRESETS], []
    for name in SETS:
        sequences = map(read_sequence, mot_sequences(SHARED / "data" / name).values())
        starts = [replace(s, detections=s.detections[:MOST_FRAMES]) for s in sequences]
        micros = microseconds(names, starts)
        fastest = min(micros[peer] for peer in peers)
        columns.append([f"{value:.1f} | {fastest / value:.2f}" for value in micros.values()])
    header = " | ".join(f"{name}, µs | Times the fastest peer's speed" for name in SETS)
    print(f"| Tracker | {header} |\n|{'---|' * (1 + 2 * len(SETS))}")
    for name, *cells in zip(names, *columns, strict=True):
        print(f"| `{name}` | {' | '.join(cells)} |")


def crowd(objects, frames=150):
    """Walkers who cover about a third of a square that grows with their number."""
    rng, side_px = np.random.default_rng(0), 110 * np.sqrt(objects)
    start, velocity = rng.uniform(0, side_px, (objects, 2)), rng.normal(0, 1.5, (objects, 2))
    size = rng.uniform(0.8, 1.2, (objects, 1)) * [40, 100]
    for frame in range(frames):
        corner = np.abs((start + velocity * frame + side_px) % (2 * side_px) - side_px)
        boxes = np.hstack([corner, corner + size]) + rng.normal(0, 1, (objects, 4))
        rows = np.column_stack([boxes, rng.uniform(0.6, 0.95, objects), np.zeros(objects)])
        yield rng.permutation(rows[rng.random(objects) > 0.05])


def scale():
    scenes = [list(crowd(objects)) for objects in (100, 1000)]
    print("| Preset | 100 objects, µs | 1000 objects, µs | Ratio |\n|---|---|---|---|")
    for preset in PRESETS:
        tries = [
            [seconds(Tracker(preset).update, zip(scene)) * 1e6 / len(scene) for scene in scenes]
            for _ in range(REPEATS)
        ]
        few, many = np.min(tries, axis=0)
        print(f"| `{preset}` | {few:.0f} | {many:.0f} | {many / few:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-peers", action="store_true", help="the slower ones too")
    compare(PEERS if parser.parse_args().all_peers else FASTEST_PEERS)
    print()
    scale()


if __name__ == "__main__":
    main()
