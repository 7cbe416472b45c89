"""Queries on the history, and counts and occupancy by interval, source, shape and class."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from edgetrack.counting import mean
from edgetrack.errors import InputError
from edgetrack.outputs.events import csv_text
from edgetrack.outputs.history import database
from edgetrack.outputs.history.database import SPAN_MS, ZONE_READINGS, KnownShape, as_text

_MAX_MS = 2**62
# The condition for a span or a heat map that overlaps the range from ?1 to ?2.
TOUCHING = f"from_ms >= ?1 - {SPAN_MS} AND from_ms < ?2 AND to_ms > ?1"

Row = dict[str, Any]
Rows = Iterator[tuple[int, Row]]  # each with the index of its interval
_FIGURES = (
    *("objects", "in", "out", "mean_speed_m_s", "entries", "exits"),
    *("mean_occupancy", "max_occupancy", "mean_dwell_s", "max_dwell_s"),
)
_NAMES = ("source", "kind", "name", "class")
VISITORS = ("visitors", "visits", "mean_visit_s", "max_visit_s")
_ADDED = ("unrecognised", "corrected")
COLUMNS = ("start", "end", *_NAMES, "watched_s", "gap_s", *_FIGURES, *VISITORS, *_ADDED)
# An event's type: the kind of row that counts it, and its column unless it has a direction.
_COUNTED = {
    "track_started": ("source", "objects"),
    "line_crossed": ("line", None),
    "line_unrecognised": ("line", "unrecognised"),
    "zone_entered": ("zone", "entries"),
    "zone_left": ("zone", "exits"),
}
_KINDS = ("line", "zone", "source")


@dataclass(frozen=True)
class Query:
    """A filter on the history. Fields that are not given match everything."""

    start: float | None = None  # seconds since 1970, included
    end: float | None = None  # not included
    source: str | None = None
    shape: str | None = None  # a line's or a zone's name
    label: str | None = None  # a class's name
    direction: str | None = None  # "in" or "out"; it filters events, and counts show both
    types: tuple[str, ...] = ()  # event types; like `direction`, this does not filter counts
    always: tuple[str, ...] = ()  # event types that are shown whatever their shape and class
    after: int = 0  # only events with a later ID
    with_struck: bool = False  # also the events that a user has struck out

    def __post_init__(self) -> None:
        if not all(time is None or abs(time) < 1e11 for time in (self.start, self.end)):
            raise InputError("The time range is too far from today.")
        if self.start_ms >= self.end_ms:
            raise InputError("The time range must end after it starts.")

    @property
    def start_ms(self) -> int:
        return -_MAX_MS if self.start is None else round(1000 * self.start)

    @property
    def end_ms(self) -> int:
        return _MAX_MS if self.end is None else round(1000 * self.end)

    def range_within(self, extent: tuple[float, float]) -> tuple[float, float]:
        """The start and the end. One that is not given is that of `extent`."""
        start = extent[0] if self.start is None else self.start
        return start, extent[1] if self.end is None else self.end

    def wanted(self) -> dict[str, str]:
        """The values that an event must have, by column."""
        texts = self.source, self.shape, self.label, self.direction
        named = zip(("source", "shape", "class", "direction"), texts, strict=True)
        return {column: text for column, text in named if text is not None}

    def select(self, columns: str, ending: str = "") -> tuple[str, list[Any]]:
        """A statement on the matching events, and its values. The first two are the time range."""
        terms, given = ["at_ms >= ?", "at_ms < ?"], []
        for column, text in self.wanted().items():
            exempt = () if column == "source" else self.always
            terms.append(f"({column} = ? OR type IN ({', '.join('?' * len(exempt))}))")
            given += [text, *exempt]
        terms += [f"type IN ({', '.join('?' * len(self.types))})"] * bool(self.types)
        terms += [f"+id > {self.after:d}"] * bool(self.after)
        terms += ["struck IS NULL"] * (not self.with_struck)
        texts = map(as_text, [*given, *self.types])
        statement = f"SELECT {columns} FROM shown WHERE {' AND '.join(terms)} {ending}"
        return statement, [self.start_ms, self.end_ms, *texts]


class Span(NamedTuple):
    """A period in which one source was watched with the same lines and zones."""

    from_ms: int
    to_ms: int
    source: str
    # `size`, and `lines` and `zones` by name. Each has `points`; a zone has `inside`, by class,
    # and a line `unrecognised` if that was measured.
    shapes: dict[str, Any]


def read_spans(connection: sqlite3.Connection, query: Query) -> list[Span]:
    """The spans that overlap the query's range, unclipped and in order of time."""
    statement = f"SELECT from_ms, to_ms, source, shapes FROM spans WHERE {TOUCHING} ORDER BY 1"
    rows = connection.execute(statement, (query.start_ms, query.end_ms))
    known = database.known_shapes(connection) if database.version_of(connection) >= 3 else ()
    names = {each[:3]: each.name for each in known}

    def named(source: str, text: str) -> dict[str, Any]:
        shapes = json.loads(text)
        for kind in ("line", "zone"):
            by_key = shapes[f"{kind}s"].items()
            shapes[f"{kind}s"] = {names.get((source, kind, key), key): each for key, each in by_key}
        return shapes

    return [
        Span(from_ms, to_ms, source, named(source, text))
        for from_ms, to_ms, source, text in rows
        if query.source is None or as_text(query.source) == source
    ]


