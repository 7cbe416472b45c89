"""Birth, confirmation, retirement and deletion of tracks, and what is reported of them."""

import numpy as np

from tracker.compiled import helper, kernel
from tracker.planar import motion
from tracker.planar.records import (
    CONFIRMED,
    DELETED,
    HIDDEN_ALWAYS,
    RETIRED,
    TENTATIVE,
    Record,
    centre,
)

# A label changes once others have outscored it by LABEL_SWITCH; its own lead is capped.
LABEL_SWITCH, LABEL_LEAD = 2.5, 10.0


@helper
def _vote(track: Record, detection: Record) -> None:
    weight = min(max(detection.score, 0.1), 1.0)
    if detection.label == track.label:
        track.label_lead = min(track.label_lead + weight, LABEL_LEAD)
    else:
        track.label_lead -= weight
        if track.label_lead < (-LABEL_SWITCH if track.id else 0.0):
            track.label, track.label_lead = detection.label, weight


@helper
def _note_depth(track: Record, depth_m: float) -> None:
    """Keep the median of the last three depths, which one outlier cannot move."""
    if track.depth_m == 0.0:
        track.depth_1_m = track.depth_2_m = depth_m
    low, high = min(track.depth_1_m, track.depth_2_m), max(track.depth_1_m, track.depth_2_m)
    track.depth_m = min(max(depth_m, low), high)
    track.depth_1_m, track.depth_2_m = depth_m, track.depth_1_m


@helper
def _hit(track: Record, detection: Record, scene: Record, settings: Record) -> None:
    track.hits += 1
    track.misses, track.missed_s = 0, 0.0
    track.score, track.row = detection.score, detection.row
    _vote(track, detection)
    if detection.depth_m:
        _note_depth(track, detection.depth_m)
    if track.id == 0:
        if track.hits < settings.min_hits and not (
            settings.confirm_first_frame and scene.updates == 0
        ):
            return
        scene.last_id += 1
        track.id = scene.last_id
    track.status, track.reported = CONFIRMED, True


@helper
def _miss(track: Record, scene: Record, settings: Record) -> None:
    track.misses += 1
    track.missed_s += scene.since_update_s
    if track.status == TENTATIVE:
        track.status = DELETED
    elif track.status == RETIRED:
        if track.missed_s > settings.reid_window_s:
            track.status = DELETED
    elif track.misses > settings.max_age or track.missed_s > settings.max_age_s + 1e-9:
        track.status = RETIRED if settings.reid_window_s > 0.0 else DELETED
        track.missed_s = 0.0
    track.reported = track.status == CONFIRMED and settings.report_hidden == HIDDEN_ALWAYS


@helper
def _compact(table: np.ndarray, count: int) -> int:
    """Close the gaps that deleted tracks leave. Their slots pass to the unused rows."""
    kept = 0
    for i in range(count):
        if table[i].status != DELETED:
            if kept < i:
                free_slot = table[kept].slot
                table[kept] = table[i]
                table[i].slot = free_slot
            kept += 1
    return kept


@kernel
def advance(
    table: np.ndarray,
    count: int,
    found: np.ndarray,
    pairs: np.ndarray,
    scenes: np.ndarray,
    packed: np.ndarray,
) -> int:
    """Age the first `count` tracks, start new ones after them, and return the new count."""
    scene, settings = scenes[0], packed[0]
    for k in range(len(pairs)):
        pair = pairs[k]
        if table[pair.track].detection >= 0:
            found[pair.detection].overlap = max(found[pair.detection].overlap, pair.iou)
    for i in range(count):
        track = table[i]
        if track.detection >= 0:
            _hit(track, found[track.detection], scene, settings)
        else:
            _miss(track, scene, settings)
    count = _compact(table, count)
    for j in range(len(found)):
        detection = found[j]
        free = detection.track < 0 and detection.overlap <= settings.birth_overlap
        if free and detection.score >= settings.birth_score:
            track = table[count]
            count += 1
            track.id = track.hits = track.traced = track.reported = 0
            track.status, track.label, track.group = TENTATIVE, detection.label, detection.group
            track.label_lead = track.depth_m = 0.0
            motion.start(track, detection.box, settings)
            _hit(track, detection, scene, settings)
    scene.updates += 1
    scene.since_update_s = 0.0
    return count


@kernel
def report(
    tracks: np.ndarray, traces: np.ndarray, scenes: np.ndarray, packed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `Tracks`. Also extends the reported tracks' traces."""
    ahead_s, count = packed[0].forecast_s, 0
    for i in range(len(tracks)):
        count += tracks[i].reported
    labels, values = np.empty((count, 3), np.int64), np.empty((count, 9), np.float64)
    k = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if not track.reported:
            continue
        box, (x, y) = track.box, centre(track.box)
        rate_x, rate_y = track.state.x.rate, track.state.y.rate
        labels[k, 0], labels[k, 1], labels[k, 2] = track.id, track.label, track.row
        values[k, 0], values[k, 1], values[k, 2], values[k, 3] = box.x1, box.y1, box.x2, box.y2
        values[k, 4], values[k, 5], values[k, 6] = track.score, rate_x, rate_y
        values[k, 7], values[k, 8] = x + rate_x * ahead_s, y + rate_y * ahead_s
        place = track.traced % traces.shape[1]
        traces[track.slot, place, 0], traces[track.slot, place, 1] = x, y
        track.traced += 1
        k += 1
    return labels, values
