"""Counting the tracks that stay in a zone, or pass through it between two frames."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from edgetrack.counting import mean
from edgetrack.counting.anchors import revealed_px
from edgetrack.counting.crossings import Classes, Hysteresis, Points, Size, naming
from edgetrack.events import Change, Sighting
from edgetrack.result import Figures
from edgetrack.settings.live import CountingShape
from tracker.common.compiled import kernel

_INSET_PX = 3.5  # an edge this close to the picture's is taken to lie on it
_DEPTH_SAMPLES = np.linspace(0, 1, 9)[1:-1]  # along each part of a step that is inside
# A track that is hidden for longer than the first time may have left the straight line. By the
# second, it may have gone half its step's length to either side.
_STRAIGHT_S, _DETOUR_S = 0.3, 1.5
_MAX_PATH = 100  # sightings
_RECLAIM_S = 3.0  # after a pause, how long a stay waits for its object to be seen again


@dataclass(slots=True)
class _Totals:
    entries: int = 0
    exits: int = 0
    dwell_s: float = 0.0
    max_dwell_s: float = 0.0


@dataclass(slots=True)
class _Passage:
    """The part of a path that was inside the zone, with times interpolated between frames."""

    entered_s: float
    left_s: float
    depth_px: float


@dataclass(slots=True)
class _Stay:
    inside: bool = False  # the last confirmed state
    label: str = ""  # at entry, so that each class's entries and exits add up
    entered_s: float = 0.0
    was_inside: bool = False  # on the last frame, confirmed or not
    changed_s: float = 0.0  # when that last changed
    hysteresis: Hysteresis = field(default_factory=Hysteresis)
    # Where it was first seen or last confirmed outside, how far outside, and its path since then.
    origin: Sighting | None = None
    clearance_px: float = 0.0
    path: deque[Sighting] = field(default_factory=lambda: deque(maxlen=_MAX_PATH))
    step_s: float = 1.0  # the shortest time between its sightings

    def follow(self, seen: Sighting) -> None:
        if not self.path:
            self.origin = None if self.inside or seen.riding else seen
        elif (gap_s := seen.time_s - self.path[-1].time_s) < self.step_s:
            self.step_s = gap_s
        self.path.append(seen)


class _Outline:
    """A polygon in a picture of `size`."""

    def __init__(self, points: Points, size: Size) -> None:
        corners = np.array(points, np.float64)
        edges = np.roll(corners, -1, axis=0) - corners
        nonzero = edges.any(axis=1)
        self._starts, self._edges = starts, edges = corners[nonzero], edges[nonzero]
        self._high = np.array(size) - _INSET_PX
        # Edges on the picture's border need no margin, since nothing can be seen beyond them.
        on_border = (np.maximum(starts, starts + edges) < _INSET_PX) | (
            np.minimum(starts, starts + edges) > self._high
        )
        self._ignored = on_border.any(axis=1)
        area = abs(np.sum(starts[:, 0] * edges[:, 1] - starts[:, 1] * edges[:, 0])) / 2
        # Limit the margin, so that a track can still be confirmed inside a narrow zone.
        self.max_margin_px = float(0.5 * area / np.hypot(*edges.T).sum())

    def locate(self, points: np.ndarray) -> tuple[list[bool], list[float]]:
        """Whether each point is inside, and a lower bound on its distance to the outline.

        A point is x and y, and then its two spreads.
        """
        inside, distances = _locate(points, self._starts, self._edges, self._ignored, self._high)
        return inside.tolist(), distances.tolist()

    def passage(self, start: Sighting, end: Sighting) -> _Passage | None:
        """Where the straight step between two sightings is inside, if it is."""
        if not (parts := self._parts_inside((start.x, start.y), (end.x, end.y))):
            return None
        step_s = end.time_s - start.time_s
        entered_s, left_s = (start.time_s + share * step_s for share in (parts[0][0], parts[-1][1]))
        return _Passage(entered_s, left_s, max(depth_px for _, _, depth_px in parts))

    def has_way_round(self, start: Sighting, end: Sighting, sideways: float) -> bool:
        """Whether a path that bends aside, by this share of its length, misses the zone."""
        a, b = np.array([(start.x, start.y), (end.x, end.y)])
        aside = sideways * (b - a)[::-1] * (1, -1)
        bends = (a + b) / 2 + aside, (a + b) / 2 - aside
        return any(not (self._parts_inside(a, c) or self._parts_inside(c, b)) for c in bends)

    def _parts_inside(self, start: ArrayLike, end: ArrayLike) -> list[tuple[float, float, float]]:
        """Each part's two ends, as shares of the step, and its greatest depth."""
        a, b = np.clip(np.array([start, end]), _INSET_PX, self._high)
        (x, y), (dx, dy), step = (self._starts - a).T, self._edges.T, b - a
        with np.errstate(divide="ignore", invalid="ignore"):
            turn = step[0] * dy - step[1] * dx
            shares, along = (x * dy - y * dx) / turn, (x * step[1] - y * step[0]) / turn
        cuts = shares[(shares > 0) & (shares < 1) & (np.abs(along - 0.5) <= 0.5 + 1e-9)]
        parts = []
        for low, high in pairwise(sorted({0.0, 1.0, *cuts.tolist()})):
            points = a + np.outer(low + (high - low) * _DEPTH_SAMPLES, step)
            inside, depths_px = self.locate(np.hstack([points, np.zeros_like(points)]))
            if inside[len(inside) // 2]:
                parts.append((low, high, max(depths_px)))
        return parts


@kernel
def _locate(
    points: np.ndarray, starts: np.ndarray, edges: np.ndarray, ignored: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    inside, distances = np.empty(len(points), np.bool_), np.empty(len(points))
    for i in range(len(points)):
        inside[i], distances[i] = False, math.inf
        for k in range(len(edges)):
            x = min(max(points[i, 0], _INSET_PX), high[0]) - starts[k, 0]
            y = min(max(points[i, 1], _INSET_PX), high[1]) - starts[k, 1]
            dx, dy = edges[k, 0], edges[k, 1]
            # From inside, a ray to the right crosses the outline an odd number of times.
            if (y < 0) != (y < dy) and (y * dx - x * dy > 0) == (dy > 0):
                inside[i] = not inside[i]
            if not ignored[k]:
                along = min(max((x * dx + y * dy) / (dx * dx + dy * dy), 0.0), 1.0)
                gap_x, gap_y = abs(x - along * dx), abs(y - along * dy)
                gap = math.hypot(gap_x, gap_y)
                reach = (gap_x * points[i, 2] + gap_y * points[i, 3]) / max(gap, 1e-9)
                distances[i] = min(distances[i], max(gap - reach, 0.0))
    return inside, distances


class ZoneCounter:
    def __init__(self) -> None:
        self.points: Points = ()
        self._stays: defaultdict[int, _Stay] = defaultdict(_Stay)
        self._totals: dict[str, _Totals] = {}
        # The stays that a pause interrupted, and the time until which they can be taken up again.
        self._suspended: list[tuple[Sighting, _Stay]] = []
        self._reclaim_until_s = math.inf

    def place(self, shape: CountingShape, points: Points, classes: Classes, size: Size) -> None:
        """Set the zone's outline. Tracks then enter or leave according to the new one."""
        if points != self.points:
            for stay in self._stays.values():
                stay.path.clear()
                stay.clearance_px = 0.0
        self.shape, self.points, self._classes = shape, points, classes
        self._outline = _Outline(points, size)

    def occupants(self) -> dict[int, float]:
        """The tracks that are inside, and when they entered."""
        return {track: stay.entered_s for track, stay in self._stays.items() if stay.inside}

    def is_inside(self, track: int) -> bool:
        """Whether it was inside when last seen. An exit is confirmed only a little later."""
        return self._stays[track].was_inside

    def is_suspended(self, track: int) -> bool:
        return any(seen.track == track for seen, _ in self._suspended)

    def abandon(self, track: int) -> list[Change]:
        """A track ends while the zone is deleted. It leaves, so that entries and exits add up."""
        own = [each for each in self._suspended if each[0].track == track]
        self._suspended = [each for each in self._suspended if each[0].track != track]
        return [self._leave(seen, stay, ended=True) for seen, stay in own]

    def interrupt(self, present: Mapping[int, Sighting]) -> None:
        """The view has changed. Whoever is inside may be there afterwards, under another ID."""
        stays, self._stays, self._reclaim_until_s = self._stays, defaultdict(_Stay), math.inf
        self._suspended += [
            (seen, stays[track]) for track, seen in present.items() if stays[track].inside
        ]

    def expire(self, time_s: float) -> list[Change]:
        """Call while counting runs. It ends the interrupted stays that nobody has taken up."""
        self._reclaim_until_s = min(self._reclaim_until_s, time_s + _RECLAIM_S)
        if time_s <= self._reclaim_until_s:
            return []
        suspended, self._suspended = self._suspended, []
        return [self._leave(seen, stay, ended=True) for seen, stay in suspended]

    def _reclaim(self, seen: Sighting, stay: _Stay) -> None:
        """Take up the interrupted stay of this track, or of one that stood in its place."""
        gaps = [
            0.0 if old.track == seen.track else math.hypot(old.x - seen.x, old.y - seen.y)
            for old, _ in self._suspended
        ]
        if min(gaps) < min(seen.size_px) and not (stay.inside or seen.riding):
            _, old = self._suspended.pop(gaps.index(min(gaps)))
            stay.inside, stay.label, stay.entered_s = True, old.label, old.entered_s
            stay.origin = None

    def update(self, sightings: Sequence[Sighting]) -> Iterator[Change]:
        """Follows every track, because one that entered must leave even if its class changes."""
        if not (sightings := [seen for seen in sightings if not seen.predicted]):
            return
        rows = [(seen.x, seen.y, *seen.spread_px) for seen in sightings]
        located = self._outline.locate(np.array(rows, np.float64))
        for seen, inside, distance_px in zip(sightings, *located, strict=True):
            stay = self._stays[seen.track]
            if self._suspended and (inside or distance_px < seen.margin_px):
                self._reclaim(seen, stay)
            stay.follow(seen)
            if seen.riding:  # to mount is to leave, and to dismount is to enter
                inside, distance_px = False, math.inf
            if inside != stay.was_inside and (distance_px > 0 or not any(seen.spread_px)):
                stay.was_inside, stay.changed_s = inside, seen.time_s
            depth_px, margin_px = -distance_px, seen.margin_px
            if inside:
                depth_px, margin_px = distance_px, min(margin_px, self._outline.max_margin_px)
            settled = stay.hysteresis.settled(depth_px, margin_px, seen.time_s)
            if not settled:
                continue
            if (origin := stay.origin) and not inside:
                way_px = math.hypot(seen.x - origin.x, seen.y - origin.y)
                if way_px > stay.clearance_px + distance_px:  # or it cannot have reached the zone
                    yield from self._pass_through(stay, ended=False)
            stay.origin, stay.clearance_px = None if inside or seen.riding else seen, distance_px
            stay.path.clear()
            stay.path.append(seen)
            if inside == stay.inside:
                continue
            if not inside:
                yield self._leave(seen, stay, ended=False)
            elif not self._classes or seen.class_id in self._classes:
                yield self._enter(seen, stay)

    def end(self, last: Sighting) -> Iterator[Change]:
        if (stay := self._stays.pop(last.track, None)) and stay.inside:
            yield self._leave(last, stay, ended=True)
        elif stay and stay.path:
            yield from self._pass_through(stay, ended=stay.was_inside)

    def _pass_through(self, stay: _Stay, ended: bool) -> Iterator[Change]:
        """Count a stay that no frame confirmed, if the track came out on another side."""
        origin, seen = stay.origin, stay.path[-1]
        if origin is None or seen.riding or (self._classes and seen.class_id not in self._classes):
            return
        way_px = math.hypot(seen.x - origin.x, seen.y - origin.y)
        if way_px <= math.hypot(*revealed_px(origin, seen)) + seen.margin_px:
            return
        margin_px = min(seen.margin_px, self._outline.max_margin_px)
        if not (chord := self._outline.passage(origin, seen)) or chord.depth_px <= margin_px:
            return
        steps = (self._passage(*step, stay.step_s) for step in pairwise(stay.path))
        parts = list(filter(None, steps))
        if any(part.depth_px > margin_px for part in parts):
            stay.changed_s = parts[0].entered_s
            yield self._enter(seen, stay)
            stay.was_inside, stay.changed_s = False, parts[-1].left_s
            yield self._leave(seen, stay, ended)

    def _passage(self, start: Sighting, end: Sighting, step_s: float) -> _Passage | None:
        """None also if the track was hidden between the two, and may have gone round."""
        hidden_s = end.time_s - start.time_s - step_s
        sideways = min(hidden_s / _DETOUR_S, 1.0) / 2
        if hidden_s > _STRAIGHT_S and self._outline.has_way_round(start, end, sideways):
            return None
        return self._outline.passage(start, end)

    def _enter(self, seen: Sighting, stay: _Stay) -> Change:
        stay.inside, stay.label, stay.entered_s = True, seen.label, stay.changed_s
        self._totals.setdefault(seen.label, _Totals()).entries += 1
        return seen, {"type": "zone_entered", **naming(self.shape)}

    def _leave(self, seen: Sighting, stay: _Stay, ended: bool) -> Change:
        dwell_s = (seen.time_s if stay.was_inside else stay.changed_s) - stay.entered_s
        stay.inside, totals = False, self._totals[stay.label]
        totals.exits += 1
        totals.dwell_s += dwell_s
        totals.max_dwell_s = max(totals.max_dwell_s, dwell_s)
        details = {"class": stay.label, "dwell_s": round(dwell_s, 3), "ended": ended}
        return seen, {"type": "zone_left", **naming(self.shape), **details}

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
