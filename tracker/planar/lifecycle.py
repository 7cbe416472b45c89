"""Birth, confirmation, retirement and deletion of tracks, and which of them are reported."""

import numpy as np

from tracker.common.boxes import centre, corners, intersection, iou, overlapping, size, store_row
from tracker.common.compiled import helper, part
from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.records import Records
from tracker.planar import motion, presence
from tracker.planar.constants import ADAPTIVE, FUSED, HIDDEN_ALWAYS, HIDDEN_OCCLUDED, Settings
from tracker.planar.inputs import SAME_BOX_IOU
from tracker.planar.matching import fast
from tracker.planar.presence import RETURN_IOU
from tracker.planar.records import CONFIRMED, DELETED, RETIRED, TENTATIVE, Detection, Scene, Track

_MAX_DUPLICATE_S = 1.0  # A stationary track that duplicates another is deleted after this.

# A tentative track's evidence is the sum of its scores' excess over `strong_score`. A weak object
# is also confirmed by repeated detection: for _STEADY_S at _STEADY_SCORE, for less at a higher
# score, and always on at least _MIN_STEADY_HITS frames.
_STEADY_S, _STEADY_SCORE, _MIN_STEADY_HITS = 0.8, 0.3, 3
_MAX_SCORE_BOOST = 0.1  # the most that is added to a score where all scores are low
_MAX_FRAMES_PER_HIT = 4.0  # the most frames that one detection counts for
_ON_COURSE_SHARE = 0.5  # of `confirm_evidence`, for each box of a fast object after its second
_DUPLICATE_IOU = 0.3  # A box that overlaps a better one by more may be a duplicate of it.
# A track that has never had a strong detection is reported while its mean score is at least this
# share of `birth_score`. If that mean is well below the scene's, it must be so by some deviations.
_REPORT_SHARE, _DIM_SHARE, _DEVIATIONS = 0.9, 0.75, 2.0
_MAX_LUCK = 0.1  # A score further above its track's mean does not count as strong.
_BIRTHS_WINDOW = 20  # frames in the running mean of `scene.births`
_TENTATIVE_GAP_S = 0.2  # A tentative track survives misses for this long, and at least one miss.

_MIN_IN_VIEW = 0.9  # the share of an occluded track that must be in view to report it
# The limits on age, position uncertainty and share in view for drawing a missed track.
_MISSED_S, _MISSED_SD, _MISSED_IN_VIEW = 0.7, 0.5, 0.7
_FULL_FORECAST_BELOW = 0.25  # Above this velocity decorrelation, forecasts are shortened.

_vote = helper(vote)


@helper
def _delete_relabelled_duplicate(track: Track, tracks: Records[Track]) -> None:
    """Delete a younger track that followed this object under another class while it was missed."""
    for i in range(len(tracks)):
        other = tracks[i]
        seen_meanwhile = other.detection < 0 and other.unseen_s < track.missed_s + 1e-9
        younger = other.id > track.id and other.group != track.group and other.status != DELETED
        candidate = seen_meanwhile and younger
        if candidate and iou(corners(other.box), corners(track.box)) > SAME_BOX_IOU:
            track.other_group, other.status, other.reported = other.group, DELETED, False


@helper
def _delete_stationary_duplicates(
    tracks: Records[Track], found: Records[Detection], scene: Scene
) -> None:
    """Delete the younger of two stationary tracks that share a box.

    A detector may give a parked car two boxes for minutes, whereas passing objects soon separate.
    """
    for j in range(len(found)):
        detection = found[j]
        if detection.overlap <= scene.settings.birth_overlap or detection.track < 0:
            continue
        one, other = detection.track, found[detection.better].track
        if other < 0:
            continue
        if tracks[one].hits > tracks[other].hits:
            one, other = other, one
        younger = tracks[one]
        if presence.is_at_rest(tracks[other]) and (younger.id == 0 or presence.is_at_rest(younger)):
            younger.duplicate_s += scene.since_update_s
            if younger.duplicate_s > _MAX_DUPLICATE_S or younger.id == 0:
                younger.status, younger.reported = DELETED, False


