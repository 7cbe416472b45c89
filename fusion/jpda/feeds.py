"""What each sensor gave on this frame, and whether it still works."""

import math

import numpy as np

from fusion.ctrv.checks import LARGEST
from fusion.jpda.sensors import Sensor

_OVERDUE_FALSE_ALARMS = 10  # A working sensor skips so many once in 22,000 times.


class Feed:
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
