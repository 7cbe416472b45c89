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
        self._last: tuple[float, int, tuple[int, ...]] | None = None

    def bridge(self, frame: Frame) -> None:
        """Call before the frame is tracked, or an old track could claim whoever is there now."""
        size = frame.image.shape[:2]
        last, self._last = self._last, (frame.time, frame.breaks, size)
        if last is None:
            return
        time_s, breaks, last_size = last
        if frame.breaks != breaks:
            misses = min(int((frame.time - time_s) / self._period_s) - 1, _MAX_MISSES)
            for miss in range(1, misses + 1):
                if not self._tracker.alive_ids:
                    break
                self._tracker.update([], time=time_s + miss * (frame.time - time_s) / (misses + 1))
        if size != last_size:
            scale = np.array([[size[1] / last_size[1], 0, 0], [0, size[0] / last_size[0], 0]])
            self._tracker.coast(time=frame.time - _INSTANT_S, warp=scale)
