"""A track's filter, and its projection into the image.

Tracks live in the current camera's axes and are carried along when the camera moves, so their
velocities are over the ground. The filter's state is x, z and their rates, with a full covariance:
the camera fixes a bearing well and a range badly.
"""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.evidence.model import STRONG, Model, Track
from fusion.boxes3d.view import Ego, View, carry_along
from tracker.common.boxes import Corners, corners, store
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.spatial.inputs import HEIGHT, LENGTH, SCORE, WIDTH, YAW, X, Y, Z
from tracker.spatial.motion import turn, wrapped

# Without poses, the camera's own speed, acceleration and turning count as the objects'.
EGO_SPEED_M_S, EGO_DRIFT_M_S, EGO_TURN_DRIFT_RAD_S = 8.0, 1.5, 0.12


@helper
def add_covariance(
    track: Track, first: int, dx: float, dz: float, along: float, across: float
) -> None:
    """Add variances along and across a unit vector, to position (`first` 0) or velocity (2)."""
    p = track.covariance
    p[first, first] += along * dx * dx + across * dz * dz
    p[first + 1, first + 1] += along * dz * dz + across * dx * dx
    p[first, first + 1] += (along - across) * dx * dz
    p[first + 1, first] = p[first, first + 1]


@helper
def add_velocity_covariance(track: Track, model: Model, variance: float) -> None:
    across = variance * (model.sideways**2 if track.lidar_hits else 1.0)
    add_covariance(track, 2, math.cos(track.yaw), -math.sin(track.yaw), variance, across)


@helper
def observe(track: Track, hx: float, hz: float, residual: float, variance: float) -> None:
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
    return views.clipped(views.around(u, v, width * model.width_ratio, height), view)


@helper
def fitted(track: Track, share: float) -> Corners:
    """The outline's centre and size, moved that share of the way to the camera's usual box."""
    u, v, width, height = views.centred(corners(track.outline))
    return (
        u + share * track.fit_u * width,
        v + share * track.fit_v * height,
        width * (1 + share * track.fit_width),
        height * (1 + share * track.fit_height),
    )


@helper
def project(track: Track, model: Model, view: View) -> None:
    """Bring the track's image boxes in line with its 3D box."""
    whole = views.outline(
        view, track.x, track.y, track.z, track.width, track.length, track.height, track.yaw
    )
    box = narrowed(whole, model, view)
    if not views.visible(box):
        box = (0.0, 0.0, 0.0, 0.0)
    store(track.outline, box)
    u, v, width, height = fitted(track, 1.0)
    store(track.expected, views.clipped(views.around(u, v, width, height), view))
    u, v, width, height = fitted(track, model.fit_share if track.lidar_hits else 1.0)
    store(track.shown, views.clipped(views.around(u, v, width, height), view))


@helper
def correct_lidar(track: Track, model: Model, found: np.ndarray, j: int) -> None:
    variance = lidar_variance(model, found[j, SCORE])
    observe(track, 1.0, 0.0, found[j, X] - track.x, variance)
    observe(track, 0.0, 1.0, found[j, Z] - track.z, variance)
    if not track.lidar_hits:  # Until now the shape was a guess, and the fit made up for it.
        track.fit_u = track.fit_v = track.fit_width = track.fit_height = 0.0
    track.lidar_hits += 1
    first, weight = 1 / track.lidar_hits, model.lidar_noise_m / math.sqrt(variance)
    gain = max(first, model.size_gain * weight)
    track.width += gain * (found[j, WIDTH] - track.width)
    track.length += gain * (found[j, LENGTH] - track.length)
    track.height += gain * (found[j, HEIGHT] - track.height)
    track.y += max(first, model.pose_gain) * (found[j, Y] - track.y)
    track.yaw += max(first, model.pose_gain * weight) * turn(track.yaw, found[j, YAW])
    # Detectors mistake front for back now and then, so the recent ones vote.
    track.facing = 0.9 * track.facing + weight * math.cos(found[j, YAW] - track.yaw)
    if track.facing < 0:
        track.yaw, track.facing = track.yaw + math.pi, -track.facing
    track.yaw = wrapped(track.yaw)


@helper
def full_height(box: Corners, view: View) -> bool:
    """Whether neither the top nor the bottom of the image cuts the box off."""
    return box[1] > 1 and box[3] < view.bottom - 0.03 * (box[3] - box[1]) - 1


@helper
def correct_camera(track: Track, model: Model, box: Corners, view: View) -> None:
    """Move the track so that its picture meets `box`: sideways by centre, in depth by height."""
    u, v, width, height = views.centred(box)
    was_u, was_v, _, was_height = views.centred(corners(track.expected))
    depth_m = max(track.z, 1.0)
    metres, slope = depth_m / view.projection[0, 0], track.x / depth_m  # `metres` a pixel
    noise_m = (model.camera_noise * width + 1) * metres
    observe(track, 1.0, -slope, (u - was_u) * metres, noise_m**2)
    rise = track.y - 0.5 * track.height + model.pose_gain * (v - was_v) * metres
    if full_height(box, view):
        residual_m = depth_m * (min(max(was_height / height, 0.5), 2.0) - 1)
        observe(track, 0.0, 1.0, residual_m, (depth_m * (model.scale_noise + 1 / height)) ** 2)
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
def predict(
    tracks: Records[Track],
    step_s: float,
    egos: Records[Ego],
    models: Records[Model],
    camera: Records[View],
) -> None:
    ego = egos[0]
    for i in range(len(tracks)):
        track = tracks[i]
        model = models[track.kind]
        add_velocity_covariance(track, model, model.speed_drift_m_s**2 * step_s)
        if not ego.known:
            range_m = max(math.hypot(track.x, track.z), 1e-6)
            along, across = (
                EGO_DRIFT_M_S**2 * step_s,
                (EGO_TURN_DRIFT_RAD_S * range_m) ** 2 * step_s,
            )
            add_covariance(track, 2, track.x / range_m, track.z / range_m, along, across)
        _advance(track, ego, step_s)
        project(track, model, camera[0])
        track.unseen_s += step_s
        track.lidar = track.camera = track.row = track.camera_row = -1
