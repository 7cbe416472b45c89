"""The depth of the object in each box of one frame.

A box holds its object, and also whatever is in front of it or behind it. So, for each box
from the nearest to the farthest:

1. make a depth histogram of the points in and around it, without low occluders (histogram.py);
2. choose the depth with the lowest cost as the object's front;
3. measure the points from there to the object's back;
4. claim those points, so that they hardly count for the boxes behind.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.depth.histogram import (
    FOOT,
    INSIDE,
    OWN,
    UNDER,
    Camera,
    ClassSize,
    Histogram,
    Points,
    Target,
    bin_within,
    depth_of,
    empty_histogram,
    fill,
    length_m,
    unowned_points,
)
from fusion.depth.projection import DEPTH, V
from tracker.common.boxes import iou, row_corners
from tracker.common.compiled import helper, kernel

_FACE_M = 0.7  # the depth of the part of an object that counts as its face
_TRACK_BONUS = 0.75  # the most that any cue takes off a cost

_SCORE = 4  # after a box's corners
_STRONG_SCORE = 0.5
_CLAIMED_WEIGHT = 1 / 32  # the weight of a point that a nearer object has claimed
_CABIN_M = 0.8  # from a car's roof down to its bonnet, and a little more
_MAX_COST = 7.5  # a box whose best front costs more gets no depth
_GROUND_COST = 3.0  # added when ground points are included
_OCCLUDER_COST = 2.0  # added for a possible occluder, so that it cannot override a track


class _Span(NamedTuple):
    """The bins of an object that begins at some depth."""

    ahead: int  # one object length before the front
    front: int
    face: int  # the last bin of its face
    back: int


@kernel
def measure_boxes(
    table: np.ndarray,
    standing: int,
    camera: Camera,
    boxes: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """For each box: the depth of its object's nearest part and of its middle, and a cost.

    `table` is a ScanView's columns, and `standing` its count. For each box, `boxes` has x1, y1, x2,
    y2 and the score, `sizes` a ClassSize, and `expected` its track's depth and tolerance, or NaN.
    `order` comes from `nearest_first`.
    """
    found = np.full((len(boxes), 3), np.nan)
    points = unowned_points(table, len(boxes))
    histogram = empty_histogram(points)
    for place, index in enumerate(order):
        for nearer in order[:place]:
            points.weights[nearer] = _shared_weight(boxes, nearer, index)
        box, row, (depth_m, tolerance_m) = row_corners(boxes, index), sizes[index], expected[index]
        size = ClassSize(row[0], row[1], row[2], row[3] != 0, row[4])
        target = Target(index, box[0], box[1], box[2], box[3], size, depth_m, tolerance_m, camera)
        _measure(found[index], points, standing, histogram, target)
    return found


@helper
def _measure(
    found: np.ndarray, points: Points, standing: int, histogram: Histogram, target: Target
) -> None:
    """Fill in one box's row, if any depth fits.

    Far away, where no beam reaches the road, an object's lowest points look like ground. So if
    nothing above the ground fits the box well, there is a second try with every point.
    """
    lowest, sums = _MAX_COST, histogram.sums
    for count, penalty in ((standing, 0.0), (len(points.bins), _GROUND_COST)):
        inside, occluded = fill(histogram, points, count, target, penalty > 0)
        front, cost = _best_front(sums, target)
        if cost + penalty < lowest:
            lowest, back = cost + penalty, _back(sums, front, target)
            found[0], found[1] = _nearest_and_middle(points, inside, sums, front, back)
            found[0] -= _hidden_bonnet_m(points, inside, found[0], target)
            found[2] = lowest + _OCCLUDER_COST * occluded
            if target.size.solid:
                _claim(points, inside, front, back, target.row)
        if lowest < _GROUND_COST + 1:
            break


def nearest_first(boxes: np.ndarray) -> np.ndarray:
    """The usable boxes' rows, nearest first: on the ground, a lower bottom edge means nearer."""
    places = {
        row: (y2, x1, y1)
        for row, (x1, y1, x2, y2) in enumerate(boxes[:, :4].tolist())
        if -1e6 < x1 < x2 < 1e6 and -1e6 < y1 < y2 < 1e6
    }
    return np.array(sorted(places, key=places.__getitem__, reverse=True), np.int64)


