"""Birth, confirmation, retirement and deletion of tracks."""

from tracker.common.compiled import helper, kernel
from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.records import Records
from tracker.planar import motion
from tracker.planar.records import (
    CONFIRMED,
    DELETED,
    HIDDEN_ALWAYS,
    HIDDEN_OCCLUDED,
    RETIRED,
    TENTATIVE,
    Detection,
    Scene,
    Settings,
    Track,
)
from tracker.planar.reporting import reveal_occluded

# Evidence is the sum of a tentative track's scores above `strong_score`. A weaker object that
# overlaps no better one still gathers enough by being detected for PERSISTENCE_S without a break.
PER_DUPLICATE, PERSISTENCE_S, APART_IOU = 0.36, 0.7, 0.3
FIRST_FRAME_ALLOWANCE = 0.19

_vote = helper(vote)


@helper
def _note_depth(track: Track, depth_m: float) -> None:
    """Keep the median of the last three depths, which one outlier cannot move."""
    if track.depth_m == 0.0:
        track.depth_1_m = track.depth_2_m = depth_m
    low, high = min(track.depth_1_m, track.depth_2_m), max(track.depth_1_m, track.depth_2_m)
    track.depth_m = min(max(depth_m, low), high)
    track.depth_1_m, track.depth_2_m = depth_m, track.depth_1_m


@helper
def _confirms(track: Track, detection: Detection, scene: Scene, settings: Settings) -> bool:
    """Whether this match confirms a tentative track."""
    surplus = detection.quality - settings.strong_score
    if settings.confirm_first_frame and scene.updates == 0:
        return not settings.confirm_evidence or surplus > -FIRST_FRAME_ALLOWANCE
    surplus -= PER_DUPLICATE * detection.overlap**2
    if detection.score >= settings.birth_score and detection.overlap < APART_IOU:
        surplus = max(surplus, settings.confirm_evidence * track.waited_s / PERSISTENCE_S)
    track.evidence = max(track.evidence + surplus, 0.0)
    return track.hits >= settings.min_hits and track.evidence >= settings.confirm_evidence


@helper
def _hit(track: Track, detection: Detection, scene: Scene, settings: Settings) -> None:
    track.hits += 1
    track.misses, track.missed_s = 0, 0.0
    track.score, track.row = detection.score, detection.row
    weight, margin = max(detection.confidence, 0.1), SWITCH_MARGIN if track.id else 0.0
    track.label, track.label_lead = _vote(
        track.label, track.label_lead, detection.label, weight, margin
    )
    if detection.depth_m:
        _note_depth(track, detection.depth_m)
    if track.id == 0 and _confirms(track, detection, scene, settings):
        scene.last_id += 1
        track.id = scene.last_id
    if track.id:
        track.status, track.reported = CONFIRMED, True
    track.waited_s = track.unplaced_s = 0.0


@helper
def _miss(track: Track, settings: Settings) -> None:
    track.misses += 1
    track.missed_s += min(track.waited_s, track.unplaced_s)
    track.waited_s = 0.0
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
def _compact(table: Records[Track], count: int) -> int:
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
    table: Records[Track],
    count: int,
    found: Records[Detection],
    scenes: Records[Scene],
    packed: Records[Settings],
) -> int:
    """Age the first `count` tracks, start new ones after them, and return the new count."""
    scene, settings = scenes[0], packed[0]
    for i in range(count):
        track = table[i]
        if track.detection >= 0:
            _hit(track, found[track.detection], scene, settings)
        elif not track.excused:
            _miss(track, settings)
    if settings.report_hidden == HIDDEN_OCCLUDED:
        reveal_occluded(table[:count], found, scene)
    count = _compact(table, count)
    for j in range(len(found)):
        detection = found[j]
        free = detection.track < 0 and detection.overlap <= settings.birth_overlap
        if free and detection.score >= settings.birth_score:
            track = table[count]
            count += 1
            track.id = track.hits = track.traced = 0
            track.reported = False
            track.status, track.label, track.group = TENTATIVE, detection.label, detection.group
            track.evidence = track.label_lead = track.depth_m = 0.0
            motion.start(track, detection, scene, settings)
            _hit(track, detection, scene, settings)
    scene.updates += 1
    scene.since_update_s = 0.0
    return count