def joined(spans: Iterable[Span]) -> list[tuple[int, int]]:
    """Spans that touch or overlap become one period."""
    periods: list[tuple[int, int]] = []
    for from_ms, to_ms, *_ in spans:
        if periods and from_ms <= periods[-1][1]:
            periods[-1] = (periods[-1][0], max(to_ms, periods[-1][1]))
        else:
            periods.append((from_ms, to_ms))
    return periods


def _watched_s(spans: Iterable[Span], edges_ms: list[int]) -> np.ndarray:
    """The seconds that were watched in each interval between the edges."""
    periods = np.array(joined(spans), np.int64).reshape(-1, 2)
    if not len(periods):
        return np.zeros(len(edges_ms) - 1)
    lengths = periods[:, 1] - periods[:, 0]
    so_far = np.column_stack((lengths.cumsum() - lengths, lengths.cumsum()))
    return np.diff(np.interp(edges_ms, periods.ravel(), so_far.ravel())) / 1000


def watch_times(spans: Iterable[Span], edges_ms: list[int]) -> Iterator[Row]:
    """The columns `watched_s` and `gap_s` of each interval."""
    watched = _watched_s(spans, edges_ms).round(3).tolist()
    for seconds, (start_ms, end_ms) in zip(watched, pairwise(edges_ms), strict=True):
        yield {"watched_s": seconds, "gap_s": round((end_ms - start_ms) / 1000 - seconds, 3)}


# A step function of a zone's occupancy: when it changed, in milliseconds, and by how much.
_Occupancy = tuple[np.ndarray, np.ndarray]


def _occupancy_of(
    spans: Sequence[Span], zone: str, label: str, readings: Sequence[tuple[int, int]]
) -> _Occupancy:
    """One class's occupancy, from its events' `readings`. An unwatched zone counts as empty."""
    starts = [(span.from_ms, span.shapes["zones"][zone]["inside"].get(label, 0)) for span in spans]
    periods = joined(spans)
    ends = [(to_ms, 0) for _, to_ms in periods]
    first, read, last = (np.array(x, np.int64).reshape(-1, 2) for x in (starts, readings, ends))
    watched = np.searchsorted(np.ravel(periods), read[:, 0], "right") % 2 == 1
    table = np.concatenate((first, read[watched], last))
    at_ms, levels = table[np.argsort(table[:, 0], kind="stable")].T
    return at_ms, np.diff(levels, prepend=0)


