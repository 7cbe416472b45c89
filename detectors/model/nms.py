"""Non-maximum suppression within each class, over rows that are sorted by score."""

import math

import numpy as np

from engines.compiled import kernel

# Bounds the time that it can take on a frame of noise at a very low --conf.
MAX_CANDIDATES = 10_000
_VOTER_IOU = 0.7


@kernel
def _overlap_exceeds(a: np.ndarray, b: np.ndarray, iou: float) -> bool:
    width = min(a[2], b[2]) - max(a[0], b[0])
    height = min(a[3], b[3]) - max(a[1], b[1])
    if a[5] != b[5] or width <= 0 or height <= 0:
        return False
    areas = (a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1])
    return width * height > iou * (areas - width * height)


@kernel
def suppress(found: np.ndarray, nms_iou: float, limit: int) -> np.ndarray:
    """The indices of the rows of x1, y1, x2, y2, score, class that no kept row overlaps."""
    kept = np.empty(min(limit, len(found)), np.int64)
    count = 0
    for index in range(len(found)):
        if count == limit:
            break
        a = found[index]
        for other in kept[:count]:
            if _overlap_exceeds(a, found[other], nms_iou):
                break
        else:
            kept[count] = index
            count += 1
    return kept[:count]


@kernel
def vote(found: np.ndarray, kept: np.ndarray) -> None:
    """Box voting: move each kept box to the mean of those like it, which jitters less."""
    boxes = np.zeros((len(kept), 4))
    for place in range(len(kept)):
        a, total = found[kept[place]], 0.0
        for index in range(len(found)):
            b = found[index]
            if index == kept[place] or _overlap_exceeds(a, b, _VOTER_IOU):
                weight = b[4] ** 2 + 1e-12
                total += weight
                for side in range(4):
                    boxes[place, side] += weight * b[side]
        for side in range(4):
            boxes[place, side] /= total
    for place in range(len(kept)):
        for side in range(4):
            found[kept[place], side] = boxes[place, side]


def suppress_rotated(
    boxes: np.ndarray, classes: np.ndarray, nms_iou: float, limit: int
) -> np.ndarray:
    """The same for rows of cx, cy, w, h, angle, by the rule that oriented YOLO is validated with.

    A box is taken as a Gaussian, and overlap is one minus the Hellinger distance of two (ProbIoU,
    Murrugarra-Llerena et al., 2021). Any better box suppresses, whether it was kept or not.
    """
    x, y, width, height, angle = boxes.T
    along, across = np.maximum(width, 1e-3) ** 2 / 12, np.maximum(height, 1e-3) ** 2 / 12
    cos, sin = np.cos(angle), np.sin(angle)
    xx, yy = along * cos**2 + across * sin**2, along * sin**2 + across * cos**2
    gaussians = [x, y, xx, yy, (along - across) * cos * sin, np.sqrt(along * across), classes]
    # The Bhattacharyya distance at which the overlap is `nms_iou`.
    near = -math.log(max(1 - (1 - nms_iou) ** 2, 1e-12))
    return _apart(np.ascontiguousarray(np.column_stack(gaussians)), near, limit)


@kernel
def _apart(gaussians: np.ndarray, near: float, limit: int) -> np.ndarray:
    kept = np.empty(min(limit, len(gaussians)), np.int64)
    count = 0
    for index in range(len(gaussians)):
        if count == limit:
            break
        a = gaussians[index]
        for other in range(index):
            b = gaussians[other]
            if a[6] != b[6]:
                continue
            dx, dy = a[0] - b[0], a[1] - b[1]
            xx, yy, xy = (a[2] + b[2]) / 2, (a[3] + b[3]) / 2, (a[4] + b[4]) / 2
            determinant = max(xx * yy - xy * xy, 1e-30)
            offset = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (8 * determinant)
            if offset < near and offset + math.log(determinant / (a[5] * b[5])) / 2 < near:
                break
        else:
            kept[count] = index
            count += 1
    return kept[:count]
