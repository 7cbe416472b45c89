"""Counting the tracks that cross a line."""

import math
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from edgetrack.counting.extents import missing_px
from edgetrack.counting.settling import Settling, mean
from edgetrack.events import Change, Sighting
from edgetrack.result import Figures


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
            missing_px(width, height, old_width, old_height) / 2,
            missing_px(height, width, old_height, old_width),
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
