"""What each sensor measures of the state x, y, vx, vy, and how far it can be trusted."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fusion.ctrv.checks import LARGEST, wrapped
from fusion.jpda.settings import JpdaSettings

# With no clutter at all a pair's weight would be infinite.
_FEWEST_FALSE_ALARMS = 0.01
_NEAREST_RANGE_M = 0.1

_OVERDUE_FALSE_ALARMS = 10  # A working sensor skips so many once in 22,000 times.


@dataclass
class Sensor(ABC):
    """Lengths are in the sensor's own unit: metres or radians."""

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
        return max(self.false_alarms, _FEWEST_FALSE_ALARMS) / self.field

    @abstractmethod
    def expect(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's measurement, and its Jacobian."""

    @abstractmethod
    def locate(self, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position, with its covariance, of an object that gave only this measurement."""

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """Measurements, or differences of them, in their one usual form."""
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
        squared_range = np.maximum(x * x + y * y, _NEAREST_RANGE_M**2)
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


class Feed:
    """What each sensor gave on this frame, and whether it still works."""

    def __init__(self, name: str, sensor: Sensor, silent_frames: int) -> None:
        self.name, self.sensor = name, sensor
        self._silent_frames, self._frames = silent_frames, 0
        self._empty_frames = math.inf  # in a row; infinite until its first measurement

    def take(self, rows: np.ndarray, ran: bool) -> int:
        """Begin a frame. Returns how many rows were dropped as not finite."""
        good = np.flatnonzero((np.abs(rows) < LARGEST).all(axis=1))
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
    def absent(self) -> bool:
        """Empty, and not just because the scene is: its false alarms are overdue too."""
        overdue = self.sensor.false_alarms * min(self._empty_frames, self._frames)
        return self.empty and (not self.ran or overdue >= _OVERDUE_FALSE_ALARMS)
