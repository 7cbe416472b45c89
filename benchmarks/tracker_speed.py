"""Time `Tracker.update` beside the peers on MOT17's detections, and as the objects multiply.

python -m benchmarks.tracker_speed [--all-peers]
"""

import argparse
from functools import partial
from time import perf_counter

import numpy as np

from benchmarks.data import SHARED
from benchmarks.peers import PEERS, make_peer
from edgetrack.evaluation.mot.sequence import read_sequence
from tracker import PRESETS, Tracker

FASTEST_PEERS = ("trackers/bytetrack", "trackers/sort", "ultralytics/bytetrack")
REPEATS = 3


def seconds(update, frames):
    start = perf_counter()
    for frame in frames:
        update(frame)
    return perf_counter() - start


def time_preset(preset, sequence):
    return seconds(Tracker(preset, sequence.frame_rate).update, sequence.detections)


def time_peer(name, sequence):
    peer = make_peer(name, sequence.frame_rate)
    return seconds(peer.step, [peer.prepare(rows) for rows in sequence.detections])


def compare(peers):
    folders = sorted((SHARED / "data" / "mot17-val").glob("*/seqinfo.ini"))
    sequences = [read_sequence(path.parent) for path in folders]
    timers = {name: partial(time_peer, name) for name in peers}
    timers |= {preset: partial(time_preset, preset) for preset in PRESETS}
    # Everyone gets the same number of tries, in turn, and keeps the best for each sequence.
    tries = [
        [[timer(sequence) for timer in timers.values()] for sequence in sequences]
        for _ in range(REPEATS)
    ]
    frames = sum(len(sequence.detections) for sequence in sequences)
    micros = dict(zip(timers, np.min(tries, axis=0).sum(axis=0) * 1e6 / frames, strict=True))
    print("| Tracker | µs a frame | Times as fast as `trackers/bytetrack` | as the fastest peer |")
    print("|---|---|---|---|")
    reference, fastest = micros["trackers/bytetrack"], min(micros[name] for name in peers)
    for name, value in micros.items():
        print(f"| `{name}` | {value:.1f} | {reference / value:.1f} | {fastest / value:.1f} |")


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
            [seconds(Tracker(preset).update, scene) * 1e6 / len(scene) for scene in scenes]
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
