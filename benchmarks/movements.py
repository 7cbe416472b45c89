"""Movements on PETS09-S2L1, against those of its ground-truth tracks.

python -m benchmarks.movements [--detections FILE] [--set KEY=VALUE ...]
"""

import argparse
import csv
from collections import Counter, deque
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

import edgetrack
from benchmarks.data import VIDEO, WEIGHTS
from tests.support.counting import PETS_LINES, crossings, feet_by_track


def true_movements(paths, lines):
    """By plain geometry. One line, crossed to the far side in the end, is an incomplete one."""
    found = Counter()
    for path in paths:
        crossed = [
            (name, way)
            for step in pairwise(path)
            for name, line in lines.items()
            if any(way := crossings([step], line))
        ]
        if crossed:
            (first, _), (last, _) = crossed[0], crossed[-1]
            complete = crossed[0] != crossed[-1] or any(name != first for name, _ in crossed)
            found[first, last if complete else ""] += 1
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detections", help="recorded boxes, in place of YOLOv8n")
    parser.add_argument("--set", action="append", default=[], help="a setting, as refine=true")
    given = parser.parse_args()
    options = {"model": WEIGHTS, "classes": "person"}
    options = {"detections": given.detections} if given.detections else options
    options |= {key: yaml.safe_load(value) for key, value in (s.split("=", 1) for s in given.set)}
    counting = {"lines": [{"name": name, "points": line} for name, line in PETS_LINES.items()]}
    ours = Counter()
    with TemporaryDirectory() as folder:
        file = Path(folder) / "movements.csv"
        deque(edgetrack.track(VIDEO, counting=counting, movements=file, **options), maxlen=0)
        for row in csv.DictReader(file.read_text().splitlines()):
            ours[row["from"], row["to"]] += int(row["count"])
    true = true_movements(feet_by_track(VIDEO.parent / "gt/gt.txt"), PETS_LINES)

    print("| From | To | True | Counted |\n|---|---|---|---|")
    for route in sorted(true | ours):
        print(f"| {route[0]} | {route[1] or '(incomplete)'} | {true[route]} | {ours[route]} |")
    for title, routes in (("all", true | ours), ("complete", [r for r in true | ours if r[1]])):
        found, total = sum(min(true[r], ours[r]) for r in routes), sum(true[r] for r in routes)
        extra = sum(ours[r] for r in routes) - found
        print(f"\nOf {title} movements, {found} of {total} ({found / total:.0%}); {extra} extra.")


if __name__ == "__main__":
    main()
