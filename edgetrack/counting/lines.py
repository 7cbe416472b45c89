"""Counting the tracks that cross a line."""

import math
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from edgetrack.counting import mean
from edgetrack.counting.settling import Settling
from edgetrack.events import Change, Sighting
from edgetrack.result import Figures

_NOISE = 0.95  # a side under this share of its whole length is cut short
_TRAVEL = 2.0  # times what is missing
_QUICK_S, _SLOW_S = 0.2, 3.0  # time constants


@dataclass(slots=True)
class _Passage:
    """One track's way about the line. A side is 1 for in, -1 for out, and 0 if not yet known."""

    side: int  # the last settled one
    settled: bool  # False while `side` is only where it came into view
    along: float
    across: float
    settling: Settling
    farthest: tuple[float, Sighting]  # from the line on that side: how far across, and as what
    owed_from: tuple[float, Sighting] | None = None  # the same, before a crossing not yet counted
    # The sum of its steps between the line's ends since it settled. Jitter cancels, so only
    # a way through the line leaves 1 or -1, and a way around an end leaves 0.
    through: int = 0

    def has_crossed_to(self, side: int) -> bool:
        return self.side == -side and self.through * side > 0


class LineCounter:
    """`in` is towards the right hand of someone walking from the first point to the second."""

    NOTHING: ClassVar[Figures] = {"in": 0, "out": 0, "mean_speed_m_s": None, "classes": {}}

    def __init__(self) -> None:
        self.points: Sequence[tuple[float, float]] = ()
        self._passages: dict[int, _Passage] = {}
        self._totals: dict[str, Counter[str]] = {}
        self._speeds_m_s: dict[str, float] = {}

    def place(
        self,
        name: str,
        points: Sequence[tuple[float, float]],
        classes: Container[int] | None,
        size: tuple[int, int],
    ) -> None:
        """A line that is dragged over a track has not been crossed by it."""
        if points != self.points:
            self._passages.clear()
        self.name, self.points, self._classes = name, points, classes
        (self._x, self._y), (x2, y2) = points
        self._length = math.hypot(x2 - self._x, y2 - self._y)
        self._dx, self._dy = (x2 - self._x) / self._length, (y2 - self._y) / self._length

    def retire(self, present: Sequence[Sighting]) -> list[Change]:
        self._passages.clear()
        return []

    def update(self, sightings: Sequence[Sighting]) -> Iterator[Change]:
        """Follows every track, because its class may change on the way to the line."""
        for seen in sightings:
            if not seen.predicted:
                yield from self._follow(seen)

    def end(self, last: Sighting) -> Iterator[Change]:
        """Beside the picture's edge there is no room to settle, so leaving the picture does."""
        if passage := self._passages.pop(last.track, None):
            along, across, sure_px = self._locate(last)
            self._move(passage, along, across)
            left = last.at_edge and sure_px > 0 and passage.settled
            if left and passage.has_crossed_to(_side(across)):
                yield from self._count(last, _side(across))

    def _follow(self, seen: Sighting) -> Iterator[Change]:
        along, across, sure_px = self._locate(seen)
        side, passage = _side(across), self._passages.get(seen.track)
        settling = passage.settling if passage else Settling()
        clear = settling.settled(side * sure_px, seen.margin_px, seen.time_s)
        if passage is None:
            known = sure_px > seen.margin_px / 2 or seen.at_edge
            self._passages[seen.track] = _Passage(
                side * known, clear, along, across, settling, (across, seen)
            )
            return
        self._move(passage, along, across)
        if not clear:
            return
        if side != passage.side:
            passage.owed_from = passage.farthest if passage.has_crossed_to(side) else None
        if side != passage.side or abs(across) > abs(passage.farthest[0]):
            passage.farthest = across, seen
        passage.side, passage.settled, passage.through = side, True, 0
        if passage.owed_from and self._has_travelled(*passage.owed_from, across, seen):
            passage.owed_from = None
            yield from self._count(seen, side)

    def _locate(self, seen: Sighting) -> tuple[float, float, float]:
        """The anchor's place along and across the line, and the least that its distance can be."""
        x, y = seen.x - self._x, seen.y - self._y
        along, across = x * self._dx + y * self._dy, y * self._dx - x * self._dy
        return along, across, max(abs(across) - self._reach_px(*seen.spread_px), 0.0)

    def _reach_px(self, x_px: float, y_px: float) -> float:
        return abs(x_px * self._dy) + abs(y_px * self._dx)

    def _move(self, passage: _Passage, along: float, across: float) -> None:
        if _side(across) != _side(passage.across):
            share = passage.across / (passage.across - across)
            if 0 <= passage.along + share * (along - passage.along) <= self._length:
                passage.through += _side(across)
        passage.along, passage.across = along, across

    def _has_travelled(self, start: float, then: Sighting, across: float, now: Sighting) -> bool:
        """A box that was cut short from the first also changes sides by coming into full view."""
        (width, height), (old_width, old_height) = now.size_px, then.size_px
        grown_px = self._reach_px(
            _missing_px(width, height, old_width, old_height) / 2,
            _missing_px(height, width, old_height, old_width),
        )
        return grown_px < now.margin_px or abs(across - start) > grown_px + now.margin_px

    def _count(self, seen: Sighting, side: int) -> Iterator[Change]:
        if self._classes and seen.class_id not in self._classes:
            return
        direction = "in" if side > 0 else "out"
        totals = self._totals.setdefault(seen.label, Counter())
        totals[direction] += 1
        if seen.speed_m_s is not None:
            totals["timed"] += 1
            self._speeds_m_s[seen.label] = self._speeds_m_s.get(seen.label, 0.0) + seen.speed_m_s
        yield seen, {"type": "line_crossed", "line": self.name, "direction": direction}

    def figures(self) -> Figures:
        classes = {label: self._figures([label]) for label in sorted(self._totals)}
        return {**self._figures(list(self._totals)), "classes": classes}

    def _figures(self, labels: list[str]) -> Figures:
        totals = sum((self._totals[label] for label in labels), Counter[str]())
        speeds_m_s = sum(self._speeds_m_s.get(label, 0.0) for label in labels)
        return {
            "in": totals["in"],
            "out": totals["out"],
            "mean_speed_m_s": mean(speeds_m_s, totals["timed"]),
        }


def _side(across: float) -> int:
    return 1 if across >= 0 else -1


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
        missing = _missing_px(self._whole, self._other, length, other)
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


def _missing_px(whole: float, whole_other: float, length: float, other: float) -> float:
    """What one side of a box lacks of its `whole` length, given how the other side has changed."""
    share, other_share = length / whole, other / whole_other
    return max(0.0, whole * (other_share if _recedes(share, other_share) else 1.0) - length)


def _recedes(share: float, other_share: float) -> bool:
    """Whether the other side has shrunk at least half as much, by ratio."""
    return other_share * other_share < share < 1
