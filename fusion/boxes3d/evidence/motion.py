"""A track's filter and its projection into the image, and each sensor's update of the tracks.

Tracks are kept in the current camera's axes and transformed when the camera moves, so their
velocities are relative to the ground. The filter's state is x, z and their rates. Its covariance is
full, because the camera measures bearing well and range badly.
"""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.base import Ego, carry_along
from fusion.boxes3d.evidence.model import PERSON, STRONG, VEHICLE, Model, Scene, Settings, Track
from fusion.boxes3d.view import View
from tracker.common.assignment import filled
from tracker.common.boxes import Corners, corners, iou, row_corners, store
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.records import Records
from tracker.spatial import inputs
from tracker.spatial.inputs import CLASS, HEIGHT, LENGTH, ROW, SCORE, WIDTH, YAW, X, Y, Z
from tracker.spatial.motion import turn, wrapped

# Without poses, the camera's own speed, acceleration and turning add to the objects' noise.
_EGO_SPEED_M_S, _EGO_DRIFT_M_S, _EGO_TURN_DRIFT_RAD_S = 8.0, 1.5, 0.12

_RANGE_SD_SHARE = 0.15  # the relative error of a range estimated from a class's typical height
_MAX_RANGE_M = 300.0
_MAX_RATIO = 4.0  # of a camera box's size to the outline's


@helper
def _add_covariance(
    track: Track, first: int, dx: float, dz: float, along: float, across: float
) -> None:
    """Add variances along and across a unit vector, to position (`first` 0) or velocity (2)."""
    p = track.covariance
    p[first, first] += along * dx * dx + across * dz * dz
    p[first + 1, first + 1] += along * dz * dz + across * dx * dx
    p[first, first + 1] += (along - across) * dx * dz
    p[first + 1, first] = p[first, first + 1]


@helper
def _add_velocity_covariance(track: Track, model: Model, variance: float) -> None:
    across = variance * (model.sideways**2 if track.lidar_hits else 1.0)
    _add_covariance(track, 2, math.cos(track.yaw), -math.sin(track.yaw), variance, across)


@helper
def _scalar_update(track: Track, hx: float, hz: float, residual: float, variance: float) -> None:
    """Correct with one measurement of hx * x + hz * z."""
    p = track.covariance
    cross = (
        p[0, 0] * hx + p[0, 1] * hz,
        p[1, 0] * hx + p[1, 1] * hz,
        p[2, 0] * hx + p[2, 1] * hz,
        p[3, 0] * hx + p[3, 1] * hz,
    )
    innovation_variance = max(cross[0] * hx + cross[1] * hz, 0.0) + variance
    step = residual / innovation_variance
    track.x, track.z = track.x + cross[0] * step, track.z + cross[1] * step
    track.vx, track.vz = track.vx + cross[2] * step, track.vz + cross[3] * step
    for a in range(4):
        for b in range(4):
            p[a, b] -= cross[a] * cross[b] / innovation_variance


@helper
def lidar_variance(model: Model, logit: float) -> float:
    return (model.lidar_noise_m * (1 + model.weak_noise * max(STRONG - logit, 0.0))) ** 2


@helper
def narrowed(box: Corners, model: Model, view: View) -> Corners:
    u, v, width, height = views.centred(box)
    return views.around((u, v, width * model.width_ratio, height), view)


@helper
def _offset_outline(track: Track, share: float) -> Corners:
    """The outline's centre and size, plus `share` of the camera boxes' mean offset from it."""
    u, v, width, height = views.centred(corners(track.outline))
    return (
        u + share * track.fit_u * width,
        v + share * track.fit_v * height,
        width * (1 + share * track.fit_width),
        height * (1 + share * track.fit_height),
    )


