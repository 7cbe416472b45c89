"""Line counts on PETS09-S2L1, against the crossings of its ground-truth tracks.

python -m benchmarks.counting [--detections FILE]
"""

import argparse
from collections import deque

import numpy as np

import edgetrack
from benchmarks.data import VIDEO, WEIGHTS
from tests.support.counting import PETS_LINES, crossings, feet_by_track


def random_lines(paths, count=100):
    """Lines that nobody chose, each crossed at least ten times."""
    rng, lines = np.random.default_rng(0), {}
    while len(lines) < count:
        line = rng.integers(0, (768, 576), (2, 2)).tolist()
        if sum(crossings(paths, line)) >= 10:
            lines[f"random {len(lines)}"] = line
    return lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detections", help="recorded boxes, in place of YOLOv8n")
    recorded = parser.parse_args().detections
    paths = feet_by_track(VIDEO.parent / "gt/gt.txt")
    others = random_lines(paths)
    lines = PETS_LINES | others
    detector = {"model": WEIGHTS, "classes": "person"}
    results = edgetrack.track(
        VIDEO,
        counting={"lines": [{"name": name, "points": line} for name, line in lines.items()]},
        **({"detections": recorded} if recorded else detector),
    )
    counted = deque(results, maxlen=1)[0].counts.lines

    print("| Line | Points | True in / out | Counted in / out | Error of the total |")
    print("|---|---|---|---|---|")
    errors = {}
    for name, line in lines.items():
        true, ours = crossings(paths, line), (counted[name]["in"], counted[name]["out"])
        errors[name] = sum(ours) / sum(true) - 1
        if name in PETS_LINES:
            cells = [name, line, *(f"{a} / {b}" for a, b in (true, ours)), f"{errors[name]:+.1%}"]
            print("| " + " | ".join(map(str, cells)) + " |")
    sizes = np.abs([errors[name] for name in others])
    print(
        f"\nOf {len(others)} random lines, {np.sum(sizes <= 0.1 + 1e-9)} are within 10 %; the "
        f"median error is {np.median(sizes):.1%} and the worst {sizes.max():.1%}."
    )


if __name__ == "__main__":
    main()
