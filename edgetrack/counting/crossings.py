"""Counting the tracks that cross a line, despite jitter and occlusion."""

import math
from collections import Counter, deque
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass

from edgetrack.counting import mean
from edgetrack.counting.anchors import revealed_px
from edgetrack.events import Change, Event, Sighting
from edgetrack.result import Figures, Step
from edgetrack.settings.live import CountingShape, Line

Classes = Container[int] | None  # None stands for all
Size = tuple[int, int]  # width and height
Points = Sequence[tuple[float, float]]
_HOLD_S = 0.5
_WAIT_S = 2.0  # a track that has been within the margin for this long is waiting there
_ONCE_S = 4.0  # what was counted is not counted as unrecognised for this long
_AWAY = 3.0  # in margins; a track this far away is no longer waiting


class Hysteresis:
    """Confirms which side of a boundary one track is on, so that jitter is not counted again."""

    __slots__ = ("_side", "_since_s", "_waited_s", "time_s")

    def __init__(self) -> None:
        self._side, self._since_s, self.time_s, self._waited_s = 0, 0.0, math.inf, 0.0

    def settled(self, distance_px: float, margin_px: float, time_s: float) -> bool:
        """Whether the side is confirmed: beyond the margin, or beyond half of it for a while.

        The sign of the distance gives the side. A track that waits near the boundary must go
        farther, because jitter and sway would eventually reach the usual margin.
        """
        if abs(distance_px) <= margin_px:
            self._waited_s += max(time_s - self.time_s, 0.0)
        elif abs(distance_px) > _AWAY * margin_px:
            self._waited_s = 0.0
        self.time_s = time_s
        near_px, far_px = margin_px / 2, margin_px
        if self._waited_s > _WAIT_S:
            near_px, far_px = margin_px, _AWAY * margin_px
        side = (distance_px > near_px) - (distance_px < -near_px)
        if side != self._side:
            self._side, self._since_s = side, time_s
        held = side != 0 and time_s - self._since_s > _HOLD_S - 1e-6
        return held or abs(distance_px) > far_px


@dataclass(slots=True)
class _LineState:
    """One track's state relative to the line. A side is 1 for in, -1 for out, 0 for unknown."""

    side: int  # the last confirmed side
    settled: bool  # False while `side` is only the side on which the track first appeared
    along: float
    across: float
    hysteresis: Hysteresis
    farthest: tuple[float, Sighting]  # its farthest distance on that side, and the sighting there
    pending_from: tuple[float, Sighting] | None = None  # `farthest`, until a crossing counts
    # The signed count of its crossings between the line's ends since its side was confirmed. Jitter
    # cancels out, so passing through the line gives 1 or -1, and going around an end gives 0.
    net_crossings: int = 0
    clear: bool = False  # it was last seen far from the line, with nothing left to decide

    def has_crossed_to(self, side: int) -> bool:
        return self.side == -side and self.net_crossings * side > 0


