"""As many cameras as `edgetrack capacity` gives, and twice as many: warnings and crossings.

Each camera decodes the first 30 s of PETS at its own pace, with no network between.
"""

import argparse
import logging
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import cv2

from benchmarks.data import ROOT, VIDEO, WEIGHTS
from benchmarks.pipeline import add_isa_option, use_isa
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources.video.file import VideoFile
from tests.support.counting import PETS_LINES, crossings, feet_by_track

FRAMES, STAGGER_S = 300, 1.2


class PacedVideo(VideoFile):
    def __init__(self, name: str, delay_s: float) -> None:
        super().__init__(VIDEO, None)
        self.name, self.live, self._delay_s = name, True, delay_s

    def frames(self, stop):
        started = perf_counter() + self._delay_s
        for frame in super().frames(stop):
            if frame.number > FRAMES or stop.wait(started + frame.time - perf_counter()):
                return
            frame.captured = perf_counter()
            yield frame


def true_crossings() -> int:
    rows = (VIDEO.parent / "gt/gt.txt").read_text().split()
    with tempfile.TemporaryDirectory() as folder:
        part = Path(folder, "gt.txt")
        part.write_text("\n".join(row for row in rows if int(row.split(",")[0]) <= FRAMES))
        paths = feet_by_track(part)
    return sum(sum(crossings(paths, line)) for line in PETS_LINES.values())


def row(count: int) -> str:
    warned: list[float] = []
    logger = logging.getLogger("edgetrack.pipeline.load")
    logger.filters = [
        lambda record: record.levelno < logging.WARNING or warned.append(perf_counter())
    ]
    lines = [{"name": name, "points": line} for name, line in PETS_LINES.items()]
    flags = {"model": str(WEIGHTS), "classes": "person", "counting": {"lines": lines}}
    sources = [PacedVideo(f"c{n}", STAGGER_S * n / count) for n in range(count)]
    last, tracked, started = {}, dict.fromkeys((source.name for source in sources), 0), 0.0
    with Run(load_settings(flags=flags), sources) as run:
        for result in run.results():
            started = started or perf_counter()
            last[result.source] = result.counts
            tracked[result.source] += 1
    counted = sum(
        line["in"] + line["out"] for each in last.values() for line in each.lines.values()
    )
    warning = f"after {warned[0] - started:.0f} s" if warned else "none"
    shares = f"{min(tracked.values()) / FRAMES:.0%} to {max(tracked.values()) / FRAMES:.0%}"
    return f"| {count} | {warning} | {shares} | {counted} of {count * true_crossings()} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cameras", type=int, help="in place of what `capacity` gives")
    add_isa_option(parser)
    arguments = parser.parse_args()
    use_isa(arguments.isa)
    cv2.setNumThreads(1)
    if not (count := arguments.cameras):
        command = [sys.executable, ROOT / "main.py", "capacity", VIDEO, "--model", WEIGHTS]
        said = subprocess.check_output([*command, "--classes", "person"], text=True)
        print(said)
        count = int(re.findall(r"holds (\d+)", said)[0])
    print("| Cameras | Warning | Frames tracked | Crossings counted |\n|---|---|---|---|")
    for each in (count, 2 * count):
        print(row(each), flush=True)


if __name__ == "__main__":
    main()
