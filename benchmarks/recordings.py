"""`count` beside the run that saved the tracks, and what `--refine` costs.

Parts: count (equality and speed), scaling (ten times the rows), cost (of --refine, from video),
and returns (IDs on a view of PETS, with --identities --refine and OSNet).
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.data import ROOT, SHARED, VIDEO, WEIGHTS
from benchmarks.pipeline import OFFLINE

JUNCTION = SHARED / "data/scenes/detrac-junction/video.mp4"
# In shares of the picture, so that they suit both clips.
COUNTING = {
    "lines": [
        {"name": "left", "points": [[30, 0], [30, 100]], "size": [100, 100]},
        {"name": "right", "points": [[70, 0], [70, 100]], "size": [100, 100]},
        {"name": "near", "points": [[0, 60], [100, 60]], "size": [100, 100]},
    ],
    "zones": [{"name": "middle", "points": [[35, 30], [65, 30], [50, 70]], "size": [100, 100]}],
}


def timed(folder: Path, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of one command."""
    started = perf_counter()
    command = [sys.executable, ROOT / "main.py", *map(str, arguments), "--quiet"]
    process = subprocess.Popen(command, cwd=folder, env=os.environ | OFFLINE)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    return perf_counter() - started, usage.ru_maxrss / 1024


def track(folder: Path, video: Path, *options: object) -> float:
    return timed(folder, video, "--model", WEIGHTS, "--no-show", *options)[0]


def count(folder: Path, tracks: str) -> tuple[float, float]:
    outputs = ["--counts", "again.json", "--events", "again.jsonl"]
    return timed(folder, "count", tracks, "--config", "shapes.yaml", *outputs)


def repeated(folder: Path, times: int) -> tuple[str, int]:
    """A file of the same tracks again and again under new IDs, and how many frames it has."""
    lines = [json.loads(line) for line in (folder / "t.jsonl").read_text().splitlines()]
    last_ids = {track["id"] for line in lines for track in line["tracks"]}
    last_ids -= {number for line in lines for number in line.get("ended", ())}
    length_s = lines[-1]["time"] + lines[1]["time"]
    with (folder / "long.jsonl").open("w") as file:
        for turn in range(times):
            for line in lines:
                ended = [number + 10_000 * turn for number in line.get("ended", ())]
                if turn and line is lines[0]:
                    ended = [number + 10_000 * (turn - 1) for number in last_ids]
                changes = {
                    "frame": line["frame"] + len(lines) * turn,
                    "time": line["time"] + length_s * turn,
                    "tracks": [
                        each | {"id": each["id"] + 10_000 * turn} for each in line["tracks"]
                    ],
                    "ended": ended,
                }
                file.write(json.dumps(line | changes) + "\n")
    return "long.jsonl", times * len(lines)


def beside_the_run(folder: Path, video: Path) -> None:
    outputs = ["--counts", "run.json", "--events", "run.jsonl", "--profile", "profile"]
    track(folder, video, "--config", "shapes.yaml", "--tracks=t.jsonl", "--tracks=t.csv", *outputs)
    run_fps, equal = json.loads((folder / "profile/latency.json").read_text())["fps"], []
    for tracks in ("t.jsonl", "t.csv"):
        count(folder, tracks)
        equal += [
            (folder / f"run.{kind}").read_bytes() == (folder / f"again.{kind}").read_bytes()
            for kind in ("json", "jsonl")
        ]
    # The difference between two lengths leaves the start-up out.
    short_s, _ = count(folder, "t.jsonl")
    long, frames = repeated(folder, 21)
    fps = frames * 20 / 21 / (count(folder, long)[0] - short_s)
    print(
        f"{video.parent.name}: count {'equals' if all(equal) else 'DIFFERS FROM'} the run; "
        f"{fps:.0f} FPS against {run_fps:.1f}, or {fps / run_fps:.0f} times"
    )


def scaling(folder: Path) -> None:
    track(folder, VIDEO, "--tracks=t.jsonl")
    start_s, _ = count(folder, "t.jsonl")
    (short_s, short_mb), (long_s, long_mb) = (
        count(folder, repeated(folder, n)[0]) for n in (11, 101)
    )
    ratio = (long_s - start_s) / (short_s - start_s)
    print(f"Ten times the rows: {ratio:.1f} times as long; {short_mb:.0f} and {long_mb:.0f} MB")


def cost(folder: Path) -> None:
    def both() -> float:
        online_s = track(folder, VIDEO, "--tracks=t.txt")
        return track(folder, VIDEO, "--tracks=t.txt", "--refine") / online_s

    ratios = [both() for _ in range(5)]
    print(
        f"--refine takes {median(ratios):.3f} times as long ({min(ratios):.2f}-{max(ratios):.2f})"
    )


def returns(folder: Path) -> None:
    options = [
        "--identities",
        "--reid",
        SHARED / "models/osnet_x0_25_msmt17.onnx",
        "--classes=person",
    ]
    for more in ([], ["--refine"]):
        track(
            folder,
            SHARED / "data/sites/pets09/View_001/video.mp4",
            *options,
            *more,
            "--tracks=t.txt",
        )
        ids = {row.split(",")[1] for row in (folder / "t.txt").read_text().split()}
        print(f"View_001, with 10 people, {'refined' if more else 'online'}: {len(ids)} IDs")


def main() -> None:
    parts = {
        "count": lambda folder: [beside_the_run(folder, video) for video in (VIDEO, JUNCTION)],
        "scaling": scaling,
        "cost": cost,
        "returns": returns,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(parts)}; by default all")
    with tempfile.TemporaryDirectory() as name:
        Path(name, "shapes.yaml").write_text(json.dumps({"counting": COUNTING}))
        for part in parser.parse_args().parts or parts:
            parts[part](Path(name))


if __name__ == "__main__":
    main()
