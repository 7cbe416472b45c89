"""Normal distributions in the plane, and the constant-velocity Kalman filter of each target."""

import math
from typing import TypeAlias

from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.site.ground.records import Gaussian, Target

Normal: TypeAlias = tuple[float, float, float, float, float]  # mean x, y; covariance xx, xy, yy

# Residuals follow Student's t with these degrees of freedom, as some boxes are far off.
STUDENT_DOF = 10.0

_ACCELERATION_DENSITY = 0.2  # the spectral density of a pedestrian's acceleration, in m²/s³
_INITIAL_SPEED_SD = 1.0  # the standard deviation of a new target's velocity along each axis
_VELOCITY_DECAY_S = 4.0  # Velocity decays over this time, so that a lost target stops.


@helper
def load(stored: Gaussian) -> Normal:
    return stored.x, stored.y, stored.xx, stored.xy, stored.yy


@helper
def store(stored: Gaussian, value: Normal) -> None:
    stored.x, stored.y, stored.xx, stored.xy, stored.yy = value


@helper
def inverted(a: Normal) -> Normal:
    """From mean and covariance to information form, or back."""
    determinant = a[2] * a[4] - a[3] * a[3]
    xx, xy, yy = a[4] / determinant, -a[3] / determinant, a[2] / determinant
    return xx * a[0] + xy * a[1], xy * a[0] + yy * a[1], xx, xy, yy


@helper
def added(a: Normal, b: Normal, weight: float) -> Normal:
    x, y = a[0] + weight * b[0], a[1] + weight * b[1]
    return x, y, a[2] + weight * b[2], a[3] + weight * b[3], a[4] + weight * b[4]


@helper
def difference(a: Normal, b: Normal) -> Normal:
    return a[0] - b[0], a[1] - b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]


@helper
def mahalanobis_squared(residual: Normal) -> float:
    weighted = inverted(residual)
    return weighted[0] * residual[0] + weighted[1] * residual[1]


@helper
def log_area(a: Normal) -> float:
    """Minus the log of the density at the mean."""
    return math.log(2 * math.pi) + 0.5 * math.log(a[2] * a[4] - a[3] * a[3])


@helper
def negative_log_likelihood(residual: Normal) -> float:
    tail = math.log1p(mahalanobis_squared(residual) / STUDENT_DOF)
    return log_area(residual) + (0.5 * STUDENT_DOF + 1) * tail


@helper
def bounds(a: Normal, deviations: float) -> tuple[float, float, float, float]:
    across, along = deviations * math.sqrt(a[2]), deviations * math.sqrt(a[4])
    return a[0] - across, a[1] - along, a[0] + across, a[1] + along


@helper
def position(target: Target) -> Normal:
    state, covariance = target.state, target.covariance
    return state[0], state[1], covariance[0, 0], covariance[0, 1], covariance[1, 1]


@helper
def advanced(place: Normal, target: Target, lag_s: float) -> Normal:
    """Where the target is now, if it was at `place` `lag_s` ago."""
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
    covariance[2, 2] = covariance[3, 3] = (_INITIAL_SPEED_SD * target.scale**2) ** 2


@kernel
def predict(targets: Records[Target], step_s: float) -> None:
    for t in range(len(targets)):
        state, covariance, scale = targets[t].state, targets[t].covariance, targets[t].scale
        kept = math.exp(-step_s / (_VELOCITY_DECAY_S * scale))
        noise = _ACCELERATION_DENSITY * scale**3 * step_s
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
