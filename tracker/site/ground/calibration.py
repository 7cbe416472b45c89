"""Each camera learns its own error from where the other cameras put the same objects."""

import math

import numpy as np

from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground.feet import WEAK, bias_terms, cell, project
from tracker.site.ground.lifecycle import fresh_s, independence, seen_by_others
from tracker.site.ground.motion import (
    FREEDOM,
    Normal,
    added,
    advanced,
    difference,
    inverted,
    load,
    mahalanobis_squared,
)
from tracker.site.ground.records import TERMS, UNKNOWNS, Camera, Foot, Links, Target

# What is expected of a camera before anything is learned, as deviations: the bias's terms in
# metres, the delay, a foot point in box heights, and the rest on the ground.
PRIOR = (0.3, 0.3, 0.3, 0.2, 0.2, 0.2, 0.3, 0.3, 0.3, 0.2, 0.2, 0.2, 0.15)
FIRST_BOX, FIRST_FLOOR_M = 0.04, 0.35
LEAST_BOX, MOST_BOX, LEAST_FLOOR_M, MOST_FLOOR_M = 0.01, 0.15, 0.07, 0.6
FORGETS_S = 1800.0  # the bias and the delay may drift over this time
INDEPENDENT = 0.3  # one walker's residuals are alike for longer than a box's errors last
# A camera is left out when the others confirm under the first share of its boxes, and let back in
# over the second. The shares are taken over about CHECK_S of boxes, summed over the objects.
DISAGREES, AGREES, CHECK_S = 0.22, 0.5, 40.0
TRODDEN_S = 0.5


@kernel
def forget(cameras: Records[Camera], index: int) -> None:
    """Start the camera's calibration afresh."""
    camera = cameras[index]
    for i in range(UNKNOWNS):
        camera.error[i] = 0.0
        for j in range(UNKNOWNS):
            camera.error_covariance[i, j] = PRIOR[i] ** 2 if i == j else 0.0
    camera.box_variance, camera.floor_variance = FIRST_BOX**2, FIRST_FLOOR_M**2
    camera.switch_rate, camera.followed = 0.02, 50.0
    camera.compared = camera.checked_s = 0.0


@helper
def _learn_error(
    camera: Camera, target: Target, place: Normal, residual: Normal, weight: float, work: np.ndarray
) -> None:
    """A Kalman update of the bias and the delay. Their regressors are taken at the fused place:
    at the camera's own, its noise would teach every camera to shrink the ground."""
    terms, covariance = bias_terms(camera, place[0], place[1]), camera.error_covariance
    rate_x, rate_y = -target.state[2], -target.state[3]
    for i in range(UNKNOWNS):
        work[0, i], work[1, i] = covariance[i, -1] * rate_x, covariance[i, -1] * rate_y
        for k in range(TERMS):
            work[0, i] += covariance[i, k] * terms[k]
            work[1, i] += covariance[i, TERMS + k] * terms[k]
    xx, xy = (
        residual[2] / weight + work[0, -1] * rate_x,
        residual[3] / weight + work[1, -1] * rate_x,
    )
    yy = residual[4] / weight + work[1, -1] * rate_y
    for k in range(TERMS):
        xx, xy = xx + work[0, k] * terms[k], xy + work[1, k] * terms[k]
        yy += work[1, TERMS + k] * terms[k]
    x, y, xx, xy, yy = inverted((residual[0], residual[1], xx, xy, yy))
    for i in range(UNKNOWNS):
        camera.error[i] += work[0, i] * x + work[1, i] * y
        gain_x, gain_y = work[0, i] * xx + work[1, i] * xy, work[0, i] * xy + work[1, i] * yy
        for j in range(i + 1):
            covariance[i, j] -= gain_x * work[0, j] + gain_y * work[1, j]
            covariance[j, i] = covariance[i, j]


