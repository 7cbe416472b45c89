"""How far the LiDAR is turned from its calibration, judged from ordinary frames.

Where the range jumps, the image usually has an edge. The turn that puts the most jumps on edges,
over many frames, is the calibration's error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fusion.calibration import Calibration
from fusion.depth.outlines import image_outlines, scan_outlines
from tracker.common.compiled import kernel

TOLERANCE_DEG = 0.5
REACH_DEG = 3.0
_STEP_DEG = 0.25
_MOST_FOCAL_PX = 750  # finer images are scaled down: the LiDAR's outlines are no sharper
_MOST_PLACES = 600  # of a frame
_LEAST_CONTRAST = 6.0  # standard deviations; the scans of another scene reach about 5


@dataclass(frozen=True)
class Alignment:
    turn_deg: np.ndarray  # what `Calibration.turned` needs to line the sensors up
    score: float  # how well the outlines agree now, in standard deviations above chance
    best_score: float  # and after the turn
    conclusive: bool
    frames: int

    @property
    def error_deg(self) -> float:
        return float(np.linalg.norm(self.turn_deg))

    @property
    def misaligned(self) -> bool:
        # A roll shows least, so it is judged least well, and matters least.
        weighed = np.linalg.norm(self.turn_deg * (1, 1, 0.75))
        return self.conclusive and bool(weighed > TOLERANCE_DEG)


class _Sample(NamedTuple):
    maps: np.ndarray
    pixels: np.ndarray  # (n, 2)
    shifts: np.ndarray  # (n, 2, 3): pixels for each degree about each axis
    directions: np.ndarray


class AlignmentCheck:
    """`add` frames, a few dozen and unlike each other, then ask for the `result`."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._samples: list[_Sample] = []

    def __len__(self) -> int:
        return len(self._samples)

    def add(self, image: np.ndarray, points: np.ndarray) -> None:
        """`image` is BGR or grey bytes, and `points` its scan in the LiDAR's axes."""
        calibration = self._calibration
        origin = calibration.lidar_to_camera[:3, 3]
        with np.errstate(all="ignore"):
            turned = calibration.to_camera(points) - origin
            turned = turned[(turned[:, 2] > 1) & (np.abs(turned) < 200).all(axis=1)]
            turned = turned[np.hypot(*turned.T[:2]) < calibration.widest_ray() * turned[:, 2]]
            pixels = calibration.project(turned + origin)
        turned = turned[((pixels >= 0) & (pixels < image.shape[1::-1])).all(axis=1)]
        if not len(turned):
            return
        places, directions = scan_outlines(turned)
        kept = np.linspace(0, len(places), min(len(places), _MOST_PLACES), endpoint=False)
        places, directions = places[kept.astype(int)], directions[kept.astype(int)]

        focal_px = calibration.projection[0, 0]
        scale = min(1.0, _MOST_FOCAL_PX / focal_px)
        if scale < 1:
            image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        pixels = calibration.project(places + origin)
        nudged = [places + np.cross(np.radians(0.01) * axis, places) for axis in np.eye(3)]
        shifts = np.stack([calibration.project(p + origin) - pixels for p in nudged], -1) / 0.01
        if (usable := np.isfinite(shifts).all(axis=(1, 2))).any():
            maps = image_outlines(image, math.radians(focal_px * scale))
            pixels = (pixels[usable] + 0.5) * scale
            self._samples.append(_Sample(maps, pixels, shifts[usable] * scale, directions[usable]))

    def result(self) -> Alignment:
        if not self._samples:
            return Alignment(np.zeros(3), 0.0, 0.0, False, 0)
        # A roll moves the points less than half as far as the other turns do.
        turns = _grid(REACH_DEG, _STEP_DEG, roll_step=2 * _STEP_DEG)
        scores = self._scores(turns)
        best = turns[scores.argmax()]
        for step in (_STEP_DEG / 2, _STEP_DEG / 6):
            around = best + _grid(3 * step, step, step)
            best = around[self._scores(around).argmax()]
        now, then = self._scores(np.array([np.zeros(3), best])) - scores.mean()
        sd = max(float(scores.std()), 1e-9)
        conclusive = then / sd > _LEAST_CONTRAST and np.abs(best).max() < REACH_DEG
        return Alignment(best, now / sd, then / sd, bool(conclusive), len(self))

    def _scores(self, turns: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(turns.T, np.float32)
        return np.sum([_agreement(*sample, columns) for sample in self._samples], axis=0)


def _grid(reach: float, step: float, roll_step: float) -> np.ndarray:
    axes = [np.linspace(-reach, reach, 2 * round(reach / s) + 1) for s in (step, step, roll_step)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


@kernel
def _agreement(
    maps: np.ndarray,
    pixels: np.ndarray,
    shifts: np.ndarray,
    directions: np.ndarray,
    turns: np.ndarray,
) -> np.ndarray:
    """For each turn (a column), the sum of the image's edges under the scan's outlines."""
    sums = np.zeros(turns.shape[1], np.int32)
    height, width = maps.shape[1:]
    for i in range(len(pixels)):
        edges, (u0, v0) = maps[directions[i]], pixels[i]
        (ux, uy, uz), (vx, vy, vz) = shifts[i, 0], shifts[i, 1]
        for k in range(turns.shape[1]):
            u = u0 + ux * turns[0, k] + uy * turns[1, k] + uz * turns[2, k]
            v = v0 + vx * turns[0, k] + vy * turns[1, k] + vz * turns[2, k]
            if 0 <= u < width and 0 <= v < height:
                sums[k] += edges[np.uint32(v), np.uint32(u)]
    return sums
