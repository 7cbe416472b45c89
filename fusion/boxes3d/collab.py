"""`collab3d`: `kalman3d` with ghost suppression, local association and leaving-view detection.

After Feng, Liu and Liu, Sensors 25(23) 7351, 2025.
"""

import math

import numpy as np

from fusion.boxes3d.base import Ego, SensorTracker, carry_along, write_box
from fusion.boxes3d.view import View, centred, clipped, detection_outline, track_outline, visible
from fusion.settings import CollabSettings
from tracker.common.assignment import Candidates, empty_candidates, solve
from tracker.common.boxes import Box, Corners, corners, iou, row_corners, store
from tracker.common.compiled import helper, kernel
from tracker.common.records import Record, Records
from tracker.spatial import motion
from tracker.spatial.inputs import CAMERA_CLASS, CAMERA_ROW, CLASS, ROW, SCORE, YAW, X, Y, Z
from tracker.spatial.motion import State, turn

_HIDDEN_MAX_AGE, _BASELINE_MAX_AGE, _BASELINE_MIN_HITS = 15, 3, 2

# The cost of an unmatched track, per metre of gate radius: the distance and depth weights summed.
# If it were unlimited, one more match would justify shifting every ID along a row of people.
_UNMATCHED_COST_PER_M = 0.7


class Track(Record):
    logit: float
    id: int
    label: int
    lidar: int  # this frame's match among the admitted 3D boxes, or -1
    row: int
    camera_row: int
    counter: int  # hits, less misses, towards confirmation
    misses: int
    state: State
    shown: Box
    outline: Box  # the filter's projected box: now, one frame ago, and two frames ago
    outline_1: Box
    outline_2: Box


class Settings(CollabSettings, Record):
    """CollabSettings as the kernels read them. A default here replaces None."""

    min_score: float = -math.inf
    min_hits: int = 0  # 0: the score decides
    max_age: int = -1  # -1: `leaving_or_hidden` decides


@kernel
def lidar_candidates(
    tracks: Records[Track], found: np.ndarray, widening: float, packed: Records[Settings]
) -> Candidates:
    """Candidate pairs of unmatched tracks and 3D boxes. `found` is sorted by falling score."""
    settings = packed[0]
    rows, columns, costs = empty_candidates(len(tracks) * len(found))
    degrees, count = np.zeros(len(tracks) + len(found), np.int64), 0
    free = np.ones(len(found), np.bool_)
    for i in range(len(tracks)):
        if tracks[i].lidar >= 0:
            free[tracks[i].lidar] = False
    for j in range(len(found)):
        radius_m = settings.gate_m
        if settings.local_association:
            best, worst = found[0, SCORE], found[-1, SCORE]
            weakness = (best - found[j, SCORE]) / (best - worst) if best > worst else 0.0
            span_m = settings.worst_radius_m - settings.best_radius_m
            radius_m = widening * (settings.best_radius_m + weakness * span_m)
        for i in range(len(tracks) if free[j] else 0):
            track = tracks[i]
            if track.lidar >= 0 or track.label != found[j, CLASS]:
                continue
            state = track.state
            dx, dy, dz = found[j, X] - state.x, found[j, Y] - state.y, found[j, Z] - state.z
            cost = math.hypot(dx, dz)
            if cost > radius_m or count == len(rows):
                continue
            if settings.local_association:
                yaw = abs(turn(state.yaw, found[j, YAW]))
                cost = 0.4 * math.hypot(cost, dy) + 0.3 * abs(dz) + 0.3 * yaw
            rows[count], columns[count], costs[count] = i, j, cost
            degrees[i] += 1
            degrees[len(tracks) + j] += 1
            count += 1
    for k in range(count):
        if degrees[rows[k]] == 1 and degrees[len(tracks) + columns[k]] == 1:
            costs[k] = 0.0  # A pair with no competitor always matches.
    return rows[:count], columns[:count], costs[:count]


@kernel
def camera_candidates(
    tracks: Records[Track], seen: np.ndarray, packed: Records[Settings]
) -> Candidates:
    """Candidate pairs of tracks and image boxes. Tracks that matched a 3D box have priority."""
    settings = packed[0]
    rows, columns, costs = empty_candidates(len(tracks) * len(seen))
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.lidar < 0 and not settings.local_association:
            continue
        for k in range(len(seen)):
            if track.label != seen[k, CAMERA_CLASS]:
                continue
            overlap = iou(corners(track.shown), row_corners(seen, k))
            if overlap >= settings.camera_iou and count < len(rows):
                first = 1.0 if track.lidar >= 0 else 0.0
                rows[count], columns[count], costs[count] = i, k, -overlap - first
                count += 1
    return rows[:count], columns[:count], costs[:count]


@kernel
def predict(
    tracks: Records[Track],
    step_s: float,
    egos: Records[Ego],
    camera: Records[View],
    packed: Records[Settings],
) -> None:
    for i in range(len(tracks)):
        track = tracks[i]
        motion.predict(track.state, step_s, packed[0].process_noise)
        carry_along(track.state, egos[0])
        store(track.outline_2, corners(track.outline_1))
        store(track.outline_1, corners(track.outline))
        store(track.outline, track_outline(track.state, camera[0]))
        store(track.shown, clipped(corners(track.outline), camera[0]))
        track.lidar = track.row = track.camera_row = -1


@kernel
def store_matches(tracks: Records[Track], matches: np.ndarray) -> None:
    for i in range(len(tracks)):
        tracks[i].lidar = max(tracks[i].lidar, matches[i])


