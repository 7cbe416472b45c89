"""The whole program beside `yolo track`: frame rate, time to the first frame, and peak memory.

Every contender is a process of its own that prints a line for each frame. The rate is taken from
the arrival of those lines, after a warm-up. A shared machine's speed drifts, so contenders take
short turns, ratios are taken within each round, and their median and range are given.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import NamedTuple

from benchmarks.data import ROOT, VIDEO, WEIGHTS

WARM_UP_FRAMES = 20
# Keeps the peers from reporting usage or installing packages.
OFFLINE = {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false", "CI": "true"}

YOLO = "`yolo track`, defaults (saves a video)"
YOLO_OPENVINO = "`yolo track`, OpenVINO, ByteTrack, `save=False`"
BARE = "bare inference on our engine"


class Figures(NamedTuple):
    fps: float
    first_frame_s: float
    peak_mb: float


def measure(command: Sequence[object], marker: str, folder: Path) -> Figures:
    started = perf_counter()
    with (folder / "errors.log").open("w+") as errors:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=os.environ | OFFLINE | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
        assert process.stdout
        times = [perf_counter() for line in process.stdout if marker in line]
        _, status, usage = os.wait4(process.pid, 0)
        if status or len(times) <= 2 * WARM_UP_FRAMES:
            errors.seek(0)
            sys.exit(f"{command} failed:\n{errors.read()}")
    steady = times[WARM_UP_FRAMES:]
    fps = (len(steady) - 1) / (steady[-1] - steady[0])
    return Figures(fps, times[0] - started, usage.ru_maxrss / 1024)


def contenders(folder: Path, frames: int) -> dict[str, tuple[list[object], str]]:
    """Each one's command, and the text that marks a frame's line."""
    weights = shutil.copyfile(WEIGHTS, folder / WEIGHTS.name)
    video = _first_frames(folder / "video.avi", frames)
    yolo = [Path(sys.executable).with_name("yolo")]
    export = [*yolo, "export", f"model={weights}", "format=openvino"]
    subprocess.run(export, env=os.environ | OFFLINE, check=True, capture_output=True)
    (folder / "tracks.jsonl").symlink_to("/dev/stdout")

    track = [*yolo, "track", f"source={video}", "classes=0", f"project={folder}"]
    exported = [f"model={folder / 'yolov8n_openvino_model'}", "tracker=bytetrack.yaml"]
    ours = [sys.executable, ROOT / "main.py", "--source", video, "--model", weights, "--no-show"]
    ours += ["--classes", "person", "--tracks", "tracks.jsonl"]
    measure([*ours, "--max-frames", 50], '"frame"', folder)  # fills the caches
    bare = [sys.executable, "-m", "benchmarks.pipeline", "--bare", "--frames", frames]
    return {
        YOLO: ([*track, f"model={weights}"], "(frame "),
        YOLO_OPENVINO: ([*track, *exported, "save=False"], "(frame "),
        "edgetrack, writing tracks": (ours, '"frame"'),
        BARE: (bare, "frame"),
        "edgetrack, also drawing and writing a video": ([*ours, "--output", "o.mp4"], '"frame"'),
    }


def _first_frames(target: Path, frames: int) -> Path:
    """Copied without re-encoding, because `yolo track` has no limit on frames."""
    import av

    with av.open(VIDEO) as source, av.open(target, "w") as copy:
        stream = copy.add_stream_from_template(source.streams.video[0], opaque=True)
        for _, packet in zip(range(frames), source.demux(video=0), strict=False):
            if packet.size:
                packet.stream = stream
                copy.mux(packet)
    return target


def bare_inference(frames: int) -> None:
    """Every lane of the engine runs on a real frame, with no other work."""
    import cv2

    from detectors.yolo import YoloDetector
    from edgetrack.pipeline.detector import DEFAULT_CONF
    from engines import open_engine

    engine = open_engine(WEIGHTS)
    image = cv2.VideoCapture(str(VIDEO)).read()[1]
    box = YoloDetector(engine).letterbox(*image.shape[:2])

    def run_lane() -> None:
        with engine.lane((1, 3, *box.canvas), pixels=True) as lane:
            box.fill(image, lane.input[0])
            for _ in range(frames // engine.lanes):
                lane.run_above(DEFAULT_CONF)
                os.write(1, b"frame\n")

    for _ in range(engine.lanes):
        threading.Thread(target=run_lane).start()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--bare", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.bare:
        bare_inference(arguments.frames)
        return

    with tempfile.TemporaryDirectory() as name:
        commands = contenders(Path(name), arguments.frames)
        rounds = [
            {label: measure(*command, Path(name)) for label, command in commands.items()}
            for _ in range(arguments.rounds)
        ]
    print("| | FPS | to `yolo track` | to its OpenVINO | to bare | first frame | peak memory |")
    print("|---|---|---|---|---|---|---|")
    for label in commands:
        print(_row(label, rounds))


def _row(label: str, rounds: list[dict[str, Figures]]) -> str:
    def ratios(peer: str, figure: str = "fps") -> list[float]:
        return [getattr(r[label], figure) / getattr(r[peer], figure) for r in rounds]

    def spread(peer: str) -> str:
        if peer == label:
            return "1"
        return f"{median(ratios(peer)):.2f} ({min(ratios(peer)):.2f}-{max(ratios(peer)):.2f})"

    own = Figures(*map(median, zip(*(r[label] for r in rounds), strict=True)))
    return (
        f"| {label} | {own.fps:.1f} | {spread(YOLO)} | {spread(YOLO_OPENVINO)} | {spread(BARE)} "
        f"| {own.first_frame_s:.1f} s, {median(ratios(YOLO, 'first_frame_s')):.0%} "
        f"| {own.peak_mb:.0f} MB, {median(ratios(YOLO, 'peak_mb')):.0%} |"
    )


if __name__ == "__main__":
    main()
