"""The depth of the object in each box of one frame.

A box holds its object, and also whatever stands before it and shows behind it. `cluster` sorts
the points in and around the box into bins by depth, and asks of each bin how well it would do as
the object's front. Boxes take their points in turn, nearest first.
"""

import math

import numpy as np

from fusion.depth.overlap import iou, nearest_first
from fusion.depth.projection import DEPTH, HEIGHT, U, V
from tracker.compiled import helper, kernel

_BINS_PER_ROOT_M = 32.0  # 0.2 m wide at 10 m, and 0.4 m at 40 m
_BINS = 512
# What is summed in each bin: weight inside the box, over or under it, and beside it; the height
# of the box's lower edge above the ground, by weight; and the weight that stops at the box.
_INSIDE, _OVER, _BESIDE, _FOOT, _OWN = range(5)
_SLACK, _MARGIN = 0.08, 0.3  # the band around a box, as shares of its sides
_TAKEN = 1 / 32  # the weight left to a point that a nearer object has taken
_SURE = 0.5  # a detection's score
_GROUND_COST = 3.0
_WORST_COST = 7.5


@kernel
def cluster(
    points: np.ndarray,
    standing: int,
    camera: tuple[int, int, float],
    boxes: np.ndarray,
    shapes: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """For each box: the depth of its object's nearest part and of its middle, and a cost.

    `points` are a ScanView's columns. `camera` is the height, width and focal length in pixels.
    `boxes` has x1, y1, x2, y2, score; `shapes` a Shape for each; and `expected` a depth and its
    tolerance from the track, or NaN.
    """
    found, depths = np.full((len(boxes), 3), np.nan), points[DEPTH]
    bins, owners = np.empty(len(depths), np.uint16), np.empty(len(depths), np.uint32)
    for row in range(len(depths)):
        bins[row], owners[row] = _bin(depths[row]), len(boxes)
    weights, sums = np.ones(len(boxes) + 1, np.float32), np.empty((_BINS, 5), np.float32)
    zones, members = np.empty(len(depths) // 8 + 1, np.uint64), np.empty(len(depths) + 1, np.uint32)
    order = nearest_first(boxes)
    for place, index in enumerate(order):
        box, shape = boxes[index], shapes[index]
        for other in order[:place]:
            weights[other] = _left_over(boxes[other], box)
        # Far away, where no beam reaches the road, an object's lowest points pass for ground.
        # So if nothing that stands fits the box well, every point gets a hearing.
        least = _WORST_COST
        for count, penalty, beside in ((standing, 0.0, 1.0), (len(depths), _GROUND_COST, 12.0)):
            if penalty and least < penalty + 1:
                break
            _zones(points, count, camera[2], box, zones)
            size = _gather(
                points,
                zones[: count // 8 + 1],
                bins,
                owners,
                weights,
                box[3],
                camera[2],
                sums,
                members,
            )
            _accumulate(sums, beside)
            front, cost = _best_front(sums, camera, box, shape, expected[index])
            if cost + penalty < least:
                least = found[index, 2] = cost + penalty
                back = _back(sums, front, _length_m(_depth_m(front), camera, box, shape))
                inside = members[:size]
                found[index, 0], found[index, 1] = _extent(
                    depths, bins, inside, sums, front, back, owners, weights
                )
                for row in inside:
                    if shape[3] and front <= bins[row] <= back and weights[owners[row]] > _TAKEN:
                        owners[row] = index
    return found


@helper
def _left_over(nearer: np.ndarray, box: np.ndarray) -> float:
    """The weight, for `box`, of a point that the box `nearer` has taken."""
    overlap = iou(nearer, box)
    # A detector often gives one object several boxes, all but one of them weak.
    if overlap > 0.8 or (overlap > 0.5 and min(nearer[4], box[4]) < _SURE):
        return 1.0
    return 0.4 if nearer[4] < min(box[4], _SURE) else _TAKEN


@helper
def _zones(
    points: np.ndarray, count: int, focal_px: float, box: np.ndarray, words: np.ndarray
) -> None:
    """Give each point a byte: 1 + _INSIDE, _OVER or _BESIDE, or 0 if it has no bearing."""
    # Beams are wide and the sensors see past an edge differently, however small the box is.
    slack_u = max(_SLACK * (box[2] - box[0]), 0.005 * focal_px)
    slack_v = max(_SLACK * (box[3] - box[1]), 0.004 * focal_px)
    half_u, half_v = np.float32((box[2] - box[0]) / 2), np.float32((box[3] - box[1]) / 2)
    centre_u, centre_v = np.float32(box[0] + half_u), np.float32(box[1] + half_v)
    near_u, near_v = np.float32(half_u + slack_u), np.float32(half_v + slack_v)
    far_u = np.float32(half_u + slack_u * _MARGIN / _SLACK)
    far_v = np.float32(half_v + slack_v * _MARGIN / _SLACK)
    words[count // 8] = 0
    us, vs, zones = points[U], points[V], words.view(np.uint8)
    for row in range(count):
        across, down = abs(us[row] - centre_u), abs(vs[row] - centre_v)
        zone = 1 + _OVER if down > near_v else 1 + _BESIDE if across > near_u else 0
        zone = 1 + _INSIDE if (across <= half_u) & (down <= half_v) else zone
        zones[row] = zone if (across <= far_u) & (down <= far_v) else 0


@helper
def _gather(
    points: np.ndarray,
    words: np.ndarray,
    bins: np.ndarray,
    owners: np.ndarray,
    weights: np.ndarray,
    bottom: float,
    focal_px: float,
    sums: np.ndarray,
    members: np.ndarray,
) -> int:
    """Fill `sums`, list the points inside the box in `members`, and count those."""
    flat = sums.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0.0
    zones, count, per_pixel = words.view(np.uint8), np.uint64(0), np.float32(1 / focal_px)
    for word in range(len(words)):
        if words[word] == 0:  # most points are far from the box, and are skipped by eights
            continue
        for step in range(8):
            row = np.uint64(8 * word + step)
            if zones[row] == 1 + _INSIDE:
                weight = weights[owners[row]]
                drop_m = (np.float32(bottom) - points[V, row]) * points[DEPTH, row] * per_pixel
                sums[bins[row], _INSIDE] += weight
                sums[bins[row], _FOOT] += weight * (points[HEIGHT, row] - drop_m)
                members[count] = row
                count += np.uint64(1)
            elif zones[row]:
                sums[bins[row], np.uint8(zones[row] - 1)] += weights[owners[row]]
    return int(count)


@helper
def _best_front(
    sums: np.ndarray,
    camera: tuple[int, int, float],
    box: np.ndarray,
    shape: np.ndarray,
    expected: np.ndarray,
) -> tuple[int, float]:
    """The bin that does best as the object's front, and its cost."""
    total, best, least = sums[-1, _INSIDE], 0, np.inf
    cut = box[1] < 2 or box[3] > camera[0] - 3
    for front in range(1, _BINS):
        if sums[front, _INSIDE] == sums[front - 1, _INSIDE]:
            continue
        depth_m = _depth_m(front)
        length_m = _length_m(depth_m, camera, box, shape)
        face, back = _bin(depth_m + min(0.7, length_m)), _bin(depth_m + length_m)
        on_face, own_face = _sum(sums, _INSIDE, front, face), _sum(sums, _OWN, front, face)
        before, behind = sums[front - 1, _INSIDE], total - sums[back, _INSIDE]
        body, own = total - before - behind, _sum(sums, _OWN, front, back)
        # An object fills its box. Things may hide it, but little shows through it.
        cost = -1.5 * math.log(body / (body + behind + 0.45 * before + 0.3))
        # It ends where the box ends. A pole, a wall or a nearer car goes on.
        cost += 6.0 * (1 - own_face / on_face)
        if cost > least + 0.75:
            continue
        # Its front is more than a stray point, and no part of it lies before its front.
        cost -= 0.8 * math.log(min(1.0, 5 * (own_face + 0.01) / (own + 0.01)))
        ahead = _sum(sums, _OWN, max(_bin(max(depth_m - length_m, 0.0)), 1), front - 1)
        cost += 1.7 * ahead / (ahead + 0.5 * own + 0.01)
        # It stands on the ground, and is as tall as its kind.
        foot_m = _sum(sums, _FOOT, front, face) / on_face
        if box[3] <= camera[0] - 3 or foot_m < 0:
            cost += _surprise(foot_m / (0.22 + 0.006 * depth_m), 1.5 if shape[0] else 0.7)
        if shape[0]:
            ratio = math.log((box[3] - box[1]) * depth_m / camera[2] / shape[0]) / shape[1]
            # A box may show only a part of its object, but hardly more than all of it.
            cost += _surprise(ratio, 3.0) if ratio > 0 else 0 if cut else _surprise(ratio, 1.5)
        if expected[0] > 0:
            error = ((depth_m - expected[0]) / expected[1]) ** 2
            cost += 1.5 * error / (error + 4) - 0.75
        if cost < least:
            best, least = front, cost
    return best, least


@helper
def _accumulate(sums: np.ndarray, beside_weight: float) -> None:
    """Work out each bin's own weight, and turn every column into a running sum.

    What stands beside a box may be a neighbour, and says little. The road beside it says much.
    """
    for k in range(1, _BINS - 1):
        if sums[k, _INSIDE]:
            inside = sums[k - 1, _INSIDE] + sums[k, _INSIDE] + sums[k + 1, _INSIDE]
            over = sums[k - 1, _OVER] + sums[k, _OVER] + sums[k + 1, _OVER]
            beside = sums[k - 1, _BESIDE] + sums[k, _BESIDE] + sums[k + 1, _BESIDE]
            around = 6 * over + beside_weight * beside
            sums[k, _OWN] = sums[k, _INSIDE] * inside**2 / (inside**2 + around**2)
    inside = foot = own = np.float32(0)
    for k in range(_BINS):
        inside, foot, own = inside + sums[k, _INSIDE], foot + sums[k, _FOOT], own + sums[k, _OWN]
        sums[k, _INSIDE], sums[k, _FOOT], sums[k, _OWN] = inside, foot, own


@helper
def _back(sums: np.ndarray, front: int, length_m: float) -> int:
    """The object's last bin: at its greatest length, or before a gap of a third of that."""
    back = front
    for k in range(front + 1, _bin(_depth_m(front) + length_m) + 1):
        if sums[k, _INSIDE] > sums[k - 1, _INSIDE]:
            if k > back + 2 and _depth_m(k) - _depth_m(back) > length_m / 3:
                break
            back = k
    return back


@helper
def _extent(
    depths: np.ndarray,
    bins: np.ndarray,
    inside: np.ndarray,
    sums: np.ndarray,
    front: int,
    back: int,
    owners: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, float]:
    """The nearest and the mean depth of the points from `front` to `back`."""
    # The nearest part begins where a few points in a hundred lie before it.
    near, enough = front, 0.03 * _sum(sums, _INSIDE, front, back)
    while near < back and _sum(sums, _INSIDE, front, near) < enough:
        near += 1
    nearest_m, sum_m, total = np.inf, 0.0, 0.0
    for row in inside:
        if front <= bins[row] <= back:
            depth_m, weight = depths[row], weights[owners[row]]
            sum_m, total = sum_m + weight * depth_m, total + weight
            if bins[row] >= near:
                nearest_m = min(nearest_m, depth_m)
    return nearest_m, max(sum_m / total, nearest_m)


@helper
def _length_m(
    depth_m: float, camera: tuple[int, int, float], box: np.ndarray, shape: np.ndarray
) -> float:
    width_m = (box[2] - box[0]) * depth_m / camera[2]
    return max(shape[2], min(width_m, 5.0)) if shape[2] else min(max(2 * width_m, 0.5), 5.0)


@helper
def _surprise(sigmas: float, weight: float) -> float:
    """Like half a square near zero, but slow to grow: any one cue may be plain wrong."""
    return weight * math.log1p(sigmas * sigmas / (2 * weight))


@helper
def _sum(sums: np.ndarray, column: int, first: int, last: int) -> float:
    return sums[np.uint32(last), column] - sums[np.uint32(first - 1), column]


@helper
def _bin(depth_m: float) -> int:
    return min(int(math.sqrt(max(depth_m, 0.01)) * _BINS_PER_ROOT_M), _BINS - 2)


@helper
def _depth_m(index: int) -> float:
    return ((index + 0.5) / _BINS_PER_ROOT_M) ** 2
