"""The caller's arguments, checked and put in the form that the kernels read."""

import math
from typing import Any

import numpy as np

from tracker.assignment import overlapping
from tracker.compiled import any_int, helper, kernel
from tracker.errors import TrackerError
from tracker.planar.records import (
    FUSED,
    MAX_COORDINATE_PX,
    MIN_SIZE_PX,
    corners,
    iou,
    store,
    store_row,
)
from tracker.planar.scene import rate_scores


def as_floats(values: Any, name: str) -> np.ndarray:
    try:
        if type(values) is not np.ndarray and hasattr(values, "detach"):
            values = values.detach().cpu().double().numpy()
        # Always a copy: a read-only or strided array would make numba compile another version.
        return np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TrackerError(f"{name} must be an array of numbers: {error}") from None


def as_detections(detections: Any) -> np.ndarray:
    rows = as_floats(() if detections is None else detections, "detections")
    if rows.size == 0:
        return np.empty((0, 6))
    if rows.ndim == 1:
        rows = rows[None]
    if rows.ndim != 2 or not 5 <= rows.shape[1] <= 6:
        raise TrackerError(
            "detections must be rows of x1, y1, x2, y2, score and optionally class, "
            f"not of shape {np.shape(detections)}"
        )
    return rows


def as_depths(depths: Any, count: int) -> np.ndarray:
    values = as_floats(depths, "depths").ravel()
    if len(values) != count:
        raise TrackerError(f"depths has {len(values)} values for {count} detections")
    return values


def as_warp(warp: Any) -> np.ndarray:
    matrix = as_floats(warp, "warp")
    if matrix.shape == (3, 3):
        with np.errstate(all="ignore"):
            return matrix[:2] / matrix[2, 2]
    if matrix.shape != (2, 3):
        raise TrackerError(f"warp must be a 2x3 affine matrix, not of shape {matrix.shape}")
    return matrix


@helper
def _valid(rows: np.ndarray, row: int) -> bool:
    for column in range(rows.shape[1]):
        if not abs(rows[row, column]) <= MAX_COORDINATE_PX:  # NaN fails too.
            return False
    return min(rows[row, 2] - rows[row, 0], rows[row, 3] - rows[row, 1]) >= MIN_SIZE_PX


@helper
def _before(rows: np.ndarray, a: int, b: int) -> bool:
    if rows[a, 4] != rows[b, 4]:
        return rows[a, 4] > rows[b, 4]
    for column in range(rows.shape[1]):
        if rows[a, column] != rows[b, column]:
            return rows[a, column] < rows[b, column]
    return a < b


@helper
def _sort(rows: np.ndarray, order: np.ndarray, count: int) -> None:
    """Best score first, ties by position, so that the caller's order changes nothing.

    A Shell sort: numba's own sorts take seconds to compile and have only one key.
    """
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for end in range(gap, count):
            row, place = order[end], end
            while place >= gap and _before(rows, row, order[place - gap]):
                order[place] = order[place - gap]
                place -= gap
            order[place] = row
        gap //= 3


@helper
def _compare(found: np.ndarray, count: int, group_overlap: float) -> int:
    """Note each box's overlap with better ones, and return how many are kept.

    Of an object that was detected as several classes of one group, only the best box is kept.
    """
    boxes = np.empty((count, 4), np.float64)
    for j in range(count):
        store_row(boxes, j, corners(found[j].box))
    pairs = overlapping(boxes, boxes)
    for k in range(len(pairs)):
        better, worse = found[pairs[k, 0]], found[pairs[k, 1]]
        if pairs[k, 0] < pairs[k, 1] and better.group == worse.group and better.row >= 0:
            overlap = iou(better.box, worse.box)
            worse.overlap = max(worse.overlap, overlap)
            if better.label != worse.label and overlap > group_overlap:
                worse.row = -1
    kept = 0
    for j in range(count):
        if found[j].row >= 0:
            found[kept] = found[j]
            kept += 1
    return kept


@kernel
def admit(
    rows: np.ndarray,
    depths_m: np.ndarray,
    groups: np.ndarray,
    found: np.ndarray,
    scenes: np.ndarray,
    packed: np.ndarray,
) -> int:
    """Fill `found` with the usable detections and return their number.

    `groups` has rows of a class and the first class of its group.
    """
    scene, settings = scenes[0], packed[0]
    order, count = np.empty(len(rows), np.int64), any_int(0)
    for row in range(len(rows)):
        if not _valid(rows, row):
            scene.dropped += 1
        elif rows[row, 4] >= settings.min_score:
            order[count] = row
            count += 1
    _sort(rows, order, count)

    extent, grouped = scene.extent, False
    for j in range(count):
        row, detection = order[j], found[j]
        box = detection.box
        store(box, (rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]))
        extent.x1, extent.y1 = min(extent.x1, box.x1), min(extent.y1, box.y1)
        extent.x2, extent.y2 = max(extent.x2, box.x2), max(extent.y2, box.y2)
        detection.score, detection.row = rows[row, 4], row
        detection.confidence = min(max(detection.score, 0.0), 1.0)
        detection.track, detection.overlap = -1, 0.0
        detection.label = detection.group = int(rows[row, 5]) if rows.shape[1] > 5 else 0
        for k in range(len(groups)):
            if groups[k, 0] == detection.label:
                detection.group = groups[k, 1]
        grouped |= detection.group != detection.label
        known = len(depths_m) > 0 and 0.0 < depths_m[row] < math.inf
        detection.depth_m = depths_m[row] if known else 0.0
    if grouped or settings.cost == FUSED or settings.birth_overlap < 1.0:
        count = _compare(found, count, settings.group_overlap)
    rate_scores(found, count, scene, settings.cost == FUSED)
    return count
