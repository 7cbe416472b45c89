"""Whether a track is real: log-odds that each sensor's hits raise and its misses lower."""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.evidence.model import PERSON, STRONG, VEHICLE, Model
from fusion.boxes3d.evidence.records import Scene, Settings, Track
from fusion.boxes3d.view import CAMERA_SCORE, View
from tracker.common.boxes import corners
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.spatial.inputs import SCORE

# A sensor is out, and its misses say nothing, after this many frames in which it gave no box
# though the other was sure of one. That is counted for vehicles, for people and for ANY kind.
SILENT_FRAMES = 5
LIDAR, CAMERA, ANY = 0, 1, 2
SURE_CAMERA = 1.0
TENTATIVE_MISSES = 2
MIN_EVIDENCE = -4.0


def new_scene() -> np.ndarray:
    scene = np.zeros(1, Scene.dtype)
    scene["silence"][0, :, ANY] = SILENT_FRAMES  # A sensor counts once it has given a box.
    return scene


@helper
def _best(rows: np.ndarray, score: int, kind: int, settings: Settings) -> float:
    """The best score of a kind in rows that have the best first; minus infinity if none."""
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
    elif views.visible(corners(track.expected)) and _working(scene, CAMERA, track.kind):
        log_ratio -= model.camera_miss
    return log_ratio


@helper
def _whole(track: Track, view: View) -> bool:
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
    """Weigh the frame, then confirm, hide and delete tracks. Returns how many are left."""
    scene, settings = scenes[0], packed[0]
    for kind in range(ANY + 1):
        lidar = _best(found, SCORE, kind, settings)
        image = _best(seen, CAMERA_SCORE, kind, settings)
        silence = scene.silence
        silence[LIDAR, kind] = (silence[LIDAR, kind] + (image >= SURE_CAMERA)) * math.isinf(lidar)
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
        due = margin > model.birth_evidence and track.hits >= settings.min_hits
        if not track.id and due and not track.misses:
            scene.last_id += 1
            track.id = scene.last_id
        hidden = settings.report_hidden and track.unseen_s <= model.hidden_s
        shown = not track.misses or (hidden and _whole(track, camera[0]))
        track.reported = track.id > 0 and margin > 0 and shown

    count = 0
    for i in range(len(tracks)):
        limit = settings.max_age if tracks[i].id else min(settings.max_age, TENTATIVE_MISSES)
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
            values[n, 0], values[n, 1], values[n, 2] = track.x, track.y, track.z
            values[n, 3], values[n, 4], values[n, 5] = track.width, track.length, track.height
            values[n, 6], values[n, 7] = track.yaw, 1 / (1 + math.exp(-track.evidence))
            values[n, 8], values[n, 9], values[n, 10] = track.vx, 0.0, track.vz
            for axis in range(3):
                values[n, 11 + axis] = values[n, axis] + ahead_s * values[n, 8 + axis]
            views.write_box(corners(track.shown), values, n)
            n += 1
    return labels[:n], values[:n]
