"""Data association: propose the pairs that pass a gate, then solve them stage by stage.

A final recovery stage considers the tracks and detections that the main stages left unmatched.
"""

import math

import numpy as np

from tracker.common.assignment import MOST_STEPS, solve
from tracker.common.boxes import Corners, centre, corners, iou, overlapping, size, store_row
from tracker.common.compiled import helper, non_literal, part
from tracker.common.records import Records
from tracker.planar import presence
from tracker.planar.constants import BYTE, CASCADE, FUSED, GLOBAL, IOU, JOINT, OBSERVATION
from tracker.planar.kalman import measurement_noise
from tracker.planar.matching import costs, fast
from tracker.planar.records import CONFIRMED, RETIRED, TENTATIVE, Detection, Pair, Scene, Track

# Stages below FIRST belong to appearance: the cascade numbers them by missed frames.
FIRST, SECOND, THIRD, LAST, NO_STAGE = range(1 << 40, (1 << 40) + 5)
_BYTE_WEAK_IOU, _BYTE_TENTATIVE_IOU = 0.5, 0.3
_REID_RESIZE = 1 / 6  # Without `fused`, a change of height by this share rules a lost track out.
# With embeddings, the `fused` cost also proposes pairs whose log-odds are down to this far below
# zero, so that appearance can decide them. The appearance step subtracts the slack again.
SLACK = 2.5

# A box of another class may continue a track, given this IoU, a detection this recent, and this
# speed in box sides per second.
_RELABEL_IOU, _RELABEL_GAP_S, _RELABEL_SPEED = 0.6, 0.25, 0.1
_YOUNG_HITS, _MAX_RELABEL_RESIZE = 4, 0.3  # A track with so few hits needs a similar size instead.


@helper
def _search_region(track: Track, by_appearance: bool, scene: Scene) -> Corners:
    """A rectangle that overlaps every detection that could pass one of the track's gates."""
    settings = scene.settings
    (x, y), (width, height) = centre(track.box), size(track.box)
    across, down = 0.5 * width, 0.5 * height
    if settings.cost == FUSED:
        margin_x, margin_y = costs.margins_px(track, scene)
        across, down = across + margin_x, down + margin_y
    elif settings.cost != IOU:
        gate_px = costs.distance_gate_px(track.box, settings)
        across, down = max(across, gate_px), max(down, gate_px)
    if by_appearance:
        state, noise = track.state, measurement_noise(track.state, 1.0, scene)
        across = max(across, math.sqrt(costs.CHI_SQUARE_95 * (state.x.variance + noise[0])))
        down = max(down, math.sqrt(costs.CHI_SQUARE_95 * (state.y.variance + noise[1])))
    if settings.association != OBSERVATION:
        return x - across, y - down, x + across, y + down
    x1, y1, x2, y2 = corners(track.last_box)
    return min(x - across, x1), min(y - down, y1), max(x + across, x2), max(y + down, y2)


@helper
def _by_motion(
    track: Track,
    detection: Detection,
    overlap: float,
    by_appearance: bool,
    slack: float,
    scene: Scene,
) -> tuple[int, float]:
    """The stage and gain of a pair, going by the track's predicted box."""
    settings = scene.settings
    strong = detection.quality >= settings.strong_score
    if settings.cost != FUSED:
        gain = costs.plain_gain(track.box, detection.box, overlap, scene)
    elif overlap >= settings.iou_threshold:
        gain = costs.fused_gain(track, detection, overlap, slack, scene)
    else:
        gain = 0.0
    if gain <= 0.0:
        return FIRST, 0.0
    if settings.direction_weight:
        agreement = costs.direction_agreement(track, detection) * detection.confidence
        gain = max(gain + settings.direction_weight * agreement, costs.MIN_GAIN)

    if settings.association == JOINT:
        if settings.cost != FUSED:
            gain *= max(detection.confidence, 0.01)
        return FIRST, gain * scene.fit.tentative_share if track.status == TENTATIVE else gain
    if settings.association == BYTE:
        if settings.cost != IOU:
            overlap = 1.0
        if track.status == TENTATIVE:
            return THIRD, gain if strong and overlap >= _BYTE_TENTATIVE_IOU else 0.0
        if not strong:
            return SECOND, gain if track.misses == 0 and overlap >= _BYTE_WEAK_IOU else 0.0
        return FIRST, gain * max(detection.confidence, 0.01)
    if by_appearance and track.misses > 0:
        return FIRST, 0.0
    return (FIRST if strong else THIRD), gain


