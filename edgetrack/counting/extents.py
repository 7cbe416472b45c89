"""How much of a track's box is missing because something stands in front of it.

An object that moves away shrinks in width and height alike. One that is partly hidden shrinks in
one of them.
"""

import math

_NOISE = 0.95  # a side under this share of its whole length is cut short
_TRAVEL = 2.0  # times what is missing
_QUICK_S, _SLOW_S = 0.2, 3.0  # time constants


def missing_px(whole: float, whole_other: float, length: float, other: float) -> float:
    """What one side of a box lacks of its `whole` length, given how the other side has changed."""
    share, other_share = length / whole, other / whole_other
    return max(0.0, whole * (other_share if _recedes(share, other_share) else 1.0) - length)


def _recedes(share: float, other_share: float) -> bool:
    """Whether the other side has shrunk at least half as much, by ratio."""
    return other_share * other_share < share < 1


class Extent:
    """The whole length of a track's box along one axis, and the other side's that goes with it."""

    __slots__ = ("_cut_at", "_other", "_time_s", "_whole")

    def __init__(self) -> None:
        self._whole = self._other = self._time_s = 0.0
        self._cut_at: tuple[float, float] | None = None  # its ends when it was first cut short

    def update(self, low: float, high: float, other: float, time_s: float) -> float:
        """Takes the box's ends on this axis and its other side. Returns the missing pixels."""
        length, other = max(high - low, 1.0), max(other, 1.0)
        step_s, self._time_s = max(time_s - self._time_s, 0.0), time_s
        if not self._whole or self._has_moved_on(low, high):
            self._whole, self._other, self._cut_at = length, other, None
        missing = missing_px(self._whole, self._other, length, other)
        share, other_share = length / self._whole, other / self._other
        if _recedes(share, other_share):
            share = other_share = max(share, other_share)
        elif share < _NOISE:
            self._cut_at = self._cut_at or (low, high)
            return missing
        if missing < (1 - _NOISE) * self._whole:
            self._cut_at, missing = None, 0.0
        # A gradual cut must not pass for the whole length, so a lone shrinking is followed slowly.
        quick = share >= 1 or share == other_share
        gain = -math.expm1(-step_s / (_QUICK_S if quick else _SLOW_S))
        self._whole *= share**gain
        self._other *= other_share**gain
        return missing

    def _has_moved_on(self, low: float, high: float) -> bool:
        """A cut end stays with what hides it. If both ends travel, the shape itself has changed."""
        if self._cut_at is None:
            return False
        moves = low - self._cut_at[0], high - self._cut_at[1]
        enough = _TRAVEL * max(self._whole - (high - low), (1 - _NOISE) * self._whole)
        return max(min(moves), -max(moves)) > min(enough, self._whole)