@helper
def _project(track: Track, model: Model, view: View) -> None:
    """Recompute the track's image boxes from its 3D box."""
    box = narrowed(views.track_outline(track, view), model, view)
    if not views.visible(box):
        box = (0.0, 0.0, 0.0, 0.0)
    store(track.outline, box)
    store(track.expected, views.around(_offset_outline(track, 1.0), view))
    share = model.fit_share if track.lidar_hits else 1.0
    store(track.shown, views.around(_offset_outline(track, share), view))


@helper
def _correct_lidar(track: Track, model: Model, found: np.ndarray, j: int) -> None:
    variance = lidar_variance(model, found[j, SCORE])
    _scalar_update(track, 1.0, 0.0, found[j, X] - track.x, variance)
    _scalar_update(track, 0.0, 1.0, found[j, Z] - track.z, variance)
    if not track.lidar_hits:  # The offsets only compensated for a guessed shape.
        track.fit_u = track.fit_v = track.fit_width = track.fit_height = 0.0
    track.lidar_hits += 1
    first, weight = 1 / track.lidar_hits, model.lidar_noise_m / math.sqrt(variance)
    gain = max(first, model.size_gain * weight)
    track.width += gain * (found[j, WIDTH] - track.width)
    track.length += gain * (found[j, LENGTH] - track.length)
    track.height += gain * (found[j, HEIGHT] - track.height)
    track.y += max(first, model.pose_gain) * (found[j, Y] - track.y)
    track.yaw += max(first, model.pose_gain * weight) * turn(track.yaw, found[j, YAW])
    # Detectors sometimes confuse front and back, so the recent detections vote.
    track.facing = 0.9 * track.facing + weight * math.cos(found[j, YAW] - track.yaw)
    if track.facing < 0:
        track.yaw, track.facing = track.yaw + math.pi, -track.facing
    track.yaw = wrapped(track.yaw)


@helper
def _has_full_height(box: Corners, view: View) -> bool:
    """Whether neither the top nor the bottom of the image cuts the box off."""
    return box[1] > 1 and box[3] < view.bottom - 0.03 * (box[3] - box[1]) - 1


@helper
def _correct_camera(track: Track, model: Model, box: Corners, view: View) -> None:
    """Correct with an image box: the bearing from its centre, and the depth from its height."""
    u, v, width, height = views.centred(box)
    was_u, was_v, _, was_height = views.centred(corners(track.expected))
    depth_m = max(track.z, 1.0)
    metres, slope = depth_m / view.projection[0, 0], track.x / depth_m  # `metres` per pixel
    noise_m = (model.camera_noise * width + 1) * metres
    _scalar_update(track, 1.0, -slope, (u - was_u) * metres, noise_m**2)
    rise = track.y - 0.5 * track.height + model.pose_gain * (v - was_v) * metres
    if _has_full_height(box, view):
        residual_m = depth_m * (min(max(was_height / height, 0.5), 2.0) - 1)
        noise_m = depth_m * (model.scale_noise + 1 / height)
        _scalar_update(track, 0.0, 1.0, residual_m, noise_m**2)
    track.y = rise * max(track.z, 1.0) / depth_m + 0.5 * track.height


@helper
def _advance(track: Track, ego: Ego, step_s: float) -> None:
    """Constant velocity, then the change of axes."""
    track.x, track.z = track.x + step_s * track.vx, track.z + step_s * track.vz
    carry_along(track, ego)
    cos, sin = math.cos(ego.turn), math.sin(ego.turn)
    p = track.covariance
    for _ in range(2):  # F P F' is F applied to the rows, a transposition, and the same again.
        for b in range(4):
            px, pz = p[0, b] + step_s * p[2, b], p[1, b] + step_s * p[3, b]
            p[0, b], p[1, b] = cos * px + sin * pz, cos * pz - sin * px
            p[2, b], p[3, b] = cos * p[2, b] + sin * p[3, b], cos * p[3, b] - sin * p[2, b]
        for a in range(4):
            for b in range(a):
                p[a, b], p[b, a] = p[b, a], p[a, b]


