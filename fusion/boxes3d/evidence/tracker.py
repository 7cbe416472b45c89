"""The 3D `default`: association, the log-odds that a track is real, and the tracker itself."""

import math
from typing import Annotated

import numpy as np

from fusion.boxes3d.base import SensorTracker, write_box
from fusion.boxes3d.evidence import motion
from fusion.boxes3d.evidence.model import CONSTANTS, PERSON, STRONG, VEHICLE, Model, Settings, Track
from fusion.boxes3d.evidence.motion import lidar_variance, narrowed
from fusion.boxes3d.view import View, detection_outline, visible
from fusion.settings import FusedSettings
from tracker.common.assignment import Candidates, empty_candidates, solve
from tracker.common.boxes import corners, iou, row_corners
from tracker.common.compiled import helper, kernel
from tracker.common.records import Record, Records
from tracker.spatial.inputs import CAMERA_CLASS, CAMERA_SCORE, CLASS, SCORE, X, Z
from tracker.spatial.motion import write

_DEGREES_OF_FREEDOM = 6.0  # Student's t degrees of freedom, as detector errors have heavy tails
_GATE = 100.0  # a squared Mahalanobis distance
_LOST_M = 50.0  # At this standard deviation, as after a long pause, an overlap means nothing.

# A sensor counts as failed, and its misses are ignored, after this many frames in which it gave no
# box while the other gave a confident one. Vehicles, people and ANY kind are counted apart.
SILENT_FRAMES = 5
LIDAR, CAMERA, ANY = 0, 1, 2
_STRONG_IMAGE = 1.0  # the camera's score, as a logit, from which a box is confident
_TENTATIVE_MISSES = 2
MIN_EVIDENCE = -4.0


class Scene(Record):
    last_id: int
    silence: Annotated[np.ndarray, int, (2, 3)]  # frames without a box, by sensor and kind


def _models(settings: FusedSettings) -> np.ndarray:
    """A record for vehicles and one for people."""
    both = np.array(list(zip(*CONSTANTS.values(), strict=True)), Model.dtype)
    both["speed_drift_m_s"] *= settings.process_noise**0.5
    for name in ("lidar_noise_m", "camera_noise", "scale_noise"):
        both[name] *= settings.measurement_noise**0.5
    both["lidar_neutral"] -= settings.lidar_bias
    both["camera_hit"] += settings.camera_bias * both["camera_slope"]
    return both


@kernel
def lidar_candidates(
    tracks: Records[Track], found: np.ndarray, models: Records[Model], camera: Records[View]
) -> Candidates:
    """Pairs scored by likelihood on the ground, IoU, the box's score and the track's status."""
    rows, columns, costs = empty_candidates(len(tracks) * len(found))
    count, view = 0, camera[0]
    for j in range(len(found)):
        x, z, logit = found[j, X], found[j, Z], found[j, SCORE]
        whole = detection_outline(found, j, view)
        for i in range(len(tracks)):
            track = tracks[i]
            if track.label != found[j, CLASS]:
                continue
            model, p = models[track.kind], track.covariance
            noise, dx, dz = lidar_variance(model, logit), x - track.x, z - track.z
            xx, xz, zz = p[0, 0] + noise, p[0, 1], p[1, 1] + noise
            determinant = max(xx * zz - xz * xz, noise * noise)
            mahalanobis = (zz * dx * dx - 2 * xz * dx * dz + xx * dz * dz) / determinant
            if not 0 <= mahalanobis <= _GATE:
                continue
            gain = model.lidar_gain - 0.5 * math.log(determinant)
            gain -= (_DEGREES_OF_FREEDOM / 2 + 1) * math.log(1 + mahalanobis / _DEGREES_OF_FREEDOM)
            overlap = iou(narrowed(whole, model, view), corners(track.outline))
            gain += model.lidar_overlap * overlap + model.lidar_quality * (min(logit, 8.0) - 4)
            gain -= 0.0 if track.id else model.lidar_confirmed
            if gain > 0 and count < len(rows):
                rows[count], columns[count], costs[count] = i, j, -gain
                count += 1
    return rows[:count], columns[:count], costs[:count]


