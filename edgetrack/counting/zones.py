"""Counting the tracks that enter, stay in and leave a polygon."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from edgetrack.counting import mean
from edgetrack.counting.hysteresis import Hysteresis
from edgetrack.events import Change, Sighting
from edgetrack.result import Figures

_BORDER_PX = 3.0  # an edge this close to the picture's is taken to lie on it


@dataclass(slots=True)
class _Totals:
    entries: int = 0
    exits: int = 0
    dwell_s: float = 0.0
    max_dwell_s: float = 0.0


@dataclass(slots=True)
class _Stay:
    inside: bool = False  # the last confirmed state
    label: str = ""  # at entry, so that each class's entries and exits add up
    entered_s: float = 0.0
    was_inside: bool = False  # on the last frame, confirmed or not
    changed_s: float = 0.0  # when that last changed
    hysteresis: Hysteresis = field(default_factory=Hysteresis)


class _Outline:
    """A polygon in a picture of `size`."""

    def __init__(self, points: Sequence[tuple[float, float]], size: tuple[int, int]) -> None:
        corners = np.array(points, np.float64)
        edges = np.roll(corners, -1, axis=0) - corners
        nonzero = edges.any(axis=1)
        self._starts, self._edges = starts, edges = corners[nonzero], edges[nonzero]
        self._low, self._high = _BORDER_PX + 0.5, np.array(size) - _BORDER_PX - 0.5
        # Edges on the picture's border need no margin, since nothing can be seen beyond them.
        on_border = (np.maximum(starts, starts + edges) < self._low) | (
            np.minimum(starts, starts + edges) > self._high
        )
        self._ignored = np.where(on_border.any(axis=1), np.inf, 0.0)
        area = abs(np.sum(starts[:, 0] * edges[:, 1] - starts[:, 1] * edges[:, 0])) / 2
        # Limit the margin, so that a track can still be confirmed inside a narrow zone.
        self.max_margin_px = float(0.5 * area / np.hypot(*edges.T).sum())

    def locate(self, anchors: np.ndarray, spreads: np.ndarray) -> tuple[list[bool], list[float]]:
        """Whether each point is inside, and a lower bound on its distance to the outline."""
        offsets = np.minimum(np.maximum(anchors, self._low), self._high)[:, None] - self._starts
        (x, y), (dx, dy) = offsets.transpose(2, 0, 1), self._edges.T
        # Ray casting: from inside, a ray to the right crosses the outline an odd number of times.
        crossed = ((y < 0) != (y < dy)) & ((y * dx - x * dy > 0) == (dy > 0))
        along = np.clip((x * dx + y * dy) / (dx * dx + dy * dy), 0, 1)
        gaps_x, gaps_y = np.abs(x - along * dx), np.abs(y - along * dy)
        gaps = np.hypot(gaps_x, gaps_y)
        reach = (gaps_x * spreads[:, :1] + gaps_y * spreads[:, 1:]) / np.maximum(gaps, 1e-9)
        distances = np.maximum(gaps - reach, 0) + self._ignored
        return (crossed.sum(axis=1) % 2 == 1).tolist(), distances.min(axis=1).tolist()


class ZoneCounter:
    EMPTY_FIGURES: ClassVar[Figures] = {
        **dict.fromkeys(("entries", "exits", "occupancy"), 0),
        **dict.fromkeys(("mean_dwell_s", "max_dwell_s")),
        "classes": {},
    }

    def __init__(self) -> None:
        self.points: Sequence[tuple[float, float]] = ()
        self._stays: defaultdict[int, _Stay] = defaultdict(_Stay)
        self._totals: dict[str, _Totals] = {}

    def place(
        self,
        name: str,
        points: Sequence[tuple[float, float]],
        classes: Container[int] | None,
        size: tuple[int, int],
    ) -> None:
        """Set the zone's outline. Tracks then enter or leave according to the new one."""
        self.name, self.points, self._classes = name, points, classes
        self._outline = _Outline(points, size)

    def retire(self, present: Sequence[Sighting]) -> list[Change]:
        """Make every track inside leave, so that entries and exits still add up."""
        stays, self._stays = self._stays, defaultdict(_Stay)
        inside = [seen for seen in present if stays[seen.track].inside]
        return [self._leave(seen, stays[seen.track], ended=False) for seen in inside]

    def update(self, sightings: Sequence[Sighting]) -> Iterator[Change]:
        """Follows every track, because one that entered must leave even if its class changes."""
        if not (sightings := [seen for seen in sightings if not seen.predicted]):
            return
        rows = np.array([(seen.x, seen.y, *seen.spread_px) for seen in sightings])
        located = self._outline.locate(rows[:, :2], rows[:, 2:])
        for seen, inside, distance_px in zip(sightings, *located, strict=True):
            stay = self._stays[seen.track]
            if inside != stay.was_inside and (distance_px > 0 or not any(seen.spread_px)):
                stay.was_inside, stay.changed_s = inside, seen.time_s
            depth_px, margin_px = -distance_px, seen.margin_px
            if inside:
                depth_px, margin_px = distance_px, min(margin_px, self._outline.max_margin_px)
            if (
                not stay.hysteresis.settled(depth_px, margin_px, seen.time_s)
                or inside == stay.inside
            ):
                continue
            if not inside:
                yield self._leave(seen, stay, ended=False)
            elif not self._classes or seen.class_id in self._classes:
                yield self._enter(seen, stay)

    def end(self, last: Sighting) -> Iterator[Change]:
        if (stay := self._stays.pop(last.track, None)) and stay.inside:
            yield self._leave(last, stay, ended=True)

    def _enter(self, seen: Sighting, stay: _Stay) -> Change:
        stay.inside, stay.label, stay.entered_s = True, seen.label, stay.changed_s
        self._totals.setdefault(seen.label, _Totals()).entries += 1
        return seen, {"type": "zone_entered", "zone": self.name}

    def _leave(self, seen: Sighting, stay: _Stay, ended: bool) -> Change:
        dwell_s = (seen.time_s if stay.was_inside else stay.changed_s) - stay.entered_s
        stay.inside, totals = False, self._totals[stay.label]
        totals.exits += 1
        totals.dwell_s += dwell_s
        totals.max_dwell_s = max(totals.max_dwell_s, dwell_s)
        details = {"class": stay.label, "dwell_s": round(dwell_s, 3), "ended": ended}
        return seen, {"type": "zone_left", "zone": self.name, **details}

    def figures(self) -> Figures:
        classes = {label: _figures([self._totals[label]]) for label in sorted(self._totals)}
        return {**_figures(list(self._totals.values())), "classes": classes}


def _figures(parts: list[_Totals]) -> Figures:
    entries, exits = sum(part.entries for part in parts), sum(part.exits for part in parts)
    return {
        "entries": entries,
        "exits": exits,
        "occupancy": entries - exits,
        "mean_dwell_s": mean(sum(part.dwell_s for part in parts), exits),
        "max_dwell_s": round(max(part.max_dwell_s for part in parts), 3) if exits else None,
    }
