"""One source's lines and zones, which may change while it is counted."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from edgetrack.classes import class_numbers
from edgetrack.counting.lines import LineCounter
from edgetrack.counting.zones import ZoneCounter
from edgetrack.errors import InputError
from edgetrack.events import Change, Sighting
from edgetrack.result import Counts, Figures
from edgetrack.settings.live import CountingSettings, CountingShape, Line, Placed

log = logging.getLogger(__name__)

P = TypeVar("P", bound=Placed)
Size = tuple[int, int]  # width and height
Points = Sequence[tuple[float, float]]
ShapeCounter = LineCounter | ZoneCounter
CUT_OFF_PX = 2.0  # a box this close to the border is cut by it, and its anchor is not the object's
_MOST_RETIRED = 400


class ShapeCounters:
    """A shape keeps its totals when it is moved or renamed, or deleted and brought back."""

    def __init__(self, source: str, names: Mapping[int, str]) -> None:
        self._source, self._names = source, names
        self.counters: list[ShapeCounter] = []
        self._retired: list[ShapeCounter] = []

    def lay_out(
        self, settings: CountingSettings, size: Size, present: Sequence[Sighting] = ()
    ) -> Iterator[Change]:
        """Those who are `present` leave the zones that no longer exist."""
        shapes = shapes_of(settings, self._source)
        wanted = {(_kind(shape), shape.name) for shape in shapes}
        running = {(type(each), each.name): each for each in self.counters}
        retired = {(type(each), each.name): each for each in self._retired}
        spare = [each for each in self.counters if (type(each), each.name) not in wanted]
        self.counters = []
        for shape in shapes:
            kind, points = _kind(shape), scaled(shape.points, shape.size or size, size)
            renamed = (each for each in spare if type(each) is kind and each.points == points)
            key = kind, shape.name
            counter = running.get(key) or next(renamed, retired.get(key)) or kind()
            if counter.points != points:
                self._warn_of_place(shape.name, points, size)
            counter.place(shape.name, points, self._classes(shape), size)
            spare = [each for each in spare if each is not counter]
            self.counters.append(counter)
        for counter in spare:
            yield from counter.retire(present)
        unused = [each for key, each in retired.items() if key not in wanted]
        self._retired = [*unused, *spare][-_MOST_RETIRED:]

    def figures(self, kind: type, size: Size, shown_size: Size) -> dict[str, Figures]:
        return {
            counter.name: {"points": _shown(counter.points, size, shown_size), **counter.figures()}
            for counter in self.counters
            if isinstance(counter, kind)
        }

    def _classes(self, shape: CountingShape) -> list[int] | None:
        """A shape that was drawn under another model must not stop the run."""
        try:
            return classes_of(shape, self._names)
        except InputError as error:
            log.warning("%s It counts nothing.", error)
            return [-1]

    def _warn_of_place(self, name: str, points: Points, size: Size) -> None:
        if flaw := _flaw(points, size):
            message = "%r lies %s the %dx%d picture of %s. %s"
            log.warning(message, name, flaw[0], *size, self._source, flaw[1])


def coming_figures(
    settings: CountingSettings, source: str, counts: Counts | None, first_size: Size | None
) -> dict[str, dict[str, Figures]]:
    """`lines` and `zones` as the next frame will find them, though `counts` may have others."""
    figures: dict[str, dict[str, Figures]] = {}
    for kind, blank in (("lines", LineCounter.NOTHING), ("zones", ZoneCounter.NOTHING)):
        shapes = placed_in(getattr(settings, kind), source)
        counted: Mapping[str, Figures] = getattr(counts, kind, {})
        spare = [counted[name] for name in counted.keys() - {shape.name for shape in shapes}]
        figures[kind] = {}
        for shape in shapes:
            size = shape.size or first_size or (1, 1)
            points = _shown(shape.points, size, counts.size if counts else size)
            renamed = (each for each in spare if each["points"] == points)
            before = counted.get(shape.name) or next(renamed, blank)
            figures[kind][shape.name] = {**before, "points": points}
    return figures


def placed_in(placed: Sequence[P], source: str) -> list[P]:
    return [each for each in placed if each.source in (None, source)]


def shapes_of(settings: CountingSettings, source: str) -> list[CountingShape]:
    return [*placed_in(settings.lines, source), *placed_in(settings.zones, source)]


def classes_of(shape: CountingShape, names: Mapping[int, str]) -> list[int] | None:
    try:
        return class_numbers(shape.classes, names)
    except InputError as error:
        raise InputError(f"In the classes of {shape.name!r}: {error}") from None


def scaled(points: Points, size: Size, to: Size) -> list[tuple[float, float]]:
    return [(x * to[0] / size[0], y * to[1] / size[1]) for x, y in points]


def _shown(points: Points, size: Size, to: Size) -> list[list[float]]:
    return np.round(scaled(points, size, to), 1).tolist()


def _kind(shape: CountingShape) -> type[ShapeCounter]:
    return LineCounter if isinstance(shape, Line) else ZoneCounter


def _flaw(points: Points, size: Size) -> tuple[str, str] | None:
    """Where a shape lies and what to do about it, if it can count little or nothing there."""
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    given_as_shares = (high <= 1).all()
    if given_as_shares or (low > size).any() or (high < 0).any():
        return "outside", "Its points are in pixels."
    if (high < CUT_OFF_PX).any() or (low > np.subtract(size, CUT_OFF_PX)).any():
        return "on the edge of", "Move it inwards, so that tracks can be seen on both sides."
    return None
