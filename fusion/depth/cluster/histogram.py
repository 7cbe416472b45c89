"""The points in and around one box, summed in bins of depth."""

import math
from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.target import Target
from fusion.depth.projection import DEPTH, HEIGHT, U, V
from tracker.common.compiled import helper

_MOST_BINS = 512
_BINS_PER_ROOT_M = 32.0  # 0.2 m wide at 10 m, and 0.4 m at 40 m

# The columns of a histogram. The first three are also the zones that a point can lie in.
INSIDE = 0  # the weight of the points inside the box
_OVER = 1  # of those in a band over and under it
_BESIDE = 2  # of those in a band on either side
FOOT = 3  # the height of the box's lower edge above the ground, by weight
OWN = 4  # the part of INSIDE that does not go on into the bands
_SLACK, _MARGIN = 0.08, 0.3  # where the bands begin and end, as shares of the box's sides


class Points(NamedTuple):
    """A scan, and which box has taken each of its points."""

    table: np.ndarray  # a ScanView's columns
    bins: np.ndarray
    owners: np.ndarray  # a box's row, or the number of boxes for none
    weights: np.ndarray  # by owner: how much its points count for the box in hand


class Histogram(NamedTuple):
    """Filled anew for each box."""

    sums: np.ndarray  # (bins, 5); INSIDE, FOOT and OWN end up as running sums
    members: np.ndarray  # room for the rows of the points inside the box
    zones: np.ndarray  # a byte for each point, in words of eight: 1 + its zone, or 0 for none


@helper
def unowned_points(table: np.ndarray, boxes: int) -> Points:
    depths = table[DEPTH]
    bins, owners = np.empty(len(depths), np.uint16), np.empty(len(depths), np.uint32)
    for row in range(len(depths)):
        bins[row], owners[row] = _bin_of(depths[row]), boxes
    return Points(table, bins, owners, np.ones(boxes + 1, np.float32))


@helper
def empty_histogram(points: Points) -> Histogram:
    """It ends one bin past the scan's farthest point, as every bin costs time for every box."""
    count, farthest = len(points.bins), np.uint16(0)
    for row in range(count):
        farthest = max(farthest, points.bins[row])
    sums, members = np.empty((farthest + 2, 5), np.float32), np.empty(count + 1, np.uint32)
    return Histogram(sums, members, np.empty(count // 8 + 1, np.uint64))


@helper
def fill(
    histogram: Histogram, points: Points, count: int, target: Target, beside_weight: float
) -> np.ndarray:
    """Sum the first `count` points, and return the rows of those inside the box."""
    zones = histogram.zones[: count // 8 + 1]
    _mark_zones(zones, points.table, count, target)
    inside = _add_points(histogram.sums, histogram.members, zones, points, target)
    _find_own(histogram.sums, beside_weight)
    _accumulate(histogram.sums)
    return histogram.members[:inside]


@helper
def between(sums: np.ndarray, column: int, first: int, last: int) -> float:
    """A column's sum over the bins from `first` to `last`, both included."""
    return sums[np.uint32(last), column] - sums[np.uint32(first - 1), column]


@helper
def bin_within(sums: np.ndarray, depth_m: float) -> int:
    return min(_bin_of(depth_m), len(sums) - 1)


@helper
def _bin_of(depth_m: float) -> int:
    return min(int(math.sqrt(max(depth_m, 0.01)) * _BINS_PER_ROOT_M), _MOST_BINS - 2)


@helper
def depth_of(index: int) -> float:
    return ((index + 0.5) / _BINS_PER_ROOT_M) ** 2


@helper
def _mark_zones(words: np.ndarray, table: np.ndarray, count: int, target: Target) -> None:
    """In float32 and without branches, so that the loop vectorises."""
    focal_px = target.camera.focal_px
    centre_u, half_u, near_u, far_u = _limits(target.left, target.right, 0.005 * focal_px)
    centre_v, half_v, near_v, far_v = _limits(target.top, target.bottom, 0.004 * focal_px)
    words[-1] = 0
    us, vs, zones = table[U], table[V], words.view(np.uint8)
    for row in range(count):
        across, down = abs(us[row] - centre_u), abs(vs[row] - centre_v)
        zone = 1 + _OVER if down > near_v else 1 + _BESIDE if across > near_u else 0
        zone = 1 + INSIDE if (across <= half_u) & (down <= half_v) else zone
        zones[row] = zone if (across <= far_u) & (down <= far_v) else 0


@helper
def _limits(low: float, high: float, least_slack: float) -> tuple[np.float32, ...]:
    """Along one axis: the box's centre, and from there its edge and its band's two edges."""
    # Beams are wide and the sensors see past an edge differently, however small the box is.
    slack = max(_SLACK * (high - low), least_slack)
    half = np.float32((high - low) / 2)
    near, far = np.float32(half + slack), np.float32(half + slack * _MARGIN / _SLACK)
    return np.float32(low + half), half, near, far


@helper
def _add_points(
    sums: np.ndarray, members: np.ndarray, words: np.ndarray, points: Points, target: Target
) -> int:
    """Sum the marked points, list those inside the box in `members`, and count those."""
    table, bins, owners, weights = points
    bottom, per_pixel = np.float32(target.bottom), np.float32(1 / target.camera.focal_px)
    flat = sums.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0.0
    zones, count = words.view(np.uint8), np.uint64(0)  # unsigned indices need no wrap-around
    for word in range(len(words)):
        if words[word] == 0:  # most points are far from the box, and are skipped by eights
            continue
        for step in range(8):
            row = np.uint64(8 * word + step)
            if zones[row] == 1 + INSIDE:
                weight = weights[owners[row]]
                drop_m = (bottom - table[V, row]) * table[DEPTH, row] * per_pixel
                sums[bins[row], INSIDE] += weight
                sums[bins[row], FOOT] += weight * (table[HEIGHT, row] - drop_m)
                members[count] = row
                count += np.uint64(1)
            elif zones[row]:
                sums[bins[row], np.uint8(zones[row] - 1)] += weights[owners[row]]
    return int(count)


@helper
def _find_own(sums: np.ndarray, beside_weight: float) -> None:
    """The more the bands hold at a depth, the less of the box's weight there is its own."""
    for k in range(1, len(sums) - 1):
        if sums[k, INSIDE]:
            inside = sums[k - 1, INSIDE] + sums[k, INSIDE] + sums[k + 1, INSIDE]
            over = sums[k - 1, _OVER] + sums[k, _OVER] + sums[k + 1, _OVER]
            beside = sums[k - 1, _BESIDE] + sums[k, _BESIDE] + sums[k + 1, _BESIDE]
            around = 6 * over + beside_weight * beside
            sums[k, OWN] = sums[k, INSIDE] * inside**2 / (inside**2 + around**2)


@helper
def _accumulate(sums: np.ndarray) -> None:
    inside = foot = own = np.float32(0)
    for k in range(len(sums)):
        inside, foot, own = inside + sums[k, INSIDE], foot + sums[k, FOOT], own + sums[k, OWN]
        sums[k, INSIDE], sums[k, FOOT], sums[k, OWN] = inside, foot, own