@helper
def _update_depth(track: Track, depth_m: float) -> None:
    """Keep the median of the last three depths, which one outlier cannot move."""
    if track.depth_m == 0.0:
        track.depth_1_m = track.depth_2_m = depth_m
    low, high = min(track.depth_1_m, track.depth_2_m), max(track.depth_1_m, track.depth_2_m)
    track.depth_m = min(max(depth_m, low), high)
    track.depth_1_m, track.depth_2_m = depth_m, track.depth_1_m


@helper
def _frames_per_hit(track: Track) -> float:
    """How many frames a detection counts for: its own, and those that the detector skipped."""
    return min(1.0 + track.skipped, _MAX_FRAMES_PER_HIT)


@helper
def _steady_evidence(track: Track, score: float, settings: Settings) -> float:
    """The evidence from being detected at this score for the time since the last search."""
    needed_s = _STEADY_S * min((_STEADY_SCORE / max(score, 1e-3)) ** 1.5, 1.3)
    most = 1.001 * _frames_per_hit(track) / _MIN_STEADY_HITS
    return settings.confirm_evidence * min(track.since_search_s / needed_s, most)


@helper
def _confirms(track: Track, detection: Detection, scene: Scene) -> bool:
    """Whether this match confirms a tentative track."""
    settings = scene.settings
    fit, surplus = scene.fit, detection.quality - settings.strong_score
    strong = not settings.confirm_evidence or surplus > -fit.first_frame_allowance
    if settings.confirm_first_frame and scene.updates == 0 and strong:
        return True
    if settings.cost == FUSED:  # The best box in a scene of clutter must not count as strong.
        surplus = min(surplus, detection.confidence + _MAX_SCORE_BOOST - settings.strong_score)
    surplus -= fit.evidence_per_duplicate * detection.overlap**2
    surplus *= _frames_per_hit(track)
    steady = _steady_evidence(track, detection.confidence, settings)
    if track.fast and track.hits > 1:  # Evenly spaced boxes on a line are rarely clutter.
        steady = max(steady, _ON_COURSE_SHARE * settings.confirm_evidence)
    if detection.level < settings.birth_score:
        steady = 0.0
    elif detection.overlap > _DUPLICATE_IOU:
        steady *= fit.overlapped_share
    track.evidence += max(surplus, steady)
    if track.false_probability > fast.MAX_FALSE_PROBABILITY and settings.confirm_evidence:
        return False
    return track.hits >= settings.min_hits and track.evidence >= settings.confirm_evidence


@helper
def _note_score(track: Track, score: float, scene: Scene) -> None:
    """Update how much the track's score varies from search to search. A miss scores 0."""
    weight = max(min(scene.fit.score_rate * track.since_search_s, 1.0), 1.0 / (track.hits + 1))
    track.score_deviation += weight * (abs(score - track.mean_score) - track.score_deviation)


@helper
def _is_credible(track: Track, scene: Scene) -> bool:
    """Whether to report it. A weak, real object is found steadily, and a false box flickers."""
    if track.was_strong or track.fast or scene.settings.cost != FUSED:
        return True
    dim = track.mean_score < _DIM_SHARE * scene.mean_score
    least = track.mean_score - _DEVIATIONS * track.score_deviation * dim
    return least >= _REPORT_SHARE * scene.settings.birth_score


@helper
def _inherit_id(track: Track, tracks: Records[Track]) -> None:
    """Take over the ID of a missed track that jumped here, or that was stationary here."""
    for i in range(len(tracks)):
        other = tracks[i]
        if other.id and other.misses and other.detection < 0 and other.status != DELETED:
            jumped = track.fast and other.id == track.origin_id
            rested = presence.is_at_rest(other) and other.group == track.group
            if jumped or (rested and iou(corners(other.rest_box), corners(track.box)) > RETURN_IOU):
                track.id, other.status, other.reported = other.id, DELETED, False
                if not jumped:
                    track.rest_box, track.at_rest_s = other.rest_box, other.at_rest_s
                return


