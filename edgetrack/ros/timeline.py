"""Message stamps as the tracker's time."""

from typing import Any

import numpy as np

from edgetrack.ros.messages import BadMessageError

# A step back that is short and rare is a message out of order, not a bag that starts again.
_LATE_NS = 250_000_000
_MOST_LATE_IN_A_ROW = 2
# A gap is a break in the input, not a slow publisher, if it is both long and unusual.
_BREAK_S, _BREAK_STEPS = 5.0, 4
_MOST_MISSED = 1000


def nanoseconds(stamp: Any) -> int:
    return stamp.sec * 10**9 + stamp.nanosec


class Timeline:
    def __init__(self) -> None:
        self.breaks = 0
        self.missed_s: list[float] = []  # if a break has just ended, when messages were due in it
        self._first_ns: int | None = None
        self._last_ns = self._late = 0
        self._step_s = 0.0  # the usual time between messages; 0 until it is known

    def advance(self, stamp_ns: int) -> tuple[float, bool]:
        """Seconds since the start, and whether time jumped back, which makes this a new start."""
        back_ns = 0 if self._first_ns is None else self._last_ns - stamp_ns
        if 0 < back_ns <= _LATE_NS and self._late < _MOST_LATE_IN_A_ROW:
            self._late += 1
            raise BadMessageError(f"its stamp is {back_ns / 1e6:.0f} ms before the last one's")
        if self._first_ns is None or back_ns > 0:
            self._first_ns = stamp_ns
        # Subtracted as integers: a float of seconds since 1970 has lost the nanoseconds.
        time_s = (stamp_ns - self._first_ns) / 1e9
        self._last_ns, self._late, self.missed_s = stamp_ns, 0, []
        if back_ns < 0:
            self._note_step(-back_ns / 1e9, time_s)
        return time_s, back_ns > 0

    def _note_step(self, step_s: float, time_s: float) -> None:
        usual_s = self._step_s or min(step_s, _BREAK_S)
        if step_s > max(_BREAK_S, _BREAK_STEPS * usual_s):
            self.breaks += 1
            steps = min(round(step_s / usual_s), _MOST_MISSED)
            self.missed_s = np.linspace(time_s - step_s, time_s, steps + 1)[1:-1].tolist()
        # One break barely moves it, and a publisher that has slowed for good is soon usual.
        self._step_s = min(step_s, 4 * usual_s)
