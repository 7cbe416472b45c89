"""Message stamps as the tracker's time."""

from typing import Any

from edgetrack.ros.messages import BadMessageError

# A step back that is short and rare is a message out of order, not a bag that starts again.
_LATE_NS = 250_000_000
_MOST_LATE_IN_A_ROW = 2


def nanoseconds(stamp: Any) -> int:
    return stamp.sec * 10**9 + stamp.nanosec


class StampClock:
    def __init__(self) -> None:
        self._first_ns: int | None = None
        self._last_ns = self._late = 0

    def advance(self, stamp_ns: int) -> tuple[float, bool]:
        """Seconds since the start, and whether time jumped back, which makes this a new start."""
        back_ns = 0 if self._first_ns is None else self._last_ns - stamp_ns
        if 0 < back_ns <= _LATE_NS and self._late < _MOST_LATE_IN_A_ROW:
            self._late += 1
            raise BadMessageError(f"its stamp is {back_ns / 1e6:.0f} ms before the last one's")
        if self._first_ns is None or back_ns > 0:
            self._first_ns = stamp_ns
        self._last_ns, self._late = stamp_ns, 0
        # Subtracted as integers: a float of seconds since 1970 has lost the nanoseconds.
        return (stamp_ns - self._first_ns) / 1e9, back_ns > 0
