"""`collab3d`: `kalman3d` with ghost suppression, local association and leaving-view detection.

After Feng, Liu and Liu, Sensors 25(23) 7351, 2025.
"""

import math

import numpy as np

from fusion.boxes3d.base import SensorScene, SensorTrack, SensorTracker, carry_along, reported_rows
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


class Track(State, SensorTrack):  # In the other order numba warns that it is a subtype of State.
    """Its `evidence` is the logit of its latest 3D box."""

    counter: int  # hits, less misses, towards confirmation
    outline_1: Box  # its outline one frame ago, and two frames ago
    outline_2: Box


class Settings(CollabSettings, Record):
    """CollabSettings as the kernels read them. A default here replaces None."""

    min_score: float = -math.inf
    min_hits: int = 0  # 0: the score decides
    max_age: int = -1  # -1: `leaving_or_hidden` decides


class Scene(SensorScene):
    settings: Settings


@kernel
def lidar_candidates(
    tracks: Records[Track], found: np.ndarray, widening: float, scenes: Records[Scene]
) -> Candidates:
    """Candidate pairs of unmatched tracks and 3D boxes. `found` is sorted by falling score."""
    settings = scenes[0].settings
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
            dx, dy, dz = found[j, X] - track.x, found[j, Y] - track.y, found[j, Z] - track.z
            cost = math.hypot(dx, dz)
            if cost > radius_m or count == len(rows):
                continue
            if settings.local_association:
                yaw = abs(turn(track.yaw, found[j, YAW]))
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
    tracks: Records[Track], seen: np.ndarray, scenes: Records[Scene]
) -> Candidates:
    """Candidate pairs of tracks and image boxes. Tracks that matched a 3D box have priority."""
    settings = scenes[0].settings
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
def predict(tracks: Records[Track], step_s: float, scenes: Records[Scene]) -> None:
    scene = scenes[0]
    for i in range(len(tracks)):
        track = tracks[i]
        motion.predict(track, step_s, scene.settings.process_noise)
        carry_along(track, scene.ego)
        store(track.outline_2, corners(track.outline_1))
        store(track.outline_1, corners(track.outline))
        store(track.outline, track_outline(track, scene.camera))
        store(track.shown, clipped(corners(track.outline), scene.camera))
        track.lidar = track.row = track.camera_row = -1


@kernel
def store_matches(tracks: Records[Track], matches: np.ndarray) -> None:
    for i in range(len(tracks)):
        tracks[i].lidar = max(tracks[i].lidar, matches[i])


@kernel
def take_lidar(table: Records[Track], count: int, found: np.ndarray, scenes: Records[Scene]) -> int:
    """Correct the matched tracks and start tentative ones. Returns the number of tracks."""
    view, owners = scenes[0].camera, np.zeros(len(found), np.int64)
    for i in range(count):
        if table[i].lidar >= 0:
            owners[table[i].lidar] = i + 1
    for j in range(len(found)):
        track = table[owners[j] - 1 if owners[j] else count]
        if owners[j]:
            motion.correct(track, found, j, scenes[0].settings.measurement_noise)
        else:
            motion.start(track, found, j)
            track.id, track.label, track.counter, track.misses = 0, int(found[j, CLASS]), 0, 0
            count += 1
        track.lidar, track.row, track.camera_row = j, int(found[j, ROW]), -1
        track.evidence = found[j, SCORE]
        store(track.outline, track_outline(track, view))
        if not owners[j]:
            store(track.outline_1, corners(track.outline))
        store(track.shown, clipped(detection_outline(found, j, view), view))
    return count


@helper
def _move_to_bearing(track: Track, box: Corners, view: View) -> None:
    """Move the track sideways to the image box's bearing. The box gives no range."""
    shift_px = centred(box)[0] - centred(corners(track.shown))[0]
    track.x += shift_px * max(track.z, 1.0) / view.projection[0, 0]


@helper
def _is_leaving(track: Track, view: View, settings: Settings) -> bool:
    if track.z > settings.max_depth_m:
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
    return 3 if track.evidence >= settings.strong_score else 4


@kernel
def advance(
    tracks: Records[Track], matches: np.ndarray, seen: np.ndarray, scenes: Records[Scene]
) -> int:
    """Apply the image boxes, then confirm and delete. Returns the number of tracks."""
    scene, count = scenes[0], 0
    settings, view = scene.settings, scene.camera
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
                scene.last_id += 1
                track.id = scene.last_id
        else:
            track.counter = track.counter - 1 if settings.ghost_suppression else 0
            track.misses += 1
            if track.misses > max_age or (not track.id and track.counter <= 0):
                continue
            if settings.leaving_or_hidden and _is_leaving(track, view, settings):
                continue
        track.reported = track.id > 0 and not track.misses
        tracks[count] = track
        count += 1
    return count


@kernel
def report(tracks: Records[Track], scenes: Records[Scene]) -> tuple[np.ndarray, np.ndarray]:
    return reported_rows(tracks, scenes[0].settings.forecast_s)


class CollabTracker(SensorTracker[CollabSettings]):
    """The published tracker. Only the LiDAR starts tracks.

    `projection` is the 3x4 matrix from the camera's axes to pixels, and `overrides` are fields of
    CollabSettings.
    """

    _settings_type, _settings_record, _track_record = CollabSettings, Settings, Track
    _scene_record = Scene
    _predict, _reported = staticmethod(predict), staticmethod(report)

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

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, scene, count = self._table, self._scene, len(self._table.live)
        for widening, unmatched_cost in self._passes:
            pairs = lidar_candidates(table.live, found, widening, scene)
            store_matches(table.live, solve(*pairs, count, len(found), unmatched_cost))
        table.keep(take_lidar(table.with_room(len(found)), count, found, scene))

        pairs = camera_candidates(table.live, seen, scene)
        matches = solve(*pairs, len(table.live), len(seen), 0.0)
        table.keep(advance(table.live, matches, seen, scene))
