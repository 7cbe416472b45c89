"""Turning movements, from crossing events: the first and the last line that each track crossed."""

import logging
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from edgetrack.counting.shapes import by_key
from edgetrack.events import Event, camera_track, shape_key
from edgetrack.formats.writing import FileRotator, is_stream, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.events import csv_line
from edgetrack.result import Counts, Figures

log = logging.getLogger(__name__)

_COLUMNS = ("from", "to", "class", "count")
_SAVE_EVERY_S = 5.0


@dataclass(slots=True)
class Movement:
    tracks: list[Hashable]  # several, where one pass over a recording continues another
    at_ms: int  # of the first crossing
    first: Event
    last: Event
    several_lines: bool = False

    @property
    def route(self) -> tuple[str, str]:
        """From and to. A U-turn has one line for both, and an incomplete movement has no `to`."""
        complete = self.several_lines or self.first["direction"] != self.last["direction"]
        return self.first["line"], self.last["line"] if complete else ""

    @property
    def key(self) -> tuple[str, str, str]:
        """From, to and class. The class is the later one, which rests on more frames."""
        return (*self.route, self.last["class"])


class Movements:
    """Follows one source's events. It keeps only the tracks that have not ended."""

    def __init__(self) -> None:
        self.open: dict[Hashable, Movement] = {}

    def add(
        self, track: Hashable, event: Event, lines: Mapping[str, Figures], at_ms: int = 0
    ) -> Movement | None:
        """Take an event of this track, and return the movement that it ends, if any."""
        if event["type"] == "track_ended":
            return self.open.pop(track, None)
        if event["type"] == "line_crossed":
            movement = self.open.setdefault(track, Movement([track], at_ms, event, event))
            movement.several_lines |= event["line"] != movement.first["line"]
            if _happened_before(event, movement.first, lines):
                movement.first = event
            if not _happened_before(event, movement.last, lines):
                movement.last = event
        return None


def _happened_before(later: Event, earlier: Event, lines: Mapping[str, Figures]) -> bool:
    """Crossings of one frame come in the settings' order, so the lines' places must decide."""
    names = {later["line"], earlier["line"]}
    if later.get("time") != earlier.get("time") or len(names & lines.keys()) < 2:
        return False
    return _heads_for(later, earlier, lines) and not _heads_for(earlier, later, lines)


def _heads_for(crossing: Event, other: Event, lines: Mapping[str, Figures]) -> bool:
    """Whether the middle of the other's line lies on the side to which this crossing leads."""
    (x1, y1), (x2, y2) = lines[crossing["line"]]["points"]
    x, y = (sum(ends) / 2 for ends in zip(*lines[other["line"]]["points"], strict=True))
    return bool((y - y1) * (x2 - x1) > (x - x1) * (y2 - y1)) == (crossing["direction"] == "in")


def route_name(route: tuple[str, str]) -> str:
    start, end = route
    if not end:
        return f"{start} only"
    return f"{start} and back" if start == end else f"{start} to {end}"


class MovementsFile(Output):
    """The file is replaced whole, and includes the tracks that are still in view.

    What the path held stays until the first frame. Then a `rotator` sets it aside.
    """

    def __init__(self, path: Path, source: str, rotator: FileRotator | None) -> None:
        self._path, self._source, self._rotator = path.absolute(), source, rotator
        self._movements, self._ended = Movements(), Counter[tuple[str, str, str]]()
        self._begun, self._stale, self._due = False, True, 0.0
        self._names: dict[str, str] = {}  # the lines' latest, by their keys
        self._is_stream = is_stream(path)  # which cannot be replaced, so it is written once

    def write_counts(self, counts: Counts) -> None:
        if not self._begun:
            if len(counts.lines) < 2:
                log.warning("Movements need two lines, and %s has fewer.", self._source)
            if self._rotator:
                self._rotator.rotate(self._path, copy=True)
            self._begun = True
        lines = by_key(counts.lines) if counts.events else {}
        self._names |= {key: line["name"] for key, line in lines.items()}
        for event in counts.events:
            self._stale |= event["type"] == "line_crossed"
            keyed = event | {"line": shape_key(event)}
            if ended := self._movements.add(camera_track(event), keyed, lines):
                self._ended[ended.key] += 1
        self.on_idle()

    def on_idle(self) -> None:
        if self._begun and self._stale and not self._is_stream and monotonic() >= self._due:
            self._save()

    def _save(self) -> None:
        by_keys = self._ended + Counter(each.key for each in self._movements.open.values())
        totals = Counter[tuple[str, ...]]()
        for (*route, label), count in by_keys.items():
            totals[(*(self._names.get(key, key) for key in route), label)] += count
        rows = [(*names, count) for names, count in sorted(totals.items())]
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, map(csv_line, [_COLUMNS, *rows]))
        self._stale, self._due = False, monotonic() + _SAVE_EVERY_S

    def close(self) -> None:
        if self._begun or not self._path.exists():
            self._save()
