"""A constant-velocity Kalman filter for each target."""

import math

from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground.gaussians import Normal, difference, inverted
from tracker.site.ground.records import Target

ACCELERATION = 0.2  # the spectral density of a walker's, in m²/s³
FIRST_SPEED_M_S = 1.0  # the deviation of a new walker's velocity along each axis
KEEPS_SPEED_S = 4.0  # velocity fades over this time, so that a lost target does not run off


@helper
def position(target: Target) -> Normal:
    state, covariance = target.state, target.covariance
    return state[0], state[1], covariance[0, 0], covariance[0, 1], covariance[1, 1]


@helper
def advanced(place: Normal, target: Target, lag_s: float) -> Normal:
    """Where the target is now, if it was at `place` that long ago."""
    x, y = place[0] + lag_s * target.state[2], place[1] + lag_s * target.state[3]
    return x, y, place[2], place[3], place[4]


@helper
def start(target: Target, place: Normal) -> None:
    state, covariance = target.state, target.covariance
    state[0], state[1], state[2], state[3] = place[0], place[1], 0.0, 0.0
    for i in range(4):
        for j in range(4):
            covariance[i, j] = 0.0
    covariance[0, 0], covariance[1, 1] = place[2], place[4]
    covariance[0, 1] = covariance[1, 0] = place[3]
    covariance[2, 2] = covariance[3, 3] = (FIRST_SPEED_M_S * target.scale**2) ** 2


@kernel
def predict(targets: Records[Target], step_s: float) -> None:
    for t in range(len(targets)):
        state, covariance, scale = targets[t].state, targets[t].covariance, targets[t].scale
        kept, noise = math.exp(-step_s / (KEEPS_SPEED_S * scale)), ACCELERATION * scale**3 * step_s
        for axis in range(2):
            state[axis] += step_s * state[axis + 2]
            state[axis + 2] *= kept
            for k in range(4):
                covariance[axis, k] += step_s * covariance[axis + 2, k]
                covariance[axis + 2, k] *= kept
            for k in range(4):
                covariance[k, axis] += step_s * covariance[k, axis + 2]
                covariance[k, axis + 2] *= kept
        for axis in range(2):
            covariance[axis, axis] += noise * step_s**2 / 3
            covariance[axis, axis + 2] += noise * step_s / 2
            covariance[axis + 2, axis] += noise * step_s / 2
            covariance[axis + 2, axis + 2] += noise


@helper
def correct(target: Target, place: Normal) -> None:
    state, covariance = target.state, target.covariance
    x, y, xx, xy, yy = inverted(difference(place, position(target)))
    first = covariance[0, 0], covariance[0, 1], covariance[0, 2], covariance[0, 3]
    second = covariance[1, 0], covariance[1, 1], covariance[1, 2], covariance[1, 3]
    for i in range(4):
        state[i] += first[i] * x + second[i] * y
        gain_x, gain_y = first[i] * xx + second[i] * xy, first[i] * xy + second[i] * yy
        for j in range(i + 1):
            covariance[i, j] -= gain_x * first[j] + gain_y * second[j]
            covariance[j, i] = covariance[i, j]
