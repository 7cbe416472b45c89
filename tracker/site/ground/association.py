"""Which feet are one object, and which target that is.

Each camera in turn is assigned to clusters, each of which stands where its target's prediction and
the other cameras put it. So no camera gives one object two boxes. The clusters are then assigned
to the targets afresh, which undoes a swap that the first camera made and the others followed.
"""

import math

import numpy as np

from tracker.common.assignment import solve
from tracker.common.boxes import overlapping
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground.motion import (
    Normal,
    added,
    advanced,
    bounds,
    difference,
    inverted,
    load,
    log_area,
    mahalanobis_squared,
    negative_log_likelihood,
    position,
    store,
)
from tracker.site.ground.records import Camera, Cluster, Foot, Links, Target

SWEEPS = 2
GATE = 4.0  # deviations
HOPELESS = 50.0  # a squared Mahalanobis distance that no link could make up for
NEWCOMER = 5.0  # minus the log of the density of new objects, a square metre
LEAST_MARGIN = 5.0  # for a place so vague that no match could beat that density
UNSEEN_COST = 0.5  # for each second in which no camera saw a target
LINK_FADES_S = 1.0
NOTHING = (0.0, 0.0, 0.0, 0.0, 0.0)


@helper
def link_of(targets: Records[Target], links: Links, target: int, camera: int) -> int:
    for k in range(targets[target].link_count):
        if links[target, k].camera == camera:
            return k
    return -1


@helper
def _loyalty(
    foot: Foot, targets: Records[Target], links: Links, target: int, now_s: float
) -> float:
    """What it counts for that the camera's own track was this target before."""
    k = link_of(targets, links, target, foot.camera)
    if k < 0 or not foot.track or links[target, k].track != foot.track:
        return 0.0
    return links[target, k].strength * math.exp((links[target, k].time_s - now_s) / LINK_FADES_S)


@helper
def _newcomer_cost(place: Normal) -> float:
    return max(NEWCOMER, log_area(place) + LEAST_MARGIN)


@helper
def seen_now(foot: Foot, targets: Records[Target], target: int) -> Normal:
    place = load(foot.place)
    return advanced(place, targets[target], foot.lag_s) if 0 <= target < len(targets) else place


@helper
def _count_in(foot: Foot, targets: Records[Target], clusters: Records[Cluster], sign: int) -> None:
    cluster = clusters[foot.cluster]
    cluster.count += sign
    part = inverted(seen_now(foot, targets, foot.cluster))
    total = added(load(cluster.information), part, float(sign))
    store(cluster.information, total if cluster.count else NOTHING)
    if foot.cluster < len(targets):
        total = added(load(cluster.information), inverted(position(targets[foot.cluster])), 1.0)
    store(cluster.expected, inverted(total))


@helper
def _set_bounds(rectangles: np.ndarray, row: int, place: Normal, margin: float) -> None:
    left, top, right, bottom = bounds(place, GATE)
    rectangles[row, 0], rectangles[row, 1] = left - margin, top - margin
    rectangles[row, 2], rectangles[row, 3] = right + margin, bottom + margin


@kernel
def candidates(feet: Records[Foot], targets: Records[Target]) -> np.ndarray:
    """Rows of a foot and a target that are near each other, in the feet's order."""
    around_feet, around_targets = np.empty((len(feet), 4)), np.empty((len(targets), 4))
    for f in range(len(feet)):
        if feet[f].usable:
            _set_bounds(around_feet, f, load(feet[f].place), 2 * abs(feet[f].lag_s))
        else:
            _set_bounds(around_feet, f, (1e15, 1e15, 0.0, 0.0, 0.0), 0.0)
    for t in range(len(targets)):
        _set_bounds(around_targets, t, position(targets[t]), 0.0)
    return overlapping(around_feet, around_targets)


@helper
def _cost(
    foot: Foot, targets: Records[Target], clusters: Records[Cluster], c: int, now_s: float
) -> float:
    """Against the foot being a newcomer, and without its link."""
    if clusters[c].kind != foot.kind:
        return math.inf
    residual = difference(seen_now(foot, targets, c), load(clusters[c].expected))
    if mahalanobis_squared(residual) > HOPELESS:
        return math.inf
    cost = negative_log_likelihood(residual) - foot.newcomer_cost
    return cost if clusters[c].count else cost + UNSEEN_COST * (now_s - targets[c].seen_s)


