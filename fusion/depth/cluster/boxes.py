"""The depth of the object in each box of one frame.

A box holds its object, and also whatever stands before it and shows behind it. So, for each box
from the nearest to the farthest:

1. sum the points in and around it by depth (histogram.py), without low screens (screens.py);
2. pick the depth that does best as the object's front (front.py);
3. measure the points from there to the object's back;
4. take those points, so that they hardly count for the boxes behind.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.histogram import Histogram, Points, empty_histogram, fill, unowned_points
from fusion.depth.cluster.target import (
    FOOT,
    INSIDE,
    OWN,
    UNDER,
    Camera,
    Target,
    as_target,
    between,
    bin_within,
    cut_above,
    cut_below,
    depth_of,
    length_m,
)
from fusion.depth.overlap import nearest_first
from fusion.depth.projection import DEPTH, V
from tracker.common.boxes import iou, row_corners
from tracker.common.compiled import helper, kernel

FACE_M = 0.7  # the depth of the part of an object that counts as its face
_TRACK_BONUS = 0.75  # the most that any cue takes off a cost

_SCORE = 4  # after a box's corners
_STRONG_SCORE = 0.5
_TAKEN = 1 / 32  # the weight left to a point that a nearer object has taken
_CABIN_M = 0.8  # from a car's roof down to its bonnet, and a little more
_WORST_COST = 7.5  # a box whose best front costs more gets no depth
_GROUND_COST = 3.0  # added when the ground's points are let in
_SCREEN_COST = 2.0  # added to what may be a screen's depth, so that it does not outweigh a track


class _Span(NamedTuple):
    """The bins of an object that begins at some depth."""

    ahead: int  # an object's length before its front
    front: int
    face: int  # the last of its face
    back: int


@helper
def best_front(sums: np.ndarray, target: Target) -> tuple[int, float]:
    """The bin that does best, and its cost, which is infinite if the box is empty."""
    best, least = 0, np.inf
    for front in range(1, len(sums)):
        if not between(sums, INSIDE, front, front):
            continue
        depth_m = depth_of(front)
        span = _span(sums, front, depth_m, length_m(target, depth_m))
        cost = _fills_the_box(sums, span) + _ends_at_the_box(sums, span)
        if cost - _TRACK_BONUS > least:  # it cannot win, and the other cues are slow
            continue
        cost += _begins_here(sums, span)
        footless = cut_below(target) or _is_hidden_below(sums, span)
        cost += _stands_on_the_ground(sums, span, depth_m, target, footless)
        cost += _is_as_tall_as_its_kind(depth_m, target, footless)
        cost += _is_where_expected(depth_m, target)
        if cost < least:
            best, least = front, cost
    return best, least


@helper
def _span(sums: np.ndarray, front: int, depth_m: float, long_m: float) -> _Span:
    ahead, back = bin_within(sums, depth_m - long_m), bin_within(sums, depth_m + long_m)
    return _Span(ahead, front, bin_within(sums, depth_m + min(FACE_M, long_m)), back)


@helper
def _fills_the_box(sums: np.ndarray, span: _Span) -> float:
    """Things may hide an object, but little shows through it."""
    total = sums[-1, INSIDE]
    before, behind = sums[span.front - 1, INSIDE], total - sums[span.back, INSIDE]
    body = total - before - behind
    return -1.5 * math.log(body / (body + behind + 0.45 * before + 0.3))


@helper
def _ends_at_the_box(sums: np.ndarray, span: _Span) -> float:
    """A pole, a wall or a nearer car goes on past the box's edges."""
    own = between(sums, OWN, span.front, span.face)
    return 6.0 * (1 - own / between(sums, INSIDE, span.front, span.face))


@helper
def _begins_here(sums: np.ndarray, span: _Span) -> float:
    """A front is more than a stray point, and no part of the object lies before it."""
    face, body = (
        between(sums, OWN, span.front, span.face),
        between(sums, OWN, span.front, span.back),
    )
    ahead = between(sums, OWN, span.ahead, span.front - 1)
    stray = -0.8 * math.log(min(1.0, 5 * (face + 0.01) / (body + 0.01)))
    return stray + 1.7 * ahead / (ahead + 0.5 * body + 0.01)


@helper
def _is_hidden_below(sums: np.ndarray, span: _Span) -> bool:
    """A detector's box ends where something nearer begins to hide its object."""
    nearer = bin_within(sums, depth_of(span.front) - 0.5)
    return sums[nearer, UNDER] > 0.1 * between(sums, INSIDE, span.front, span.back)


@helper
def _stands_on_the_ground(
    sums: np.ndarray, span: _Span, depth_m: float, target: Target, footless: bool
) -> float:
    weight = between(sums, INSIDE, span.front, span.face)
    foot_m = between(sums, FOOT, span.front, span.face) / weight
    if footless and not foot_m < 0:
        return 0.0
    return _cauchy_loss(foot_m / (0.22 + 0.006 * depth_m), 1.5 if target.shape.height_m else 0.7)


@helper
def _is_as_tall_as_its_kind(depth_m: float, target: Target, footless: bool) -> float:
    """A box may show only a part of its object, but hardly more than all of it."""
    if not target.shape.height_m:
        return 0.0
    height_m = (target.bottom - target.top) * depth_m / target.camera.focal_px
    sigmas = math.log(height_m / target.shape.height_m) / target.shape.log_height_sd
    if sigmas > 0:
        return _cauchy_loss(sigmas, 3.0)
    return 0.0 if cut_above(target) or footless else _cauchy_loss(sigmas, 1.5)


