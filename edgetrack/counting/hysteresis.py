"""Hysteresis for lines and zones, so that a jittering box is not counted again and again."""

import math

_HOLD_S = 0.5
_WAIT_S = 2.0  # a track that has been within the margin for this long is waiting there
_AWAY = 3.0  # in margins; a track this far away is no longer waiting


class Hysteresis:
    """Confirms which side of a boundary one track is on."""

    __slots__ = ("_side", "_since_s", "_time_s", "_waited_s")

    def __init__(self) -> None:
        self._side, self._since_s, self._time_s, self._waited_s = 0, 0.0, math.inf, 0.0

    def settled(self, distance_px: float, margin_px: float, time_s: float) -> bool:
        """Whether the side is confirmed: beyond the margin, or beyond half of it for a while.

        The sign of the distance gives the side. A track that waits near the boundary must go
        farther, because jitter and sway would eventually reach the usual margin.
        """
        if abs(distance_px) <= margin_px:
            self._waited_s += max(time_s - self._time_s, 0.0)
        elif abs(distance_px) > _AWAY * margin_px:
            self._waited_s = 0.0
        self._time_s = time_s
        near_px, far_px = margin_px / 2, margin_px
        if self._waited_s > _WAIT_S:
            near_px, far_px = margin_px, _AWAY * margin_px
        side = (distance_px > near_px) - (distance_px < -near_px)
        if side != self._side:
            self._side, self._since_s = side, time_s
        held = side != 0 and time_s - self._since_s > _HOLD_S - 1e-6
        return held or abs(distance_px) > far_px
