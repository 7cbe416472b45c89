"""Associates the cameras' foot points with one another and with the targets on the ground.

The cameras are assigned to clusters one at a time, so no camera gives one object two boxes. A
cluster's position combines its target's prediction with the other cameras' points. The clusters are
then reassigned to the targets, which undoes a swap by the first camera that the rest followed.
"""

import math

import numpy as np

from tracker.common.assignment import filled, solve
from tracker.common.boxes import overlapping, store_row
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.records import Records
from tracker.site.ground import records
from tracker.site.ground.records import Camera, Cluster, FootPoint, Normal, Target

SWEEPS = 2
_GATE = 4.0  # standard deviations
_MAX_MAHALANOBIS = 50.0  # a squared Mahalanobis distance beyond which a pair is gated out
_BIRTH_COST = 5.0  # the negative log density of new objects per square metre
_MIN_BIRTH_MARGIN = 5.0  # keeps a match possible for a very uncertain position
_UNSEEN_COST = 0.5  # for each second in which no camera saw a target
LINK_DECAY_S = 1.0
NO_INFORMATION = (0.0, 0.0, 0.0, 0.0, 0.0)  # a Normal in information form, before any measurement


@helper
def find_link(target: Target, camera: int) -> int:
    """The index of the target's link to this camera, or -1."""
    for k in range(target.link_count):
        if target.links[k].camera == camera:
            return k
    return -1


@helper
def _link_bonus(foot: FootPoint, target: Target, now_s: float) -> float:
    """The cost reduction for a camera track that was linked to this target before."""
    k = find_link(target, foot.camera)
    if k < 0 or not foot.track or target.links[k].track != foot.track:
        return 0.0
    return target.links[k].strength * math.exp((target.links[k].time_s - now_s) / LINK_DECAY_S)


@helper
def _birth_cost(place: Normal) -> float:
    return max(_BIRTH_COST, records.log_area(place) + _MIN_BIRTH_MARGIN)


@helper
def current_position(foot: FootPoint, targets: Records[Target], target: int) -> Normal:
    """The foot point's position, moved on by the camera's delay at the target's velocity."""
    place = records.load(foot.place)
    known = 0 <= target < len(targets)
    return records.advanced(place, targets[target], foot.lag_s) if known else place


@helper
def _add_to_cluster(
    foot: FootPoint, targets: Records[Target], clusters: Records[Cluster], sign: int
) -> None:
    """Add a foot point to its cluster (`sign` 1), or remove it (-1)."""
    cluster = clusters[foot.cluster]
    cluster.count += sign
    part = records.inverted(current_position(foot, targets, foot.cluster))
    total = records.added(records.load(cluster.information), part, float(sign))
    records.store(cluster.information, total if cluster.count else NO_INFORMATION)
    if foot.cluster < len(targets):
        predicted = records.inverted(records.position(targets[foot.cluster]))
        total = records.added(records.load(cluster.information), predicted, 1.0)
    records.store(cluster.expected, records.inverted(total))


@helper
def _set_bounds(rectangles: np.ndarray, row: int, place: Normal, margin: float) -> None:
    left, top, right, bottom = records.bounds(place, _GATE)
    store_row(rectangles, row, (left - margin, top - margin, right + margin, bottom + margin))


@kernel
def candidates(feet: Records[FootPoint], targets: Records[Target]) -> np.ndarray:
    """Rows of a foot point and a nearby target, ordered by foot point."""
    around_feet, around_targets = np.empty((len(feet), 4)), np.empty((len(targets), 4))
    for f in range(len(feet)):
        if feet[f].usable:
            _set_bounds(around_feet, f, records.load(feet[f].place), 2 * abs(feet[f].lag_s))
        else:
            _set_bounds(around_feet, f, (1e15, 1e15, 0.0, 0.0, 0.0), 0.0)
    for t in range(len(targets)):
        _set_bounds(around_targets, t, records.position(targets[t]), 0.0)
    return overlapping(around_feet, around_targets)


@helper
def _cost(
    foot: FootPoint, targets: Records[Target], clusters: Records[Cluster], c: int, now_s: float
) -> float:
    """The cost of joining cluster `c`, relative to starting a new target. Links are not counted."""
    if clusters[c].kind != foot.kind:
        return math.inf
    expected = records.load(clusters[c].expected)
    residual = records.difference(current_position(foot, targets, c), expected)
    if records.mahalanobis_squared(residual) > _MAX_MAHALANOBIS:
        return math.inf
    cost = records.negative_log_likelihood(residual) - foot.birth_cost
    return cost if clusters[c].count else cost + _UNSEEN_COST * (now_s - targets[c].seen_s)


