"""Upright boxes in an image, and their intersection over union."""

from typing import TypeAlias

import numpy as np

from tracker.common.compiled import helper, kernel
from tracker.common.records import Record

Corners: TypeAlias = tuple[float, float, float, float]  # x1, y1, x2, y2


class Box(Record):
    x1: float
    y1: float
    x2: float
    y2: float


@helper
def corners(box: Box) -> Corners:
    return box.x1, box.y1, box.x2, box.y2


@helper
def store(box: Box, values: Corners) -> None:
    box.x1, box.y1, box.x2, box.y2 = values


@helper
def row_corners(rows: np.ndarray, row: int) -> Corners:
    return rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]


@helper
def store_row(rows: np.ndarray, row: int, values: Corners) -> None:
    rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3] = values


@helper
def intersection(a: Corners, b: Corners) -> float:
    width, height = min(a[2], b[2]) - max(a[0], b[0]), min(a[3], b[3]) - max(a[1], b[1])
    return max(width, 0.0) * max(height, 0.0)


@helper
def iou(a: Corners, b: Corners) -> float:
    """0 for boxes that share no area, even if neither has any."""
    shared = intersection(a, b)
    if not shared > 0.0:
        return 0.0
    return shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)


@kernel
def pairwise_iou(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The IoU of each row of `a` with each row of `b`. Rows begin x1, y1, x2, y2."""
    overlaps = np.empty((len(a), len(b)), np.float64)
    for i in range(len(a)):
        for j in range(len(b)):
            overlaps[i, j] = iou(row_corners(a, i), row_corners(b, j))
    return overlaps
