"""One track's depth over time: a Kalman filter on depth and its rate."""

import math

_ACCELERATION_DENSITY = 4.0  # m^2/s^3: braking, and the swing of the camera's axis in a turn
_FIRST_SPEED_MPS = 15.0
_GATE_SIGMAS = 4.0
_LEAST_GATE_M = 0.8
_SETTLED = 3  # measurements


class History:
    """A measurement far from the prediction is set aside, unless it is clear or it recurs."""

    __slots__ = (
        "_alternative",
        "_dd",
        "_dr",
        "_rr",
        "count",
        "depth_m",
        "rate_mps",
        "seen_s",
        "time_s",
    )

    def __init__(self, depth_m: float, time_s: float) -> None:
        self.depth_m, self.rate_mps = depth_m, 0.0
        # The covariance of depth (d) and rate (r).
        self._dd, self._dr, self._rr = _noise_m(depth_m) ** 2, 0.0, _FIRST_SPEED_MPS**2
        self.time_s = self.seen_s = time_s
        self.count = 1
        self._alternative: History | None = None  # of the measurements that were set aside

    @property
    def tolerance_m(self) -> float:
        return math.sqrt(self._dd) + 2 * _noise_m(self.depth_m)

    @property
    def settled(self) -> bool:
        return self.count >= _SETTLED

    def predict(self, time_s: float) -> None:
        step = time_s - self.time_s
        if step > 0:
            noise = _ACCELERATION_DENSITY * step
            self.depth_m += self.rate_mps * step
            self._dd += step * (2 * self._dr + step * (self._rr + noise / 3))
            self._dr += step * (self._rr + noise / 2)
            self._rr += noise
            self.time_s = time_s

    def corrected(self, depth_m: float, clear: bool = False) -> "History":
        """This history with the measurement, or the one that replaces it."""
        if self._alternative:
            self._alternative.predict(self.time_s)
        # A history of one measurement knows no speed, and would accept a return to the other's.
        if (
            self._alternative
            and self.count == 1
            and self._alternative.settled
            and self._alternative._update(depth_m)
        ):
            return self._alternative
        if self._update(depth_m):
            self._alternative = None
            return self
        if not (self._alternative and self._alternative._update(depth_m)):
            self._alternative = History(depth_m, self.time_s)
        if not clear and self._alternative.count < min(self.count - 1, _SETTLED):
            return self
        # They change places, so that one wrong frame does not cost the track its speed.
        successor, self._alternative = self._alternative, None
        successor._alternative = self
        return successor

    def _update(self, depth_m: float) -> bool:
        innovation, variance = depth_m - self.depth_m, self._dd + _noise_m(depth_m) ** 2
        if innovation * innovation > max(_GATE_SIGMAS**2 * variance, _LEAST_GATE_M**2):
            return False
        gain, rate_gain = self._dd / variance, self._dr / variance
        self.depth_m += gain * innovation
        self.rate_mps += rate_gain * innovation
        self._rr -= rate_gain * self._dr
        self._dd, self._dr = (1 - gain) * self._dd, (1 - gain) * self._dr
        self.seen_s = self.time_s
        self.count += 1
        return True


def _noise_m(depth_m: float) -> float:
    """Far away, the beams strike a different part of the object on each sweep."""
    return 0.08 + 0.005 * depth_m