@kernel
def camera_candidates(
    tracks: Records[Track], seen: np.ndarray, models: Records[Model], camera: Records[View]
) -> Candidates:
    """Pairs scored by IoU, after shifting a track's box sideways within its uncertainty."""
    rows, columns, costs = empty_candidates(len(tracks) * len(seen))
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        model, p, box = models[track.kind], track.covariance, corners(track.expected)
        if not visible(box):
            continue
        depth_m = max(track.z, 1.0)
        slope = track.x / depth_m
        sd_m = math.sqrt(max(p[0, 0] - 2 * slope * p[0, 1] + slope * slope * p[1, 1], 0.0))
        if sd_m > _LOST_M:
            continue
        most_shift_px = model.shift_sigmas * sd_m * camera[0].projection[0, 0] / depth_m
        most_shift_px = min(most_shift_px, 1.5 * (box[2] - box[0]))
        bonus = model.camera_confirmed if track.id else 0.0
        if track.lidar >= 0:
            bonus += model.camera_with_lidar
        else:
            bonus -= model.camera_stale * min(track.unseen_s, 2.0)
        for k in range(len(seen)):
            if track.label != seen[k, CAMERA_CLASS]:
                continue
            other = row_corners(seen, k)
            shift = 0.5 * (other[0] + other[2] - box[0] - box[2])
            shift = min(max(shift, -most_shift_px), most_shift_px)
            shifted_iou = iou((box[0] + shift, box[1], box[2] + shift, box[3]), other)
            if shifted_iou > model.min_iou:
                gain = 0.5 * (shifted_iou + iou(box, other)) - 0.5 * model.min_iou + bonus
                if gain > 0 and count < len(rows):
                    rows[count], columns[count], costs[count] = i, k, -gain
                    count += 1
    return rows[:count], columns[:count], costs[:count]


@helper
def _best_score(rows: np.ndarray, score: int, kind: int, settings: Settings) -> float:
    """The highest score of a kind, in rows sorted by score; minus infinity if there is none."""
    for k in range(len(rows)):
        if kind == ANY or kind == (
            PERSON if rows[k, score + 1] == settings.person_class else VEHICLE
        ):
            return rows[k, score]
    return -math.inf


@helper
def _working(scene: Scene, sensor: int, kind: int) -> bool:
    return max(scene.silence[sensor, kind], scene.silence[sensor, ANY]) < SILENT_FRAMES


@helper
def _log_likelihood_ratio(
    track: Track, found: np.ndarray, seen: np.ndarray, scene: Scene, model: Model
) -> float:
    """What this frame adds to a track's evidence."""
    log_ratio = 0.0
    if track.lidar >= 0:
        log_ratio += model.lidar_slope * (min(found[track.lidar, SCORE], 8.0) - model.lidar_neutral)
    elif _working(scene, LIDAR, track.kind):
        log_ratio -= model.lidar_miss
    if track.camera >= 0:
        logit = min(seen[track.camera, CAMERA_SCORE], 5.0)
        log_ratio += model.camera_hit + model.camera_slope * logit
    elif visible(corners(track.expected)) and _working(scene, CAMERA, track.kind):
        log_ratio -= model.camera_miss
    return log_ratio


@helper
def _within_side_edges(track: Track, view: View) -> bool:
    return 0 < track.outline.x1 < track.outline.x2 < view.right


