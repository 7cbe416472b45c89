"""The 3D `default`: association, the log-odds that a track is real, and the tracker itself."""

import math

import numpy as np

from fusion.boxes3d.base import SensorTracker, reported_rows
from fusion.boxes3d.evidence import motion
from fusion.boxes3d.evidence.model import CONSTANTS, STRONG, Model, Scene, Settings, Track
from fusion.boxes3d.evidence.motion import kind_of, lidar_variance, narrowed
from fusion.boxes3d.view import View, detection_outline, visible
from fusion.settings import FusedSettings
from tracker.common.assignment import Candidates, empty_candidates, solve
from tracker.common.boxes import corners, iou, row_corners
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.spatial.inputs import CAMERA_CLASS, CAMERA_SCORE, CLASS, SCORE, X, Z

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
    tracks: Records[Track], found: np.ndarray, scenes: Records[Scene]
) -> Candidates:
    """Pairs scored by likelihood on the ground, IoU, the box's score and the track's status."""
    rows, columns, costs = empty_candidates(len(tracks) * len(found))
    count, scene = 0, scenes[0]
    for j in range(len(found)):
        x, z, logit = found[j, X], found[j, Z], found[j, SCORE]
        whole = detection_outline(found, j, scene.camera)
        for i in range(len(tracks)):
            track = tracks[i]
            if track.label != found[j, CLASS]:
                continue
            model, p = scene.models[track.kind], track.covariance
            noise, dx, dz = lidar_variance(model, logit), x - track.x, z - track.z
            xx, xz, zz = p[0, 0] + noise, p[0, 1], p[1, 1] + noise
            determinant = max(xx * zz - xz * xz, noise * noise)
            mahalanobis = (zz * dx * dx - 2 * xz * dx * dz + xx * dz * dz) / determinant
            if not 0 <= mahalanobis <= _GATE:
                continue
            gain = model.lidar_gain - 0.5 * math.log(determinant)
            gain -= (_DEGREES_OF_FREEDOM / 2 + 1) * math.log(1 + mahalanobis / _DEGREES_OF_FREEDOM)
            overlap = iou(narrowed(whole, model, scene.camera), corners(track.outline))
            gain += model.lidar_overlap * overlap + model.lidar_quality * (min(logit, 8.0) - 4)
            gain -= 0.0 if track.id else model.lidar_confirmed
            if gain > 0 and count < len(rows):
                rows[count], columns[count], costs[count] = i, j, -gain
                count += 1
    return rows[:count], columns[:count], costs[:count]


@kernel
def camera_candidates(
    tracks: Records[Track], seen: np.ndarray, scenes: Records[Scene]
) -> Candidates:
    """Pairs scored by IoU, after shifting a track's box sideways within its uncertainty."""
    rows, columns, costs = empty_candidates(len(tracks) * len(seen))
    count, scene = 0, scenes[0]
    for i in range(len(tracks)):
        track = tracks[i]
        model, p, box = scene.models[track.kind], track.covariance, corners(track.expected)
        if not visible(box):
            continue
        depth_m = max(track.z, 1.0)
        slope = track.x / depth_m
        sd_m = math.sqrt(max(p[0, 0] - 2 * slope * p[0, 1] + slope * slope * p[1, 1], 0.0))
        if sd_m > _LOST_M:
            continue
        most_shift_px = model.shift_sigmas * sd_m * scene.camera.projection[0, 0] / depth_m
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
        if kind == ANY or kind == kind_of(rows[k, score + 1], settings):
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
    tracks: Records[Track], found: np.ndarray, seen: np.ndarray, scenes: Records[Scene]
) -> int:
    """Update the evidence, then confirm, hide and delete tracks. Returns how many are left."""
    scene, settings = scenes[0], scenes[0].settings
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
        model = scene.models[track.kind]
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
        shown = not track.misses or (hidden and _within_side_edges(track, scene.camera))
        track.reported = track.id > 0 and margin > 0 and shown

    count = 0
    for i in range(len(tracks)):
        limit = settings.max_age if tracks[i].id else min(settings.max_age, _TENTATIVE_MISSES)
        if tracks[i].hits >= 0 and tracks[i].misses <= limit:
            tracks[count] = tracks[i]
            count += 1
    return count


@kernel
def report(tracks: Records[Track], scenes: Records[Scene]) -> tuple[np.ndarray, np.ndarray]:
    return reported_rows(tracks, scenes[0].settings.forecast_s)


class FusedTracker(SensorTracker[FusedSettings]):
    """Tracks a LiDAR's 3D boxes and a camera's image boxes as one set of objects.

    Either sensor alone can start and sustain a track. With poses, velocities are over the ground;
    without, relative to the camera. `projection` is the 3x4 matrix from the camera's axes to
    pixels, and `overrides` are fields of FusedSettings.
    """

    _settings_type, _settings_record, _track_record = FusedSettings, Settings, Track
    _scene_record = Scene
    _predict, _reported = staticmethod(motion.predict), staticmethod(report)

    def _reset(self) -> None:
        super()._reset()
        self._scene["models"] = _models(self._settings)
        self._scene["silence"] = 0
        self._scene["silence"][0, :, ANY] = SILENT_FRAMES  # A sensor is failed until its first box.

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, scene = self._table, self._scene
        for rows, propose, take in (
            (found, lidar_candidates, motion.take_lidar),
            (seen, camera_candidates, motion.take_camera),
        ):
            matches = solve(*propose(table.live, rows, scene), len(table.live), len(rows), 0.0)
            table.keep(take(table.with_room(len(rows)), matches, rows, scene))
        table.keep(manage(table.live, found, seen, scene))
