"""Long runs: do memory and the time per frame stay where they stood after warm-up?

Time is processor time, as a ratio to a fixed reference load of the same kind that runs meanwhile,
so a machine that speeds up or slows down cancels out. The first tenth of a run is its warm-up; the
next fifth is set beside the last fifth.
"""

import argparse
import multiprocessing
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from http.client import IncompleteRead
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import count
from pathlib import Path
from statistics import median
from time import monotonic, process_time, sleep, thread_time
from typing import Any, NamedTuple
from urllib.request import urlopen

import cv2
import numpy as np
import psutil

from benchmarks.data import SHARED, VIDEO, WEIGHTS
from edgetrack.pipeline.run import Run
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from edgetrack.sources.video.file import VideoFile
from engines.selection import open_engine
from tracker import Tracker


class Sample(NamedTuple):
    cost: float  # a frame's time over the reference load's
    memory_mb: float


def sample(frame_s: float, reference: float) -> Sample:
    return Sample(frame_s / reference, psutil.Process().memory_info().rss / 2**20)


def crowd(frames: int, objects: int = 30) -> list[np.ndarray]:
    """Objects that each live for 1 to 8 seconds, with misses and false alarms."""
    random = np.random.default_rng(1)
    position, velocity, left = np.zeros((objects, 2)), np.zeros((objects, 2)), np.zeros(objects)
    scene = []
    for _ in range(frames):
        born = left <= 0
        position[born] = random.uniform(0, (1920, 1080), (born.sum(), 2))
        velocity[born] = random.normal(0, 2, (born.sum(), 2))
        left[born] = random.integers(30, 240, born.sum())
        position += velocity
        left -= 1
        seen = position[random.random(objects) < 0.9]
        corners = np.vstack(
            [seen + random.normal(0, 1, seen.shape), random.uniform(0, 1080, (1, 2))]
        )
        scores = random.uniform(0.4, 1, (len(corners), 1))
        scene.append(np.hstack([corners, corners + np.array([40, 100]), scores, 0 * scores]))
    return scene


def tracking_s(tracker: Tracker, frames: list[np.ndarray]) -> float:
    started = thread_time()
    for detections in frames:
        tracker.update(detections)
    return thread_time() - started