@helper
def _shared_weight(boxes: np.ndarray, nearer: int, index: int) -> float:
    """The weight, for the box `index`, of a point that the box `nearer` has claimed."""
    overlap = iou(row_corners(boxes, nearer), row_corners(boxes, index))
    nearer_score, score = boxes[nearer, _SCORE], boxes[index, _SCORE]
    # A detector often gives one object several boxes, all but one of them weak.
    if overlap > 0.8 or (overlap > 0.5 and min(nearer_score, score) < _STRONG_SCORE):
        return 1.0
    return 0.4 if nearer_score < min(score, _STRONG_SCORE) else _CLAIMED_WEIGHT


@helper
def _best_front(sums: np.ndarray, target: Target) -> tuple[int, float]:
    """The bin with the lowest cost as the object's front, and the cost: infinite if empty."""
    best, lowest = 0, np.inf
    for front in range(1, len(sums)):
        if not _bin_sum(sums, INSIDE, front, front):
            continue
        depth_m = depth_of(front)
        span = _span(sums, front, depth_m, length_m(target, depth_m))
        cost = _fill_cost(sums, span) + _overhang_cost(sums, span)
        if cost - _TRACK_BONUS > lowest:  # it cannot win, and the other cues are slow
            continue
        cost += _front_cost(sums, span)
        truncated = target.bottom > target.camera.height_px - 3
        base_hidden = truncated or _is_hidden_below(sums, span)
        cost += _ground_contact_cost(sums, span, depth_m, target, base_hidden)
        cost += _height_cost(depth_m, target, base_hidden)
        cost += _prediction_cost(depth_m, target)
        if cost < lowest:
            best, lowest = front, cost
    return best, lowest


@helper
def _span(sums: np.ndarray, front: int, depth_m: float, long_m: float) -> _Span:
    ahead, back = bin_within(sums, depth_m - long_m), bin_within(sums, depth_m + long_m)
    return _Span(ahead, front, bin_within(sums, depth_m + min(_FACE_M, long_m)), back)


@helper
def _fill_cost(sums: np.ndarray, span: _Span) -> float:
    """Penalises points behind the object, and less so those in front: occlusion is common."""
    total = sums[-1, INSIDE]
    before, behind = sums[span.front - 1, INSIDE], total - sums[span.back, INSIDE]
    body = total - before - behind
    return -1.5 * math.log(body / (body + behind + 0.45 * before + 0.3))


@helper
def _overhang_cost(sums: np.ndarray, span: _Span) -> float:
    """Penalises surfaces that continue past the box's edges, such as a pole or a wall."""
    own = _bin_sum(sums, OWN, span.front, span.face)
    return 6.0 * (1 - own / _bin_sum(sums, INSIDE, span.front, span.face))


@helper
def _front_cost(sums: np.ndarray, span: _Span) -> float:
    """Penalises a front that is a stray point, or that has part of the object before it."""
    face = _bin_sum(sums, OWN, span.front, span.face)
    body = _bin_sum(sums, OWN, span.front, span.back)
    ahead = _bin_sum(sums, OWN, span.ahead, span.front - 1)
    stray = -0.8 * math.log(min(1.0, 5 * (face + 0.01) / (body + 0.01)))
    return stray + 1.7 * ahead / (ahead + 0.5 * body + 0.01)


@helper
def _is_hidden_below(sums: np.ndarray, span: _Span) -> bool:
    """Whether something nearer hides the object's base, so that its box ends above the ground."""
    nearer = bin_within(sums, depth_of(span.front) - 0.5)
    return sums[nearer, UNDER] > 0.1 * _bin_sum(sums, INSIDE, span.front, span.back)