@kernel
def predict(tracks: Records[Track], step_s: float, scenes: Records[Scene]) -> None:
    scene, ego = scenes[0], scenes[0].ego
    for i in range(len(tracks)):
        track, model = tracks[i], scene.models[tracks[i].kind]
        _add_velocity_covariance(track, model, model.speed_drift_m_s**2 * step_s)
        if not ego.known:
            range_m = max(math.hypot(track.x, track.z), 1e-6)
            along = _EGO_DRIFT_M_S**2 * step_s
            across = (_EGO_TURN_DRIFT_RAD_S * range_m) ** 2 * step_s
            _add_covariance(track, 2, track.x / range_m, track.z / range_m, along, across)
        _advance(track, ego, step_s)
        _project(track, model, scene.camera)
        track.unseen_s += step_s
        track.lidar = track.camera = track.row = track.camera_row = -1


@helper
def kind_of(label: float, settings: Settings) -> int:
    return PERSON if label == settings.person_class else VEHICLE


@helper
def _init_track(track: Track, label: float, scene: Scene) -> None:
    track.label, track.kind = int(label), kind_of(label, scene.settings)
    model = scene.models[track.kind]
    track.width, track.length, track.height = model.width_m, model.length_m, model.height_m
    track.vx = track.vy = track.vz = track.facing = track.unseen_s = 0.0
    track.fit_u = track.fit_v = track.fit_width = track.fit_height = 0.0
    track.id = track.hits = track.lidar_hits = track.misses = 0
    track.lidar = track.camera = track.row = track.camera_row = -1
    track.evidence, track.reported = 0.0, False
    for a in range(4):
        for b in range(4):
            track.covariance[a, b] = 0.0


@helper
def _init_velocity(track: Track, model: Model, ego: Ego) -> None:
    _add_velocity_covariance(track, model, model.speed_m_s**2)
    if not ego.posed:
        _add_covariance(track, 2, 0.0, 1.0, _EGO_SPEED_M_S**2, 0.1 * _EGO_SPEED_M_S**2)


@helper
def _owners(matches: np.ndarray, count: int) -> np.ndarray:
    """Each detection's track, or -1."""
    owners = filled(count, non_literal(-1))
    for i in range(len(matches)):
        if matches[i] >= 0:
            owners[matches[i]] = i
    return owners


@kernel
def take_lidar(
    table: Records[Track], matches: np.ndarray, found: np.ndarray, scenes: Records[Scene]
) -> int:
    """Correct the matched tracks, and start one for each other 3D box. Returns the track count."""
    scene = scenes[0]
    count, owners = len(matches), _owners(matches, len(found))
    for j in range(len(found)):
        track = table[owners[j] if owners[j] >= 0 else count]
        if owners[j] < 0:
            count += 1
            _init_track(track, found[j, CLASS], scene)
            track.x, track.y, track.z = found[j, X], found[j, Y], found[j, Z]
            track.yaw = found[j, YAW]
            _add_covariance(track, 0, 0.0, 1.0, 1e4, 1e4)
        model = scene.models[track.kind]
        _correct_lidar(track, model, found, j)
        if owners[j] < 0:
            _init_velocity(track, model, scene.ego)
        track.lidar, track.row = j, int(found[j, ROW])
        _project(track, model, scene.camera)
    return count


@helper
def _place_by_height(track: Track, box: Corners, view: View) -> None:
    """Place a new track where an object of typical height would fill `box`, heading away."""
    u, v, _, height = views.centred(box)
    p = view.projection
    track.z = min(p[1, 1] * track.height / height + 0.5 * track.length, _MAX_RANGE_M)
    depth = track.z + p[2, 3]
    track.x = (u * depth - p[0, 2] * track.z - p[0, 3]) / p[0, 0]
    track.y = (v * depth - p[1, 2] * track.z - p[1, 3]) / p[1, 1] + 0.5 * track.height
    track.yaw, range_m = -0.5 * math.pi, math.hypot(track.x, track.z)
    dx, dz = track.x / range_m, track.z / range_m
    _add_covariance(track, 0, dx, dz, (_RANGE_SD_SHARE * range_m) ** 2, (0.2 * track.width) ** 2)


