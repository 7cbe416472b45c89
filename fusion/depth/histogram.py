"""A box's expected object, and the depth histogram of the points in and around the box."""

import math
from typing import NamedTuple

import numpy as np

from fusion.depth.projection import DEPTH, HEIGHT, U, V
from tracker.common.compiled import helper

_MAX_BINS = 512
_BINS_PER_ROOT_M = 32.0  # 0.2 m wide at 10 m, and 0.4 m at 40 m

# The columns of a histogram. The first four are also the zones that a point can lie in.
INSIDE = 0  # the weight of the points inside the box
ABOVE = 1  # of those in a band above it
UNDER = 2  # of those in a band under it
BESIDE = 3  # of those in a band on either side
FOOT = 4  # the height of the box's lower edge above the ground, by weight
OWN = 5  # the part of INSIDE that does not continue into the bands
HIGH = 6  # the part of INSIDE near the box's top
BESIDE_HIGH = 7  # the same of BESIDE
COLUMNS = 8

_MAX_GUESSED_LENGTH_M = 5.0

_GAP_M = 0.6  # A larger gap in depth separates two runs of points.
_MAX_BEHIND_M = 12.0  # An object farther than this behind a run does not make it an occluder.

_SLACK, _MARGIN = 0.08, 0.3  # where the bands begin and end, as shares of the box's sides
_TOP = 0.2  # the share of a box's height that is near its top
# The weights of points beside a box. Above the ground they may be a neighbour, and count little.
_BESIDE_STANDING, _BESIDE_GROUND = 1.0, 12.0


@helper
def bin_within(sums: np.ndarray, depth_m: float) -> int:
    return min(_bin_of(depth_m), len(sums) - 1)


@helper
def _bin_of(depth_m: float) -> int:
    return min(int(math.sqrt(max(depth_m, 0.01)) * _BINS_PER_ROOT_M), _MAX_BINS - 2)


@helper
def depth_of(index: int) -> float:
    return ((index + 0.5) / _BINS_PER_ROOT_M) ** 2


class ClassSize(NamedTuple):
    height_m: float  # 0 if unknown
    log_height_sd: float  # of the height's logarithm
    length_m: float  # its greatest extent in depth; 0 to estimate it from the box's width
    solid: bool  # False if its points may also be another box's, as a bicycle's are its rider's
    nose_m: float = 0.0  # how far its bonnet or boot usually extends from its cabin


UNKNOWN_SIZE = ClassSize(0.0, 1.0, 0.0, True)
_PERSON = ClassSize(1.7, 0.15, 0.9, True)
_CYCLE = ClassSize(1.15, 0.25, 2.0, False)
_HEAVY = ClassSize(2.9, 0.3, 10.0, True)
SIZES = {
    "person": _PERSON,
    "pedestrian": _PERSON,
    "person_sitting": ClassSize(1.25, 0.2, 1.0, True),
    "cyclist": ClassSize(1.75, 0.12, 1.9, True),
    "bicycle": _CYCLE,
    "motorcycle": _CYCLE,
    "car": ClassSize(1.6, 0.15, 4.8, True, 0.7),
    "van": ClassSize(2.15, 0.18, 5.6, True),
    "truck": _HEAVY,
    "bus": ClassSize(3.1, 0.2, 13.0, True),
    "tram": ClassSize(3.5, 0.15, 30.0, True),
    "train": ClassSize(3.7, 0.2, 30.0, True),
}
_CARRIED = ("backpack", "handbag", "suitcase", "umbrella", "tie", "cell phone", "skateboard")
SIZES |= dict.fromkeys(_CARRIED, UNKNOWN_SIZE._replace(solid=False))


class Camera(NamedTuple):
    height_px: int
    focal_px: float
    top_beam_px: float  # the highest row that the scan reaches


