"""Which detection continues which track: list the pairs that pass a gate, then solve by stages."""

import math

import numpy as np

from tracker.common.assignment import MOST_STEPS, solve
from tracker.common.boxes import Corners, corners, iou, overlapping, store_row
from tracker.common.compiled import any_int, helper, part
from tracker.common.records import Records
from tracker.planar.kalman import measurement_noise
from tracker.planar.matching import costs
from tracker.planar.records import (
    BYTE,
    CASCADE,
    CONFIRMED,
    FUSED,
    GLOBAL,
    IOU,
    JOINT,
    OBSERVATION,
    RETIRED,
    TENTATIVE,
    Detection,
    Pair,
    Scene,
    Settings,
    Track,
    centre,
    same_kind,
    size,
)

# Stages below FIRST belong to appearance: the cascade numbers them by missed frames.
FIRST, SECOND, THIRD, LAST, NO_STAGE = range(1 << 40, (1 << 40) + 5)
BYTE_WEAK_IOU, BYTE_TENTATIVE_IOU = 0.5, 0.3
# With embeddings, the `fused` cost lists pairs that are this much less likely than not, for
# appearance to decide. It takes this off again.
SLACK = 2.5


@helper
def _search_region(track: Track, by_appearance: bool, scene: Scene, settings: Settings) -> Corners:
    """A rectangle that every detection touches which could pass one of the track's gates."""
    (x, y), (width, height) = centre(track.box), size(track.box)
    across, down = 0.5 * width, 0.5 * height
    if settings.cost == FUSED:
        margin_x, margin_y = costs.margins_px(track, scene)
        across, down = across + margin_x, down + margin_y
    elif settings.cost != IOU:
        gate_px = costs.distance_gate_px(track.box, settings)
        across, down = max(across, gate_px), max(down, gate_px)
    if by_appearance:
        state, noise = track.state, measurement_noise(track.state, 1.0, scene, settings)
        across = max(across, math.sqrt(costs.CHI_SQUARE_95 * (state.x.variance + noise[0])))
        down = max(down, math.sqrt(costs.CHI_SQUARE_95 * (state.y.variance + noise[1])))
    if settings.association != OBSERVATION:
        return x - across, y - down, x + across, y + down
    x1, y1, x2, y2 = corners(track.seen)
    return min(x - across, x1), min(y - down, y1), max(x + across, x2), max(y + down, y2)


@helper
def _by_motion(
    track: Track,
    detection: Detection,
    overlap: float,
    by_appearance: bool,
    slack: float,
    scene: Scene,
    settings: Settings,
) -> tuple[int, float]:
    """The stage and gain of a pair, going by the track's predicted box."""
    strong = detection.quality >= settings.strong_score
    if settings.cost != FUSED:
        gain = costs.plain_gain(track.box, detection.box, overlap, scene, settings)
    elif overlap >= settings.iou_threshold:
        gain = costs.fused_gain(track, detection, overlap, slack, scene)
    else:
        gain = 0.0
    if gain <= 0.0:
        return FIRST, 0.0
    if settings.direction_weight:
        agreement = costs.direction_agreement(track, detection) * detection.confidence
        gain = max(gain + settings.direction_weight * agreement, costs.LEAST_GAIN)

    if settings.association == JOINT:
        if settings.cost != FUSED:
            gain *= max(detection.confidence, 0.01)
        return FIRST, gain * scene.fit.tentative_share if track.status == TENTATIVE else gain
    if settings.association == BYTE:
        if settings.cost != IOU:
            overlap = 1.0
        if track.status == TENTATIVE:
            return THIRD, gain if strong and overlap >= BYTE_TENTATIVE_IOU else 0.0
        if not strong:
            return SECOND, gain if track.misses == 0 and overlap >= BYTE_WEAK_IOU else 0.0
        return FIRST, gain * max(detection.confidence, 0.01)
    if by_appearance and track.misses > 0:
        return FIRST, 0.0
    return (FIRST if strong else THIRD), gain


@helper
def add_pair(
    pairs: Records[Pair], count: int, ends: tuple, stage: int, gain: float, overlap: float
) -> int:
    if gain <= 0.0:
        return count
    if count < len(pairs):
        pair = pairs[count]
        pair.track, pair.detection = ends
        pair.stage, pair.gain, pair.iou = stage, gain, overlap
    return count + 1


@part
def propose(
    tracks: Records[Track],
    found: Records[Detection],
    pairs: Records[Pair],
    embedded: bool,
    scene: Scene,
    settings: Settings,
) -> int:
    """Fill `pairs` with the candidates. Returns their number, which may be more than fitted."""
    by_appearance = embedded and (settings.association == CASCADE or settings.association == GLOBAL)
    weighed = embedded and settings.cost == FUSED and settings.association == JOINT
    regions, boxes = np.empty((len(tracks), 4), np.float64), np.empty((len(found), 4), np.float64)
    for i in range(len(tracks)):
        store_row(regions, i, _search_region(tracks[i], by_appearance, scene, settings))
    for j in range(len(found)):
        store_row(boxes, j, corners(found[j].box))
    near, count = overlapping(regions, boxes), any_int(0)
    for k in range(len(near)):
        ends = near[k, 0], near[k, 1]
        track, detection = tracks[ends[0]], found[ends[1]]
        recent = weighed and track.missed_s <= settings.reid_window_s
        if not same_kind(track, detection) or (track.status == RETIRED and not recent):
            continue
        overlap = iou(corners(track.box), corners(detection.box))
        depth = costs.depth_factor(track, detection, settings)
        slack = SLACK if weighed and track.id else 0.0
        stage, gain = _by_motion(track, detection, overlap, by_appearance, slack, scene, settings)
        gain = min(gain, slack) + max(gain - slack, 0.0) * depth
        count = add_pair(pairs, count, ends, stage, gain, overlap)
        if track.status != CONFIRMED:
            continue
        if settings.association == OBSERVATION:
            stage, last = SECOND, iou(corners(track.seen), corners(detection.box))
            gain = costs.plain_gain(track.seen, detection.box, last, scene, settings)
        elif by_appearance and (settings.iou_threshold <= 0.3 or overlap >= settings.iou_threshold):
            stage = track.misses if settings.association == CASCADE else 0
            gain = 1.0 - costs.mahalanobis(track, detection, scene, settings) / costs.CHI_SQUARE_95
        else:
            continue
        count = add_pair(pairs, count, ends, stage, gain * depth, overlap)
    return count


@part
def match(tracks: Records[Track], found: Records[Detection], pairs: Records[Pair]) -> None:
    """Link tracks and detections: each stage optimally, among what earlier stages left."""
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
    """Link as taking the best pair first would: each round, the pairs that both sides like best."""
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