@kernel
def take_lidar(
    table: Records[Track],
    count: int,
    found: np.ndarray,
    camera: Records[View],
    packed: Records[Settings],
) -> int:
    """Correct the matched tracks and start tentative ones. Returns the number of tracks."""
    view, owners = camera[0], np.zeros(len(found), np.int64)
    for i in range(count):
        if table[i].lidar >= 0:
            owners[table[i].lidar] = i + 1
    for j in range(len(found)):
        track = table[owners[j] - 1 if owners[j] else count]
        if owners[j]:
            motion.correct(track.state, found, j, packed[0].measurement_noise)
        else:
            motion.start(track.state, found, j)
            track.id, track.label, track.counter, track.misses = 0, int(found[j, CLASS]), 0, 0
            count += 1
        track.lidar, track.row, track.camera_row = j, int(found[j, ROW]), -1
        track.logit = found[j, SCORE]
        store(track.outline, track_outline(track.state, view))
        if not owners[j]:
            store(track.outline_1, corners(track.outline))
        store(track.shown, clipped(detection_outline(found, j, view), view))
    return count


@helper
def _move_to_bearing(track: Track, box: Corners, view: View) -> None:
    """Move the track sideways to the image box's bearing. The box gives no range."""
    shift_px = centred(box)[0] - centred(corners(track.shown))[0]
    track.state.x += shift_px * max(track.state.z, 1.0) / view.projection[0, 0]


@helper
def _is_leaving(track: Track, view: View, settings: Settings) -> bool:
    if track.state.z > settings.max_depth_m:
        return True
    now, before, earlier = track.outline, track.outline_1, track.outline_2
    if not visible(clipped(corners(before), view)):
        return False  # An object that was already out of view cannot be leaving it.
    if now.x1 <= settings.edge_px:
        outward_px, earlier_px = before.x2 - now.x2, earlier.x2 - before.x2
    elif now.x2 >= view.right - settings.edge_px:
        outward_px, earlier_px = now.x1 - before.x1, before.x1 - earlier.x1
    else:
        return False
    unclear = abs(outward_px) <= settings.outward_px
    return (earlier_px if unclear else outward_px) > settings.outward_px


@helper
def _hits_needed(track: Track, settings: Settings) -> float:
    if settings.min_hits > 0:
        return settings.min_hits
    if not settings.ghost_suppression:
        return _BASELINE_MIN_HITS
    return 3 if track.logit >= settings.strong_score else 4


@kernel
def advance(
    tracks: Records[Track],
    matches: np.ndarray,
    seen: np.ndarray,
    last_id: int,
    camera: Records[View],
    packed: Records[Settings],
) -> tuple[int, int]:
    """Apply the image boxes, then confirm and delete. Returns the track count and the last ID."""
    settings, view, count = packed[0], camera[0], 0
    max_age = settings.max_age
    if max_age < 0:
        max_age = _HIDDEN_MAX_AGE if settings.leaving_or_hidden else _BASELINE_MAX_AGE
    for i in range(len(tracks)):
        track, k = tracks[i], matches[i]
        if k >= 0:
            if track.lidar < 0:
                _move_to_bearing(track, row_corners(seen, k), view)
            store(track.shown, clipped(row_corners(seen, k), view))
            track.camera_row = int(seen[k, CAMERA_ROW])
        if track.lidar >= 0 or k >= 0:
            track.counter, track.misses = track.counter + 1, 0
            if not track.id and track.counter >= _hits_needed(track, settings):
                last_id += 1
                track.id = last_id
        else:
            track.counter = track.counter - 1 if settings.ghost_suppression else 0
            track.misses += 1
            if track.misses > max_age or (not track.id and track.counter <= 0):
                continue
            if settings.leaving_or_hidden and _is_leaving(track, view, settings):
                continue
        tracks[count] = track
        count += 1
    return count, last_id


@kernel
def report(tracks: Records[Track], packed: Records[Settings]) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.empty((len(tracks), 4), np.int64), np.empty((len(tracks), 18), np.float64)
    n = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.id and not track.misses:
            labels[n, 0], labels[n, 1] = track.id, track.label
            labels[n, 2], labels[n, 3] = track.row, track.camera_row
            score = 1 / (1 + math.exp(-track.logit))
            motion.write(track.state, score, packed[0].forecast_s, values, n)
            write_box(corners(track.shown), values, n)
            n += 1
    return labels[:n], values[:n]


class CollabTracker(SensorTracker[CollabSettings]):
    """The published tracker. Only the LiDAR starts tracks.

    `projection` is the 3x4 matrix from the camera's axes to pixels, and `overrides` are fields of
    CollabSettings.
    """

    _settings_type, _settings_record, _track_record = CollabSettings, Settings, Track

    def _reset(self) -> None:
        super()._reset()
        settings = self._settings
        if settings.ghost_suppression:
            self._min_score = max(self._min_score, settings.ghost_score)
        # For each matching pass over the 3D boxes: the radius factor and the unmatched cost.
        self._passes = [(1.0, settings.gate_m)]
        if settings.local_association:
            cost = _UNMATCHED_COST_PER_M * settings.best_radius_m
            self._passes = [(1.0, cost), (settings.widening, cost * settings.widening)]

    def _predict(self, step_s: float) -> None:
        predict(self._table.live, step_s, self._ego, self._view, self._packed)

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, view, packed, count = self._table, self._view, self._packed, len(self._table.live)
        for widening, unmatched_cost in self._passes:
            pairs = lidar_candidates(table.live, found, widening, packed)
            store_matches(table.live, solve(*pairs, count, len(found), unmatched_cost))
        table.keep(take_lidar(table.with_room(len(found)), count, found, view, packed))

        pairs = camera_candidates(table.live, seen, packed)
        matches = solve(*pairs, len(table.live), len(seen), 0.0)
        count, self._last_id = advance(table.live, matches, seen, self._last_id, view, packed)
        table.keep(count)

    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        return report(self._table.live, self._packed)
