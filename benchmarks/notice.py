"""Unrecognised crossings and the warning of a blind model, and what watching for them costs.

python -m benchmarks.notice [--only NAME,...] [--frames N] [--rounds N]

With --rounds, each clip is also tracked that often with and without watching, by turns.
"""

import argparse
import logging
from contextlib import nullcontext
from logging.handlers import BufferingHandler
from time import perf_counter, process_time, thread_time
from unittest.mock import patch

import edgetrack
from benchmarks.data import VIDEO, WEIGHTS
from edgetrack.pipeline.movers import Movers

DATA = VIDEO.parents[2]
# The folder, --classes, the line's row or column, and whether the model is blind there.
CLIPS = [
    ("scenes/intel-cars", "car,truck,bus", ("row", 216), True),
    ("scenes/pamela-boarding", "person", ("row", 130), True),
    ("scenes/cdnet-highway-a", None, ("row", 150), False),
    ("scenes/cdnet-highway-a", "person", ("row", 150), False),
    ("pets09/PETS09-S2L1", "person", ("column", 384), False),
    ("pets09/PETS09-S2L1", "car", ("column", 384), False),
    ("scenes/pets2001-clouds", None, ("column", 160), False),
    ("scenes/caviar-corridor", "person", ("row", 144), False),
    ("scenes/detrac-junction", None, ("row", 300), False),
    ("scenes/KITTI-17", None, ("column", 612), False),
    ("video/MOT16-09", "person", ("column", 960), False),
    ("scenes/visdrone-junction", None, ("row", 270), None),  # blind, but the drone turns
    ("video/ETH-Sunnyday", "person", ("column", 320), False),
    ("video/SNMOT-060", "person", ("column", 960), False),
]


def run(folder, classes, line, frames, watching=True):
    """The line's figures, the frame rate, and the share of the processor's time that watched."""
    kind, at = line
    points = [[0, at], [4000, at]] if kind == "row" else [[at, 0], [at, 4000]]
    counting = {"anchor": "centre", "when_moved": "count", "lines": {"name": "l", "points": points}}
    update, spent_s, times = Movers.update, [], []

    def timed(*arguments):
        started = thread_time()
        steps = update(*arguments)
        spent_s.append(thread_time() - started)
        return steps

    video = next((DATA / folder).glob("video.*"))
    options = {"model": WEIGHTS, "classes": classes, "counting": counting, "max_frames": frames}
    # Without watching, the model is not asked for the other classes either.
    off = patch("edgetrack.pipeline.camera.Camera._start_watching")
    with patch.object(Movers, "update", timed), nullcontext() if watching else off:
        for result in edgetrack.track(video, **options):
            times.append((perf_counter(), process_time()))
            figures = result.counts.lines["l"]
    wall_s, processor_s = (last - first for first, last in zip(times[9], times[-1], strict=True))
    return figures, (len(times) - 10) / wall_s, sum(spent_s[10:]) / processor_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="parts of the folders' names")
    parser.add_argument("--frames", type=int)
    parser.add_argument("--rounds", type=int, default=0)
    given = parser.parse_args()
    warnings = BufferingHandler(1000)
    logging.getLogger("edgetrack.pipeline.movers").addHandler(warnings)

    print("| Clip | Classes | Counted | Unrecognised | Warned | Blind | Processor | Frame rate |")
    print("|---" * 8 + "|")
    for folder, classes, line, blind in CLIPS:
        if not any(part in folder for part in given.only.split(",")):
            continue
        warnings.flush()
        figures, _, share = run(folder, classes, line, given.frames)
        cells = [folder.split("/")[1], classes or "all", figures["in"] + figures["out"]]
        cells += [figures.get("unrecognised", "-"), bool(warnings.buffer), blind, f"{share:.1%}"]
        rates = [
            [run(folder, classes, line, given.frames, watching)[1] for watching in (True, False)]
            for _ in range(given.rounds)
        ]
        best = [max(column) for column in zip(*rates, strict=True)]
        cells.append(f"{best[0] / best[1] - 1:+.1%}" if best else "")
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
