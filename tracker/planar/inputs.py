"""The caller's arguments, checked and put in the form that the kernels read."""

import math
from typing import Any

import numpy as np

from tracker.common.boxes import corners, iou, overlapping_within, row_corners, store, store_row
from tracker.common.compiled import helper, non_literal, part
from tracker.common.records import Records
from tracker.common.rows import as_floats, has_area, in_range, sort_best_first
from tracker.errors import TrackerError
from tracker.planar.constants import FUSED, Settings
from tracker.planar.records import Detection, Scene
from tracker.planar.scene import set_qualities

SCORE, CLASS = 4, 5
DEPTH, CARRIED = 0, 1
SAME_BOX_IOU = 0.8  # Above this, boxes of unrelated classes are one object. A rider's is below.


def as_extras(depths: Any, carried: Any, count: int) -> np.ndarray:
    """What is known of each row besides its box: the columns DEPTH and CARRIED."""
    extras = np.zeros((count, 2))
    for column, name, given in ((DEPTH, "depths", depths), (CARRIED, "carried", carried)):
        if given is not None:
            values = as_floats(given, name).ravel()
            if len(values) != count:
                raise TrackerError(f"{name} has {len(values)} values for {count} detections")
            extras[:, column] = values
    return extras


def as_owners(carried_for: Any, count: int) -> np.ndarray:
    values = as_floats(carried_for, "carried_for").ravel()
    if len(values) != count or not np.isfinite(values).all():
        raise TrackerError(f"carried_for must have a whole number for each of {count} detections")
    return values.astype(np.int64)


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
def _note_overlap(better: Detection, place: int, worse: Detection, settings: Settings) -> None:
    if better.row < 0:
        return
    overlap = iou(corners(better.box), corners(worse.box))
    if better.group == worse.group:
        if overlap > worse.overlap:
            worse.overlap, worse.better = overlap, place
        if better.label != worse.label and overlap > settings.group_overlap:
            worse.row = -1
    elif not settings.strict_classes and overlap > max(SAME_BOX_IOU, settings.group_overlap):
        better.other_group, worse.row = worse.group, -1


@helper
def _compare(found: Records[Detection], count: int, settings: Settings) -> int:
    """Note each box's overlap with better ones, and return how many are kept.

    Of an object that was detected as several classes, only the best box is kept.
    """
    boxes = np.empty((count, 4), np.float64)
    for j in range(count):
        store_row(boxes, j, corners(found[j].box))
    pairs = overlapping_within(boxes)
    for k in range(len(pairs)):
        if pairs[k, 0] < pairs[k, 1]:
            _note_overlap(found[pairs[k, 0]], pairs[k, 0], found[pairs[k, 1]], settings)
    kept, moved_to = 0, np.empty(count, np.int64)
    for j in range(count):
        moved_to[j] = kept
        if found[j].row >= 0:
            if found[j].overlap:
                found[j].better = moved_to[found[j].better]
            if kept < j:
                found[kept] = found[j]
            kept += 1
    return kept


@part
def valid_detections(
    rows: np.ndarray,
    extras: np.ndarray,
    groups: np.ndarray,
    found: Records[Detection],
    scene: Scene,
) -> int:
    """Fill `found` with the usable detections and return their number.

    `groups` has rows of a class and the first class of its group. `extras` may be empty.
    """
    settings = scene.settings
    order, count = np.empty(len(rows), np.int64), non_literal(0)
    for row in range(len(rows)):
        if not (in_range(rows, row) and has_area(rows, row)):
            scene.dropped += 1
        elif len(extras) == 0 or not extras[row, CARRIED]:
            order[count] = row
            count += rows[row, SCORE] >= settings.min_score * settings.score_scale
    sort_best_first(rows, order, count, SCORE)

    extent, grouped = scene.extent, False
    for j in range(count):
        row, detection = order[j], found[j]
        box = detection.box
        store(box, row_corners(rows, row))
        extent.x1, extent.y1 = min(extent.x1, box.x1), min(extent.y1, box.y1)
        extent.x2, extent.y2 = max(extent.x2, box.x2), max(extent.y2, box.y2)
        detection.score, detection.row = rows[row, SCORE], row
        detection.level = detection.score / settings.score_scale
        detection.confidence = min(max(detection.level, 0.0), 1.0)
        detection.track, detection.overlap = -1, 0.0
        detection.label = detection.group = int(rows[row, CLASS]) if rows.shape[1] > CLASS else 0
        for k in range(len(groups)):
            if groups[k, 0] == detection.label:
                detection.group = groups[k, 1]
        grouped |= detection.group != detection.label
        detection.other_group = detection.group
        if scene.last_id == 0 and j == 0:
            scene.first_group = detection.group
        scene.several_groups |= detection.group != scene.first_group
        known = len(extras) > 0 and 0.0 < extras[row, DEPTH] < math.inf
        detection.depth_m = extras[row, DEPTH] if known else 0.0
    uses_overlaps = settings.cost == FUSED or settings.birth_overlap < 1.0
    if uses_overlaps or grouped or not settings.strict_classes:
        count = _compare(found, count, settings)
    set_qualities(found, count, scene)
    return count
