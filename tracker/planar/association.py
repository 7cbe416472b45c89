"""Which detection continues which track: list the pairs that pass a gate, then solve by stages."""

import math

import numpy as np

from tracker.assignment import overlapping, solve
from tracker.compiled import helper, kernel
from tracker.planar import costs
from tracker.planar.motion import measurement_noise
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
    Corners,
    Record,
    centre,
    corners,
    iou,
    size,
    store_row,
)

# Stages below FIRST belong to appearance: the cascade numbers them by missed frames.
FIRST, SECOND, THIRD, REIDENTIFY, NO_STAGE = range(1 << 40, (1 << 40) + 5)
BYTE_WEAK_IOU, BYTE_TENTATIVE_IOU = 0.5, 0.3


@helper
def _reach(track: Record, by_looks: bool, scene: Record, settings: Record) -> Corners:
    """A rectangle that every detection touches which could pass one of the track's gates."""
    x1, y1, x2, y2 = corners(track.box)
    (x, y), (width, height) = centre(track.box), size(track.box)
    reach_x = reach_y = 0.0
    if settings.cost == FUSED:
        reach_x, reach_y = 0.8 * width, 0.5 * height
    elif settings.cost != IOU:
        reach_x = reach_y = costs.distance_gate_px(track.box, settings)
    if by_looks:
        noise = measurement_noise(track.state, 0.0, settings)
        reach_x = max(reach_x, math.sqrt(costs.CHI_SQUARE_95 * (track.state.x.variance + noise[0])))
        reach_y = max(reach_y, math.sqrt(costs.CHI_SQUARE_95 * (track.state.y.variance + noise[1])))
    x1, y1, x2, y2 = min(x1, x - reach_x), min(y1, y - reach_y), max(x2, x + reach_x), max(y2, y + reach_y)  # fmt: skip
    if track.status == RETIRED or settings.association == OBSERVATION:
        seen, (width, height) = track.seen, size(track.seen)
        pad = settings.reid_gate_sizes * math.sqrt(width * height) * (track.status == RETIRED)
        x1, y1 = min(x1, seen.x1) - pad, min(y1, seen.y1) - pad
        x2, y2 = max(x2, seen.x2) + pad, max(y2, seen.y2) + pad
    return x1, y1, x2, y2


@helper
def _by_motion(
    track: Record,
    detection: Record,
    overlap: float,
    by_looks: bool,
    scene: Record,
    settings: Record,
) -> tuple[int, float]:
    """The stage and gain of a pair, going by the track's predicted box."""
    strong = detection.score >= settings.strong_score
    if track.status == RETIRED:
        wanted = detection.score >= settings.birth_score
        return REIDENTIFY, costs.reid_gain(track, detection, settings) if wanted else 0.0
    if settings.cost != FUSED:
        gain = costs.plain_gain(track.box, detection.box, overlap, scene, settings)
    elif overlap >= settings.iou_threshold:
        gain = costs.fused_gain(track, detection, scene, settings)
    else:
        gain = 0.0
    if gain <= 0.0:
        return FIRST, 0.0
    if settings.direction_weight:
        agreement = costs.direction_agreement(track, detection) * min(detection.score, 1.0)
        gain = max(gain + settings.direction_weight * agreement, costs.BARELY)

    if settings.association == JOINT:
        return (SECOND if track.status == TENTATIVE else FIRST), gain
    if settings.association == BYTE:
        if settings.cost != IOU:
            overlap = 1.0
        if track.status == TENTATIVE:
            return THIRD, gain if strong and overlap >= BYTE_TENTATIVE_IOU else 0.0
        if not strong:
            return SECOND, gain if track.misses == 0 and overlap >= BYTE_WEAK_IOU else 0.0
        return FIRST, gain * min(max(detection.score, 0.01), 1.0)
    if by_looks and track.misses > 0:
        return FIRST, 0.0
    return (FIRST if strong else THIRD), gain


@helper
def _add(
    pairs: np.ndarray, count: int, ends: tuple, stage: int, gain: float, overlap: float
) -> int:
    if gain <= 0.0:
        return count
    if count < len(pairs):
        pair = pairs[count]
        pair.track, pair.detection = ends
        pair.stage, pair.gain, pair.iou = stage, gain, overlap
    return count + 1


@kernel
def propose(
    tracks: np.ndarray,
    found: np.ndarray,
    embedded: bool,
    pairs: np.ndarray,
    scenes: np.ndarray,
    packed: np.ndarray,
) -> int:
    """Fill `pairs` with the candidates. Returns their number, which may be more than fitted."""
    scene, settings = scenes[0], packed[0]
    by_looks = embedded and (settings.association == CASCADE or settings.association == GLOBAL)
    reaches, boxes = np.empty((len(tracks), 4), np.float64), np.empty((len(found), 4), np.float64)
    for i in range(len(tracks)):
        store_row(reaches, i, _reach(tracks[i], by_looks, scene, settings))
    for j in range(len(found)):
        store_row(boxes, j, corners(found[j].box))
    near, count = overlapping(reaches, boxes), np.int64(0)
    for k in range(len(near)):
        ends = near[k, 0], near[k, 1]
        track, detection = tracks[ends[0]], found[ends[1]]
        if track.group != detection.group:
            continue
        overlap, depth = (
            iou(track.box, detection.box),
            costs.depth_factor(track, detection, settings),
        )
        stage, gain = _by_motion(track, detection, overlap, by_looks, scene, settings)
        count = _add(pairs, count, ends, stage, gain * depth, overlap)
        if track.status != CONFIRMED:
            continue
        if settings.association == OBSERVATION:
            stage, last = SECOND, iou(track.seen, detection.box)
            gain = costs.plain_gain(track.seen, detection.box, last, scene, settings)
        elif by_looks and (settings.iou_threshold <= 0.3 or overlap >= settings.iou_threshold):
            stage = track.misses if settings.association == CASCADE else 0
            gain = 1.0 - costs.mahalanobis(track, detection, settings) / costs.CHI_SQUARE_95
        else:
            continue
        count = _add(pairs, count, ends, stage, gain * depth, overlap)
    return count


@kernel
def match(tracks: np.ndarray, found: np.ndarray, pairs: np.ndarray) -> None:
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


def keep_greedy(pairs: np.ndarray) -> None:
    """Gate out all but the pairs that taking the best first would choose."""
    order = np.lexsort((-pairs["gain"], pairs["stage"]))
    tracks, detections, losers = set(), set(), []
    ends = pairs["track"][order].tolist(), pairs["detection"][order].tolist()
    for k, track, detection in zip(order.tolist(), *ends, strict=True):
        if track in tracks or detection in detections:
            losers.append(k)
        else:
            tracks.add(track)
            detections.add(detection)
    pairs["gain"][losers] = 0.0
