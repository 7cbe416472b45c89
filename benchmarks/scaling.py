"""What ten times the frames, objects and LiDAR points cost, in processor time."""

import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import process_time

import cv2
import numpy as np

from benchmarks.depth import DRIVE, SIZE, denser, scan
from benchmarks.soak import crowd
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.formats.detections import read_detections
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.pipeline.run import Run
from edgetrack.pipeline.vehicle import CameraObjects, RawSettings, Scanned
from edgetrack.settings import load_settings
from edgetrack.sources import Frame, Source
from fusion import DepthEstimator
from fusion.depth.projection import Projector


class Blank(Source):
    name = "blank"

    def __init__(self, length: int) -> None:
        self._length = length

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        image = np.zeros((360, 640, 3), np.uint8)
        return (Frame(index + 1, index / 30, image) for index in range(self._length))


def loop_s(frames: int, objects: int) -> float:
    """The whole loop on recorded boxes, with counting, video, tracks and a profile."""
    scene = {n: boxes / (3, 3, 3, 3, 1, 1) for n, boxes in enumerate(crowd(frames, objects), 1)}
    with tempfile.TemporaryDirectory() as name:
        flags = {
            "output": Path(name, "video.mp4"),
            "tracks": Path(name, "tracks.jsonl"),
            "profile": name,
            "counting.lines": [{"name": "middle", "points": [[320, 0], [320, 360]]}],
        }
        source = Blank(frames)
        detector = RecordedDetector({source.name: RecordedBoxes(scene, {0: "person"})})
        with Run(load_settings(flags=flags), [source], detector) as run:
            started = process_time()
            for _ in run.results():
                pass
            return process_time() - started


def depth_s(copies: int) -> float:
    """Projection and depth for the first frame's boxes."""
    points, labels = denser(scan(0), copies), read_detections(DRIVE / "label_02.txt")
    estimator = DepthEstimator(read_calibration(DRIVE.parent), labels.names)
    started = process_time()
    for index in range(100):
        estimator.measure(estimator.project(points, SIZE), labels.frames[1], index / 10)
    return process_time() - started


def clusters_s(copies: int) -> float:
    """Projection and clustering, as `ctrv` does them on a raw drive."""
    points, labels = denser(scan(0), copies), read_detections(DRIVE / "label_02.txt")
    calibration, settings = read_calibration(DRIVE.parent), RawSettings()
    seen = CameraObjects(labels.names, calibration, settings).measure(labels.frames[1], SIZE[::-1])
    project = Projector(calibration)
    started = process_time()
    for _ in range(10):
        Scanned(project(points, SIZE), seen, calibration, settings)
    return process_time() - started


def main() -> None:
    cv2.setNumThreads(1)
    cases: dict[str, tuple[Callable[[], float], Callable[[], float]]] = {
        "800 to 8,000 frames": (partial(loop_s, 800, 10), partial(loop_s, 8000, 10)),
        "30 to 300 objects": (partial(loop_s, 300, 30), partial(loop_s, 300, 300)),
        "123,000 to 1,230,000 points": (partial(depth_s, 1), partial(depth_s, 10)),
        "the same, clustered for `ctrv`": (partial(clusters_s, 1), partial(clusters_s, 10)),
    }
    print("| From, to | Times the time |\n|---|---|")
    for label, (usual, tenfold) in cases.items():
        usual()  # loads the kernels
        print(f"| {label} | {np.median([tenfold() / usual() for _ in range(3)]):.1f} |")


if __name__ == "__main__":
    main()