@helper
def _hit(track: Track, detection: Detection, tracks: Records[Track], scene: Scene) -> None:
    settings = scene.settings
    if track.misses and track.id and scene.several_groups and not settings.strict_classes:
        _delete_relabelled_duplicate(track, tracks)
    _note_score(track, detection.confidence, scene)
    trusted_score = min(detection.confidence, track.mean_score + _MAX_LUCK)
    track.was_strong |= trusted_score >= settings.strong_score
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
        _update_depth(track, detection.depth_m)
    if track.id == 0 and _confirms(track, detection, scene):
        if scene.updates and (track.fast or settings.still_memory_s):
            _inherit_id(track, tracks)
        if track.id == 0:
            scene.last_id += 1
            track.id = scene.last_id
    if track.id:
        track.status, track.reported = CONFIRMED, _is_credible(track, scene)
    track.since_search_s = track.since_box_s = 0.0
    track.skipped = -1


@helper
def _miss(track: Track, scene: Scene) -> None:
    settings = scene.settings
    extra_age_s = presence.extra_age_s(track, settings)
    if track.misses:  # Real objects are missed once now and then.
        _note_score(track, 0.0, scene)
    track.misses += 1
    track.missed_s += min(track.since_search_s, track.since_box_s)
    if track.status == TENTATIVE:
        track.evidence -= _steady_evidence(track, track.mean_score, settings)
        brief = track.misses == 1 or track.missed_s <= _TENTATIVE_GAP_S
        plausible = track.false_probability <= fast.MAX_FALSE_PROBABILITY
        promising = track.hits > 1 and track.evidence > 0.0 and plausible
        if not (settings.confirm_evidence and brief and promising):
            track.status = DELETED
    elif settings.end_at_edges and presence.has_left(track, scene):
        track.status = DELETED
    elif track.status == RETIRED:
        if track.missed_s > settings.reid_window_s + extra_age_s:
            track.status = DELETED
    elif track.misses > settings.max_age or track.missed_s > settings.max_age_s + 1e-9:
        track.status = RETIRED if settings.reid_window_s + extra_age_s > 0.0 else DELETED
        track.missed_s = 0.0
    track.reported = track.status == CONFIRMED and settings.report_hidden == HIDDEN_ALWAYS
    if extra_age_s and track.status != DELETED:
        presence.pin_to_rest_box(track)
    track.since_search_s, track.skipped = 0.0, -1


@helper
def _compact(table: Records[Track], count: int) -> int:
    """Remove the deleted tracks from the table. Their trace slots pass to the unused rows."""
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
def advance(table: Records[Track], count: int, found: Records[Detection], scene: Scene) -> int:
    """Age the first `count` tracks, start new ones after them, and return the new count."""
    settings = scene.settings
    tracks = table[:count]
    for i in range(count):
        track = tracks[i]
        if track.detection >= 0:
            _hit(track, found[track.detection], tracks, scene)
        elif not track.unobserved and track.status != DELETED:
            _miss(track, scene)
    if settings.still_memory_s:
        _delete_stationary_duplicates(tracks, found, scene)
    if settings.report_hidden == HIDDEN_OCCLUDED:
        _report_occluded(tracks, found, scene)
    for j in range(len(found)):
        detection = found[j]
        free = detection.track < 0 and detection.overlap <= settings.birth_overlap
        if free and detection.level >= settings.birth_score:
            track = table[count]
            count += 1
            track.id = track.hits = track.traced = 0
            track.reported, track.was_strong, track.detection = False, False, j
            track.status, track.label = TENTATIVE, detection.label
            track.group = track.other_group = detection.group
            track.score_deviation = 0.0
            track.duplicate_s = track.evidence = track.label_lead = track.depth_m = 0.0
            motion.start(track, detection, scene)
            if settings.motion == ADAPTIVE and settings.cost == FUSED:
                fast.guess_velocity(track, detection, tracks)
            _hit(track, detection, tracks, scene)
    if scene.updates:
        scene.births += (count - len(tracks) - scene.births) / min(scene.updates, _BIRTHS_WINDOW)
    scene.updates += 1
    scene.since_update_s = 0.0
    return _compact(table, count)


