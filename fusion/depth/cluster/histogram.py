"""The points in and around one box, summed in bins of depth."""

from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.target import (
    ABOVE,
    BESIDE,
    BESIDE_HIGH,
    COLUMNS,
    FOOT,
    HIGH,
    INSIDE,
    OWN,
    UNDER,
    Target,
    bin_of,
    bin_within,
    depth_of,
    length_m,
)
from fusion.depth.projection import DEPTH, HEIGHT, U, V
from tracker.common.compiled import helper

_GAP_M = 0.6  # parts two runs
_FARTHEST_M = 12.0  # what is farther behind a run says nothing about it

_SLACK, _MARGIN = 0.08, 0.3  # where the bands begin and end, as shares of the box's sides
_TOP = 0.2  # the share of a box's height that is near its top
# What stands beside a box may be a neighbour, and says little. The road beside it says much.
_BESIDE_STANDING, _BESIDE_GROUND = 1.0, 12.0


# Low things in front of an object, such as a hedge or a wall, that no detector names.
#
# Such a screen may hold most of a box's points. The box's points are split into runs at each gap in
# depth, and a run is a screen if it stays below the box's top, goes on beside the box, and has
# something behind it that could be the object.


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


class Points(NamedTuple):
    """A scan, and which box has taken each of its points."""

    table: np.ndarray  # a ScanView's columns
    bins: np.ndarray
    owners: np.ndarray  # a box's row, or the number of boxes for none
    weights: np.ndarray  # by owner: how much its points count for the box in hand


class Histogram(NamedTuple):
    """Filled anew for each box."""

    sums: np.ndarray  # (bins, COLUMNS); INSIDE, FOOT, OWN and UNDER end up as running sums
    members: np.ndarray  # room for the rows of the points inside the box
    zones: np.ndarray  # a byte for each point, in words of eight: 1 + its zone, or 0 for none


@helper
def unowned_points(table: np.ndarray, boxes: int) -> Points:
    depths = table[DEPTH]
    bins, owners = np.empty(len(depths), np.uint16), np.empty(len(depths), np.uint32)
    for row in range(len(depths)):
        bins[row], owners[row] = bin_of(depths[row]), boxes
    return Points(table, bins, owners, np.ones(boxes + 1, np.float32))


@helper
def empty_histogram(points: Points) -> Histogram:
    """It ends one bin past the scan's farthest point, as every bin costs time for every box."""
    count, farthest = len(points.bins), np.uint16(0)
    for row in range(count):
        farthest = max(farthest, points.bins[row])
    sums, members = np.empty((farthest + 2, COLUMNS), np.float32), np.empty(count + 1, np.uint32)
    return Histogram(sums, members, np.empty(count // 8 + 1, np.uint64))


@helper
def fill(
    histogram: Histogram, points: Points, count: int, target: Target, with_ground: bool
) -> tuple[np.ndarray, bool]:
    """Sum the first `count` points. Returns those inside the box, and whether a screen is left."""
    zones = histogram.zones[: count // 8 + 1]
    _mark_zones(zones, points.table, count, target)
    inside = _add_points(histogram.sums, histogram.members, zones, points, target)
    screened = not with_ground and drop_screens(histogram.sums, target)
    _find_own(histogram.sums, with_ground)
    _accumulate(histogram.sums)
    return histogram.members[:inside], screened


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
        band = 1 + UNDER if vs[row] > centre_v else 1 + ABOVE
        zone = band if down > near_v else 1 + BESIDE if across > near_u else 0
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
    top = max(target.top, target.camera.top_beam_px)  # of a lorry near by, no beam meets the roof
    high = np.float32(top + _TOP * (target.bottom - top))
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
                sums[bins[row], HIGH] += weight * (table[V, row] < high)
                members[count] = row
                count += np.uint64(1)
            elif zones[row]:
                weight = weights[owners[row]]
                sums[bins[row], np.uint8(zones[row] - 1)] += weight
                is_high = (zones[row] == 1 + BESIDE) & (table[V, row] < high)
                sums[bins[row], BESIDE_HIGH] += weight * is_high
    return int(count)


@helper
def _find_own(sums: np.ndarray, with_ground: bool) -> None:
    """The more the bands hold at a depth, the less of the box's weight there is its own."""
    beside_weight = _BESIDE_GROUND if with_ground else _BESIDE_STANDING
    passed = nearer = 0.0  # under the box: all so far, and the part of it before a gap in depth
    for k in range(1, len(sums) - 1):
        if k > 3 and not with_ground:
            passed += sums[k - 3, UNDER]
            if not sums[k - 2, UNDER] + sums[k - 1, UNDER]:
                nearer = passed
        if sums[k, INSIDE]:
            inside = sums[k - 1, INSIDE] + sums[k, INSIDE] + sums[k + 1, INSIDE]
            above = sums[k - 1, ABOVE] + sums[k, ABOVE] + sums[k + 1, ABOVE]
            under = sums[k - 1, UNDER] + sums[k, UNDER] + sums[k + 1, UNDER]
            beside = sums[k - 1, BESIDE] + sums[k, BESIDE] + sums[k + 1, BESIDE]
            # Where something nearer cuts a box short, its object does go on under the box.
            if nearer > 0.5 * under + 0.15 * inside + 1.5:
                around = 12 * above + beside
            else:
                around = 6 * (above + under) + beside_weight * beside
            sums[k, OWN] = sums[k, INSIDE] * inside**2 / (inside**2 + around**2)


@helper
def _accumulate(sums: np.ndarray) -> None:
    inside = foot = own = under = np.float32(0)
    for k in range(len(sums)):
        inside, foot, own = inside + sums[k, INSIDE], foot + sums[k, FOOT], own + sums[k, OWN]
        sums[k, INSIDE], sums[k, FOOT], sums[k, OWN] = inside, foot, own
        under += sums[k, UNDER]
        sums[k, UNDER] = under