class Target(NamedTuple):
    """What is known of a box's object before its points are read."""

    row: int  # among the boxes
    left: float
    top: float
    right: float
    bottom: float
    size: ClassSize
    expected_m: float  # the depth that its track predicts, or NaN
    tolerance_m: float  # of that prediction
    camera: Camera


@helper
def length_m(target: Target, depth_m: float) -> float:
    """How far back the object may reach, if its front is at `depth_m`."""
    width_m = (target.right - target.left) * depth_m / target.camera.focal_px
    if target.size.length_m:
        return max(target.size.length_m, min(width_m, _MAX_GUESSED_LENGTH_M))
    return min(max(2 * width_m, 0.5), _MAX_GUESSED_LENGTH_M)


class _Run(NamedTuple):
    """Where a run's points lie, each as a share of its weight inside the box."""

    high: float  # inside, near the top
    beside: float
    beside_high: float
    above: float


@helper
def _drop_occluders(sums: np.ndarray, target: Target) -> bool:
    """Empty the bins of low occluders, such as a hedge or a wall, that no detector reports.

    An occluder may hold most of a box's points. They are split into runs at each gap in depth. A
    run is an occluder if it stays below the box's top, continues beside the box, and has something
    behind it that could be the object.

    `sums` must not be cumulative yet. Returns whether a likely occluder with nothing behind it
    remains.
    """
    last, suspect = len(sums) - 2, False
    object_m = np.inf  # from far to near, the latest run that could be the box's object
    while last > 0:
        if not sums[last, INSIDE]:
            last -= 1
            continue
        first = _run_start(sums, last)
        run, front_m = _shares(sums, first, last), depth_of(first)
        # A bonnet is low too, but its cabin follows closely.
        apart = _GAP_M + 0.25 * length_m(target, front_m) < object_m - front_m < _MAX_BEHIND_M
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
    """The share of a low run that continues beside the box; 0 if the run reaches the box's top."""
    if run.high - 0.7 * run.above > 0.03:  # A post in a hedge continues above the box.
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
    """A scan, and which box has claimed each of its points."""

    table: np.ndarray  # a ScanView's columns
    bins: np.ndarray
    owners: np.ndarray  # a box's row, or the number of boxes for none
    weights: np.ndarray  # by owner: how much its points count for the current box


class Histogram(NamedTuple):
    """Buffers that are refilled for each box."""

    sums: np.ndarray  # (bins, COLUMNS); INSIDE, FOOT, OWN and UNDER end up as running sums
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
    """Buffers that end one bin past the scan's farthest point, as every bin costs time."""
    count, farthest = len(points.bins), np.uint16(0)
    for row in range(count):
        farthest = max(farthest, points.bins[row])
    sums, members = np.empty((farthest + 2, COLUMNS), np.float32), np.empty(count + 1, np.uint32)
    return Histogram(sums, members, np.empty(count // 8 + 1, np.uint64))


@helper
def fill(
    histogram: Histogram, points: Points, count: int, target: Target, with_ground: bool
) -> tuple[np.ndarray, bool]:
    """Bin the first `count` points. Returns those in the box, and whether an occluder remains."""
    zones = histogram.zones[: count // 8 + 1]
    _mark_zones(zones, points.table, count, target)
    inside = _add_points(histogram.sums, histogram.members, zones, points, target)
    occluded = not with_ground and _drop_occluders(histogram.sums, target)
    _find_own(histogram.sums, with_ground)
    _accumulate(histogram.sums)
    return histogram.members[:inside], occluded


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
    top = max(target.top, target.camera.top_beam_px)  # no beam reaches a nearby lorry's roof
    high = np.float32(top + _TOP * (target.bottom - top))
    flat = sums.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0.0
    zones, count = words.view(np.uint8), np.uint64(0)  # unsigned indices need no wrap-around
    for word in range(len(words)):
        if words[word] == 0:  # most points are far from the box, and are skipped 8 at a time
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
    """Fill OWN: the weight inside the box, reduced where the bands have points at that depth."""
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
            # Where something nearer truncates a box, its object does continue below it.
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
