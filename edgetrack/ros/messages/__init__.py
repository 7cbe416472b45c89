"""ROS messages to arrays and back. This module has timestamps and the axes of REP 103."""

import math
from typing import Any

import numpy as np

# A short and rare step back in time is an out-of-order message, not a restarted bag.
_LATE_NS = 250_000_000
_MAX_LATE_IN_A_ROW = 2

Quaternion = tuple[float, float, float, float]  # x, y, z, w


class BadMessageError(ValueError):
    """This message cannot be used. The node says so and goes on to the next."""


def nanoseconds(stamp: Any) -> int:
    return stamp.sec * 10**9 + stamp.nanosec


class StampClock:
    def __init__(self) -> None:
        self._first_ns: int | None = None
        self._last_ns = self._late = 0

    def advance(self, stamp_ns: int) -> tuple[float, bool]:
        """Seconds since the start, and whether time jumped back, which makes this a new start."""
        back_ns = 0 if self._first_ns is None else self._last_ns - stamp_ns
        if 0 < back_ns <= _LATE_NS and self._late < _MAX_LATE_IN_A_ROW:
            self._late += 1
            raise BadMessageError(f"its stamp is {back_ns / 1e6:.0f} ms before the last one's")
        if self._first_ns is None or back_ns > 0:
            self._first_ns = stamp_ns
        self._last_ns, self._late = stamp_ns, 0
        # Subtracted as integers: a float of seconds since 1970 has lost the nanoseconds.
        return (stamp_ns - self._first_ns) / 1e9, back_ns > 0


class Axes:
    """A frame's axes: x ahead, y left, z up; or, in an optical frame, x right, y down, z ahead."""

    def __init__(self, optical: bool) -> None:
        self.optical = optical
        self.up = (0.0, -1.0, 0.0) if optical else (0.0, 0.0, 1.0)

    def to_body(self, x: float, y: float, z: float) -> tuple[float, float, float]:
        return (z, -x, -y) if self.optical else (x, y, z)

    def from_body(self, points: np.ndarray) -> np.ndarray:
        return points[..., [1, 2, 0]] * (-1, -1, 1) if self.optical else points

    def yaw(self, x: float, y: float, z: float, w: float) -> float:
        """Where a box's own x axis points: 0 is ahead, and left is positive. NaN for a bad one."""
        if not math.isfinite(x * x + y * y + z * z + w * w):
            return math.nan
        ahead, left, _ = self.to_body(
            w * w + x * x - y * y - z * z, 2 * (x * y + w * z), 2 * (x * z - w * y)
        )
        return math.atan2(left, ahead)

    def with_yaw(self, rotation: Quaternion, yaw: float) -> Quaternion:
        """`rotation` turned about the vertical to `yaw`. Its roll and pitch stay."""
        length = math.hypot(*rotation)
        x, y, z, w = (part / length for part in rotation) if length > 1e-9 else (0.0, 0.0, 0.0, 1.0)
        half = (yaw - self.yaw(x, y, z, w)) / 2
        c, s = math.cos(half), math.sin(half)
        if self.optical:
            return c * x - s * z, c * y - s * w, c * z + s * x, c * w + s * y
        return c * x - s * y, c * y + s * x, c * z + s * w, c * w - s * z
