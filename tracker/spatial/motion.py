"""The 10-state Kalman filter of a 3D box: position, size, yaw and velocity.

With diagonal noise it splits exactly into a 2-state filter for each coordinate and a scalar one
for each other value. The three coordinates have equal noise and so share one covariance, as do
the three sizes.
"""

import math
from typing import Any

import numpy as np

from tracker.common.compiled import helper
from tracker.common.records import Record
from tracker.spatial.inputs import HEIGHT, LENGTH, WIDTH, YAW, X, Y, Z

NOMINAL_STEP_S = 0.1  # The process noise is stated for this step.
MAX_STEP_S = 1e4  # Keeps the covariance finite, whatever the timestamps.


class MovingBox(Record):
    x: float
    y: float
    z: float
    width: float
    length: float
    height: float
    yaw: float
    vx: float
    vy: float
    vz: float


class State(MovingBox):
    variance: float
    covariance: float
    rate_variance: float
    size_variance: float
    yaw_variance: float


@helper
def wrapped(angle: float) -> float:
    """The same angle, from -pi to pi."""
    return angle - 2 * math.pi * math.floor(angle / (2 * math.pi) + 0.5)


@helper
def turn(yaw: float, towards: float) -> float:
    """The smallest rotation that aligns `yaw` with `towards`, ignoring front and back."""
    return 0.5 * wrapped(2 * (towards - yaw))


@helper
def start(state: State, found: np.ndarray, j: int) -> None:
    state.x, state.y, state.z = found[j, X], found[j, Y], found[j, Z]
    state.width, state.length, state.height = found[j, WIDTH], found[j, LENGTH], found[j, HEIGHT]
    state.yaw = wrapped(found[j, YAW])
    state.vx = state.vy = state.vz = state.covariance = 0.0
    state.variance = state.size_variance = state.yaw_variance = 1.0
    state.rate_variance = 100.0


@helper
def predict(state: State, step_s: float, noise: float) -> None:
    steps = noise * step_s / NOMINAL_STEP_S
    state.x += step_s * state.vx
    state.y += step_s * state.vy
    state.z += step_s * state.vz
    state.variance += step_s * (2 * state.covariance + step_s * state.rate_variance) + 0.1 * steps
    state.covariance += step_s * state.rate_variance
    state.rate_variance += 0.001 * steps
    state.size_variance += 0.1 * steps
    state.yaw_variance += 0.1 * steps


@helper
def correct(state: State, found: np.ndarray, j: int, noise: float) -> None:
    gain = state.variance / (state.variance + noise)
    rate_gain = state.covariance / (state.variance + noise)
    dx, dy, dz = found[j, X] - state.x, found[j, Y] - state.y, found[j, Z] - state.z
    state.x, state.vx = state.x + gain * dx, state.vx + rate_gain * dx
    state.y, state.vy = state.y + gain * dy, state.vy + rate_gain * dy
    state.z, state.vz = state.z + gain * dz, state.vz + rate_gain * dz
    state.rate_variance -= rate_gain * state.covariance
    state.variance, state.covariance = gain * noise, rate_gain * noise

    gain = state.size_variance / (state.size_variance + 0.5 * noise)
    state.width += gain * (found[j, WIDTH] - state.width)
    state.length += gain * (found[j, LENGTH] - state.length)
    state.height += gain * (found[j, HEIGHT] - state.height)
    state.size_variance = gain * 0.5 * noise

    gain = state.yaw_variance / (state.yaw_variance + noise)
    state.yaw = wrapped(state.yaw + gain * turn(state.yaw, found[j, YAW]))
    state.yaw_variance = gain * noise


@helper
def write(state: MovingBox, score: float, forecast_s: float, values: np.ndarray, row: int) -> None:
    """Fill a row of the values of Tracks3D."""
    values[row, 0], values[row, 1], values[row, 2] = state.x, state.y, state.z
    values[row, 3], values[row, 4], values[row, 5] = state.width, state.length, state.height
    values[row, 6], values[row, 7] = state.yaw, score
    values[row, 8], values[row, 9], values[row, 10] = state.vx, state.vy, state.vz
    for axis in range(3):
        values[row, 11 + axis] = values[row, axis] + forecast_s * values[row, 8 + axis]


class Table:
    """A growing array of tracks. `live` is a view of the rows in use; kernels append after it."""

    def __init__(self, dtype: np.dtype) -> None:
        self.rows = np.zeros(32, dtype)
        self.live = self.rows[:0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.keep(len(self.live))  # Copying turned the view into an array.

    def with_room(self, births: int) -> np.ndarray:
        count = len(self.live)
        if count + births > len(self.rows):
            self.rows = np.zeros(2 * (count + births), self.rows.dtype)
            self.rows[:count] = self.live
        return self.rows

    def keep(self, count: int) -> None:
        self.live = self.rows[:count]