@helper
def _ground_contact_cost(
    sums: np.ndarray, span: _Span, depth_m: float, target: Target, base_hidden: bool
) -> float:
    weight = _bin_sum(sums, INSIDE, span.front, span.face)
    foot_m = _bin_sum(sums, FOOT, span.front, span.face) / weight
    if base_hidden and not foot_m < 0:
        return 0.0
    return _cauchy_loss(foot_m / (0.22 + 0.006 * depth_m), 1.5 if target.size.height_m else 0.7)


@helper
def _height_cost(depth_m: float, target: Target, base_hidden: bool) -> float:
    """Penalises an unusual height for the class, except a short one if the box is truncated."""
    if not target.size.height_m:
        return 0.0
    height_m = (target.bottom - target.top) * depth_m / target.camera.focal_px
    sigmas = math.log(height_m / target.size.height_m) / target.size.log_height_sd
    if sigmas > 0:
        return _cauchy_loss(sigmas, 3.0)
    return 0.0 if _truncated_above(target) or base_hidden else _cauchy_loss(sigmas, 1.5)


@helper
def _prediction_cost(depth_m: float, target: Target) -> float:
    if not target.expected_m > 0:
        return 0.0
    error = ((depth_m - target.expected_m) / target.tolerance_m) ** 2
    return 2 * _TRACK_BONUS * error / (error + 4) - _TRACK_BONUS


@helper
def _cauchy_loss(sigmas: float, weight: float) -> float:
    """Quadratic near zero but logarithmic beyond, because any one cue may be wrong."""
    return weight * math.log1p(sigmas * sigmas / (2 * weight))


@helper
def _back(sums: np.ndarray, front: int, target: Target) -> int:
    """The object's last bin: at its greatest length, or before a gap of a third of that."""
    back, long_m = front, length_m(target, depth_of(front))
    for k in range(front + 1, bin_within(sums, depth_of(front) + long_m) + 1):
        if _bin_sum(sums, INSIDE, k, k) > 0:
            if k > back + 2 and depth_of(k) - depth_of(back) > long_m / 3:
                break
            back = k
    return back


@helper
def _nearest_and_middle(
    points: Points, inside: np.ndarray, sums: np.ndarray, front: int, back: int
) -> tuple[float, float]:
    """The least and the mean depth of the box's points from `front` to `back`."""
    # The nearest depth is taken at the 3rd percentile, which skips stray points.
    near, enough = front, 0.03 * _bin_sum(sums, INSIDE, front, back)
    while near < back and _bin_sum(sums, INSIDE, front, near) < enough:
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
def _hidden_bonnet_m(points: Points, inside: np.ndarray, nearest_m: float, target: Target) -> float:
    """How much nearer a car's bonnet or boot is, if only its cabin shows, as over a hedge."""
    if not target.size.nose_m or _truncated_above(target):
        return 0.0
    waist = target.top + _CABIN_M * target.camera.focal_px / nearest_m
    for row in inside:
        if points.table[V, row] > waist and 0 <= points.table[DEPTH, row] - nearest_m < _FACE_M:
            return 0.0
    return target.size.nose_m


@helper
def _claim(points: Points, inside: np.ndarray, front: int, back: int, owner: int) -> None:
    """Claim the object's points for its box, except those that a nearer box fully claims."""
    _, bins, owners, weights = points
    for row in inside:
        if front <= bins[row] <= back and weights[owners[row]] > _CLAIMED_WEIGHT:
            owners[row] = owner


@helper
def _truncated_above(target: Target) -> bool:
    return target.top < 2


@helper
def _bin_sum(sums: np.ndarray, column: int, first: int, last: int) -> float:
    """A column's sum over the bins from `first` to `last`, both included."""
    return sums[np.uint32(last), column] - sums[np.uint32(first - 1), column]
