"""How well each depth would do as the front of a box's object. Each cue adds a cost."""

import math
from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.bins import FOOT, INSIDE, OWN, UNDER, between, bin_within, depth_of
from fusion.depth.cluster.target import Target, cut_above, cut_below, length_m
from tracker.common.compiled import helper

FACE_M = 0.7  # the depth of the part of an object that counts as its face
_TRACK_BONUS = 0.75  # the most that any cue takes off a cost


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
