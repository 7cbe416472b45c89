"""From an empty cache to the first tracked frame, beside release 1; and the rate of each export.

Release 1 comes from this checkout's history. Both run from fresh copies in this environment, so the
first run of each also compiles its kernels. Every run exports the weights.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import cv2

from benchmarks.data import ROOT, VIDEO, WEIGHTS
from benchmarks.pipeline import OFFLINE
from engines.selection import open_engine

RELEASE_1 = "51b2713"
PROGRAM = ("main.py", "edgetrack", "tracker", "detectors", "engines", "fusion")
TURNS, FRAMES_A_TURN = 15, 10


def copy_release_1(folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE_1, *PROGRAM], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)


def copy_checkout(folder: Path) -> None:
    shutil.copy(ROOT / PROGRAM[0], folder)
    for name in PROGRAM[1:]:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))


def first_frame_s(folder: Path) -> float:
    shutil.rmtree(folder / "cache", ignore_errors=True)
    command = [sys.executable, "main.py", "--source", VIDEO, "--model", WEIGHTS, "--no-show"]
    command += ["--classes", "person", "--max-frames", "1", "--tracks", "tracks.jsonl"]
    own = {"PYTHONPATH": folder, "EDGETRACK_CACHE": folder / "cache", "NUMBA_CACHE_DIR": folder}
    env = os.environ | OFFLINE | {name: str(path) for name, path in own.items()}
    with (folder / "errors.log").open("w+") as errors:
        started = perf_counter()
        with subprocess.Popen(
            command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=errors
        ) as process:
            times = [perf_counter() for line in process.stdout or () if b'"frame"' in line]
        if process.returncode or not times:
            errors.seek(0)
            sys.exit(f"{command} failed:\n{errors.read()}")
    return times[0] - started


def rate_ratios(ours: Path, theirs: Path) -> list[float]:
    """On OpenVINO, with the box head only where a class scores."""
    picture = cv2.resize(cv2.VideoCapture(str(VIDEO)).read()[1], (640, 480))[..., ::-1]
    engines = [open_engine(graph, "openvino") for graph in (theirs, ours)]

    def seconds(index: int) -> float:
        with engines[index].lane((1, 3, 480, 640), pixels=True) as lane:
            lane.input[0] = picture
            assert lane.run_above(0.1).shape[2] < 1000, "the whole box head ran"
            started = perf_counter()
            for _ in range(FRAMES_A_TURN):
                lane.run_above(0.1)
            return perf_counter() - started

    return [seconds(0) / seconds(1) for _ in range(TURNS)]


def spread(values: list[float]) -> str:
    extent = f" ({min(values):.2f}-{max(values):.2f})" * (len(values) > 1)
    return f"{median(values):.2f}{extent}"


def row(label: str, runs: list[list[float]]) -> str:
    theirs, ours = map(list, zip(*runs, strict=True))
    ratios = [own / peer for peer, own in runs]
    return f"| {label} | {median(ours):.1f} s | {median(theirs):.1f} s | {spread(ratios)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = theirs, ours = Path(first), Path(second)
        copy_release_1(theirs)
        copy_checkout(ours)
        for folder in folders:
            (folder / "tracks.jsonl").symlink_to("/dev/stdout")
        cold, *later = ([first_frame_s(folder) for folder in folders] for _ in range(1 + rounds))
        rates = rate_ratios(*(next(folder.glob("cache/*.onnx")) for folder in (ours, theirs)))
    print("| To the first frame | Now | Release 1 | Ratio |\n|---|---|---|---|")
    print(row("with an empty cache", later))
    print(row("also compiling the kernels, once after installing", [cold]))
    print(f"\nOur graph's rate, to that of Ultralytics' export: {spread(rates)}")


if __name__ == "__main__":
    main()
