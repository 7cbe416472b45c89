"""Low things in front of an object, such as a hedge or a wall, that no detector names.

Such a screen may hold most of a box's points. The box's points are split into runs at each gap in
depth, and a run is a screen if it stays below the box's top, goes on beside the box, and has
something behind it that could be the object.
"""

from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.bins import (
    ABOVE,
    BESIDE,
    BESIDE_HIGH,
    FOOT,
    HIGH,
    INSIDE,
    bin_within,
    depth_of,
)
from fusion.depth.cluster.target import Target, length_m
from tracker.common.compiled import helper

_GAP_M = 0.6  # parts two runs
_FARTHEST_M = 12.0  # what is farther behind a run says nothing about it


class _Run(NamedTuple):
    """Where a run's points lie, each as a share of its weight inside the box."""

    high: float  # inside, near the top
    beside: float
    beside_high: float
    above: float


@helper
def drop_screens(sums: np.ndarray, target: Target) -> bool:
    """Empty the screens' bins, and say whether a likely one is left, with nothing behind it.

    `sums` are not yet running sums.
    """
    last, suspect = len(sums) - 2, False
    object_m = np.inf  # going forwards, the latest run that could be the box's object
    while last > 0:
        if not sums[last, INSIDE]:
            last -= 1
            continue
        first = _run_start(sums, last)
        run, front_m = _shares(sums, first, last), depth_of(first)
        # A bonnet is low too, but its cabin follows closely.
        apart = _GAP_M + 0.25 * length_m(target, front_m) < object_m - front_m < _FARTHEST_M
        if apart and _low_beside(run) > 0.02:
            for k in range(first, last + 1):
                sums[k, INSIDE] = sums[k, FOOT] = 0.0
        elif _low_beside(run) > 0.3:
            suspect = True
        elif run.beside_high + run.above < 0.5:  # it is not background
            object_m = front_m
        last = first - 1
    return suspect


@helper
def _low_beside(run: _Run) -> float:
    """How much of a low run goes on beside the box; nothing of a run that reaches the box's top."""
    if run.high - 0.7 * run.above > 0.03:  # A post in a hedge goes on above the box.
        return 0.0
    # What is tall beside the box is more likely a neighbour, which is low in places too.
    return run.beside - 2 * run.beside_high


@helper
def _run_start(sums: np.ndarray, last: int) -> int:
    first = last
    for k in range(last - 1, 0, -1):
        if sums[k, INSIDE]:
            if depth_of(first) - depth_of(k + 1) > _GAP_M:
                break
            first = k
    return first


@helper
def _shares(sums: np.ndarray, first: int, last: int) -> _Run:
    inside = high = above = beside = beside_high = 0.0
    for k in range(first, last + 1):
        inside, high, above = inside + sums[k, INSIDE], high + sums[k, HIGH], above + sums[k, ABOVE]
    # A hedge at a slant is nearer on one side of the box, and farther on the other.
    nearest = bin_within(sums, depth_of(first) - _GAP_M)
    for k in range(nearest, bin_within(sums, depth_of(last) + _GAP_M) + 1):
        beside, beside_high = beside + sums[k, BESIDE], beside_high + sums[k, BESIDE_HIGH]
    return _Run(high / inside, beside / inside, beside_high / inside, above / inside)
