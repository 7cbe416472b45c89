"""Counting the tracks that cross a line."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from edgetrack.counting.counts import Figures
from edgetrack.counting.sighting import Settling, Sighting, mean

Crossing = tuple[Sighting, Figures]


@dataclass(slots=True)
class _Passage:
    side: int  # the last settled one: 1 in, -1 out, 0 not yet known
    settled: bool  # False while `side` is only where it came into view
    along: float
    across: float
    settling: Settling
    through: bool = False  # it last changed sides between the line's ends


class LineCounter:
    """`in` is towards the right hand of someone walking from the first point to the second."""

    def __init__(self, name: str, points: Sequence[tuple[float, float]]) -> None:
        self.name = name
        (self._x, self._y), (x2, y2) = points
        self._length = math.hypot(x2 - self._x, y2 - self._y)
        self._dx, self._dy = (x2 - self._x) / self._length, (y2 - self._y) / self._length
        self._passages: dict[int, _Passage] = {}
        self._totals: dict[str, Counter[str]] = {}
        self._speeds_m_s: dict[str, float] = {}

    def update(self, sightings: Sequence[Sighting]) -> Iterator[Crossing]:
        for seen in sightings:
            x, y = seen.x - self._x, seen.y - self._y
            along, across = x * self._dx + y * self._dy, y * self._dx - x * self._dy
            side, passage = _side(across), self._passages.get(seen.track)
            settling = passage.settling if passage else Settling()
            clear = settling.settled(across, seen.margin_px, seen.time_s)
            if passage is None:
                known = abs(across) > seen.margin_px / 2 or seen.at_edge
                self._passages[seen.track] = _Passage(side * known, clear, along, across, settling)
                continue
            if side != _side(passage.across):
                share = passage.across / (passage.across - across)
                met = passage.along + share * (along - passage.along)
                passage.through = 0 <= met <= self._length
            passage.along, passage.across = along, across
            if clear:
                if passage.side == -side and passage.through:
                    yield self._count(seen, side)
                passage.side, passage.settled = side, True

    def end(self, last: Sighting) -> Iterator[Crossing]:
        """Beside the picture's edge there is no room to settle, so leaving the picture does."""
        passage = self._passages.pop(last.track, None)
        if passage and last.at_edge and passage.settled and passage.through:
            side = _side(passage.across)
            if side != passage.side:
                yield self._count(last, side)

    def _count(self, seen: Sighting, side: int) -> Crossing:
        direction = "in" if side > 0 else "out"
        totals = self._totals.setdefault(seen.label, Counter())
        totals[direction] += 1
        if seen.speed_m_s is not None:
            totals["timed"] += 1
            self._speeds_m_s[seen.label] = self._speeds_m_s.get(seen.label, 0.0) + seen.speed_m_s
        return seen, {"type": "line_crossed", "line": self.name, "direction": direction}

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