def _peaks_and_seconds(
    classes: Iterable[_Occupancy], edges_ms: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each interval, the peak occupancy and the total time that objects spent inside."""
    times_ms, changes = zip(*classes, (edges_ms, np.zeros_like(edges_ms)), strict=True)
    at_ms, index = np.unique(np.concatenate(times_ms), return_inverse=True)
    levels = np.bincount(index, np.concatenate(changes)).cumsum()
    edges = np.searchsorted(at_ms, edges_ms)
    seconds = levels * np.diff(at_ms, append=at_ms[-1]) / 1000
    return np.maximum.reduceat(levels, edges)[:-1], np.add.reduceat(seconds, edges)[:-1]


@dataclass
class _Series:
    """The data collected for one line, zone or source."""

    spans: list[Span] = field(default_factory=list)
    labels: set[str] = field(default_factory=set)
    # By interval and class, or None for all classes: sums by name.
    sums: dict[tuple[int, str | None], dict[str, Any]] = field(default_factory=dict)
    readings: defaultdict[str, list] = field(default_factory=lambda: defaultdict(list))


_AllSeries = defaultdict[tuple[str, str, str], _Series]  # by source, kind and name


def count_rows(
    connection: sqlite3.Connection, query: Query, edges_ms: list[int], by_class: bool
) -> Rows:
    """A row for every series in every interval between the edges, in order of time."""
    query = replace(query, direction=None)
    spans = read_spans(connection, query)
    series = _watched_series(spans, query)
    for each in database.known_shapes(connection):
        if _is_missed(each, query):
            series.setdefault((each.source, each.kind, each.name), _Series())
    _add_sums(connection, query, edges_ms, series)
    if any(kind == "zone" for _, kind, _ in series):
        first_ms = min([query.start_ms, *(span.from_ms for span in spans)])
        _add_readings(connection, replace(query, start=first_ms / 1000), series)
    columns = []
    for key in sorted(series, key=lambda key: (key[0], _KINDS.index(key[1]), key[2])):
        labels: Sequence[str | None] = sorted(series[key].labels) if by_class else []
        for label in labels or [query.label]:
            columns.append(_rows(key, series[key], label, edges_ms))
    for index, rows in enumerate(zip(*columns, strict=True)):
        yield from ((index, row) for row in rows)


def totals(connection: sqlite3.Connection, query: Query) -> list[Row]:
    """Each line's and zone's counts, in all and by class. Quick, since it leaves out occupancy."""
    series: _AllSeries = defaultdict(_Series)
    _add_sums(connection, query, [query.start_ms, query.end_ms], series)
    return [
        dict(zip(_NAMES, (*key, label), strict=True)) | _counted(key[1], sums)
        for key, entry in series.items()
        for (_, label), sums in entry.sums.items()
    ]


def _is_missed(shape: KnownShape, query: Query) -> bool:
    """Whether it gets rows even if it was not watched at all: it is in use, or was asked for."""
    if query.source not in (None, shape.source) or query.shape not in (None, shape.name):
        return False
    return bool(shape.in_use or query.shape or (query.source and shape.kind == "source"))


def _watched_series(spans: Iterable[Span], query: Query) -> _AllSeries:
    series: _AllSeries = defaultdict(_Series)
    for span in spans:
        if query.shape is None:
            series[span.source, "source", ""].spans.append(span)
        for kind in ("line", "zone"):
            for name, shape in span.shapes[f"{kind}s"].items():
                if query.shape in (None, name):
                    entry = series[span.source, kind, name]
                    entry.spans.append(span)
                    entry.labels |= {c for c in shape.get("inside", ()) if query.label in (None, c)}
    return series


def _add_sums(
    connection: sqlite3.Connection, query: Query, edges_ms: list[int], series: _AllSeries
) -> None:
    groups = "source, type, shape, class, direction, struck, class != seen_class"
    figures = "count(*), total(speed_m_s), count(speed_m_s), total(dwell_s), max(dwell_s)"
    counted = replace(query, types=tuple(_COUNTED), with_struck=True)
    statement, values = counted.select(f"{groups}, {figures}", f"GROUP BY {groups}")
    for index, interval in enumerate(pairwise(edges_ms)):
        for row in connection.execute(statement, [*interval, *values[2:]]):
            source, event_type, name, label, direction, struck, reclassed = row[:7]
            number, speeds, timed, dwell, longest = (0,) * 5 if struck else row[7:]
            kind, column = _COUNTED[event_type]
            entry = series[source, kind, name or ""]
            entry.labels.add(label := label or "")  # unrecognised crossings have no class
            added = {column or direction: number, "speeds": speeds, "timed": timed, "dwell": dwell}
            # An exit is corrected along with its entry, and the two count as one correction.
            added["corrected"] = row[7] if (struck or reclassed) and column != "exits" else 0
            for key in ((index, label), (index, None)):
                sums = entry.sums.setdefault(key, defaultdict(int))
                for figure, amount in added.items():
                    sums[figure] += amount
                sums["longest"] = max(sums["longest"], longest or 0.0)


def _add_readings(connection: sqlite3.Connection, query: Query, series: _AllSeries) -> None:
    """Occupancy stays as it was measured, whatever was corrected."""
    readings = replace(query, types=ZONE_READINGS, label=None, with_struck=True)
    ending = "AND occupancy IS NOT NULL ORDER BY at_ms"
    statement = readings.select("source, shape, seen_class, at_ms, occupancy", ending)
    for source, name, label, *reading in connection.execute(*statement):
        if query.label in (None, label) and (entry := series.get((source, "zone", name))):
            entry.labels.add(label)
            entry.readings[label].append(reading)


def _rows(
    key: tuple[str, str, str], entry: _Series, label: str | None, edges_ms: list[int]
) -> Iterator[Row]:
    _, kind, name = key
    spans = entry.spans if kind == "line" and not label else ()
    measured = _watched_s((s for s in spans if "unrecognised" in s.shapes["lines"][name]), edges_ms)
    if kind == "zone":
        labels = entry.labels if label is None else [label]
        classes = (_occupancy_of(entry.spans, name, each, entry.readings[each]) for each in labels)
        peaks, seconds = _peaks_and_seconds(classes, edges_ms)
    for index, watch in enumerate(watch_times(entry.spans, edges_ms)):
        row: Row = dict(zip(_NAMES, (*key, label), strict=True))
        row |= watch | dict.fromkeys((*_FIGURES, *_ADDED))
        sums = entry.sums.get((index, label)) or defaultdict(int)
        if row["watched_s"] or sums:  # a gap has no figures; a quiet period has zeros
            row |= _counted(kind, sums)
            if kind == "zone":
                row["mean_occupancy"] = mean(float(seconds[index]), row["watched_s"])
                row["max_occupancy"] = int(peaks[index])
            elif measured[index]:
                row["unrecognised"] = sums["unrecognised"]
        yield row


def _counted(kind: str, sums: dict[str, Any]) -> Row:
    row = {key: sums[key] or None for key in _ADDED}
    if kind == "source":
        return row | {"objects": sums["objects"]}
    if kind == "line":
        speed_m_s = mean(sums["speeds"], sums["timed"])
        return row | {"in": sums["in"], "out": sums["out"], "mean_speed_m_s": speed_m_s}
    row |= {"entries": sums["entries"], "exits": sums["exits"]}
    longest_s = sums["longest"] if sums["exits"] else None
    return row | {"mean_dwell_s": mean(sums["dwell"], sums["exits"]), "max_dwell_s": longest_s}


def as_csv(rows: Iterable[Row]) -> str:
    """The rows of `History.counts` and `History.visitors` as CSV, safe to open in a spreadsheet."""
    return csv_text(COLUMNS, rows)
