"""The bins of depth that a box's points are summed in, and what is summed."""

import math

import numpy as np

from tracker.common.compiled import helper

_MOST_BINS = 512
_BINS_PER_ROOT_M = 32.0  # 0.2 m wide at 10 m, and 0.4 m at 40 m

# The columns of a histogram. The first four are also the zones that a point can lie in.
INSIDE = 0  # the weight of the points inside the box
ABOVE = 1  # of those in a band above it
UNDER = 2  # of those in a band under it
BESIDE = 3  # of those in a band on either side
FOOT = 4  # the height of the box's lower edge above the ground, by weight
OWN = 5  # the part of INSIDE that does not go on into the bands
HIGH = 6  # the part of INSIDE near the box's top
BESIDE_HIGH = 7  # the same of BESIDE
COLUMNS = 8


@helper
def between(sums: np.ndarray, column: int, first: int, last: int) -> float:
    """A column's sum over the bins from `first` to `last`, both included."""
    return sums[np.uint32(last), column] - sums[np.uint32(first - 1), column]


@helper
def bin_within(sums: np.ndarray, depth_m: float) -> int:
    return min(bin_of(depth_m), len(sums) - 1)


@helper
def bin_of(depth_m: float) -> int:
    return min(int(math.sqrt(max(depth_m, 0.01)) * _BINS_PER_ROOT_M), _MOST_BINS - 2)


@helper
def depth_of(index: int) -> float:
    return ((index + 0.5) / _BINS_PER_ROOT_M) ** 2
