"""Elapsed time between frames."""

import math

from tracker.errors import TrackerError

# A step is an interruption if it exceeds LONGEST_STEP_S and this multiple of the previous step.
LONGEST_STEP_S, _INTERRUPTION_RATIO = 60.0, 10


class Clock:
    """Turns optional timestamps into time steps. A missing timestamp counts as one frame period."""

    def __init__(self, frame_rate: float) -> None:
        try:
            valid = 1e-6 <= frame_rate <= 1e6
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise TrackerError(f"frame_rate must be a positive number, not {frame_rate!r}")
        self.period_s = 1.0 / float(frame_rate)
        self.reset()

    def reset(self) -> None:
        self._last_s: float | None = None
        self._previous_step_s = self.period_s
        self.interrupted = False  # whether the last step was a pause that ends every track

    def advance(self, time: float | None = None) -> float:
        """Seconds since the last frame, always positive.

        A timestamp that repeats or runs backwards (a restarted stream, a looped file) counts as
        one nominal frame, and later ones are measured from it.
        """
        step_s, last_s = self.period_s, self._last_s
        if time is not None:
            self._last_s = now_s = _seconds(time)
            if last_s is not None and now_s > last_s:
                step_s = now_s - last_s
        elif last_s is not None:
            self._last_s = last_s + step_s
        self.interrupted = step_s > max(LONGEST_STEP_S, _INTERRUPTION_RATIO * self._previous_step_s)
        self._previous_step_s = max(step_s, self.period_s)
        return step_s


def _seconds(time: float) -> float:
    try:
        seconds = float(time)
    except (TypeError, ValueError, OverflowError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise TrackerError(f"time must be a finite number of seconds, not {time!r}")
    return seconds