@helper
def _add_pair(
    pairs: Records[Pair], count: int, indices: tuple, stage: int, gain: float, overlap: float
) -> int:
    if gain <= 0.0:
        return count
    if count < len(pairs):
        pair = pairs[count]
        pair.track, pair.detection = indices
        pair.stage, pair.gain, pair.iou = stage, gain, overlap
    return count + 1


@part
def propose(
    tracks: Records[Track],
    found: Records[Detection],
    pairs: Records[Pair],
    embedded: bool,
    scene: Scene,
) -> int:
    """Fill `pairs` with the candidates. Returns their number, which may exceed `len(pairs)`."""
    settings = scene.settings
    by_appearance = embedded and (settings.association == CASCADE or settings.association == GLOBAL)
    with_slack = embedded and settings.cost == FUSED and settings.association == JOINT
    regions, boxes = np.empty((len(tracks), 4), np.float64), np.empty((len(found), 4), np.float64)
    for i in range(len(tracks)):
        store_row(regions, i, _search_region(tracks[i], by_appearance, scene))
    for j in range(len(found)):
        store_row(boxes, j, corners(found[j].box))
    near, count = overlapping(regions, boxes), non_literal(0)
    for k in range(len(near)):
        indices = near[k, 0], near[k, 1]
        track, detection = tracks[indices[0]], found[indices[1]]
        recent = with_slack and track.missed_s <= settings.reid_window_s
        if not costs.same_class(track, detection) or (track.status == RETIRED and not recent):
            continue
        overlap = iou(corners(track.box), corners(detection.box))
        depth = costs.depth_factor(track, detection, settings)
        slack = SLACK if with_slack and track.id else 0.0
        stage, gain = _by_motion(track, detection, overlap, by_appearance, slack, scene)
        gain = min(gain, slack) + max(gain - slack, 0.0) * depth
        count = _add_pair(pairs, count, indices, stage, gain, overlap)
        if track.status != CONFIRMED:
            continue
        if settings.association == OBSERVATION:
            stage, last = SECOND, iou(corners(track.last_box), corners(detection.box))
            gain = costs.plain_gain(track.last_box, detection.box, last, scene)
        elif by_appearance and (settings.iou_threshold <= 0.3 or overlap >= settings.iou_threshold):
            stage = track.misses if settings.association == CASCADE else 0
            gain = 1.0 - costs.mahalanobis(track, detection, scene) / costs.CHI_SQUARE_95
        else:
            continue
        count = _add_pair(pairs, count, indices, stage, gain * depth, overlap)
    return count


@part
def match(tracks: Records[Track], found: Records[Detection], pairs: Records[Pair]) -> None:
    """Solve each stage optimally, among the tracks and detections that earlier stages left."""
    rows, columns = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    losses = np.empty(len(pairs), np.float64)
    while True:
        stage, count = NO_STAGE, 0
        for k in range(len(pairs)):
            pair = pairs[k]
            free = tracks[pair.track].detection < 0 and found[pair.detection].track < 0
            if free and pair.gain > 0.0 and pair.stage <= stage:
                if pair.stage < stage:
                    stage, count = pair.stage, 0
                rows[count], columns[count], losses[count] = pair.track, pair.detection, -pair.gain
                count += 1
        if count == 0:
            return
        chosen = solve(rows[:count], columns[:count], losses[:count], len(tracks), len(found), 0.0)
        for i in range(len(tracks)):
            if chosen[i] >= 0:
                tracks[i].detection, found[chosen[i]].track = chosen[i], i
        for k in range(len(pairs)):
            if pairs[k].stage == stage:
                pairs[k].gain = 0.0