@kernel
def manage(
    tracks: Records[Track],
    found: np.ndarray,
    seen: np.ndarray,
    scenes: Records[Scene],
    models: Records[Model],
    camera: Records[View],
    packed: Records[Settings],
) -> int:
    """Update the evidence, then confirm, hide and delete tracks. Returns how many are left."""
    scene, settings = scenes[0], packed[0]
    for kind in range(ANY + 1):
        lidar = _best_score(found, SCORE, kind, settings)
        image = _best_score(seen, CAMERA_SCORE, kind, settings)
        silence = scene.silence
        silence[LIDAR, kind] = (silence[LIDAR, kind] + (image >= _STRONG_IMAGE)) * math.isinf(lidar)
        silence[CAMERA, kind] = (silence[CAMERA, kind] + (lidar >= STRONG)) * math.isinf(image)

    for i in range(len(tracks)):
        track = tracks[i]
        if track.hits < 0:
            continue
        model = models[track.kind]
        before = track.evidence if track.hits else model.prior
        evidence = before + _log_likelihood_ratio(track, found, seen, scene, model)
        if track.lidar >= 0 or track.camera >= 0:
            track.hits, track.misses, track.unseen_s = track.hits + 1, 0, 0.0
        else:
            track.misses += 1
        track.evidence = min(max(evidence, 0.0 if track.id else MIN_EVIDENCE), model.max_evidence)
        margin = evidence - settings.report_evidence
        confirmable = margin > model.birth_evidence and track.hits >= settings.min_hits
        if not track.id and confirmable and not track.misses:
            scene.last_id += 1
            track.id = scene.last_id
        hidden = settings.report_hidden and track.unseen_s <= model.hidden_s
        shown = not track.misses or (hidden and _within_side_edges(track, camera[0]))
        track.reported = track.id > 0 and margin > 0 and shown

    count = 0
    for i in range(len(tracks)):
        limit = settings.max_age if tracks[i].id else min(settings.max_age, _TENTATIVE_MISSES)
        if tracks[i].hits >= 0 and tracks[i].misses <= limit:
            tracks[count] = tracks[i]
            count += 1
    return count


@kernel
def report(tracks: Records[Track], packed: Records[Settings]) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.empty((len(tracks), 4), np.int64), np.empty((len(tracks), 18), np.float64)
    n, ahead_s = 0, packed[0].forecast_s
    for i in range(len(tracks)):
        track = tracks[i]
        if track.reported:
            labels[n, 0], labels[n, 1] = track.id, track.label
            labels[n, 2], labels[n, 3] = track.row, track.camera_row
            write(track, 1 / (1 + math.exp(-track.evidence)), ahead_s, values, n)
            write_box(corners(track.shown), values, n)
            n += 1
    return labels[:n], values[:n]


class FusedTracker(SensorTracker[FusedSettings]):
    """Tracks a LiDAR's 3D boxes and a camera's image boxes as one set of objects.

    Either sensor alone can start and sustain a track. With poses, velocities are over the ground;
    without, relative to the camera. `projection` is the 3x4 matrix from the camera's axes to
    pixels, and `overrides` are fields of FusedSettings.
    """

    _settings_type, _settings_record, _track_record = FusedSettings, Settings, Track

    def _reset(self) -> None:
        super()._reset()
        self._models = _models(self._settings)
        self._scene = np.zeros(1, Scene.dtype)
        self._scene["silence"][0, :, ANY] = SILENT_FRAMES  # A sensor is failed until its first box.

    def _predict(self, step_s: float) -> None:
        motion.predict(self._table.live, step_s, self._ego, self._models, self._view)

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, context = self._table, (self._models, self._view, self._packed)
        for rows, propose, take in (
            (found, lidar_candidates, motion.take_lidar),
            (seen, camera_candidates, motion.take_camera),
        ):
            pairs = propose(table.live, rows, self._models, self._view)
            matches = solve(*pairs, len(table.live), len(rows), 0.0)
            table.keep(take(table.with_room(len(rows)), matches, rows, self._ego, *context))
        table.keep(manage(table.live, found, seen, self._scene, *context))

    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        return report(self._table.live, self._packed)
