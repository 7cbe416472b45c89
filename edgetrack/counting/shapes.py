"""One source's lines and zones, which may change while it is counted."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np

from edgetrack.classes import class_numbers, is_known_class
from edgetrack.counting.anchors import BORDER_PX
from edgetrack.counting.crossings import LineCounter, Points, Size
from edgetrack.counting.zones import ZoneCounter
from edgetrack.errors import InputError
from edgetrack.events import Change, Sighting
from edgetrack.result import Counts, Figures
from edgetrack.settings.alerts import Rule
from edgetrack.settings.live import CountingSettings, CountingShape, Line, Placed, ShapesInForce

log = logging.getLogger(__name__)

P = TypeVar("P", bound=Placed | Rule)
ShapeCounter = LineCounter | ZoneCounter
MAX_DELETED = 400  # shapes that are remembered, in case they are brought back
_NOT_COUNTS = ("points", "id", "name")


class ShapeCounters:
    """A shape keeps its totals when it is moved or renamed, or deleted and brought back."""

    def __init__(self, source: str, names: Mapping[int, str]) -> None:
        self._source, self._names = source, names
        self.counters: list[ShapeCounter] = []
        self._deleted: dict[tuple[type, str], ShapeCounter] = {}
        self._warned: set[str] = set()

    def set_shapes(
        self, settings: ShapesInForce, size: Size, present: Mapping[int, Sighting]
    ) -> None:
        """Whoever is in a zone that is deleted is still in it if the zone is brought back."""
        running = {(type(each), each.shape.key): each for each in self.counters}
        self.counters = []
        for shape in shapes_of(settings, self._source):
            kind = LineCounter if isinstance(shape, Line) else ZoneCounter
            key, points = (kind, shape.key), scaled(shape.points, shape.size or size, size)
            counter = running.pop(key, None) or self._deleted.pop(key, None) or kind()
            counter.place(shape, points, usable_classes(shape, self._names), size)
            self.counters.append(counter)
        for counter in running.values():
            counter.interrupt(present)
        self._deleted = dict([*self._deleted.items(), *running.items()][-MAX_DELETED:])
        found = shape_warnings(settings, self._source, self._names, size)
        warnings = [f"{name!r} {text}" for (_, name), texts in found.items() for text in texts]
        for warning in (each for each in warnings if each not in self._warned):
            log.warning("%s", warning, extra={"shown_with_shape": True})
        self._warned = set(warnings)

    def end(self, last: Sighting) -> Iterator[Change]:
        for counter in self.counters:
            yield from counter.end(last)
        for counter in self._deleted.values():
            yield from counter.abandon(last.track) if isinstance(counter, ZoneCounter) else ()

    def figures(self, kind: type, size: Size, shown_size: Size) -> dict[str, Figures]:
        return {
            each.shape.name: _placed(each.shape, each.points, size, shown_size) | each.figures()
            for each in self.counters
            if isinstance(each, kind)
        }


def figures_after_edit(
    settings: CountingSettings, source: str, counts: Counts | None, first_size: Size | None
) -> dict[str, dict[str, Figures]]:
    """The figures of `lines` and `zones` after an edit that `counts` does not reflect yet."""
    figures: dict[str, dict[str, Figures]] = {}
    for kind, blank in (("lines", LineCounter().figures()), ("zones", ZoneCounter().figures())):
        counted, figures[kind] = by_key(getattr(counts, kind, {})), {}
        for shape in for_source(getattr(settings, kind), source):
            size = shape.size or first_size or (1, 1)
            placed = _placed(shape, shape.points, size, counts.size if counts else size)
            before = counted.get(shape.key, blank).items()
            figures[kind][shape.name] = placed | {k: v for k, v in before if k not in _NOT_COUNTS}
    return figures


def by_key(figures: Mapping[str, Figures]) -> dict[str, Figures]:
    """The figures of lines or of zones under their lasting keys, each with its `name`."""
    return {each.get("id", name): {**each, "name": name} for name, each in figures.items()}


def shape_warnings(
    settings: ShapesInForce, source: str, names: Mapping[int, str], size: Size
) -> dict[tuple[str, str], list[str]]:
    """By kind and name: why a shape counts less than it should, in words that follow its name."""

    def numbers(words: Sequence[str]) -> set[int]:
        return {*(class_numbers([w for w in words if is_known_class(w, names)], names) or ())}

    rules = for_source(settings.alerts, source)
    tracked, found = numbers(settings.classes_for(source)), {}
    for shape in shapes_of(settings, source):
        texts = found["lines" if isinstance(shape, Line) else "zones", shape.name] = list[str]()
        if problem := _placement_problem(scaled(shape.points, shape.size or size, size), size):
            where, cure = problem
            texts.append(f"lies {where} the {size[0]}x{size[1]} picture of {source}. {cure}")
        own = (rule.classes for rule in rules if settings.shape_for(rule, source) is shape)
        for word in dict.fromkeys(chain(shape.classes, *own)):
            if tracked and numbers([word]) and not numbers([word]) & tracked:
                texts.append(f"is to count {word}, which is not among the classes of {source}.")
            elif shape.classes and numbers([word]) - numbers(shape.classes):
                texts.append(f"does not count {word}, for which it has an alert.")
    return found


def for_source(placed: Sequence[P], source: str) -> list[P]:
    """The items that apply to this source."""
    return [each for each in placed if each.source in (None, source)]


def shapes_of(settings: CountingSettings, source: str) -> list[CountingShape]:
    return [*for_source(settings.lines, source), *for_source(settings.zones, source)]


def classes_of(shape: CountingShape | Rule, names: Mapping[int, str]) -> list[int] | None:
    try:
        return class_numbers(shape.classes, names)
    except InputError as error:
        raise InputError(f"In the classes of {shape.name!r}: {error}") from None


def usable_classes(shape: CountingShape | Rule, names: Mapping[int, str]) -> list[int] | None:
    """A shape with classes from another model applies to nothing, but does not stop the run."""
    try:
        return classes_of(shape, names)
    except InputError as error:
        log.warning("%s It counts nothing.", error)
        return [-1]


def scaled(points: Points, size: Size, to: Size) -> list[tuple[float, float]]:
    return [(x * to[0] / size[0], y * to[1] / size[1]) for x, y in points]


def _placed(shape: CountingShape, points: Points, size: Size, to: Size) -> Figures:
    shown = [[round(10 * x) / 10, round(10 * y) / 10] for x, y in scaled(points, size, to)]
    return {"points": shown} | ({} if shape.key == shape.name else {"id": shape.key})


def _placement_problem(points: Points, size: Size) -> tuple[str, str] | None:
    """The problem and its fix, if a shape lies where it can count little or nothing."""
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    looks_normalised = (high <= 1).all()
    if looks_normalised or (low > size).any() or (high < 0).any():
        return "outside", "Its points are in pixels."
    if (high < BORDER_PX).any() or (low > np.subtract(size, BORDER_PX)).any():
        return "on the edge of", "Move it inwards, so that tracks can be seen on both sides."
    return None
