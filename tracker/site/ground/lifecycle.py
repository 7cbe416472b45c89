"""The birth, correction, merging and deletion of targets on the ground."""

import math

import numpy as np

from tracker.common.boxes import corners, overlapping, store_row
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground import association, records
from tracker.site.ground.records import Camera, Cluster, FootPoint, Normal, Target

_CORRELATION_S = 0.2  # A box's errors last about this long, so faster frames are not independent.
_VALID_S = 0.25  # A camera's box of a target stays valid this long, or until its next frame.
_INITIAL_STRENGTH = 1.0
_STRENGTH_DISCOUNT = 0.5  # of a link's log-odds: ID switches happen where targets are close
_MAX_AGE_S, _NEW_MAX_AGE_S = 4.0, 1.5  # An unseen target ends after this; a new one sooner.
_OBJECT_DENSITY, _MERGE_EVIDENCE = 0.03, 6.0  # objects per m²; the log-odds needed to merge


@helper
def independence(camera: Camera) -> float:
    """The fraction of an independent measurement that one of the camera's frames is worth."""
    return min(camera.step_s / _CORRELATION_S, 1.0)


@helper
def valid_s(camera: Camera) -> float:
    return max(_VALID_S, 0.95 * camera.step_s)


@helper
def position_from_others(target: Target, camera: int, now_s: float) -> Normal:
    """The target's position from the latest boxes of all other cameras, in information form."""
    total = association.NO_INFORMATION
    for k in range(target.link_count):
        link = target.links[k]
        if link.camera != camera and now_s - link.time_s < link.valid_s:
            place = records.advanced(records.load(link.place), target, now_s - link.time_s)
            total = records.added(total, records.inverted(place), 1.0)
    return total


@helper
def _link_for(target: Target, camera: int) -> int:
    """The camera's link, a free one, or else the stalest."""
    k, links = association.find_link(target, camera), target.links
    if k >= 0:
        return k
    if target.link_count < records.MAX_LINKS:
        k, target.link_count = target.link_count, target.link_count + 1
    else:
        k = 0
        for other in range(1, records.MAX_LINKS):
            k = other if links[other].time_s < links[k].time_s else k
    links[k].camera, links[k].track, links[k].time_s = camera, 0, -math.inf
    return k


@helper
def _update_switch_rate(camera: Camera, switched: bool) -> None:
    camera.switch_samples = min(camera.switch_samples + 1, 5000.0)
    camera.switch_rate += (switched - camera.switch_rate) / camera.switch_samples


@helper
def _renew_link(foot: FootPoint, camera: Camera, target: Target, now_s: float) -> None:
    """A link gains strength while its target fits best, and loses it while another fits better."""
    link = target.links[_link_for(target, foot.camera)]
    if not foot.track:
        link.strength *= math.exp((link.time_s - now_s) / association.LINK_DECAY_S)
    elif link.track == foot.track:
        _update_switch_rate(camera, False)
        excess_cost = foot.excess_cost if math.isfinite(foot.excess_cost) else 0.0
        log_odds = -_STRENGTH_DISCOUNT * math.log(camera.switch_rate + 1e-4)
        strength = max(link.strength - independence(camera) * excess_cost, 0.01)
        link.strength = min(strength, max(log_odds, _INITIAL_STRENGTH))
    else:
        link.track, link.strength = foot.track, _INITIAL_STRENGTH
    link.time_s, link.valid_s = now_s, valid_s(camera)
    records.store(link.place, records.advanced(records.load(foot.place), target, foot.lag_s))


@kernel
def advance(
    feet: Records[FootPoint],
    cameras: Records[Camera],
    targets: Records[Target],
    count: int,
    pairs: np.ndarray,
    clusters: Records[Cluster],
    serial: int,
    now_s: float,
) -> int:
    """Correct the first `count` targets, and add new ones from `serial` on. Returns the count."""
    known = count
    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if foot.cluster < 0 or not clusters[foot.cluster].count:
            continue
        cluster = clusters[foot.cluster]
        if cluster.target < 0 and not camera.left_out and (foot.track or cluster.count > 1):
            cluster.target, target, count = count, targets[count], count + 1
            target.serial, target.kind = serial + cluster.target - known, foot.kind
            target.scale, target.born_s = foot.scale, now_s
            target.link_count = target.duplicate = 0
            records.start(target, records.inverted(records.load(cluster.information)))
        foot.target = cluster.target

    for k in range(len(pairs)):  # a track belongs to one target
        foot, t = feet[pairs[k, 0]], pairs[k, 1]
        if foot.track and 0 <= foot.target != t and not cameras[foot.camera].left_out:
            place = association.find_link(targets[t], foot.camera)
            if place >= 0 and targets[t].links[place].track == foot.track:
                targets[t].links[place].track = 0
                _update_switch_rate(cameras[foot.camera], True)

    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if foot.target < 0 or camera.left_out:
            continue
        target = targets[foot.target]
        if foot.target < known:
            x, y, xx, xy, yy = association.current_position(foot, targets, foot.target)
            correlated = camera.ground_variance * (1 / independence(camera) - 1)
            records.correct(target, (x, y, xx + correlated, xy, yy + correlated))
        target.seen_s = now_s
        target.scale += (foot.scale - target.scale) * 0.1 * independence(camera)
        _renew_link(foot, camera, target, now_s)
    return count


