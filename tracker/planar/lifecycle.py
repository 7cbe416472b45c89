"""Birth, confirmation, retirement and deletion of tracks."""

from tracker.common.boxes import corners, iou
from tracker.common.compiled import helper, part
from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.records import Records
from tracker.planar import motion, presence
from tracker.planar.inputs import SAME_BOX_IOU
from tracker.planar.matching import fast
from tracker.planar.presence import RETURN_IOU
from tracker.planar.records import (
    ADAPTIVE,
    CONFIRMED,
    DELETED,
    FUSED,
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

DOUBLED_S = 1.0

# Evidence is the sum of a tentative track's scores above `strong_score`. Whatever the others score,
# an object also gathers enough by being detected steadily: for STEADY_S at STEADY_SCORE, for less
# at a higher score, and always on LEAST_STEADY_HITS frames.
STEADY_S, STEADY_SCORE, LEAST_STEADY_HITS = 0.8, 0.3, 3
MOST_ALLOWANCE = 0.1  # how far a scene of low scores may raise one towards confirmation
MOST_FRAMES_A_LOOK = 4.0
ON_COURSE_SHARE = 0.5  # of the evidence, for each box of a fast object after its second
APART_IOU = 0.3  # A box that overlaps a better one by more may be a second box of that object.
FADED_SHARE = 0.9  # of `birth_score`: a track that was never clear is not reported below it
BIRTHS_MEMORY = 20  # frames
TENTATIVE_GAP_S = 0.2  # A tentative track outlasts misses for this long, or one if that is longer.

_vote = helper(vote)


@helper
def merge_labels(track: Track, tracks: Records[Track]) -> None:
    """For a track that is back after misses: its box may have had another label meanwhile."""
    for i in range(len(tracks)):
        twin = tracks[i]
        took_a_turn = twin.detection < 0 and twin.unseen_s < track.missed_s + 1e-9
        younger = twin.id > track.id and twin.group != track.group and twin.status != DELETED
        if took_a_turn and younger and iou(corners(twin.box), corners(track.box)) > SAME_BOX_IOU:
            track.other_group, twin.status, twin.reported = twin.group, DELETED, False


@helper
def end_standing(
    tracks: Records[Track], found: Records[Detection], scene: Scene, settings: Settings
) -> None:
    """A detector may give a parked car two boxes for minutes. One that passes another moves on."""
    for j in range(len(found)):
        detection = found[j]
        if detection.overlap <= settings.birth_overlap or detection.track < 0:
            continue
        one, other = detection.track, found[detection.better].track
        if other < 0:
            continue
        if tracks[one].hits > tracks[other].hits:
            one, other = other, one
        younger = tracks[one]
        if presence.stands(tracks[other]) and (younger.id == 0 or presence.stands(younger)):
            younger.doubled_s += scene.since_update_s
            if younger.doubled_s > DOUBLED_S or younger.id == 0:
                younger.status, younger.reported = DELETED, False


@helper
def _note_depth(track: Track, depth_m: float) -> None:
    """Keep the median of the last three depths, which one outlier cannot move."""
    if track.depth_m == 0.0:
        track.depth_1_m = track.depth_2_m = depth_m
    low, high = min(track.depth_1_m, track.depth_2_m), max(track.depth_1_m, track.depth_2_m)
    track.depth_m = min(max(depth_m, low), high)
    track.depth_1_m, track.depth_2_m = depth_m, track.depth_1_m


@helper
def _frames_since_look(track: Track) -> float:
    """A detection also speaks for the frames before it on which the detector did not look."""
    return min(1.0 + track.skipped, MOST_FRAMES_A_LOOK)


@helper
def _steady_evidence(track: Track, score: float, settings: Settings) -> float:
    """What the time since the last look is worth at this score."""
    needed_s = STEADY_S * min((STEADY_SCORE / max(score, 1e-3)) ** 1.5, 1.3)
    most = 1.001 * _frames_since_look(track) / LEAST_STEADY_HITS
    return settings.confirm_evidence * min(track.waited_s / needed_s, most)


@helper
def _confirms(track: Track, detection: Detection, scene: Scene, settings: Settings) -> bool:
    """Whether this match confirms a tentative track."""
    fit, surplus = scene.fit, detection.quality - settings.strong_score
    clear = not settings.confirm_evidence or surplus > -fit.first_frame_allowance
    if settings.confirm_first_frame and scene.updates == 0 and clear:
        return True
    if settings.cost == FUSED:  # Where all is clutter, the best of it must not count as clear.
        surplus = min(surplus, detection.confidence + MOST_ALLOWANCE - settings.strong_score)
    surplus -= fit.evidence_per_duplicate * detection.overlap**2
    surplus *= _frames_since_look(track)
    steady = _steady_evidence(track, detection.confidence, settings)
    if track.fast and track.hits > 1:  # Boxes in step along a line are no chance.
        steady = max(steady, ON_COURSE_SHARE * settings.confirm_evidence)
    if detection.level < settings.birth_score:
        steady = 0.0
    elif detection.overlap > APART_IOU:
        steady *= fit.overlapped_share
    track.evidence += max(surplus, steady)
    if track.chance > fast.MOST_CHANCE and settings.confirm_evidence:
        return False
    return track.hits >= settings.min_hits and track.evidence >= settings.confirm_evidence


@helper
def _inherit(track: Track, tracks: Records[Track]) -> None:
    """Take the ID of a missed track that leapt here, or that stood here."""
    for i in range(len(tracks)):
        other = tracks[i]
        if other.id and other.misses and other.detection < 0 and other.status != DELETED:
            leapt = track.fast and other.id == track.origin_id
            stood = presence.stands(other) and other.group == track.group
            if leapt or (stood and iou(corners(other.place), corners(track.box)) > RETURN_IOU):
                track.id, other.status, other.reported = other.id, DELETED, False
                if not leapt:
                    track.place, track.stood_s = other.place, other.stood_s
                return


@helper
def _hit(
    track: Track, detection: Detection, tracks: Records[Track], scene: Scene, settings: Settings
) -> None:
    if track.misses and track.id and scene.several_groups and not settings.strict_classes:
        merge_labels(track, tracks)
    track.hits += 1
    track.misses, track.missed_s = 0, 0.0
    track.score, track.row = detection.score, detection.row
    weight, margin = max(detection.confidence, 0.1), SWITCH_MARGIN if track.id else 0.0
    track.label, track.label_lead = _vote(
        track.label, track.label_lead, detection.label, weight, margin
    )
    if detection.group != track.group:
        track.group, track.other_group = detection.group, track.group
    elif detection.other_group != track.group:
        track.other_group = detection.other_group
    if detection.depth_m:
        _note_depth(track, detection.depth_m)
    if track.id == 0 and _confirms(track, detection, scene, settings):
        if scene.updates and (track.fast or settings.still_memory_s):
            _inherit(track, tracks)
        if track.id == 0:
            scene.last_id += 1
            track.id = scene.last_id
    if track.id:
        track.was_clear |= detection.confidence >= settings.strong_score
        faded = not track.was_clear and track.mean_score < FADED_SHARE * settings.birth_score
        track.status, track.reported = CONFIRMED, not (faded and settings.cost == FUSED)
    track.waited_s = track.unplaced_s = 0.0
    track.skipped = -1


@helper
def _miss(track: Track, scene: Scene, settings: Settings) -> None:
    memory_s = presence.memory_s(track, settings)
    track.misses += 1
    track.missed_s += min(track.waited_s, track.unplaced_s)
    if track.status == TENTATIVE:
        track.evidence -= _steady_evidence(track, track.mean_score, settings)
        brief = track.misses == 1 or track.missed_s <= TENTATIVE_GAP_S
        promising = track.hits > 1 and track.evidence > 0.0 and track.chance <= fast.MOST_CHANCE
        if not (settings.confirm_evidence and brief and promising):
            track.status = DELETED
    elif settings.end_at_edges and presence.has_left(track, scene):
        track.status = DELETED
    elif track.status == RETIRED:
        if track.missed_s > settings.reid_window_s + memory_s:
            track.status = DELETED
    elif track.misses > settings.max_age or track.missed_s > settings.max_age_s + 1e-9:
        track.status = RETIRED if settings.reid_window_s + memory_s > 0.0 else DELETED
        track.missed_s = 0.0
    track.reported = track.status == CONFIRMED and settings.report_hidden == HIDDEN_ALWAYS
    if memory_s and track.status != DELETED:
        presence.hold(track)
    track.waited_s, track.skipped = 0.0, -1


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


@part
def advance(
    table: Records[Track],
    count: int,
    found: Records[Detection],
    scene: Scene,
    settings: Settings,
) -> int:
    """Age the first `count` tracks, start new ones after them, and return the new count."""
    tracks = table[:count]
    for i in range(count):
        track = tracks[i]
        if track.detection >= 0:
            _hit(track, found[track.detection], tracks, scene, settings)
        elif not track.unobserved and track.status != DELETED:
            _miss(track, scene, settings)
    if settings.still_memory_s:
        end_standing(tracks, found, scene, settings)
    if settings.report_hidden == HIDDEN_OCCLUDED:
        reveal_occluded(tracks, found, scene)
    for j in range(len(found)):
        detection = found[j]
        free = detection.track < 0 and detection.overlap <= settings.birth_overlap
        if free and detection.level >= settings.birth_score:
            track = table[count]
            count += 1
            track.id = track.hits = track.traced = 0
            track.reported, track.was_clear, track.detection = False, False, j
            track.status, track.label = TENTATIVE, detection.label
            track.group = track.other_group = detection.group
            track.doubled_s = track.evidence = track.label_lead = track.depth_m = 0.0
            motion.start(track, detection, scene, settings)
            if settings.motion == ADAPTIVE and settings.cost == FUSED:
                fast.note_origin(track, detection, tracks)
            _hit(track, detection, tracks, scene, settings)
    if scene.updates:
        scene.births += (count - len(tracks) - scene.births) / min(scene.updates, BIRTHS_MEMORY)
    scene.updates += 1
    scene.since_update_s = 0.0
    return _compact(table, count)
