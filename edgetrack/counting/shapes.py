"""One source's lines and zones, which may change while it is counted."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from edgetrack.classes import class_numbers
from edgetrack.counting.anchors import BORDER_PX
from edgetrack.counting.crossings import LineCounter, Points, Size
from edgetrack.counting.zones import ZoneCounter
from edgetrack.errors import InputError
from edgetrack.events import Change, Sighting
from edgetrack.result import Counts, Figures
from edgetrack.settings.live import CountingSettings, CountingShape, Line, Placed

log = logging.getLogger(__name__)

P = TypeVar("P", bound=Placed)
ShapeCounter = LineCounter | ZoneCounter
_MAX_RETIRED = 400


class ShapeCounters:
    """A shape keeps its totals when it is moved or renamed, or deleted and brought back."""

    def __init__(self, source: str, names: Mapping[int, str]) -> None:
        self._source, self._names = source, names
        self.counters: list[ShapeCounter] = []
        self._retired: list[ShapeCounter] = []

    def set_shapes(
        self, settings: CountingSettings, size: Size, present: Sequence[Sighting] = ()
    ) -> Iterator[Change]:
        """Apply new shapes. The `present` tracks leave any zone that no longer exists."""
        shapes = shapes_of(settings, self._source)
        wanted = {(_counter_class(shape), shape.name) for shape in shapes}
        running = {(type(each), each.name): each for each in self.counters}
        retired = {(type(each), each.name): each for each in self._retired}
        unmatched = [each for each in self.counters if (type(each), each.name) not in wanted]
        self.counters = []
        for shape in shapes:
            kind, points = _counter_class(shape), scaled(shape.points, shape.size or size, size)
            renamed = (each for each in unmatched if type(each) is kind and each.points == points)
            key = kind, shape.name
            counter = running.get(key) or next(renamed, retired.get(key)) or kind()
            if counter.points != points:
                self._warn_if_misplaced(shape.name, points, size)
            counter.place(shape.name, points, usable_classes(shape, self._names), size)
            unmatched = [each for each in unmatched if each is not counter]
            self.counters.append(counter)
        for counter in unmatched:
            yield from counter.retire(present)
        unused = [each for key, each in retired.items() if key not in wanted]
        self._retired = [*unused, *unmatched][-_MAX_RETIRED:]

    def figures(self, kind: type, size: Size, shown_size: Size) -> dict[str, Figures]:
        return {
            counter.name: {
                "points": _display_points(counter.points, size, shown_size),
                **counter.figures(),
            }
            for counter in self.counters
            if isinstance(counter, kind)
        }

    def _warn_if_misplaced(self, name: str, points: Points, size: Size) -> None:
        if problem := _placement_problem(points, size):
            message = "%r lies %s the %dx%d picture of %s. %s"
            log.warning(message, name, problem[0], *size, self._source, problem[1])


def figures_after_edit(
    settings: CountingSettings, source: str, counts: Counts | None, first_size: Size | None
) -> dict[str, dict[str, Figures]]:
    """The figures of `lines` and `zones` after an edit that `counts` does not reflect yet."""
    figures: dict[str, dict[str, Figures]] = {}
    for kind, blank in (("lines", LineCounter().figures()), ("zones", ZoneCounter().figures())):
        shapes = for_source(getattr(settings, kind), source)
        counted: Mapping[str, Figures] = getattr(counts, kind, {})
        unmatched = [counted[name] for name in counted.keys() - {shape.name for shape in shapes}]
        figures[kind] = {}
        for shape in shapes:
            size = shape.size or first_size or (1, 1)
            points = _display_points(shape.points, size, counts.size if counts else size)
            renamed = (each for each in unmatched if each["points"] == points)
            before = counted.get(shape.name) or next(renamed, blank)
            figures[kind][shape.name] = {**before, "points": points}
    return figures


def for_source(placed: Sequence[P], source: str) -> list[P]:
    """The items that apply to this source."""
    return [each for each in placed if each.source in (None, source)]


def shapes_of(settings: CountingSettings, source: str) -> list[CountingShape]:
    return [*for_source(settings.lines, source), *for_source(settings.zones, source)]


def classes_of(shape: CountingShape, names: Mapping[int, str]) -> list[int] | None:
    try:
        return class_numbers(shape.classes, names)
    except InputError as error:
        raise InputError(f"In the classes of {shape.name!r}: {error}") from None


def usable_classes(shape: CountingShape, names: Mapping[int, str]) -> list[int] | None:
    """A shape with classes from another model applies to nothing, but does not stop the run."""
    try:
        return classes_of(shape, names)
    except InputError as error:
        log.warning("%s It counts nothing.", error)
        return [-1]


def scaled(points: Points, size: Size, to: Size) -> list[tuple[float, float]]:
    return [(x * to[0] / size[0], y * to[1] / size[1]) for x, y in points]


def _display_points(points: Points, size: Size, to: Size) -> list[list[float]]:
    return [[round(10 * x) / 10, round(10 * y) / 10] for x, y in scaled(points, size, to)]


def _counter_class(shape: CountingShape) -> type[ShapeCounter]:
    return LineCounter if isinstance(shape, Line) else ZoneCounter


def _placement_problem(points: Points, size: Size) -> tuple[str, str] | None:
    """The problem and its fix, if a shape lies where it can count little or nothing."""
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    looks_normalised = (high <= 1).all()
    if looks_normalised or (low > size).any() or (high < 0).any():
        return "outside", "Its points are in pixels."
    if (high < BORDER_PX).any() or (low > np.subtract(size, BORDER_PX)).any():
        return "on the edge of", "Move it inwards, so that tracks can be seen on both sides."
    return None
