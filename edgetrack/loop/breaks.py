"""Carrying a tracker across a break in a live source."""

from typing import TYPE_CHECKING

import numpy as np

from edgetrack.sources import Frame

if TYPE_CHECKING:
    from tracker import Tracker

_MAX_MISSES = 10_000
_INSTANT_S = 1e-4


class Breaks:
    """Ages tracks by the time that a camera was away, and rescales them if its picture changed."""

    def __init__(self, tracker: "Tracker", frame_rate: float) -> None:
        self._tracker, self._period_s = tracker, 1 / frame_rate
        self._time_s, self._breaks = 0.0, 0
        self._size: tuple[int, ...] | None = None

    def age(self, until_s: float) -> None:
        """Count a miss for each frame that the camera should have given before `until_s`."""
        misses = min(int((until_s - self._time_s) / self._period_s) - 1, _MAX_MISSES)
        for time_s in np.linspace(self._time_s, until_s, max(0, misses) + 2)[1:-1].tolist():
            if not self._tracker.alive_ids:
                break
            self._tracker.update([], time=time_s)
            self._time_s = time_s

    def bridge(self, frame: Frame) -> None:
        """Call before the frame is tracked, or an old track could claim whoever is there now."""
        size = frame.image.shape[:2]
        if self._size and frame.breaks != self._breaks:
            self.age(frame.time)
        if self._size and size != self._size:
            scale = np.array([[size[1] / self._size[1], 0, 0], [0, size[0] / self._size[0], 0]])
            self._tracker.coast(time=frame.time - _INSTANT_S, warp=scale)
        self._time_s, self._breaks, self._size = frame.time, frame.breaks, size
