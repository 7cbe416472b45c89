"""Each sensor's turn: correct the matched tracks, and start one from every box left over."""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.evidence import motion
from fusion.boxes3d.evidence.model import PERSON, VEHICLE, Model, Settings, Track
from fusion.boxes3d.view import CAMERA_CLASS, CAMERA_ROW, Ego, View
from tracker.common.boxes import Corners, corners, iou, row_corners, store
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.spatial.inputs import CLASS, ROW, YAW, X, Y, Z

RANGE_SD_SHARE = 0.15  # of a range that comes from the usual height of a class
MAX_RANGE_M = 300.0
MAX_FIT = 4.0


@helper
def _clear(track: Track, label: float, models: Records[Model], settings: Settings) -> None:
    track.label = int(label)
    track.kind = PERSON if label == settings.person_class else VEHICLE
    model = models[track.kind]
    track.width, track.length, track.height = model.width_m, model.length_m, model.height_m
    track.vx = track.vz = track.facing = track.unseen_s = 0.0
    track.fit_u = track.fit_v = track.fit_width = track.fit_height = 0.0
    track.id = track.hits = track.lidar_hits = track.misses = 0
    track.lidar = track.camera = track.row = track.camera_row = -1
    track.evidence, track.reported = 0.0, False
    for a in range(4):
        for b in range(4):
            track.covariance[a, b] = 0.0


@helper
def _unknown_velocity(track: Track, model: Model, ego: Ego) -> None:
    motion.add_velocity_covariance(track, model, model.speed_m_s**2)
    if not ego.posed:
        motion.add_covariance(
            track, 2, 0.0, 1.0, motion.EGO_SPEED_M_S**2, 0.1 * motion.EGO_SPEED_M_S**2
        )


@helper
def _owners(matches: np.ndarray, count: int) -> np.ndarray:
    """Each detection's track, or -1."""
    owners = np.empty(count, np.int64)
    for j in range(count):
        owners[j] = -1
    for i in range(len(matches)):
        if matches[i] >= 0:
            owners[matches[i]] = i
    return owners


@kernel
def take_lidar(
    table: Records[Track],
    matches: np.ndarray,
    found: np.ndarray,
    egos: Records[Ego],
    models: Records[Model],
    camera: Records[View],
    packed: Records[Settings],
) -> int:
    """Returns the number of tracks."""
    count, owners = len(matches), _owners(matches, len(found))
    for j in range(len(found)):
        track = table[owners[j] if owners[j] >= 0 else count]
        if owners[j] < 0:
            count += 1
            _clear(track, found[j, CLASS], models, packed[0])
            track.x, track.y, track.z = found[j, X], found[j, Y], found[j, Z]
            track.yaw = found[j, YAW]
            motion.add_covariance(track, 0, 0.0, 1.0, 1e4, 1e4)
        model = models[track.kind]
        motion.correct_lidar(track, model, found, j)
        if owners[j] < 0:
            _unknown_velocity(track, model, egos[0])
        track.lidar, track.row = j, int(found[j, ROW])
        motion.project(track, model, camera[0])
    return count


@helper
def _place(track: Track, model: Model, box: Corners, view: View) -> None:
    """Put a track where an object of the usual height would fill `box`, heading away."""
    u, v, _, height = views.centred(box)
    p = view.projection
    track.z = min(p[1, 1] * track.height / height + 0.5 * track.length, MAX_RANGE_M)
    depth = track.z + p[2, 3]
    track.x = (u * depth - p[0, 2] * track.z - p[0, 3]) / p[0, 0]
    track.y = (v * depth - p[1, 2] * track.z - p[1, 3]) / p[1, 1] + 0.5 * track.height
    track.yaw, range_m = -0.5 * math.pi, math.hypot(track.x, track.z)
    dx, dz = track.x / range_m, track.z / range_m
    motion.add_covariance(
        track, 0, dx, dz, (RANGE_SD_SHARE * range_m) ** 2, (0.2 * track.width) ** 2
    )


@helper
def _merge(table: Records[Track], count: int, track: Track, box: Corners, model: Model) -> None:
    """Give a track that the LiDAR has lost the 3D box of a newcomer in the same camera box."""
    best, best_iou = -1, model.merge_iou
    for i in range(count):
        other = table[i]
        free = other.lidar >= 0 and other.camera < 0 and not other.id
        if free and other.label == track.label:
            overlap = iou(corners(other.expected), box)
            near = abs(other.z - track.z) < 3 * RANGE_SD_SHARE * track.z
            if near and overlap > best_iou:
                best, best_iou = i, overlap
    if best >= 0:
        other = table[best]
        other.id, other.hits, other.evidence = track.id, track.hits, track.evidence
        other.camera, other.reported = track.camera, track.reported
        track.id, track.camera, track.hits = 0, -1, -1  # Negative hits mark it for deletion.


@helper
def _blend(track: Track, model: Model, box: Corners, view: View) -> None:
    """Report a mean of the camera's box and the track's own, and learn how the two differ."""
    u, v, width, height = views.centred(box)
    own_u, own_v, own_width, own_height = views.centred(corners(track.outline))
    if not views.visible(corners(track.outline)):
        store(track.shown, views.clipped(box, view))
        return
    gain = model.fit_gain if track.hits or track.lidar >= 0 else 1.0
    # Without the LiDAR, centre and height are the filter's measurements: a fit would absorb them.
    anchored = track.lidar >= 0 or not track.hits
    if anchored:
        track.fit_u += gain * (min(max((u - own_u) / own_width, -1.0), 1.0) - track.fit_u)
        track.fit_v += gain * (min(max((v - own_v) / own_height, -1.0), 1.0) - track.fit_v)
    track.fit_width += gain * (min(width / own_width, MAX_FIT) - 1 - track.fit_width)
    if anchored or not motion.full_height(box, view):
        track.fit_height += gain * (min(height / own_height, MAX_FIT) - 1 - track.fit_height)
    own = motion.fitted(track, model.fit_share if track.lidar_hits else 1.0)
    mean = views.around(
        own[0] + model.camera_across * (u - own[0]),
        own[1] + model.camera_down * (v - own[1]),
        own[2] + model.camera_across * (width - own[2]),
        own[3] + model.camera_down * (height - own[3]),
    )
    store(track.shown, views.clipped(mean, view))


@kernel
def take_camera(
    table: Records[Track],
    matches: np.ndarray,
    seen: np.ndarray,
    egos: Records[Ego],
    models: Records[Model],
    camera: Records[View],
    packed: Records[Settings],
) -> int:
    """Returns the number of tracks."""
    count, view = len(matches), camera[0]
    for i in range(count):
        table[i].camera = matches[i]
    for i in range(count):
        track = table[i]
        if track.camera >= 0 and track.lidar < 0:
            _merge(table, count, track, row_corners(seen, track.camera), models[track.kind])
    for i in range(count):
        matches[i] = table[i].camera

    owners = _owners(matches, len(seen))
    for k in range(len(seen)):
        track, box = table[owners[k] if owners[k] >= 0 else count], row_corners(seen, k)
        if owners[k] < 0:
            if not views.visible(views.clipped(box, view)):
                continue
            count += 1
            _clear(track, seen[k, CAMERA_CLASS], models, packed[0])
        model = models[track.kind]
        if track.lidar < 0:
            if owners[k] < 0:
                _place(track, model, box, view)
                _unknown_velocity(track, model, egos[0])
            else:
                motion.correct_camera(track, model, box, view)
            motion.project(track, model, view)
        track.camera, track.camera_row = k, int(seen[k, CAMERA_ROW])
        _blend(track, model, box, view)
    return count