class LineCounter:
    """`in` is towards the right hand of someone walking from the first point to the second."""

    def __init__(self) -> None:
        self.points: Points = ()
        self._states: dict[int, _LineState] = {}
        self._totals: dict[str, Counter[str]] = {}  # by class
        self.unrecognised: int | None = None  # None until it is measured
        self._counted: deque[tuple[float, int]] = deque(maxlen=100)  # times and IDs

    def place(self, shape: CountingShape, points: Points, classes: Classes, size: Size) -> None:
        """Set the line's position. Moving the line over a track does not count as a crossing."""
        if points != self.points:
            self._states.clear()
        self.shape, self.points, self._classes = shape, points, classes
        (self._x, self._y), (x2, y2) = points
        self._length = math.hypot(x2 - self._x, y2 - self._y)
        self._dx, self._dy = (x2 - self._x) / self._length, (y2 - self._y) / self._length

    def interrupt(self, present: Mapping[int, Sighting]) -> None:
        """The view has changed, so what was known of each track's side no longer holds."""
        self._states.clear()

    def update(self, sightings: Sequence[Sighting]) -> Iterator[Change]:
        """Follows every track, because its class may change on the way to the line."""
        states, dx, dy = self._states, self._dx, self._dy
        for seen in sightings:
            if seen.predicted:
                continue
            if (state := states.get(seen.track)) and state.clear:
                # Most tracks stay far from the line. This is all that `_update_track` does to them.
                x, y, (spread_x, spread_y) = seen.x - self._x, seen.y - self._y, seen.spread_px
                across = y * dx - x * dy
                if across * state.side - spread_x - spread_y > _AWAY * seen.margin_px:
                    state.along, state.across = x * dx + y * dy, across
                    state.hysteresis.time_s = seen.time_s
                    if abs(across) > abs(state.farthest[0]):
                        state.farthest = across, seen
                    continue
                state.clear = False
            yield from self._update_track(seen)

    def end(self, last: Sighting) -> Iterator[Change]:
        """Count a track that crosses and leaves the picture before its side can be confirmed."""
        if state := self._states.pop(last.track, None):
            along, across, min_distance_px = self._locate(last)
            self._move(state, along, across)
            left = last.at_edge and min_distance_px > 0 and state.settled
            if left and state.has_crossed_to(_side(across)):
                yield from self._count(last, _side(across))

    def count_untracked(self, step: Step, rise: float, time_s: float) -> Iterator[Event]:
        """`rise` is the anchor's height above the box's bottom, as a share of the box."""
        start, end = (self._project((a + c) / 2, d - rise * (d - b)) for a, b, c, d in step[0])
        side = self._crossing(*start, *end)
        if side and not any(n in step[1] and time_s - at_s < _ONCE_S for at_s, n in self._counted):
            self._counted.append((time_s, min(step[1])))
            self.unrecognised = (self.unrecognised or 0) + 1
            direction = "in" if side > 0 else "out"
            yield {"type": "line_unrecognised", **naming(self.shape), "direction": direction}

    def _update_track(self, seen: Sighting) -> Iterator[Change]:
        along, across, min_distance_px = self._locate(seen)
        side, state = _side(across), self._states.get(seen.track)
        hysteresis = state.hysteresis if state else Hysteresis()
        confirmed = hysteresis.settled(side * min_distance_px, seen.margin_px, seen.time_s)
        if state is None:
            known = min_distance_px > seen.margin_px / 2 or seen.at_edge
            self._states[seen.track] = _LineState(
                side * known, confirmed, along, across, hysteresis, (across, seen)
            )
            return
        self._move(state, along, across)
        if not confirmed:
            return
        if side != state.side:
            state.pending_from = state.farthest if state.has_crossed_to(side) else None
        if side != state.side or abs(across) > abs(state.farthest[0]):
            state.farthest = across, seen
        state.side, state.settled, state.net_crossings = side, True, 0
        if state.pending_from and self._has_travelled(*state.pending_from, across, seen):
            state.pending_from = None
            yield from self._count(seen, side)
        state.clear = min_distance_px > _AWAY * seen.margin_px and not state.pending_from

    def _locate(self, seen: Sighting) -> tuple[float, float, float]:
        """The anchor's position along and across the line, and a lower bound on its distance."""
        along, across = self._project(seen.x, seen.y)
        return along, across, max(abs(across) - self._across_px(*seen.spread_px), 0.0)

    def _project(self, x: float, y: float) -> tuple[float, float]:
        x, y = x - self._x, y - self._y
        return x * self._dx + y * self._dy, y * self._dx - x * self._dy

    def _across_px(self, x_px: float, y_px: float) -> float:
        return abs(x_px * self._dy) + abs(y_px * self._dx)

    def _move(self, state: _LineState, along: float, across: float) -> None:
        state.net_crossings += self._crossing(state.along, state.across, along, across)
        state.along, state.across = along, across

    def _crossing(self, old_along: float, old_across: float, along: float, across: float) -> int:
        """The side to which this move passes between the line's ends, or 0."""
        if _side(across) == _side(old_across):
            return 0
        at = old_along + old_across / (old_across - across) * (along - old_along)
        return _side(across) if 0 <= at <= self._length else 0

    def _has_travelled(self, start: float, then: Sighting, across: float, now: Sighting) -> bool:
        """Whether the track really moved. A box also changes sides when an occlusion ends."""
        grown_px = self._across_px(*revealed_px(then, now))
        return grown_px < now.margin_px or abs(across - start) > grown_px + now.margin_px

    def _count(self, seen: Sighting, side: int) -> Iterator[Change]:
        if seen.riding or (self._classes and seen.class_id not in self._classes):
            return
        direction = "in" if side > 0 else "out"
        added = {direction: 1, "timed": seen.speed_m_s is not None, "speeds": seen.speed_m_s or 0}
        self._totals.setdefault(seen.label, Counter()).update(added)
        self._counted.append((seen.time_s, seen.track))
        yield seen, {"type": "line_crossed", **naming(self.shape), "direction": direction}

    def figures(self) -> Figures:
        classes = {label: _figures(self._totals[label]) for label in sorted(self._totals)}
        measured = {} if self.unrecognised is None else {"unrecognised": self.unrecognised}
        return {**_figures(sum(self._totals.values(), Counter())), **measured, "classes": classes}


def naming(shape: CountingShape) -> dict[str, str]:
    """The keys by which an event names its line or zone."""
    named = {"line" if isinstance(shape, Line) else "zone": shape.name}
    return named if shape.key == shape.name else named | {"shape_id": shape.key}


def _figures(totals: Counter[str]) -> Figures:
    speed_m_s = mean(totals["speeds"], totals["timed"])
    return {"in": totals["in"], "out": totals["out"], "mean_speed_m_s": speed_m_s}


def _side(across: float) -> int:
    return 1 if across >= 0 else -1