@part
def match_greedily(tracks: Records[Track], found: Records[Detection], pairs: Records[Pair]) -> None:
    """Greedy matching, best pair first. Each round links the pairs that are mutually best."""
    for_track, for_detection = np.empty(len(tracks), np.int64), np.empty(len(found), np.int64)
    for _ in range(MOST_STEPS // (len(pairs) + 1)):
        linked = False
        for_track[:], for_detection[:] = -1, -1
        for k in range(len(pairs)):
            i, j, gain = pairs[k].track, pairs[k].detection, pairs[k].gain
            if gain > 0.0 and tracks[i].detection < 0 and found[j].track < 0:
                if for_track[i] < 0 or gain > pairs[for_track[i]].gain:
                    for_track[i] = k
                if for_detection[j] < 0 or gain > pairs[for_detection[j]].gain:
                    for_detection[j] = k
        for i in range(len(tracks)):
            k = for_track[i]
            if k >= 0 and for_detection[pairs[k].detection] == k:
                tracks[i].detection, found[pairs[k].detection].track = pairs[k].detection, i
                linked = True
        if not linked:
            return


@helper
def _recovery_gate_sizes(track: Track, scene: Scene) -> float:
    """How far from its last detection or its prediction a track may be recovered, in box sides."""
    settings = scene.settings
    if settings.cost == FUSED and track.misses == 0:
        return scene.fit.jump_gate
    if track.status == RETIRED:
        return settings.reid_gate_sizes if track.missed_s <= settings.reid_window_s else 0.0
    return settings.reid_gate_sizes if settings.cost == FUSED else 0.0


@helper
def _recovery_region(track: Track, scene: Scene) -> Corners:
    (x, y), (last_x, last_y) = centre(track.box), centre(track.last_box)
    pad = _recovery_gate_sizes(track, scene) * costs.mean_side_px(track.last_box)
    if fast.is_jumping(track):
        pad = max(pad, fast.search_radius_px(track))
    x1, y1 = min(x, last_x) - pad, min(y, last_y) - pad
    x2, y2 = max(x, last_x) + pad, max(y, last_y) + pad
    if presence.is_at_rest(track):
        rest = track.rest_box
        return min(x1, rest.x1), min(y1, rest.y1), max(x2, rest.x2), max(y2, rest.y2)
    return x1, y1, x2, y2


@helper
def _is_relabelled(track: Track, detection: Detection, overlap: float) -> bool:
    """Whether a box of another class continues this track's motion and size."""
    if track.misses and track.since_box_s > _RELABEL_GAP_S:
        return False
    if overlap < _RELABEL_IOU:  # A new track's speed is not yet known, so its size must tell.
        same_size = fast.size_change(track.last_box, detection.box) < _MAX_RELABEL_RESIZE
        return track.hits <= _YOUNG_HITS and overlap > 0.5 * _RELABEL_IOU and same_size
    state = track.state
    moves = state.x.rate**2 + state.y.rate**2 > _RELABEL_SPEED**2 * state.area.value
    # Jitter gives a stationary box some speed too, but no net displacement.
    travelled = (state.x.value - track.born_x) ** 2 + (state.y.value - track.born_y) ** 2
    moves &= travelled > _RELABEL_SPEED**2 * state.area.value
    return track.id == 0 or track.hits <= 2 or (moves and not presence.is_at_rest(track))


@helper
def _recovery_gain(track: Track, detection: Detection, overlap: float, scene: Scene) -> float:
    settings = scene.settings
    if not costs.same_class(track, detection):
        allowed = not settings.strict_classes and _is_relabelled(track, detection, overlap)
        return overlap if allowed else 0.0
    gain, strong = 0.0, detection.quality >= settings.strong_score
    gate_sizes = _recovery_gate_sizes(track, scene)
    if strong and gate_sizes:
        max_resize = scene.fit.reid_resize if settings.cost == FUSED else _REID_RESIZE
        gain = costs.reid_gain(track, detection, gate_sizes, max_resize)
    if fast.is_jumping(track):
        gain = max(gain, fast.jump_gain(track, detection, strong))
    if track.id and presence.is_at_rest(track) and detection.level >= settings.birth_score:
        gain = max(gain, presence.return_gain(track, detection.box) - detection.overlap)
    return gain


@part
def propose_recovery(
    tracks: Records[Track], found: Records[Detection], pairs: Records[Pair], scene: Scene
) -> int:
    """Like `propose`, for the tracks and detections that the main stages left unmatched."""
    count, unmatched, lost = non_literal(0), 0, 0
    for j in range(len(found)):
        unmatched += found[j].track < 0
    for i in range(len(tracks)):
        lost += tracks[i].detection < 0
    if unmatched == 0 or lost == 0:
        return count
    boxes, index = np.empty((unmatched + lost, 4), np.float64), np.empty(unmatched + lost, np.int64)
    end = 0
    for j in range(len(found)):
        if found[j].track < 0:
            store_row(boxes, end, corners(found[j].box))
            index[end] = j
            end += 1
    for i in range(len(tracks)):
        if tracks[i].detection < 0 and not tracks[i].unobserved:
            store_row(boxes, end, _recovery_region(tracks[i], scene))
            index[end] = i
            end += 1
    near = overlapping(boxes[unmatched:end], boxes[:unmatched])
    for k in range(len(near)):
        indices = index[unmatched + near[k, 0]], index[near[k, 1]]
        track, detection = tracks[indices[0]], found[indices[1]]
        overlap = iou(corners(track.box), corners(detection.box))
        if track.status == RETIRED or overlap >= scene.settings.iou_threshold:
            gain = _recovery_gain(track, detection, overlap, scene)
            gain *= costs.depth_factor(track, detection, scene.settings)
            count = _add_pair(pairs, count, indices, non_literal(LAST), gain, overlap)
    return count
