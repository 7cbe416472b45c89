"""Axis-aligned image boxes: intersection over union, and finding the pairs that overlap."""

import math
from typing import TypeAlias

import numpy as np

from tracker.common.assignment import MOST_STEPS, filled
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.records import Record

Corners: TypeAlias = tuple[float, float, float, float]  # x1, y1, x2, y2

MOST_PAIRS = 1_000_000  # It takes over a thousand boxes on top of one another to reach this.
_BRUTE_FORCE_SIZE = 40  # Up to twice this many boxes a side, testing all pairs beats a grid.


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
def centre(box: Box) -> tuple[float, float]:
    return 0.5 * (box.x1 + box.x2), 0.5 * (box.y1 + box.y2)


@helper
def size(box: Box) -> tuple[float, float]:
    return box.x2 - box.x1, box.y2 - box.y1


@helper
def interpolate(a: Corners, b: Corners, share: float) -> Corners:
    """Linear interpolation from `a` (share 0) to `b` (share 1)."""
    rest = 1.0 - share
    return (
        rest * a[0] + share * b[0],
        rest * a[1] + share * b[1],
        rest * a[2] + share * b[2],
        rest * a[3] + share * b[3],
    )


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


@helper
def _cells(low: float, high: float, per_unit: float, side: int) -> tuple[int, int]:
    """The range of grid cells that an interval covers, at most once round the grid."""
    first = math.floor(min(max(low * per_unit, -1e15), 1e15))
    last = math.floor(min(max(high * per_unit, -1e15), 1e15))
    return first, min(last + 1, first + side)


@helper
def _overlapping_brute_force(a: np.ndarray, b: np.ndarray, later_only: np.bool_) -> np.ndarray:
    pairs, count = np.empty((len(a) * len(b) + 1, 2), np.int64), np.uint64(0)
    for i in range(len(a)):
        left, top, right, bottom = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
        # Unsigned indices skip numba's test for negative ones. Every pair is written, and the count
        # advances only for an overlap, which avoids an unpredictable branch.
        for j in range(np.uint64(i + 1 if later_only else 0), np.uint64(len(b))):
            pairs[count, 0], pairs[count, 1] = i, j
            across = (b[j, 0] <= right) & (b[j, 2] >= left)
            count += np.uint64(across & (b[j, 1] <= bottom) & (b[j, 3] >= top))
    return pairs[: np.int64(count)]


@helper
def _overlapping_by_grid(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, bool]:
    """The pairs, and False if the search stopped because there were too many."""
    side, width, height = 1, 1e-9, 1e-9
    while side * side < 2 * len(b):
        side *= 2
    for j in range(len(b)):
        width += math.sqrt(max(b[j, 2] - b[j, 0], 0.0))  # Roots, so one huge box counts for little.
        height += math.sqrt(max(b[j, 3] - b[j, 1], 0.0))
    per_x, per_y = 0.5 * (len(b) / width) ** 2, 0.5 * (len(b) / height) ** 2

    entries = 0
    for j in range(len(b)):
        x1, x2 = _cells(b[j, 0], b[j, 2], per_x, side)
        y1, y2 = _cells(b[j, 1], b[j, 3], per_y, side)
        entries += max(x2 - x1, 0) * max(y2 - y1, 0)
    if entries > MOST_PAIRS + 16 * len(b):
        return np.empty((0, 2), np.int64), False
    head, seen_by = filled(side * side, non_literal(-1)), filled(len(b), non_literal(-1))
    member, following = np.empty(entries, np.int64), np.empty(entries, np.int64)
    for j in range(len(b)):
        x1, x2 = _cells(b[j, 0], b[j, 2], per_x, side)
        y1, y2 = _cells(b[j, 1], b[j, 3], per_y, side)
        for y in range(y1, y2):
            for x in range(x1, x2):
                cell = (y & (side - 1)) * side + (x & (side - 1))
                entries -= 1
                member[entries], following[entries], head[cell] = j, head[cell], entries

    capacity, steps = 8 * len(a) + len(b), 0
    while True:
        pairs, count = np.empty((capacity + 1, 2), np.int64), 0
        for i in range(len(a)):
            left, top, right, bottom = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
            x1, x2 = _cells(left, right, per_x, side)
            y1, y2 = _cells(top, bottom, per_y, side)
            for y in range(y1, y2):
                for x in range(x1, x2):
                    entry = head[(y & (side - 1)) * side + (x & (side - 1))]
                    while entry >= 0:
                        j, entry = member[entry], following[entry]
                        # Branch-free, as in `_overlapping_brute_force`.
                        place = min(count, capacity)
                        pairs[place, 0], pairs[place, 1] = i, j
                        across = (b[j, 0] <= right) & (b[j, 2] >= left)
                        count += across & (b[j, 1] <= bottom) & (b[j, 3] >= top) & (seen_by[j] != i)
                        seen_by[j], steps = i, steps + 1
            if count > MOST_PAIRS or steps > MOST_STEPS:
                return pairs[:0], False
        if count <= capacity:
            return pairs[:count], True
        capacity, seen_by = count, filled(len(b), non_literal(-1))


@helper
def _overlapping_nearest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Split `b` into buckets, and pair each of `a` with the nearest overlapping box of each."""
    buckets = min(max(MOST_PAIRS // len(a), 1), len(b))
    pairs, count = np.empty((len(a) * buckets, 2), np.int64), 0
    for i in range(len(a)):
        left, top, right, bottom = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
        for bucket in range(buckets):
            least = math.inf
            for j in range(bucket, len(b), buckets):
                if (b[j, 0] <= right) & (b[j, 2] >= left) & (b[j, 1] <= bottom) & (b[j, 3] >= top):
                    distance = abs(b[j, 0] + b[j, 2] - left - right)
                    distance += abs(b[j, 1] + b[j, 3] - top - bottom)
                    distance += 1e-9 * abs(i - j)  # Equal rectangles must not all choose the same.
                    if distance < least:
                        least, pairs[count, 0], pairs[count, 1] = distance, i, j
            count += least < math.inf
    return pairs[:count]


@kernel
def overlapping(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rows (i, j), ordered by i, for which rectangles `a[i]` and `b[j]` touch.

    Both are finite float64 rows of x1, y1, x2, y2. `b` goes into a grid that wraps round, so the
    time is linear in the rectangles and pairs, however far apart they lie. Past MOST_PAIRS,
    each of `a` keeps only some of its pairs, the nearest among them.
    """
    if len(a) * len(b) <= _BRUTE_FORCE_SIZE * (len(a) + len(b)):
        return _overlapping_brute_force(a, b, np.bool_(False))
    pairs, complete = _overlapping_by_grid(a, b)
    return pairs if complete else _overlapping_nearest(a, b)


@helper
def overlapping_within(boxes: np.ndarray) -> np.ndarray:
    """`overlapping(boxes, boxes)`, except that pairs with j <= i may be omitted."""
    if len(boxes) <= 3 * _BRUTE_FORCE_SIZE:
        return _overlapping_brute_force(boxes, boxes, np.bool_(True))
    return overlapping(boxes, boxes)