def soak_tracker(frames: int) -> tuple[str, list[Sample]]:
    """The reference takes turns with the tracker: a new one for each pass over the same scene.

    Other work, such as arithmetic, feels a shared machine's drift too differently to resolve 5 %.
    """
    scene, tracker, samples = crowd(5000), Tracker(), []
    turns = [scene[start : start + 50] for start in range(0, len(scene), 50)]
    for _ in range(frames // len(scene)):
        pair = tracker, Tracker()
        spent_s = np.sum([[tracking_s(each, turn) for each in pair] for turn in turns], axis=0)
        samples.append(sample(*spent_s))
    return f"tracker, {frames:,} frames, {max(tracker.alive_ids):,} IDs", samples


class Repeating(Source):
    """A video over and over, decoded each time."""

    name = "repeating"

    def __init__(self) -> None:
        video = VideoFile(VIDEO)
        self.frame_rate, self.size, self.length = video.frame_rate, video.size, video.frame_count
        video.close()

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        numbers = count()
        while not stop.is_set():
            video = VideoFile(VIDEO)
            for frame, index in zip(video.frames(stop), numbers, strict=False):
                yield Frame(index + 1, index / self.frame_rate, frame.image)
            video.close()


class Receiver(BaseHTTPRequestHandler):
    alerts = 0

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.wfile.write(b"HTTP/1.0 204 No Content\r\n\r\n")
        Receiver.alerts += 1


def watch(address: str) -> None:
    with (
        suppress(IncompleteRead),
        urlopen(f"http://{address}/api/sources/repeating/video.mjpg") as pictures,
    ):
        while pictures.read(1 << 16):
            pass


def infer_now_and_then(totals: Any) -> None:
    """The loop's reference: bare inference in a process of its own. Adds up seconds and runs."""
    with open_engine(WEIGHTS).lane((1, 3, 480, 640)) as lane:
        lane.input[...] = 0.5
        while True:
            started = process_time()
            lane.run()
            with totals.get_lock():
                totals[0] += process_time() - started
                totals[1] += 1
            sleep(0.1)


def clocks_s(totals: Any) -> np.ndarray:
    """The process's time, and the reference's time and runs."""
    return np.array([process_time(), *totals[:]])


def soak_loop(minutes: float, mqtt: str | None, address: str) -> tuple[str, list[Sample]]:
    """Each sample is one pass over the video, so that all hold the same work."""
    source, samples = Repeating(), []
    fresh = multiprocessing.get_context("spawn")
    totals = fresh.Array("d", 2)
    fresh.Process(target=infer_now_and_then, args=(totals,), daemon=True).start()
    receiver = HTTPServer(("127.0.0.1", 0), Receiver)
    threading.Thread(target=receiver.serve_forever, daemon=True).start()
    hook = f"http://127.0.0.1:{receiver.server_port}/"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        flags = {
            "model": WEIGHTS,
            "show": bool(os.environ.get("DISPLAY")),
            "output": folder / "video.mp4",
            "tracks": [folder / f"tracks.{suffix}" for suffix in ("txt", "csv", "jsonl")],
            "profile": folder,
            "counts": folder / "counts.json",
            "events": folder / "events.jsonl",
            "track_summary": folder / "summary.csv",
            "history": folder / "history.db",
            "identities": True,
            "reid": SHARED / "models/osnet_x0_25_msmt17.onnx",
            "mqtt": mqtt,
            "home_assistant": bool(mqtt),
            "movements": folder / "movements.csv",
            "paths": folder / "paths.png",
            "clips": folder / "clips",
            "clips_max_gb": 0.1,
            "webhook": hook,
            "alerts": [
                {"name": "waiting", "zone": "road", "longer_than_s": 5},
                {"name": "crowd", "zone": "road", "more_than": 3},
                {"name": "wrong way", "line": "middle", "direction": "in"},
            ],
            "serve": address,
            "counting.lines": [{"name": "middle", "points": [[384, 0], [384, 576]]}],
            "counting.zones": [{"name": "road", "points": [[200, 200], [600, 200], [400, 500]]}],
        }
        with Run(load_settings(flags=flags), [source]) as run:
            viewer = threading.Thread(target=watch, args=(address,), daemon=True)
            viewer.start()
            deadline, before = monotonic() + 60 * minutes, clocks_s(totals)
            for result in run.results():
                if result.frame % source.length == 0:
                    now = clocks_s(totals)
                    (spent_s, reference_s, runs), before = now - before, now
                    samples.append(sample(spent_s / source.length, reference_s / runs))
                    assert viewer.is_alive(), "the viewer left, and the work changed"
                    if monotonic() > deadline:
                        break
    return (
        f"whole loop, {minutes:g} minutes, {result.frame:,} frames, {Receiver.alerts} alerts",
        samples,
    )


def row(label: str, samples: list[Sample]) -> str:
    if len(samples) < 10:
        raise SystemExit(f"{label}: too short to set its end beside its start.")
    warm, fifth = len(samples) // 10, len(samples) // 5
    early, late = (
        Sample(*map(median, zip(*part, strict=True)))
        for part in (samples[warm : warm + fifth], samples[-fifth:])
    )
    costs = [each.cost for each in samples[warm:]]
    return (
        f"| {label} | {late.cost / early.cost - 1:+.1%} | {np.std(costs) / np.mean(costs):.1%} "
        f"| {early.memory_mb:.0f} MB to "
        f"{samples[-1].memory_mb:.0f} MB, {samples[-1].memory_mb / early.memory_mb - 1:+.1%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000, help="for the tracker; 0 skips it")
    parser.add_argument("--minutes", type=float, default=30, help="for the loop; 0 skips it")
    parser.add_argument("--mqtt", help="a broker for the events, as mqtt://127.0.0.1/soak")
    parser.add_argument("--serve", default="127.0.0.1:8391")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    print("| Run | Time per frame | Its scatter | Memory |\n|---|---|---|---|")
    if arguments.frames:
        print(row(*soak_tracker(arguments.frames)), flush=True)
    if arguments.minutes:
        print(row(*soak_loop(arguments.minutes, arguments.mqtt, arguments.serve)))


if __name__ == "__main__":
    main()