@kernel
def form_clusters(
    feet: Records[Foot],
    cameras: Records[Camera],
    targets: Records[Target],
    links: Links,
    pairs: np.ndarray,
    clusters: Records[Cluster],
    now_s: float,
) -> int:
    """Sets each foot's cluster, and gives their number. The first are those of the targets."""
    known = count = len(targets)
    for c in range(known):
        clusters[c].count, clusters[c].kind = 0, targets[c].kind
        store(clusters[c].information, NOTHING)
        store(clusters[c].expected, position(targets[c]))
    for f in range(len(feet)):
        feet[f].newcomer_cost = _newcomer_cost(load(feet[f].place))
    room = len(pairs) + 8 * len(feet)
    rows, columns, costs = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    cluster_at, column_of = np.empty(len(clusters), np.int64), np.empty(len(clusters), np.int64)
    for c in range(len(clusters)):
        column_of[c] = -1

    for _ in range(SWEEPS if feet[0].camera != feet[len(feet) - 1].camera else 1):
        end = pair = 0
        while end < len(feet):
            first, counts = end, not cameras[feet[end].camera].left_out
            while end < len(feet) and feet[end].camera == feet[first].camera:
                if feet[end].cluster >= 0 and counts:
                    _count_in(feet[end], targets, clusters, -1)
                end += 1
            listed = width = 0
            for f in range(first, end):
                foot, fresh, best, linked = feet[f], known, 0.0, math.nan
                while foot.usable:  # its targets, then the clusters that are new this instant
                    if pair < len(pairs) and pairs[pair, 0] == f:
                        c, pair = pairs[pair, 1], pair + 1
                    elif fresh < count:
                        c, fresh = fresh, fresh + 1
                        if not clusters[c].count:
                            continue
                    else:
                        break
                    cost = _cost(foot, targets, clusters, c, now_s)
                    if cost == math.inf:
                        continue
                    loyalty = _loyalty(foot, targets, links, c, now_s) if c < known else 0.0
                    best, linked = (best, cost) if loyalty else (min(best, cost), linked)
                    if cost < loyalty and listed < room:
                        if column_of[c] < 0:
                            column_of[c], cluster_at[width], width = width, c, width + 1
                        rows[listed], columns[listed] = f - first, column_of[c]
                        costs[listed], listed = cost - loyalty, listed + 1
                foot.regret = linked - best
            chosen = solve(rows[:listed], columns[:listed], costs[:listed], end - first, width, 0.0)
            for f in range(first, end):
                foot = feet[f]
                if chosen[f - first] >= 0:
                    foot.cluster = cluster_at[chosen[f - first]]
                elif not (foot.usable and counts):
                    foot.cluster = -1
                else:
                    foot.cluster, count = count, count + 1
                    clusters[foot.cluster].count, clusters[foot.cluster].kind = 0, foot.kind
                    store(clusters[foot.cluster].information, NOTHING)
                if foot.cluster >= 0 and counts:
                    _count_in(foot, targets, clusters, 1)
            for k in range(width):
                column_of[cluster_at[k]] = -1
    return count


@kernel
def match_clusters(
    feet: Records[Foot],
    cameras: Records[Camera],
    targets: Records[Target],
    links: Links,
    clusters: Records[Cluster],
    now_s: float,
) -> None:
    """Sets each cluster's target, or -1 for a newcomer."""
    around_clusters, around_targets = np.empty((len(clusters), 4)), np.empty((len(targets), 4))
    head, following = np.empty(len(clusters), np.int64), np.empty(len(feet), np.int64)
    for c in range(len(clusters)):
        head[c], place = -1, (1e15, 1e15, 0.0, 0.0, 0.0)
        if clusters[c].count:
            place = inverted(load(clusters[c].information))
        _set_bounds(around_clusters, c, place, 0.5)
    for t in range(len(targets)):
        _set_bounds(around_targets, t, position(targets[t]), 0.0)
    for f in range(len(feet)):
        if feet[f].cluster >= 0 and not cameras[feet[f].camera].left_out:
            following[f], head[feet[f].cluster] = head[feet[f].cluster], f

    pairs = overlapping(around_clusters, around_targets)
    rows, columns = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    costs = np.empty(len(pairs))
    for k in range(len(pairs)):
        c, t = rows[k], columns[k] = pairs[k, 0], pairs[k, 1]
        place, f = inverted(load(clusters[c].information)), head[c]
        residual, costs[k] = difference(place, position(targets[t])), math.inf
        if mahalanobis_squared(residual) > 2 * HOPELESS:
            continue
        cost = negative_log_likelihood(residual)
        cost += UNSEEN_COST * (now_s - targets[t].seen_s) - _newcomer_cost(place)
        while f >= 0:
            cost, f = cost - _loyalty(feet[f], targets, links, t, now_s), following[f]
        costs[k] = cost if cost < 0 and clusters[c].kind == targets[t].kind else math.inf
    chosen = solve(rows, columns, costs, len(clusters), len(targets), 0.0)
    for c in range(len(clusters)):
        clusters[c].target = chosen[c]
