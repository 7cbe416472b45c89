"""Inference with the box head only where a class scores, beside the whole graph.

python -m benchmarks.box_head [openvino | ncnn]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import cv2
import numpy as np

from benchmarks.data import VIDEO, WEIGHTS
from detectors.model.detector import ModelDetector
from engines.selection import open_engine

FRAMES_A_LANE, ROUNDS = 15, 9


def main() -> None:
    engine = open_engine(WEIGHTS, sys.argv[1] if sys.argv[1:] else "openvino")
    image = cv2.VideoCapture(str(VIDEO)).read()[1]
    box = ModelDetector(engine).letterbox(*image.shape[:2])

    def run_lane(conf: float, pixels: bool) -> int:
        """Only a lane for pixels has the rewritten graph. Gives the cells that score."""
        with engine.lane((1, 3, *box.canvas), pixels=pixels) as lane:
            box.fill(image, lane.input[0])
            for _ in range(FRAMES_A_LANE):
                output = lane.run_above(conf)
            return int((output[0, 4:].max(axis=0) > conf).sum())

    def seconds(conf: float, pixels: bool) -> float:
        started = perf_counter()
        with ThreadPoolExecutor(engine.lanes) as lanes:
            list(lanes.map(run_lane, [conf] * engine.lanes, [pixels] * engine.lanes))
        return perf_counter() - started

    print("| `--conf` | Cells that score | Times the whole graph's rate |\n|---|---|---|")
    for conf in (0.1, 0.01, 0.001, 0.0001, 0):
        ratios = [seconds(conf, False) / seconds(conf, True) for _ in range(ROUNDS)]
        print(f"| {conf:g} | {run_lane(conf, True)} | {np.median(ratios):.2f} |")


if __name__ == "__main__":
    main()
