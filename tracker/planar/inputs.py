"""The caller's arguments, checked and put in the form that the kernels read."""

import math
from typing import Any

import numpy as np

from tracker.common.boxes import corners, iou, row_corners, store, store_row
from tracker.common.compiled import any_int, helper, kernel
from tracker.common.overlap import overlapping
from tracker.common.records import Records
from tracker.common.rows import as_floats, has_area, in_range, sort_best_first
from tracker.errors import TrackerError
from tracker.planar.records import FUSED, Detection, Scene, Settings
from tracker.planar.scene import rate_scores

SCORE, CLASS = 4, 5


def as_depths(depths: Any, count: int) -> np.ndarray:
    values = as_floats(depths, "depths").ravel()
    if len(values) != count:
        raise TrackerError(f"depths has {len(values)} values for {count} detections")
    return values


def as_carried(carried: Any, count: int) -> np.ndarray:
    values = as_floats(carried, "carried").ravel()
    if len(values) != count:
        raise TrackerError(f"carried has {len(values)} values for {count} detections")
    return values != 0


def as_regions(regions: Any) -> np.ndarray:
    rectangles = as_floats(regions, "regions")
    if rectangles.size and (rectangles.ndim != 2 or rectangles.shape[1] != 4):
        raise TrackerError(
            f"regions must be rows of x1, y1, x2, y2, not of shape {rectangles.shape}"
        )
    if not np.isfinite(rectangles).all():
        raise TrackerError("regions must be finite")
    return rectangles.reshape(-1, 4)


def as_warp(warp: Any) -> np.ndarray:
    matrix = as_floats(warp, "warp")
    if matrix.shape == (3, 3):
        with np.errstate(all="ignore"):
            return matrix[:2] / matrix[2, 2]
    if matrix.shape != (2, 3):
        raise TrackerError(f"warp must be a 2x3 affine matrix, not of shape {matrix.shape}")
    return matrix


@helper
def _compare(found: Records[Detection], count: int, group_overlap: float) -> int:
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
            overlap = iou(corners(better.box), corners(worse.box))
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
    carried: np.ndarray,
    groups: np.ndarray,
    found: Records[Detection],
    scenes: Records[Scene],
    packed: Records[Settings],
) -> int:
    """Fill `found` with the usable detections and return their number.

    `groups` has rows of a class and the first class of its group.
    """
    scene, settings = scenes[0], packed[0]
    order, count = np.empty(len(rows), np.int64), any_int(0)
    for row in range(len(rows)):
        if not (in_range(rows, row) and has_area(rows, row)):
            scene.dropped += 1
        elif rows[row, SCORE] >= settings.min_score and not (len(carried) and carried[row]):
            order[count] = row
            count += 1
    sort_best_first(rows, order, count, SCORE)

    extent, grouped = scene.extent, False
    for j in range(count):
        row, detection = order[j], found[j]
        box = detection.box
        store(box, row_corners(rows, row))
        extent.x1, extent.y1 = min(extent.x1, box.x1), min(extent.y1, box.y1)
        extent.x2, extent.y2 = max(extent.x2, box.x2), max(extent.y2, box.y2)
        detection.score, detection.row = rows[row, SCORE], row
        detection.confidence = min(max(detection.score, 0.0), 1.0)
        detection.track, detection.overlap = -1, 0.0
        detection.label = detection.group = int(rows[row, CLASS]) if rows.shape[1] > CLASS else 0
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
