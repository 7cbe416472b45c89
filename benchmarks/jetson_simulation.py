"""Does the CPU keep a fast GPU busy? A simulation on this machine, never a Jetson figure.

The engine here sleeps for 5 ms, about an Orin Nano's published time for YOLOv8n, and returns
outputs that the real network gave. Everything else is the real loop, on 720p frames from memory.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from statistics import median

import cv2
import numpy as np

from benchmarks.data import VIDEO, WEIGHTS
from detectors.model.detector import ModelDetector
from edgetrack.pipeline.detector import DEFAULT_CONF
from edgetrack.pipeline.run import Run
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source
from engines.base import Engine, Lane, ModelInfo, TensorShape
from engines.selection import open_engine
from engines.tensorrt.engine import TensorRtEngine

INFERENCE_S = 0.005
RECORDED, FRAMES, REPEATS = 24, 600, 3
STAGES = ("preprocess", "postprocess", "track")
SHAPES = {"640x640": (1, 3, 640, 640), "384x640, fitted to the source": (1, 3, 384, 640)}


def back_and_forth(index: int) -> int:
    """So that the people never jump, and their tracks go on."""
    index %= 2 * RECORDED - 2
    return min(index, 2 * RECORDED - 2 - index)


class CpuTimedFrame(Frame):
    """A stage's time on the clock includes its waits for other threads, so note its CPU time."""

    @contextmanager
    def timer(self, stage: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.stages[stage] = 1000 * (time.thread_time() - started)


class Memory(Source):
    name, frame_rate = "memory", 10.0

    def __init__(self, images: list[np.ndarray]) -> None:
        self._images = images

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        for index in range(FRAMES):
            yield CpuTimedFrame(
                index + 1, index / self.frame_rate, self._images[back_and_forth(index)]
            )


class SleepingEngine(Engine):
    """One GPU: a frame's 5 ms begin when the frame before it is done."""

    backend, precision, lanes = "simulation", "none", TensorRtEngine.lanes

    def __init__(self, info: ModelInfo, outputs: list[np.ndarray]) -> None:
        super().__init__()
        self.info, self._outputs = info, outputs
        self._lock, self._free_at, self._count = threading.Lock(), 0.0, 0

    def compute(self) -> np.ndarray:
        with self._lock:
            done = self._free_at = max(self._free_at, time.perf_counter()) + INFERENCE_S
            output = self._outputs[back_and_forth(self._count)]
            self._count += 1
        time.sleep(max(0.0, done - time.perf_counter()))
        return output

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        return SleepingLane(self, shape)


class SleepingLane(Lane):
    def __init__(self, engine: SleepingEngine, shape: TensorShape) -> None:
        self._engine, self.input = engine, np.zeros(shape, np.float32)

    def run_named(self, floor: float) -> dict[str, np.ndarray]:
        return {"output0": self._engine.compute()}


def record(images: list[np.ndarray], shape: TensorShape) -> SleepingEngine:
    with closing(open_engine(WEIGHTS, precision="fp32")) as real:
        info = ModelInfo(shape, real.info.names)
        box = ModelDetector(SleepingEngine(info, [])).letterbox(*images[0].shape[:2])
        batch, outputs = np.zeros(shape, np.float32), []
        for image in images:
            box.fill(image, batch[0])
            outputs.append(real.infer(batch))
    return SleepingEngine(info, outputs)


def loop(engine: SleepingEngine, images: list[np.ndarray]) -> dict[str, float]:
    detector = ModelDetector(engine, conf=DEFAULT_CONF)
    started = time.process_time()
    with Run(Settings(), sources=[Memory(images)], detector=detector) as run:
        tracks = sum(len(result.tracks) for result in run.results())
    cpu_ms = 1000 * (time.process_time() - started) / FRAMES
    summary = run.recorder.summary()
    stages = {name: summary["stages"][name]["mean"] for name in STAGES}
    return {"fps": summary["fps"], "cpu": cpu_ms, "tracks": tracks / FRAMES, **stages}


def main() -> None:
    video = cv2.VideoCapture(str(VIDEO))
    images = [cv2.resize(video.read()[1], (1280, 720)) for _ in range(RECORDED)]
    print("Simulation: a 5 ms engine, so at most 200 FPS. Times are mean ms of CPU a frame.\n")
    print("| Input | FPS | Of 200 | Pre | Post | Track | Together | Process CPU | Tracks |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, shape in SHAPES.items():
        engine = record(images, shape)
        loop(engine, images)  # compiles and warms the caches
        runs = [loop(engine, images) for _ in range(REPEATS)]
        mid = {key: median(run[key] for run in runs) for key in runs[0]}
        times = [*(mid[stage] for stage in STAGES), sum(mid[stage] for stage in STAGES), mid["cpu"]]
        cells = " | ".join(f"{ms:.2f}" for ms in times)
        share = mid["fps"] * INFERENCE_S
        print(f"| {name} | {mid['fps']:.1f} | {share:.1%} | {cells} | {mid['tracks']:.0f} |")


if __name__ == "__main__":
    main()