@helper
def _seen_as_two(a: Target, b: Target, now_s: float) -> bool:
    for k in range(a.link_count):
        other = association.find_link(b, a.links[k].camera)
        if other >= 0:
            earlier_s = min(a.links[k].time_s, b.links[other].time_s)
            if now_s - earlier_s < _VALID_S + a.links[k].valid_s:
                return True
    return False


@helper
def _absorb(kept: Target, removed: Target) -> None:
    for k in range(removed.link_count):
        place = _link_for(kept, removed.links[k].camera)
        if not kept.links[place].track or kept.links[place].time_s < removed.links[k].time_s:
            kept.links[place] = removed.links[k]
    removed.seen_s = -math.inf


@kernel
def merge_duplicates(targets: Records[Target], step_s: float, now_s: float) -> np.ndarray:
    """Merge coinciding targets that no camera sees as two. Returns serials: removed, kept."""
    places, rectangles = np.empty((len(targets), 5)), np.empty((len(targets), 4))
    best, duplicate = np.empty(len(targets)), np.empty(len(targets), np.int64)
    for t in range(len(targets)):
        information = position_from_others(targets[t], -1, now_s)
        far_away = 1e15 + 1e3 * t, 0.0, 1.0, 0.0, 1.0
        place = records.inverted(information) if information[2] else far_away
        places[t, 0], places[t, 1], places[t, 2], places[t, 3], places[t, 4] = place
        store_row(rectangles, t, records.bounds(place, 3.0))
        best[t], duplicate[t] = -math.inf, -1
    pairs = overlapping(rectangles, rectangles)
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        younger = targets[a].serial > targets[b].serial and targets[a].kind == targets[b].kind
        if younger and not _seen_as_two(targets[a], targets[b], now_s):
            residual = records.difference(
                (places[a, 0], places[a, 1], places[a, 2], places[a, 3], places[a, 4]),
                (places[b, 0], places[b, 1], places[b, 2], places[b, 3], places[b, 4]),
            )
            odds = -math.log(_OBJECT_DENSITY / targets[a].scale ** 2) - records.log_area(residual)
            odds -= 0.5 * records.mahalanobis_squared(residual)
            if odds > best[a]:
                best[a], duplicate[a] = odds, b

    merged, count = np.empty((len(targets), 2), np.int64), 0
    for a in range(len(targets)):
        target, b = targets[a], duplicate[a]
        if b < 0 or target.duplicate != targets[b].serial:
            target.duplicate, target.merge_evidence = targets[b].serial if b >= 0 else 0, 0.0
        if b < 0:
            continue
        gained = best[a] * min(step_s / _CORRELATION_S, 1.0)
        target.merge_evidence = max(target.merge_evidence + gained, 0.0)
        ready = target.merge_evidence > _MERGE_EVIDENCE and targets[b].seen_s > -math.inf
        if ready and not _seen_as_two(targets[a], targets[b], now_s):
            _absorb(targets[b], target)
            merged[count, 0], merged[count, 1] = target.serial, targets[b].serial
            count += 1
    return merged[:count]


@kernel
def prune(targets: Records[Target], now_s: float) -> int:
    """Delete the targets that have been unseen too long, and return the number left."""
    count = len(targets)
    for t in range(len(targets) - 1, -1, -1):
        target = targets[t]
        max_age_s = min(_MAX_AGE_S, _NEW_MAX_AGE_S + target.seen_s - target.born_s)
        if not now_s - target.seen_s <= max_age_s:
            count -= 1
            targets[t] = targets[count]
    return count


@kernel
def report(
    feet: Records[FootPoint], cameras: Records[Camera], targets: Records[Target], now_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `Fused`."""
    labels, values = np.empty((len(feet), 6), np.int64), np.empty((len(feet), 9))
    for f in range(len(feet)):
        foot, t = feet[f], -1 if cameras[feet[f].camera].left_out else feet[f].target
        alone = t < 0 or not position_from_others(targets[t], foot.camera, now_s)[2]
        serial = -1 if alone and not foot.track else targets[t].serial if t >= 0 else 0
        labels[f, 0], labels[f, 1], labels[f, 2] = foot.track, foot.kind, foot.detection
        labels[f, 3], labels[f, 4], labels[f, 5], values[f, 4] = foot.row, serial, alone, foot.score
        store_row(values, f, corners(foot.box))
        for k in range(4):
            values[f, 5 + k] = targets[t].state[k] if t >= 0 else math.nan
    return labels, values
