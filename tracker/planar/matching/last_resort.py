"""Candidate pairs among the tracks and detections that the usual matching left over."""

import numpy as np

from tracker.common.boxes import Corners, corners, iou, overlapping, store_row
from tracker.common.compiled import any_int, helper, part
from tracker.common.records import Records
from tracker.planar import presence
from tracker.planar.matching import costs, fast
from tracker.planar.matching.association import LAST, add_pair
from tracker.planar.records import (
    FUSED,
    RETIRED,
    Detection,
    Pair,
    Scene,
    Settings,
    Track,
    centre,
    same_kind,
)

# A box of another class continues a track that it overlaps this much, if that has been seen this
# recently and moves this many sides a second.
RELABEL_IOU, RELABEL_GAP_S, RELABEL_SPEED = 0.6, 0.25, 0.1
YOUNG_HITS, ALIKE = 4, 0.3


@helper
def _gate_sizes(track: Track, scene: Scene, settings: Settings) -> float:
    """How far from its last place or its prediction a track may be picked up."""
    if settings.cost == FUSED and track.misses == 0:
        return scene.fit.jump_gate
    if track.status == RETIRED:
        return settings.reid_gate_sizes if track.missed_s <= settings.reid_window_s else 0.0
    return settings.reid_gate_sizes if settings.cost == FUSED else 0.0


@helper
def _region(track: Track, scene: Scene, settings: Settings) -> Corners:
    (x, y), (last_x, last_y) = centre(track.box), centre(track.seen)
    pad = _gate_sizes(track, scene, settings) * costs.mean_side_px(track.seen)
    if fast.is_leaping(track):
        pad = max(pad, fast.reach_px(track))
    x1, y1 = min(x, last_x) - pad, min(y, last_y) - pad
    x2, y2 = max(x, last_x) + pad, max(y, last_y) + pad
    if presence.stands(track):
        place = track.place
        return min(x1, place.x1), min(y1, place.y1), max(x2, place.x2), max(y2, place.y2)
    return x1, y1, x2, y2


@helper
def _relabelled(track: Track, detection: Detection, overlap: float) -> bool:
    """Whether a box of another class carries on this track's course and size."""
    if track.misses and track.unplaced_s > RELABEL_GAP_S:
        return False
    if overlap < RELABEL_IOU:  # A new track's speed is not yet known, so its size must tell.
        alike = fast.resized(track.seen, detection.box) < ALIKE
        return track.hits <= YOUNG_HITS and overlap > 0.5 * RELABEL_IOU and alike
    state = track.state
    moves = state.x.rate**2 + state.y.rate**2 > RELABEL_SPEED**2 * state.area.value
    # Jitter gives a still box some speed too, but takes it nowhere.
    travelled = (state.x.value - track.born_x) ** 2 + (state.y.value - track.born_y) ** 2
    moves &= travelled > RELABEL_SPEED**2 * state.area.value
    return track.id == 0 or track.hits <= 2 or (moves and not presence.stands(track))


@helper
def _gain(
    track: Track, detection: Detection, overlap: float, scene: Scene, settings: Settings
) -> float:
    if not same_kind(track, detection):
        allowed = not settings.strict_classes and _relabelled(track, detection, overlap)
        return overlap if allowed else 0.0
    gain, strong = 0.0, detection.quality >= settings.strong_score
    gate_sizes = _gate_sizes(track, scene, settings)
    if strong and gate_sizes:
        gain = costs.reid_gain(track, detection, gate_sizes, scene, settings)
    if fast.is_leaping(track):
        gain = max(gain, fast.leap_gain(track, detection, strong))
    if track.id and presence.stands(track) and detection.level >= settings.birth_score:
        gain = max(gain, presence.return_gain(track, detection.box) - detection.overlap)
    return gain


@part
def propose(
    tracks: Records[Track],
    found: Records[Detection],
    pairs: Records[Pair],
    scene: Scene,
    settings: Settings,
) -> int:
    """Fill `pairs` with the candidates. Returns their number, which may be more than fitted."""
    count, spare, lost = any_int(0), 0, 0
    for j in range(len(found)):
        spare += found[j].track < 0
    for i in range(len(tracks)):
        lost += tracks[i].detection < 0
    if spare == 0 or lost == 0:
        return count
    boxes, index = np.empty((spare + lost, 4), np.float64), np.empty(spare + lost, np.int64)
    end = 0
    for j in range(len(found)):
        if found[j].track < 0:
            store_row(boxes, end, corners(found[j].box))
            index[end] = j
            end += 1
    for i in range(len(tracks)):
        if tracks[i].detection < 0 and not tracks[i].unobserved:
            store_row(boxes, end, _region(tracks[i], scene, settings))
            index[end] = i
            end += 1
    near = overlapping(boxes[spare:end], boxes[:spare])
    for k in range(len(near)):
        ends = index[spare + near[k, 0]], index[near[k, 1]]
        track, detection = tracks[ends[0]], found[ends[1]]
        overlap = iou(corners(track.box), corners(detection.box))
        if track.status == RETIRED or overlap >= settings.iou_threshold:
            gain = _gain(track, detection, overlap, scene, settings)
            gain *= costs.depth_factor(track, detection, settings)
            count = add_pair(pairs, count, ends, any_int(LAST), gain, overlap)
    return count