@kernel
def form_clusters(
    feet: Records[FootPoint],
    cameras: Records[Camera],
    targets: Records[Target],
    pairs: np.ndarray,
    clusters: Records[Cluster],
    now_s: float,
) -> int:
    """Set each foot point's cluster, and return the number of clusters. The targets' come first."""
    known = count = len(targets)
    for c in range(known):
        clusters[c].count, clusters[c].kind = 0, targets[c].kind
        records.store(clusters[c].information, NO_INFORMATION)
        records.store(clusters[c].expected, records.position(targets[c]))
    for f in range(len(feet)):
        feet[f].birth_cost = _birth_cost(records.load(feet[f].place))
    room = len(pairs) + 8 * len(feet)
    rows, columns, costs = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    cluster_at = np.empty(len(clusters), np.int64)
    column_of = filled(len(clusters), non_literal(-1))

    for _ in range(SWEEPS if feet[0].camera != feet[len(feet) - 1].camera else 1):
        end = pair = 0
        while end < len(feet):
            first, included = end, not cameras[feet[end].camera].left_out
            while end < len(feet) and feet[end].camera == feet[first].camera:
                if feet[end].cluster >= 0 and included:
                    _add_to_cluster(feet[end], targets, clusters, -1)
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
                    bonus = _link_bonus(foot, targets[c], now_s) if c < known else 0.0
                    best, linked = (best, cost) if bonus else (min(best, cost), linked)
                    if cost < bonus and listed < room:
                        if column_of[c] < 0:
                            column_of[c], cluster_at[width], width = width, c, width + 1
                        rows[listed], columns[listed] = f - first, column_of[c]
                        costs[listed], listed = cost - bonus, listed + 1
                foot.excess_cost = linked - best
            chosen = solve(rows[:listed], columns[:listed], costs[:listed], end - first, width, 0.0)
            for f in range(first, end):
                foot = feet[f]
                if chosen[f - first] >= 0:
                    foot.cluster = cluster_at[chosen[f - first]]
                elif not (foot.usable and included):
                    foot.cluster = -1
                else:
                    foot.cluster, count = count, count + 1
                    clusters[foot.cluster].count, clusters[foot.cluster].kind = 0, foot.kind
                    records.store(clusters[foot.cluster].information, NO_INFORMATION)
                if foot.cluster >= 0 and included:
                    _add_to_cluster(foot, targets, clusters, 1)
            for k in range(width):
                column_of[cluster_at[k]] = -1
    return count


@kernel
def match_clusters(
    feet: Records[FootPoint],
    cameras: Records[Camera],
    targets: Records[Target],
    clusters: Records[Cluster],
    now_s: float,
) -> None:
    """Set each cluster's target, or -1 for a new object."""
    around_clusters, around_targets = np.empty((len(clusters), 4)), np.empty((len(targets), 4))
    head, following = np.empty(len(clusters), np.int64), np.empty(len(feet), np.int64)
    for c in range(len(clusters)):
        head[c], place = -1, (1e15, 1e15, 0.0, 0.0, 0.0)
        if clusters[c].count:
            place = records.inverted(records.load(clusters[c].information))
        _set_bounds(around_clusters, c, place, 0.5)
    for t in range(len(targets)):
        _set_bounds(around_targets, t, records.position(targets[t]), 0.0)
    for f in range(len(feet)):
        if feet[f].cluster >= 0 and not cameras[feet[f].camera].left_out:
            following[f], head[feet[f].cluster] = head[feet[f].cluster], f

    pairs = overlapping(around_clusters, around_targets)
    rows, columns = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    costs = np.empty(len(pairs))
    for k in range(len(pairs)):
        c, t = rows[k], columns[k] = pairs[k, 0], pairs[k, 1]
        place, f = records.inverted(records.load(clusters[c].information)), head[c]
        residual, costs[k] = records.difference(place, records.position(targets[t])), math.inf
        if records.mahalanobis_squared(residual) > 2 * _MAX_MAHALANOBIS:
            continue
        cost = records.negative_log_likelihood(residual)
        cost += _UNSEEN_COST * (now_s - targets[t].seen_s) - _birth_cost(place)
        while f >= 0:
            cost, f = cost - _link_bonus(feet[f], targets[t], now_s), following[f]
        costs[k] = cost if cost < 0 and clusters[c].kind == targets[t].kind else math.inf
    chosen = solve(rows, columns, costs, len(clusters), len(targets), 0.0)
    for c in range(len(clusters)):
        clusters[c].target = chosen[c]
