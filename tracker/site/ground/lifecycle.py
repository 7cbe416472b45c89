"""Targets start, follow their feet, prove to be one, and end."""

import math

import numpy as np

from tracker.common.boxes import corners, overlapping, store_row
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground import motion
from tracker.site.ground.association import LINK_FADES_S, NOTHING, link_of, seen_now
from tracker.site.ground.feet import WEAK
from tracker.site.ground.motion import (
    Normal,
    added,
    bounds,
    difference,
    inverted,
    load,
    log_area,
    mahalanobis_squared,
    store,
)
from tracker.site.ground.records import MOST_LINKS, Camera, Cluster, Foot, Links, Target

MEMORY_S = 0.2  # a box's errors last about this long, so faster frames are not independent
FRESH_S = 0.25  # a camera's box of a target stands for it this long, or until its next frame
FIRST_STRENGTH = 1.0
TRUST = 0.5  # of the log odds by the switch rate: tracks switch just where targets are hard to tell
LOST_S, NEW_LOST_S = 4.0, 1.5  # a target that no camera sees ends after this; a new one sooner
TWIN_DENSITY, TWIN_EVIDENCE = 0.03, 6.0  # other objects a square metre; log odds for a merge
MOVED = 0.7  # box heights


@helper
def independence(camera: Camera) -> float:
    """How much of a fresh measurement one frame is."""
    return min(camera.step_s / MEMORY_S, 1.0)


@helper
def fresh_s(camera: Camera) -> float:
    return max(FRESH_S, 0.95 * camera.step_s)


@helper
def seen_by_others(
    targets: Records[Target], links: Links, t: int, camera: int, now_s: float
) -> Normal:
    """In information form: the target's place by the latest boxes of all cameras but one."""
    total = NOTHING
    for k in range(targets[t].link_count):
        link = links[t, k]
        if link.camera != camera and now_s - link.time_s < link.fresh_s:
            place = motion.advanced(load(link.place), targets[t], now_s - link.time_s)
            total = added(total, inverted(place), 1.0)
    return total


@helper
def _link_for(targets: Records[Target], links: Links, t: int, camera: int) -> int:
    """The camera's link, a free one, or else the stalest."""
    k = link_of(targets, links, t, camera)
    if k >= 0:
        return k
    if targets[t].link_count < MOST_LINKS:
        k, targets[t].link_count = targets[t].link_count, targets[t].link_count + 1
    else:
        k = 0
        for other in range(1, MOST_LINKS):
            k = other if links[t, other].time_s < links[t, k].time_s else k
    links[t, k].camera, links[t, k].track, links[t, k].time_s = camera, 0, -math.inf
    return k


@helper
def _note_switch(camera: Camera, switched: bool) -> None:
    camera.followed = min(camera.followed + 1, 5000.0)
    camera.switch_rate += (switched - camera.switch_rate) / camera.followed


@helper
def _renew_link(
    foot: Foot, camera: Camera, targets: Records[Target], links: Links, now_s: float
) -> None:
    """A link gains strength while its target fits best, and loses it while another fits better."""
    link = links[foot.target, _link_for(targets, links, foot.target, foot.camera)]
    if not foot.track:
        link.strength *= math.exp((link.time_s - now_s) / LINK_FADES_S)
    elif link.track == foot.track:
        _note_switch(camera, False)
        regret = foot.regret if math.isfinite(foot.regret) else 0.0
        strongest = max(-TRUST * math.log(camera.switch_rate + 1e-4), FIRST_STRENGTH)
        link.strength = min(max(link.strength - independence(camera) * regret, 0.01), strongest)
    else:
        link.track, link.strength = foot.track, FIRST_STRENGTH
    link.time_s, link.fresh_s = now_s, fresh_s(camera)
    store(link.place, seen_now(foot, targets, foot.target))


@helper
def _confirm(foot: Foot, camera: Camera, target: Target) -> None:
    """Clutter is what one camera alone sees, with weak scores, and always in one spot."""
    target.score += (foot.score - target.score) * min(camera.step_s, 0.5)
    moved_px = math.hypot(foot.across - target.first_across, foot.down - target.first_down)
    strong = target.score >= WEAK * camera.shared_score
    if foot.track:
        target.confirmed |= strong or target.link_count > 1 or moved_px > MOVED * foot.height_px
    else:
        target.confirmed |= target.link_count > 2


@kernel
def advance(
    feet: Records[Foot],
    cameras: Records[Camera],
    targets: Records[Target],
    count: int,
    links: Links,
    pairs: np.ndarray,
    clusters: Records[Cluster],
    serial: int,
    now_s: float,
) -> int:
    """Correct the first `count` targets and add new ones, from `serial` on. Gives their number."""
    known = count
    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if foot.cluster < 0 or not clusters[foot.cluster].count:
            continue
        cluster = clusters[foot.cluster]
        if cluster.target < 0 and not camera.left_out and (foot.track or cluster.count > 1):
            cluster.target, target, count = count, targets[count], count + 1
            target.serial, target.kind = serial + cluster.target - known, foot.kind
            target.scale, target.born_s, target.score = foot.scale, now_s, foot.score
            target.first_across, target.first_down = foot.across, foot.down
            target.link_count, target.twin, target.confirmed = 0, 0, False
            motion.start(target, inverted(load(cluster.information)))
        foot.target = cluster.target

    for k in range(len(pairs)):  # a track belongs to one target
        foot, t = feet[pairs[k, 0]], pairs[k, 1]
        if foot.track and 0 <= foot.target != t and not cameras[foot.camera].left_out:
            place = link_of(targets, links, t, foot.camera)
            if place >= 0 and links[t, place].track == foot.track:
                links[t, place].track = 0
                _note_switch(cameras[foot.camera], True)

    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if foot.target < 0 or camera.left_out:
            continue
        target = targets[foot.target]
        if foot.target < known:
            x, y, xx, xy, yy = seen_now(foot, targets, foot.target)
            lasting = camera.floor_variance * (1 / independence(camera) - 1)
            motion.correct(target, (x, y, xx + lasting, xy, yy + lasting))
        target.seen_s = now_s
        target.scale += (foot.scale - target.scale) * 0.1 * independence(camera)
        _renew_link(foot, camera, targets, links, now_s)
        _confirm(foot, camera, target)
    return count


