"""A source whose frames are handed over one by one, by a Python program or by ROS."""

import threading
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from edgetrack.sources.base import DEFAULT_FPS, NO_IMAGE, Frame, Source

# A gap is a break in the input, and not a slow sender, if it is both long and unusual.
_BREAK_S, _BREAK_PERIODS = 5.0, 4


class PushedSource(Source):
    live = True

    def __init__(self, name: str, fps: float | None, has_pictures: bool = True) -> None:
        self.name, self.frame_rate, self.has_pictures = name, fps or DEFAULT_FPS, has_pictures
        self.count = self._breaks = 0
        self._timed = 0, 0.0  # the number and time of the latest frame that came with a time
        self._time_s = self._period_s = self._next_period_s = 0.0

    @property
    def period_s(self) -> float:
        """As measured, because a sender states no rate."""
        return self._period_s or super().period_s

    def frame(self, image: np.ndarray = NO_IMAGE, time_s: float | None = None) -> Frame:
        """The next frame. Without a time, it follows the last at the nominal rate."""
        if time_s is None:
            time_s = self._timed[1] + (self.count - self._timed[0]) / self.frame_rate
        else:
            self._timed = self.count, time_s
        if self.count and (gap_s := time_s - self._time_s) > 0:
            self._period_s = usual_s = self._next_period_s or min(gap_s, _BREAK_S)
            self._breaks += gap_s > max(_BREAK_S, _BREAK_PERIODS * usual_s)
            # One break changes it little, but it soon follows a sender that stays slow.
            self._next_period_s = min(gap_s, 4 * usual_s)
        self.count, self._time_s = self.count + 1, time_s
        return Frame(
            self.count, time_s, image, perf_counter(), breaks=self._breaks, source=self.name
        )

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        return iter(())
