"""`edgetrack teach` on eight frames: counts at a door, HOTA on other scenes, and its cost.

`door` also counts on flipped, reversed and relit copies, and teaches from fewer boxes. `cost` sets
Ultralytics' fine-tuning on the same frames beside it, stopped after 1 and 10 times as long.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import av
import cv2
import numpy as np

from benchmarks.data import ROOT, SHARED, WEIGHTS
from benchmarks.pipeline import OFFLINE, hota

DOOR = SHARED / "data/scenes/pamela-boarding"
SCENES = ("scenes/cdnet-highway-a", "scenes/caviar-corridor", "video/SNMOT-060")
EDGETRACK = [sys.executable, ROOT / "main.py"]
TIMED_FRAMES = 200
# Each copy of the door's clip, and the crossings downwards and upwards in it.
COPIES = {
    "flipped": (lambda frames: [each[:, ::-1] for each in frames], (1, 22)),
    "reversed": (lambda frames: frames[::-1], (22, 1)),
    "relit": (lambda frames: [(each / 255) ** 1.4 * (190, 205, 225) for each in frames], (1, 22)),
}
# `nbs` makes it step on every batch, and its schedule is laid out for the time that it is given.
FINE_TUNE = """
import os, sys, ultralytics
weights, seconds, name = sys.argv[1:]
ultralytics.YOLO(weights).train(
    data="data.yaml", time=float(seconds) / 3600, imgsz=352, batch=8, nbs=8, workers=0,
    device="cpu", val=False, plots=False, amp=False, project=os.getcwd(), name=name,
)
"""


class Cost(NamedTuple):
    wall_s: float
    processor_s: float
    peak_mb: float
    said: str


def run(folder: Path, *command: object) -> Cost:
    started = perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        arguments, env = list(map(str, command)), os.environ | OFFLINE
        process = subprocess.Popen(arguments, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, used = os.wait4(process.pid, 0)
        log.seek(0)
        said = log.read()
    if status:
        sys.exit(f"{command} failed:\n{said}")
    return Cost(
        perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, said
    )


def truth(scene: Path) -> np.ndarray:
    return np.loadtxt(scene / "gt/gt.txt", delimiter=",")


def eight_frames(scene: Path, first: int, last: int) -> np.ndarray:
    """The labels of evenly spaced frames, among those that have any."""
    rows = truth(scene)
    numbers = np.unique(rows[(rows[:, 0] >= first) & (rows[:, 0] <= last), 0])
    return rows[
        np.isin(rows[:, 0], numbers[np.linspace(0, len(numbers) - 1, 8).round().astype(int)])
    ]


def teach(folder: Path, scene: Path, labels: np.ndarray) -> Cost:
    np.savetxt(folder / "labels.csv", labels[:, :7], fmt="%g", delimiter=",")
    options = "--labels", "labels.csv", "--model", WEIGHTS, "--output", "taught.onnx"
    return run(folder, *EDGETRACK, "teach", scene / "video.mp4", *options)


def track(folder: Path, video: Path, model: object, *options: object) -> Cost:
    return run(folder, *EDGETRACK, video, "--model", model, "--no-show", *options)


def count(folder: Path, video: Path, model: object) -> tuple[tuple[int, int], Cost]:
    """The crossings of row 130, downwards and upwards."""
    line = {"name": "door", "points": [[0, 130], [352, 130]]}
    (folder / "door.yaml").write_text(
        json.dumps({"counting": {"anchor": "centre", "lines": [line]}})
    )
    cost = track(folder, video, model, "--config", "door.yaml", "--counts", "counts.json")
    figures = json.loads((folder / "counts.json").read_text())["lines"]["door"]
    return (figures["in"], figures["out"]), cost


def door_frames() -> list[np.ndarray]:
    with av.open(DOOR / "video.mp4") as video:
        return [frame.to_ndarray(format="bgr24") for frame in video.decode(video=0)]


def door(folder: Path) -> None:
    clips, frames = {"as recorded": (DOOR / "video.mp4", (1, 22))}, door_frames()
    for name, (change, expected) in COPIES.items():
        clips[name] = folder / f"{name}.avi", expected
        video = cv2.VideoWriter(
            str(clips[name][0]), cv2.VideoWriter.fourcc(*"MJPG"), 25, (352, 288)
        )
        for image in change(frames):
            video.write(np.ascontiguousarray(image, np.uint8))
        video.release()
    print("| Taught from | Clip | Down, up | Truth |\n|---|---|---|---|")
    for first in (1, 600):  # the last frames show few people, and most of the others never
        teach(folder, DOOR, labels := eight_frames(DOOR, first, 750))
        for name, (path, expected) in clips.items():
            counted, _ = count(folder, path, "taught.onnx")
            print(f"| {len(labels)} boxes | {name} | {counted} | {expected} |", flush=True)


def scenes(folder: Path) -> None:
    from edgetrack.formats.mot import read_sequence_info

    print(
        "| Second half of | Untaught | Taught | Recommended | Processor time, taught / untaught |"
    )
    print("|---|---|---|---|---|")
    for scene in (SHARED / "data" / name for name in SCENES):
        info, rows = read_sequence_info(scene), truth(scene)
        assert info.length and info.frame_rate
        half, second = info.length // 2, folder / scene.name
        said = teach(folder, scene, eight_frames(scene, 1, half)).said
        (second / "gt").mkdir(parents=True)
        (second / "seqinfo.ini").write_text((scene / "seqinfo.ini").read_text())
        np.savetxt(second / "gt/gt.txt", rows[rows[:, 0] > half], fmt="%g", delimiter=",")
        scores, costs = [], []
        classes = "car,truck,bus" if "highway" in scene.name else "person"
        for model in ([WEIGHTS, "--classes", classes], ["taught.onnx"]):
            options = "--start", (half - 0.5) / info.frame_rate, "--tracks", "tracks.txt"
            costs.append(track(folder, scene / "video.mp4", *model, *options).processor_s)
            scores.append(hota(second, _outside_ignored(scene, folder / "tracks.txt")))
        cells = *(f"{score:.1f}" for score in scores), "not recommended" not in said
        print("|", scene.name, *(f"| {cell}" for cell in cells), f"| {costs[1] / costs[0]:.2f} |")


def _outside_ignored(scene: Path, tracks: Path) -> str:
    """The rows whose centres lie outside the areas that the scene does not label."""
    lines, ignore = tracks.read_text().splitlines(keepends=True), scene / "ignore.txt"
    if not (ignore.exists() and lines):
        return "".join(lines)
    areas, rows = (np.loadtxt(each, delimiter=",", ndmin=2) for each in (ignore, lines))
    offsets = (rows[:, 2:4] + rows[:, 4:6] / 2)[:, None] - areas[:, :2]
    inside = ((offsets >= 0) & (offsets <= areas[:, 2:])).all(axis=2).any(axis=1)
    return "".join(line for line, skip in zip(lines, inside, strict=True) if not skip)


def cost(folder: Path, times: list[float]) -> None:
    video, labels = DOOR / "video.mp4", eight_frames(DOOR, 1, 750)
    whole = "--focus", "off", "--set", "precision=fp32", "--max-frames"
    # The first run fills the caches, and the second tells how long starting takes.
    _, start, timed = (track(folder, video, WEIGHTS, *whole, n) for n in (1, 1, 1 + TIMED_FRAMES))
    wall_s, processor_s = (
        a + (b - a) * 1000 / TIMED_FRAMES for a, b in zip(start[:2], timed[:2], strict=True)
    )
    print(f"Tracking 1,000 whole frames in FP32: {wall_s:.0f} s, processor {processor_s:.0f} s\n")
    print("| Model | Made in, s | Processor, s | MB | Down, up (truth 1, 22) | Tracks in, s |")
    print("|---|---|---|---|---|---|")

    def report(name: str, made: Cost | None, model: object) -> None:
        counted, tracking = count(folder, video, model)
        figures = " | ".join(f"{each:.0f}" for each in made[:3]) if made else " | | "
        print(f"| {name} | {figures} | {counted} | {tracking.wall_s:.1f} |", flush=True)

    report("untaught", None, WEIGHTS)
    report("`teach`", taught := teach(folder, DOOR, labels), "taught.onnx")
    _write_data_set(folder, labels)
    for share in times:
        made = run(
            folder, sys.executable, "-c", FINE_TUNE, WEIGHTS, share * taught.wall_s, f"x{share}"
        )
        report(f"Ultralytics, {share:g} times as long", made, f"x{share}/weights/last.pt")


def _write_data_set(folder: Path, labels: np.ndarray) -> None:
    frames = door_frames()
    for part in ("images", "labels"):
        (folder / part).mkdir()
    for number in np.unique(labels[:, 0]).astype(int):
        cv2.imwrite(str(folder / f"images/{number}.png"), frames[number - 1])
        corner, size = np.hsplit(labels[labels[:, 0] == number, 2:6] / (352, 288, 352, 288), 2)
        low, high = corner.clip(0, 1), (corner + size).clip(0, 1)
        rows = np.column_stack([np.zeros(len(low)), (low + high) / 2, high - low])
        np.savetxt(folder / f"labels/{number}.txt", rows, fmt="%g")
    data = {"path": str(folder), "train": "images", "val": "images", "names": ["head"]}
    (folder / "data.yaml").write_text(json.dumps(data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("door", "scenes", "cost"))
    parser.add_argument("--times", type=float, nargs="*", default=[1, 10], help="for Ultralytics")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.part == "cost":
            cost(Path(scratch), given.times)
        else:
            {"door": door, "scenes": scenes}[given.part](Path(scratch))


if __name__ == "__main__":
    main()