@helper
def _merge(table: Records[Track], count: int, track: Track, box: Corners, scene: Scene) -> None:
    """Move the ID of a track that only the camera matched to a new LiDAR track in the same box."""
    best, best_iou = -1, scene.models[track.kind].merge_iou
    for i in range(count):
        other = table[i]
        free = other.lidar >= 0 and other.camera < 0 and not other.id
        if free and other.label == track.label:
            overlap = iou(corners(other.expected), box)
            near = abs(other.z - track.z) < 3 * _RANGE_SD_SHARE * track.z
            if near and overlap > best_iou:
                best, best_iou = i, overlap
    if best >= 0:
        other = table[best]
        other.id, other.hits, other.evidence = track.id, track.hits, track.evidence
        other.camera, other.reported = track.camera, track.reported
        track.id, track.camera, track.hits = 0, -1, -1  # Negative hits mark it for deletion.


@helper
def _blend(track: Track, model: Model, box: Corners, view: View) -> None:
    """Report a weighted mean of the camera's box and the track's, and update their mean offset."""
    u, v, width, height = views.centred(box)
    own_u, own_v, own_width, own_height = views.centred(corners(track.outline))
    if not views.visible(corners(track.outline)):
        store(track.shown, views.clipped(box, view))
        return
    gain = model.fit_gain if track.hits or track.lidar >= 0 else 1.0
    # Without the LiDAR, the filter measures by centre and height, so offsets must not absorb them.
    anchored = track.lidar >= 0 or not track.hits
    if anchored:
        track.fit_u += gain * (min(max((u - own_u) / own_width, -1.0), 1.0) - track.fit_u)
        track.fit_v += gain * (min(max((v - own_v) / own_height, -1.0), 1.0) - track.fit_v)
    track.fit_width += gain * (min(width / own_width, _MAX_RATIO) - 1 - track.fit_width)
    if anchored or not _has_full_height(box, view):
        track.fit_height += gain * (min(height / own_height, _MAX_RATIO) - 1 - track.fit_height)
    own = _offset_outline(track, model.fit_share if track.lidar_hits else 1.0)
    mean = (
        own[0] + model.camera_across * (u - own[0]),
        own[1] + model.camera_down * (v - own[1]),
        own[2] + model.camera_across * (width - own[2]),
        own[3] + model.camera_down * (height - own[3]),
    )
    store(track.shown, views.around(mean, view))


@kernel
def take_camera(
    table: Records[Track], matches: np.ndarray, seen: np.ndarray, scenes: Records[Scene]
) -> int:
    """Correct the matched tracks, and start one for each other image box. Returns the count."""
    scene = scenes[0]
    count, view = len(matches), scene.camera
    for i in range(count):
        table[i].camera = matches[i]
    for i in range(count):
        track = table[i]
        if track.camera >= 0 and track.lidar < 0:
            _merge(table, count, track, row_corners(seen, track.camera), scene)
    for i in range(count):
        matches[i] = table[i].camera

    owners = _owners(matches, len(seen))
    for k in range(len(seen)):
        track, box = table[owners[k] if owners[k] >= 0 else count], row_corners(seen, k)
        if owners[k] < 0:
            if not views.visible(views.clipped(box, view)):
                continue
            count += 1
            _init_track(track, seen[k, inputs.CAMERA_CLASS], scene)
        model = scene.models[track.kind]
        if track.lidar < 0:
            if owners[k] < 0:
                _place_by_height(track, box, view)
                _init_velocity(track, model, scene.ego)
            else:
                _correct_camera(track, model, box, view)
            _project(track, model, view)
        track.camera, track.camera_row = k, int(seen[k, inputs.CAMERA_ROW])
        _blend(track, model, box, view)
    return count