@helper
def _seen_apart(targets: Records[Target], links: Links, a: int, b: int, now_s: float) -> bool:
    for k in range(targets[a].link_count):
        other = link_of(targets, links, b, links[a, k].camera)
        if other >= 0:
            earlier_s = min(links[a, k].time_s, links[b, other].time_s)
            if now_s - earlier_s < FRESH_S + links[a, k].fresh_s:
                return True
    return False


@helper
def _absorb(targets: Records[Target], links: Links, kept: int, gone: int) -> None:
    for k in range(targets[gone].link_count):
        place = _link_for(targets, links, kept, links[gone, k].camera)
        if not links[kept, place].track or links[kept, place].time_s < links[gone, k].time_s:
            links[kept, place] = links[gone, k]
    targets[kept].confirmed, targets[gone].seen_s = True, -math.inf


@kernel
def merge_twins(targets: Records[Target], links: Links, step_s: float, now_s: float) -> np.ndarray:
    """Two targets on one spot that no camera sees apart are one. Rows of serials: gone, kept."""
    places, rectangles = np.empty((len(targets), 5)), np.empty((len(targets), 4))
    best, twin = np.empty(len(targets)), np.empty(len(targets), np.int64)
    for t in range(len(targets)):
        information = seen_by_others(targets, links, t, -1, now_s)
        place = inverted(information) if information[2] else (1e15 + 1e3 * t, 0.0, 1.0, 0.0, 1.0)
        places[t, 0], places[t, 1], places[t, 2], places[t, 3], places[t, 4] = place
        rectangles[t, 0], rectangles[t, 1], rectangles[t, 2], rectangles[t, 3] = bounds(place, 3.0)
        best[t], twin[t] = -math.inf, -1
    pairs = overlapping(rectangles, rectangles)
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        younger = targets[a].serial > targets[b].serial and targets[a].kind == targets[b].kind
        if younger and not _seen_apart(targets, links, a, b, now_s):
            residual = difference(
                (places[a, 0], places[a, 1], places[a, 2], places[a, 3], places[a, 4]),
                (places[b, 0], places[b, 1], places[b, 2], places[b, 3], places[b, 4]),
            )
            odds = -math.log(TWIN_DENSITY / targets[a].scale ** 2) - log_area(residual)
            odds -= 0.5 * mahalanobis_squared(residual)
            if odds > best[a]:
                best[a], twin[a] = odds, b

    merged, count = np.empty((len(targets), 2), np.int64), 0
    for a in range(len(targets)):
        target, b = targets[a], twin[a]
        if b < 0 or target.twin != targets[b].serial:
            target.twin, target.twin_evidence = targets[b].serial if b >= 0 else 0, 0.0
        if b < 0:
            continue
        gained = best[a] * min(step_s / MEMORY_S, 1.0)
        target.twin_evidence = max(target.twin_evidence + gained, 0.0)
        ready = target.twin_evidence > TWIN_EVIDENCE and targets[b].seen_s > -math.inf
        if ready and not _seen_apart(targets, links, a, b, now_s):
            _absorb(targets, links, b, a)
            merged[count, 0], merged[count, 1] = target.serial, targets[b].serial
            count += 1
    return merged[:count]


@kernel
def prune(targets: Records[Target], links: Links, now_s: float) -> int:
    """Drop the targets that have ended, and give the number left."""
    count = len(targets)
    for t in range(len(targets) - 1, -1, -1):
        target = targets[t]
        if not now_s - target.seen_s <= min(LOST_S, NEW_LOST_S + target.seen_s - target.born_s):
            count -= 1
            targets[t] = targets[count]
            for k in range(targets[t].link_count):
                links[t, k] = links[count, k]
    return count


@kernel
def report(
    feet: Records[Foot],
    cameras: Records[Camera],
    targets: Records[Target],
    links: Links,
    now_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `Fused`."""
    labels, values = np.empty((len(feet), 5), np.int64), np.empty((len(feet), 9))
    for f in range(len(feet)):
        foot, t = feet[f], -1 if cameras[feet[f].camera].left_out else feet[f].target
        serial = 0 if foot.track else -1
        if t >= 0:
            vouched = foot.track > 0 or seen_by_others(targets, links, t, foot.camera, now_s)[2] > 0
            serial = targets[t].serial if targets[t].confirmed and vouched else -1
        labels[f, 0], labels[f, 1], labels[f, 2] = foot.track, foot.kind, foot.detection
        labels[f, 3], labels[f, 4], values[f, 4] = foot.row, serial, foot.score
        store_row(values, f, corners(foot.box))
        for k in range(4):
            values[f, 5 + k] = targets[t].state[k] if t >= 0 else math.nan
    return labels, values