@helper
def _report_occluded(tracks: Records[Track], found: Records[Detection], scene: Scene) -> None:
    """Mark as reported the tracks that another object has just occluded."""
    fit = scene.fit
    count = 0
    for i in range(len(tracks)):
        count += tracks[i].misses > 0 and tracks[i].since_box_s < fit.occluded_s
    if count == 0:
        return
    boxes, rows = np.empty((count, 4), np.float64), np.empty(count, np.int64)
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.status == CONFIRMED and track.misses and track.since_box_s < fit.occluded_s:
            area = track.state.area.value
            certain = track.state.x.variance < fit.occluded_sd**2 * area
            in_view = intersection(corners(track.box), corners(scene.extent)) > _MIN_IN_VIEW * area
            if certain and in_view and _is_credible(track, scene):
                store_row(boxes, count, corners(track.box))
                rows[count] = i
                count += 1
    if count == 0:
        return
    # Objects outside the searched regions can occlude others too.
    others = np.empty((len(found) + len(tracks), 4), np.float64)
    owners, end = np.empty(len(others), np.int64), len(found)
    for j in range(len(found)):
        store_row(others, j, corners(found[j].box))
        owners[j] = found[j].track
    for i in range(len(tracks)):
        if tracks[i].unobserved:
            store_row(others, end, corners(tracks[i].box))
            owners[end] = i
            end += 1
    pairs = overlapping(others[:end], boxes[:count])
    for k in range(len(pairs)):
        j, track = pairs[k, 0], tracks[rows[pairs[k, 1]]]
        # A track that began when this one vanished has replaced it rather than occluded it.
        if owners[j] >= 0 and tracks[owners[j]].hits > track.misses:
            cover = found[j].box if j < len(found) else tracks[owners[j]].box
            covered = intersection(corners(track.box), corners(cover))
            track.reported |= covered > fit.covered_share * track.state.area.value


@helper
def _briefly_missed(track: Track, scene: Scene) -> bool:
    if track.reported or track.status != CONFIRMED or track.since_box_s > _MISSED_S:
        return False
    area = track.state.area.value
    in_view = intersection(corners(track.box), corners(scene.extent)) > _MISSED_IN_VIEW * area
    certain = track.state.x.variance < _MISSED_SD**2 * area
    return in_view and certain and _is_credible(track, scene)


@part
def report(
    tracks: Records[Track], traces: np.ndarray, missed: bool, scene: Scene
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `Tracks`.

    With `missed`, they hold the briefly missed tracks. Otherwise they hold the reported tracks,
    whose traces are extended.
    """
    fit, settings = scene.fit, scene.settings
    ahead_s, width_smoothing, count = settings.forecast_s, 0.0, 0
    if settings.motion == ADAPTIVE:
        decorrelation = scene.decorrelation
        ahead_s *= min((1.0 - decorrelation) / (1.0 - _FULL_FORECAST_BELOW), 1.0)
        # A pedestrian's box widens with each stride. If motion is smooth, blend in the mean width.
        width_smoothing = fit.steady_shape_share * max(1.0 - decorrelation / fit.steady_below, 0.0)
    for i in range(len(tracks)):
        count += _briefly_missed(tracks[i], scene) if missed else tracks[i].reported
    labels, values = np.empty((count, 3), np.int64), np.empty((count, 9), np.float64)
    k = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if not (_briefly_missed(track, scene) if missed else track.reported):
            continue
        box, (x, y), (width, height) = track.box, centre(track.box), size(track.box)
        wider = 0.5 * width_smoothing * (track.mean_ratio * height - width)
        rate_x, rate_y = track.state.x.rate, track.state.y.rate
        labels[k, 0], labels[k, 1], labels[k, 2] = track.id, track.label, track.row
        store_row(values, k, (box.x1 - wider, box.y1, box.x2 + wider, box.y2))
        values[k, 4], values[k, 5], values[k, 6] = track.score, rate_x, rate_y
        values[k, 7], values[k, 8] = x + rate_x * ahead_s, y + rate_y * ahead_s
        if not missed:
            place = track.traced % traces.shape[1]
            traces[track.slot, place, 0], traces[track.slot, place, 1] = x, y
            track.traced += 1
        k += 1
    return labels, values
