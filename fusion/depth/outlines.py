"""Outlines as each sensor sees them: jumps in range, and changes of brightness."""

import math

import cv2
import numpy as np

from tracker.common.compiled import helper, kernel

ACROSS, DOWN = range(2)  # the direction in which an outline is crossed
_CELL = math.radians(0.1)
_REACH = (6, 24)  # cells to the next point of a beam, and to the next beam


def image_outlines(image: np.ndarray, pixels_per_degree: float) -> np.ndarray:
    """(2, height, width): how much more of an edge each pixel is than its surroundings.

    Without that comparison, any turn that moved the scan onto foliage would look good.
    """
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
    light = cv2.sqrt(grey.astype(np.float32))  # so that edges in shadow count too
    maps = np.empty((2, *grey.shape), np.int8)
    wide = 2 * round(0.8 * pixels_per_degree) + 1
    for direction in (ACROSS, DOWN):
        slope = cv2.Sobel(light, cv2.CV_32F, 1 - direction, direction)
        edges = cv2.GaussianBlur(np.abs(slope), (0, 0), max(0.6, 0.11 * pixels_per_degree))
        usual = cv2.blur(edges, (wide, wide))
        maps[direction] = (32 * (edges - usual) / (usual + 1)).clip(-127, 127)
    return maps


def scan_outlines(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places where a surface ends before a farther one, and the direction of each.

    `points` are ahead of the LiDAR and relative to it, in camera axes. Their order is not used.
    """
    ranges = np.linalg.norm(points, axis=1)
    angles = np.column_stack(
        [np.arctan2(points[:, 0], points[:, 2]), np.arcsin(points[:, 1] / ranges)]
    )
    cells = ((angles - angles.min(axis=0)) / _CELL).astype(np.int64) + max(_REACH) + 1
    grid = np.full(cells.max(axis=0) + max(_REACH) + 2, -1, np.int32)
    nearest_last = np.argsort(-ranges)
    grid[cells[nearest_last, 0], cells[nearest_last, 1]] = nearest_last
    near, far, directions = _jumps(grid, cells, ranges).T
    # The outline lies somewhere between the last beam that hit and the first that missed.
    return (points[near] + points[far] * (ranges[near] / ranges[far])[:, None]) / 2, directions


@kernel
def _jumps(grid: np.ndarray, cells: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    found, count = np.empty((2 * len(cells), 3), np.int64), 0
    for point in range(len(cells)):
        here = ranges[point]
        for direction in (ACROSS, DOWN):
            one = _neighbour(grid, cells[point], direction, 1)
            other = _neighbour(grid, cells[point], direction, -1)
            if one < 0 or other < 0:
                continue
            far, beside = (one, other) if ranges[one] > ranges[other] else (other, one)
            # The surface must go on to the other side, as leaves and the road do not.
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