@helper
def _learn_noise(camera: Camera, foot: Foot, residual: Normal, trust: float, weight: float) -> None:
    """A step up the likelihood's gradient, in the logs of the two variances."""
    x, y, xx, xy, yy = inverted(residual)
    xx, xy, yy = trust * x * x - xx, trust * x * y - xy, trust * y * y - yy
    box = foot.box_part.xx * xx + 2 * foot.box_part.xy * xy + foot.box_part.yy * yy
    floor = camera.floor_variance * foot.scale**2 * (xx + yy)
    camera.compared += weight
    step = weight * max(3 / (camera.compared + 30), 0.01)
    box = camera.box_variance * math.exp(step * box)
    floor = camera.floor_variance * math.exp(step * floor)
    camera.box_variance = min(max(box, LEAST_BOX**2), MOST_BOX**2)
    camera.floor_variance = min(max(floor, LEAST_FLOOR_M**2), MOST_FLOOR_M**2)
    camera.shared_score += (foot.score - camera.shared_score) * step


@helper
def _drift(camera: Camera) -> None:
    lost = camera.step_s / FORGETS_S
    for i in range(UNKNOWNS):
        camera.error[i] *= 1 - lost
        camera.error_covariance[i, i] += 2 * lost * (PRIOR[i] ** 2 - camera.error_covariance[i, i])


@helper
def _watched_by_another(foot: Foot, cameras: Records[Camera], now_s: float) -> bool:
    """Whether another camera is running and has seen feet at this place, so no wall hides it."""
    for index in range(len(cameras)):
        other = cameras[index]
        if index == foot.camera or other.left_out or not now_s - other.time_s < fresh_s(other):
            continue
        across, down, w = project(other.to_picture, foot.place.x, foot.place.y)
        inside = w > 0 and 0 <= across < other.width and 0 <= down < other.height
        if inside and other.trodden[cell(other, across, down)] > TRODDEN_S:
            return True
    return False


@kernel
def learn(
    feet: Records[Foot],
    cameras: Records[Camera],
    targets: Records[Target],
    links: Links,
    now_s: float,
) -> int:
    """Gives the camera that has just been left out or let back in, or -1."""
    work, worst = np.empty((2, UNKNOWNS)), -1
    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if f == 0 or foot.camera != feet[f - 1].camera:
            _drift(camera)
        if not (foot.usable and foot.detected and foot.track):
            continue
        confirmed = False
        if foot.target >= 0:
            others = seen_by_others(targets, links, foot.target, foot.camera, now_s)
            if others[2]:
                own = advanced(load(foot.place), targets[foot.target], foot.lag_s)
                residual = difference(own, inverted(others))
                trust = (FREEDOM + 2) / (FREEDOM + mahalanobis_squared(residual))
                fused, weight = inverted(added(others, inverted(own), 1.0)), independence(camera)
                share = INDEPENDENT * trust * weight
                _learn_error(camera, targets[foot.target], fused, residual, share, work)
                _learn_noise(camera, foot, residual, trust, weight)
                confirmed = _close(residual, camera, foot)
        telling = foot.score >= WEAK * camera.shared_score
        if telling and (confirmed or _watched_by_another(foot, cameras, now_s)):
            camera.checked_s += camera.step_s
            rate = camera.step_s / min(camera.checked_s, CHECK_S)
            camera.agreement += (confirmed - camera.agreement) * rate
            failing = not camera.left_out and camera.agreement < DISAGREES
            if camera.checked_s < CHECK_S:
                continue
            if camera.left_out and camera.agreement > AGREES:
                camera.left_out = False
                return foot.camera
            if failing and (worst < 0 or camera.agreement < cameras[worst].agreement):
                worst = foot.camera
    return worst


@helper
def _close(residual: Normal, camera: Camera, foot: Foot) -> bool:
    """By a standard that a camera cannot meet by learning that it is poor."""
    excess = max(camera.floor_variance - 0.2**2, 0.0) * foot.scale**2
    x, y, xx, xy, yy = residual
    return mahalanobis_squared((x, y, xx - excess, xy, yy - excess)) < 4.6