@helper
def _is_where_expected(depth_m: float, target: Target) -> float:
    if not target.expected_m > 0:
        return 0.0
    error = ((depth_m - target.expected_m) / target.tolerance_m) ** 2
    return 2 * _TRACK_BONUS * error / (error + 4) - _TRACK_BONUS


@helper
def _cauchy_loss(sigmas: float, weight: float) -> float:
    """Like half a square near zero, but slow to grow: any one cue may be plain wrong."""
    return weight * math.log1p(sigmas * sigmas / (2 * weight))


@kernel
def measure_boxes(
    table: np.ndarray,
    standing: int,
    camera: Camera,
    boxes: np.ndarray,
    shapes: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """For each box: the depth of its object's nearest part and of its middle, and a cost.

    `table` is a ScanView's columns, and `standing` its count. For each box, `boxes` has x1, y1, x2,
    y2 and the score, `shapes` a Shape, and `expected` its track's depth and tolerance, or NaN.
    """
    found = np.full((len(boxes), 3), np.nan)
    points = unowned_points(table, len(boxes))
    histogram, order = empty_histogram(points), nearest_first(boxes)
    for place, index in enumerate(order):
        for nearer in order[:place]:
            points.weights[nearer] = _shared_weight(boxes, nearer, index)
        target = as_target(boxes[index], shapes[index], expected[index], camera)
        _measure(found[index], points, standing, histogram, target, index)
    return found


@helper
def _measure(
    found: np.ndarray,
    points: Points,
    standing: int,
    histogram: Histogram,
    target: Target,
    index: int,
) -> None:
    """Fill in one box's row, if any depth fits.

    Far away, where no beam reaches the road, an object's lowest points pass for ground. So if
    nothing that stands fits the box well, there is a second try with every point.
    """
    least, sums = _WORST_COST, histogram.sums
    for count, penalty in ((standing, 0.0), (len(points.bins), _GROUND_COST)):
        inside, screened = fill(histogram, points, count, target, penalty > 0)
        front, cost = best_front(sums, target)
        if cost + penalty < least:
            least, back = cost + penalty, _back(sums, front, target)
            found[0], found[1] = _nearest_and_middle(points, inside, sums, front, back)
            found[0] -= _unseen_nose_m(points, inside, found[0], target)
            found[2] = least + _SCREEN_COST * screened
            if target.shape.solid:
                _take(points, inside, front, back, index)
        if least < _GROUND_COST + 1:
            break


@helper
def _shared_weight(boxes: np.ndarray, nearer: int, index: int) -> float:
    """The weight, for the box `index`, of a point that the box `nearer` has taken."""
    overlap = iou(row_corners(boxes, nearer), row_corners(boxes, index))
    nearer_score, score = boxes[nearer, _SCORE], boxes[index, _SCORE]
    # A detector often gives one object several boxes, all but one of them weak.
    if overlap > 0.8 or (overlap > 0.5 and min(nearer_score, score) < _STRONG_SCORE):
        return 1.0
    return 0.4 if nearer_score < min(score, _STRONG_SCORE) else _TAKEN


@helper
def _back(sums: np.ndarray, front: int, target: Target) -> int:
    """The object's last bin: at its greatest length, or before a gap of a third of that."""
    back, long_m = front, length_m(target, depth_of(front))
    for k in range(front + 1, bin_within(sums, depth_of(front) + long_m) + 1):
        if between(sums, INSIDE, k, k) > 0:
            if k > back + 2 and depth_of(k) - depth_of(back) > long_m / 3:
                break
            back = k
    return back


@helper
def _nearest_and_middle(
    points: Points, inside: np.ndarray, sums: np.ndarray, front: int, back: int
) -> tuple[float, float]:
    """The least and the mean depth of the box's points from `front` to `back`."""
    # The nearest part begins where a few points in a hundred lie before it.
    near, enough = front, 0.03 * between(sums, INSIDE, front, back)
    while near < back and between(sums, INSIDE, front, near) < enough:
        near += 1
    table, bins, owners, weights = points
    nearest_m, sum_m, total = np.inf, 0.0, 0.0
    for row in inside:
        if front <= bins[row] <= back:
            depth_m, weight = table[DEPTH, row], weights[owners[row]]
            sum_m, total = sum_m + weight * depth_m, total + weight
            if bins[row] >= near:
                nearest_m = min(nearest_m, depth_m)
    return nearest_m, max(sum_m / total, nearest_m)


@helper
def _unseen_nose_m(points: Points, inside: np.ndarray, nearest_m: float, target: Target) -> float:
    """Where only a car's cabin shows, as over a hedge, its bonnet or boot is nearer still."""
    if not target.shape.nose_m or cut_above(target):
        return 0.0
    waist = target.top + _CABIN_M * target.camera.focal_px / nearest_m
    for row in inside:
        if points.table[V, row] > waist and 0 <= points.table[DEPTH, row] - nearest_m < FACE_M:
            return 0.0
    return target.shape.nose_m


@helper
def _take(points: Points, inside: np.ndarray, front: int, back: int, owner: int) -> None:
    """Mark the object's points as its box's, except those that a nearer box holds firmly."""
    _, bins, owners, weights = points
    for row in inside:
        if front <= bins[row] <= back and weights[owners[row]] > _TAKEN:
            owners[row] = owner
