"""Elapsed time between frames."""

import math

from tracker.errors import TrackerError


class Clock:
    """Turns optional timestamps into steps. A frame without one is a nominal frame later."""

    def __init__(self, frame_rate: float) -> None:
        try:
            valid = 1e-6 <= frame_rate <= 1e6
        except TypeError:
            valid = False
        if not valid:
            raise TrackerError(f"frame_rate must be a positive number, not {frame_rate!r}")
        self.period_s = 1.0 / float(frame_rate)
        self._last_s: float | None = None

    def advance(self, time: float | None = None) -> float:
        """Seconds since the last frame, always positive.

        A timestamp that repeats or runs backwards (a restarted stream, a looped file) counts as
        one nominal frame, and later ones are measured from it.
        """
        last_s = self._last_s
        if time is None:
            if last_s is not None:
                self._last_s = last_s + self.period_s
            return self.period_s
        try:
            now_s = float(time)
        except (TypeError, ValueError):
            now_s = math.nan
        if not math.isfinite(now_s):
            raise TrackerError(f"time must be a finite number of seconds, not {time!r}")
        self._last_s = now_s
        return self.period_s if last_s is None or now_s <= last_s else now_s - last_s

    def reset(self) -> None:
        self._last_s = None
