"""Estimates the rotation error of a camera-LiDAR calibration from ordinary frames.

Where the LiDAR's range jumps, the image usually has an edge. The rotation that puts the most depth
edges on image edges, over many frames, is the calibration's error.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fusion.calibration import Calibration
from tracker.common.compiled import helper, kernel

ACROSS, DOWN = range(2)  # the direction in which an outline is crossed
_CELL = math.radians(0.1)
_REACH = (6, 24)  # how many cells to search for the next point along a beam, and across beams

TOLERANCE_DEG = 0.5
REACH_DEG = 3.0
_STEP_DEG = 0.25
_MAX_FOCAL_PX = 750  # finer images are scaled down: the LiDAR's outlines are no sharper
_MAX_EDGE_POINTS = 600  # depth edge points for each frame
_MIN_CONTRAST = 6.0  # standard deviations; the scans of another scene reach about 5


def _image_edges(image: np.ndarray, pixels_per_degree: float) -> np.ndarray:
    """(2, height, width): each pixel's edge strength, relative to its surroundings.

    Without that normalisation, any rotation that moved the scan onto foliage would score well.
    """
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
    light = cv2.sqrt(grey.astype(np.float32))  # so that edges in shadow count too
    maps = np.empty((2, *grey.shape), np.int8)
    wide = 2 * round(0.8 * pixels_per_degree) + 1
    for direction in (ACROSS, DOWN):
        slope = cv2.Sobel(light, cv2.CV_32F, 1 - direction, direction)
        edges = cv2.GaussianBlur(np.abs(slope), (0, 0), max(0.6, 0.11 * pixels_per_degree))
        local_mean = cv2.blur(edges, (wide, wide))
        maps[direction] = (32 * (edges - local_mean) / (local_mean + 1)).clip(-127, 127)
    return maps


def _depth_edges(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points at which a surface ends in front of a farther one, and each edge's direction.

    `points` are ahead of the LiDAR and relative to it, in camera axes. Their order is not used.
    """
    ranges = np.linalg.norm(points, axis=1)
    x, y, z = points.T
    angles = np.column_stack([np.arctan2(x, z), np.arcsin(y / ranges)])
    cells = ((angles - angles.min(axis=0)) / _CELL).astype(np.int64) + max(_REACH) + 1
    grid = np.full(cells.max(axis=0) + max(_REACH) + 2, -1, np.int32)
    nearest_last = np.argsort(-ranges)
    grid[cells[nearest_last, 0], cells[nearest_last, 1]] = nearest_last
    near, far, directions = _range_jumps(grid, cells, ranges).T
    # The outline lies somewhere between the last beam that hit and the first that missed.
    return (points[near] + points[far] * (ranges[near] / ranges[far])[:, None]) / 2, directions


@kernel
def _range_jumps(grid: np.ndarray, cells: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    found, count = np.empty((2 * len(cells), 3), np.int64), 0
    for point in range(len(cells)):
        here = ranges[point]
        for direction in (ACROSS, DOWN):
            one = _neighbour(grid, cells[point], direction, 1)
            other = _neighbour(grid, cells[point], direction, -1)
            if one < 0 or other < 0:
                continue
            far, beside = (one, other) if ranges[one] > ranges[other] else (other, one)
            # The surface must continue on the other side, which rules out leaves and the road.
            if ranges[far] > 1.05 * here + 0.4 and abs(ranges[beside] - here) < 0.08 + 0.005 * here:
                found[count, 0], found[count, 1], found[count, 2] = point, far, direction
                count += 1
    return found[:count]


@helper
def _neighbour(grid: np.ndarray, cell: np.ndarray, direction: int, sign: int) -> int:
    for step in range(1 + direction, _REACH[direction] + 1):
        for aside in (0, 1, -1):
            if direction == ACROSS:
                point = grid[cell[0] + sign * step, cell[1] + aside]
            else:
                point = grid[cell[0] + aside, cell[1] + sign * step]
            if point >= 0:
                return point
    return -1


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
        # Roll moves the points least, so it is estimated worst and matters least.
        weighed = np.linalg.norm(self.turn_deg * (1, 1, 0.75))
        return self.conclusive and bool(weighed > TOLERANCE_DEG)


class _Sample(NamedTuple):
    maps: np.ndarray
    pixels: np.ndarray  # (n, 2)
    shifts: np.ndarray  # (n, 2, 3): pixels for each degree about each axis
    directions: np.ndarray


class AlignmentCheck:
    """Estimates the misalignment: `add` a few dozen varied frames, then call `result`."""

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
        edge_xyz, directions = _depth_edges(turned)
        kept = np.linspace(0, len(edge_xyz), min(len(edge_xyz), _MAX_EDGE_POINTS), endpoint=False)
        edge_xyz, directions = edge_xyz[kept.astype(int)], directions[kept.astype(int)]

        focal_px = calibration.projection[0, 0]
        scale = min(1.0, _MAX_FOCAL_PX / focal_px)
        if scale < 1:
            image = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        pixels = calibration.project(edge_xyz + origin)
        nudged = [edge_xyz + np.cross(np.radians(0.01) * axis, edge_xyz) for axis in np.eye(3)]
        shifts = np.stack([calibration.project(p + origin) - pixels for p in nudged], -1) / 0.01
        if (usable := np.isfinite(shifts).all(axis=(1, 2))).any():
            maps = _image_edges(image, math.radians(focal_px * scale))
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
        now, aligned = self._scores(np.array([np.zeros(3), best])) - scores.mean()
        sd = max(float(scores.std()), 1e-9)
        conclusive = aligned / sd > _MIN_CONTRAST and np.abs(best).max() < REACH_DEG
        return Alignment(best, now / sd, aligned / sd, bool(conclusive), len(self))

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
    """For each rotation (a column), the sum of the image's edges at the scan's depth edges."""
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
