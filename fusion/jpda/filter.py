"""The sensor models, and the constant-velocity EKF of x, y, vx, vy for all tracks at once."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fusion.ctrv.checks import MAX_INPUT, wrapped
from fusion.settings import JpdaSettings
from tracker.common.compiled import kernel

# With no clutter at all a pair's weight would be infinite.
_MIN_FALSE_ALARMS = 0.01
_MIN_RANGE_M = 0.1

_MISSING_FALSE_ALARMS = 10  # A working sensor lacks this many expected ones once in 22,000 times.


@dataclass
class Sensor(ABC):
    """A sensor's measurement model. Lengths are in its own unit: metres or radians."""

    sd: float
    detection_probability: float
    false_alarms: float
    field: float
    coarse_gate: float
    gate: float
    nearest_gate: float
    birth_gate: float

    @property
    def clutter_density(self) -> float:
        return max(self.false_alarms, _MIN_FALSE_ALARMS) / self.field

    @abstractmethod
    def expect(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's measurement, and its Jacobian."""

    @abstractmethod
    def locate(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position, with its covariance, of an object that gave only this measurement."""

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """Measurements, or differences of them, in canonical form: angles are wrapped."""
        return values


class Lidar(Sensor):
    def __init__(self, settings: JpdaSettings) -> None:
        super().__init__(
            settings.lidar_sd_m,
            settings.lidar_detection_probability,
            settings.lidar_false_alarms,
            settings.lidar_area_m2,
            settings.lidar_coarse_gate_m,
            settings.lidar_gate,
            settings.lidar_nearest_gate_m,
            settings.lidar_birth_m,
        )
        self._jacobian = np.eye(2, 4)[None]

    def expect(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return means[:, :2].copy(), self._jacobian

    def locate(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return measured, self.sd**2 * np.eye(2)[None]


class Camera(Sensor):
    def __init__(self, settings: JpdaSettings) -> None:
        super().__init__(
            math.radians(settings.camera_sd_deg),
            settings.camera_detection_probability,
            settings.camera_false_alarms,
            math.radians(settings.camera_field_deg),
            math.radians(settings.camera_coarse_gate_deg),
            settings.camera_gate,
            math.radians(settings.camera_nearest_gate_deg),
            math.radians(settings.camera_birth_deg),
        )
        self._position = np.array([settings.camera_x_m, settings.camera_y_m])
        self._range_m, self._range_sd_m = settings.camera_range_m, settings.camera_range_sd_m

    def expect(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (means[:, :2] - self._position).T
        squared_range = np.maximum(x * x + y * y, _MIN_RANGE_M**2)
        jacobians = np.zeros((len(means), 1, 4))
        jacobians[:, 0, 0], jacobians[:, 0, 1] = -y / squared_range, x / squared_range
        return np.arctan2(y, x)[:, None], jacobians

    def locate(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = np.hstack([np.cos(measured), np.sin(measured)])
        outer = along[:, :, None] * along[:, None, :]
        across_variance = (self._range_m * self.sd) ** 2
        covariances = self._range_sd_m**2 * outer + across_variance * (np.eye(2) - outer)
        return self._position + self._range_m * along, covariances

    def normalised(self, values: np.ndarray) -> np.ndarray:
        return wrapped(values)


class SensorInput:
    """One sensor's measurements on this frame, and whether the sensor still works."""

    def __init__(self, name: str, sensor: Sensor, silent_frames: int) -> None:
        self.name, self.sensor = name, sensor
        self._silent_frames, self._frames = silent_frames, 0
        self._empty_frames = math.inf  # in a row; infinite until its first measurement

    def take(self, rows: np.ndarray, ran: bool) -> int:
        """Begin a frame. Returns how many rows were dropped as not finite."""
        good = np.flatnonzero((np.abs(rows) < MAX_INPUT).all(axis=1))
        measured = self.sensor.normalised(rows[good])
        order = np.lexsort(measured.T)  # The caller's order must not change the tracks.
        self.measured, self.source_rows, self.ran = measured[order], good[order], ran
        self._frames += 1
        self._empty_frames = 0 if len(good) else self._empty_frames + 1
        return len(rows) - len(good)

    @property
    def empty(self) -> bool:
        """Whether it has given nothing for `silent_frames`."""
        return self._empty_frames >= self._silent_frames

    @property
    def failed(self) -> bool:
        """Whether it has failed: it is `empty`, and even its expected false alarms are missing."""
        missing = self.sensor.false_alarms * min(self._empty_frames, self._frames)
        return self.empty and (not self.ran or missing >= _MISSING_FALSE_ALARMS)


@kernel
def predict(
    means: np.ndarray, covariances: np.ndarray, step_s: float, acceleration_sd: float
) -> None:
    """Predict in place. The acceleration is white noise, constant within a step."""
    speed_variance = (acceleration_sd * step_s) ** 2
    for i in range(len(means)):
        for position, velocity in ((0, 2), (1, 3)):
            means[i, position] += step_s * means[i, velocity]
            for k in range(4):
                covariances[i, position, k] += step_s * covariances[i, velocity, k]
            for k in range(4):
                covariances[i, k, position] += step_s * covariances[i, k, velocity]
            covariances[i, position, position] += speed_variance * step_s**2 / 4
            covariances[i, position, velocity] += speed_variance * step_s / 2
            covariances[i, velocity, position] += speed_variance * step_s / 2
            covariances[i, velocity, velocity] += speed_variance


class Innovation:
    """Each track's predicted measurement by `sensor`, and the in-place correction from it."""

    def __init__(self, means: np.ndarray, covariances: np.ndarray, sensor: Sensor) -> None:
        self._means, self._covariances, self._sensor = means, covariances, sensor
        self.expected, jacobians = sensor.expect(means)
        cross = covariances @ jacobians.transpose(0, 2, 1)
        self._innovation_covariances = jacobians @ cross
        self.inverse, self.log_peaks = _invert(self._innovation_covariances, sensor.sd**2)
        self._gains = cross @ self.inverse

    def correct(self, rows: np.ndarray, measured: np.ndarray, weights: np.ndarray) -> None:
        """Correct, given that track `rows[k]` caused `measured[k]` with probability `weights[k]`.

        Each track becomes the one Gaussian with the mean and covariance of its hypotheses.
        """
        residuals = self._sensor.normalised(measured - self.expected[rows])
        shift, scatter = _moments(rows, residuals, weights, self._innovation_covariances)
        self._means += (self._gains @ shift)[:, :, 0]
        covariances = self._covariances + self._gains @ scatter @ self._gains.transpose(0, 2, 1)
        self._covariances[:] = 0.5 * (covariances + covariances.transpose(0, 2, 1))


@kernel
def _invert(covariances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Add `noise` to 1x1 or 2x2 covariances. Returns their inverses and log peak densities."""
    inverse, log_peaks = np.empty(covariances.shape), np.empty(len(covariances))
    size = covariances.shape[1]
    for i in range(len(covariances)):
        for k in range(size):
            covariances[i, k, k] += noise
        if size == 1:
            determinant = covariances[i, 0, 0]
            inverse[i, 0, 0] = 1 / determinant
        else:
            a, b, d = covariances[i, 0, 0], covariances[i, 0, 1], covariances[i, 1, 1]
            determinant = a * d - b * b
            inverse[i, 0, 0], inverse[i, 1, 1] = d / determinant, a / determinant
            inverse[i, 0, 1] = inverse[i, 1, 0] = -b / determinant
        log_peaks[i] = -0.5 * (math.log(determinant) + size * math.log(2 * math.pi))
    return inverse, log_peaks


@kernel
def _moments(
    rows: np.ndarray, residuals: np.ndarray, weights: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each track's mean residual, and the change in its covariance in measurement space."""
    count, size = len(covariances), covariances.shape[1]
    shift, scatter = np.zeros((count, size, 1)), np.zeros((count, size, size))
    for k in range(len(rows)):
        i = rows[k]
        for a in range(size):
            shift[i, a, 0] += weights[k] * residuals[k, a]
            for b in range(size):
                excess = residuals[k, a] * residuals[k, b] - covariances[i, a, b]
                scatter[i, a, b] += weights[k] * excess
    for i in range(count):
        for a in range(size):
            for b in range(size):
                scatter[i, a, b] -= shift[i, a, 0] * shift[i, b, 0]
    return shift, scatter
