"""Queries on the history, and counts and occupancy by interval, source, shape and class."""

import json
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import chain, count, pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from edgetrack.counting import mean
from edgetrack.errors import InputError
from edgetrack.outputs.events import csv_text
from edgetrack.outputs.history.database import SPAN_MS, ZONE_READINGS, as_text
from edgetrack.settings.section import iso_time, seconds_in

_HOUR_S, _DAY_S = 3600, 86_400
_MAX_INTERVALS = 200_000
_LONG_GAP_INTERVALS, _LONG_GAP_S = 10_000, 30 * _DAY_S  # a long gap exceeds both
_QUARTERS = f"""SELECT at_ms - at_ms % {SPAN_MS} FROM events WHERE at_ms BETWEEN ?1 AND ?2
    UNION SELECT from_ms FROM spans WHERE from_ms BETWEEN ?1 AND ?2 ORDER BY 1"""
_A_MONDAY = datetime(2001, 1, 1)
_DAYS_AGO = {"today": 0, "yesterday": 1}

_MAX_MS = 2**62

Row = dict[str, Any]
_FIGURES = (
    *("objects", "in", "out", "mean_speed_m_s", "entries", "exits"),
    *("mean_occupancy", "max_occupancy", "mean_dwell_s", "max_dwell_s"),
)
_NAMES = ("source", "kind", "name", "class")
VISITORS = ("visitors", "visits", "mean_visit_s", "max_visit_s")
COLUMNS = ("start", "end", *_NAMES, "watched_s", "gap_s", *_FIGURES, *VISITORS, "unrecognised")
# An event's type: the kind of row that counts it, and its column unless it has a direction.
_COUNTED = {
    "track_started": ("source", "objects"),
    "line_crossed": ("line", None),
    "line_unrecognised": ("line", "unrecognised"),
    "zone_entered": ("zone", "entries"),
    "zone_left": ("zone", "exits"),
}
_KINDS = ("line", "zone", "source")


def parse_zone(name: str | None) -> tzinfo | None:
    if not name:
        return None
    if name.upper() == "UTC":
        return timezone.utc
    if re.fullmatch(r"[+-]([01]\d|2[0-3]):[0-5]\d", name):
        return datetime.fromisoformat(f"2001-01-01T00:00{name}").tzinfo
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"Unknown time zone {name!r}. Give a name such as Europe/Berlin or UTC. If it is "
            "right, this machine lacks the zones: pip install tzdata"
        ) from None


def parse_time(text: str, zone: tzinfo | None = None) -> float:
    """Seconds since 1970. A time without an offset is in `zone`."""
    if (days := _DAYS_AGO.get(text.strip().lower())) is not None:
        text = str(datetime.now(zone).date() - timedelta(days))
    try:
        moment = iso_time(text)
    except ValueError as error:
        raise InputError(f"{text!r} is no time: {error}.") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def local(at_ms: int, zone: tzinfo | None) -> datetime:
    return datetime.fromtimestamp(at_ms / 1000, timezone.utc).astimezone(zone)


def interval_s(every: str) -> int:
    try:
        length_s = seconds_in(every)
    except ValueError as error:
        raise InputError(f"{every!r} is no interval: {error}.") from None
    if length_s > _DAY_S and length_s % _DAY_S:
        raise InputError(f"An interval of over a day must be whole days, and {every} is not.")
    return length_s


def boundaries(
    connection: sqlite3.Connection, start_ms: int, end_ms: int, every: str, zone: tzinfo | None
) -> list[int]:
    """The boundaries of whole intervals over the range. A long gap in the data is one interval."""
    length_s = interval_s(every)
    gap_ms = 1000 * max(_LONG_GAP_INTERVALS * length_s, _LONG_GAP_S)
    stored = connection.execute(_QUARTERS, (start_ms, end_ms)) if end_ms - start_ms > gap_ms else ()
    gaps = ((a + 2 * SPAN_MS, b) for (a,), (b,) in pairwise(stored) if b - a > gap_ms)
    edges = [start_ms, *chain.from_iterable(gaps), end_ms]
    parts = list(zip(edges[::2], edges[1::2], strict=True))
    if sum(end - start for start, end in parts) / 1000 / length_s > _MAX_INTERVALS:
        raise InputError(
            f"That makes over {_MAX_INTERVALS:,} intervals of {every}. Choose longer ones, or a "
            "shorter time range."
        )
    return [boundary for part in parts for boundary in _covering(*part, length_s, zone)]


def _covering(start_ms: int, end_ms: int, length_s: int, zone: tzinfo | None) -> list[int]:
    day = local(start_ms, zone).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=None)
    found: list[int] = []
    for boundary in _boundaries_from(day, length_s, zone):
        if boundary <= start_ms:
            found = [boundary]
        elif not found or boundary > found[-1]:
            found.append(boundary)
        if boundary >= end_ms:
            break
    return found


def _boundaries_from(day: datetime, length_s: int, zone: tzinfo | None) -> Iterator[int]:
    """Intervals start anew at each midnight, and weeks on Monday."""
    days = max(1, length_s // _DAY_S)
    day -= timedelta((day - _A_MONDAY).days % days)
    for passed in count(0, days):
        walls = (day + timedelta(passed, second) for second in range(0, _DAY_S, length_s))
        yield from sorted({at for wall in walls for at in _instants(wall, length_s, zone)})


def _instants(wall: datetime, length_s: int, zone: tzinfo | None) -> list[int]:
    """The instants of a local time: two when daylight saving ends, and none when it is skipped."""
    first, second = (
        1000 * round(wall.replace(tzinfo=zone, fold=fold).timestamp()) for fold in (0, 1)
    )
    if first <= second:
        return [first, second] if length_s <= _HOUR_S else [first]
    jumps_here = local(first - 1000, zone).replace(tzinfo=None) < wall
    return [first] if jumps_here else []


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
        given = self.wanted()
        terms = ["at_ms >= ?", "at_ms < ?", *(f"{column} = ?" for column in given)]
        if self.types:
            terms.append(f"type IN ({', '.join('?' * len(self.types))})")
        texts = map(as_text, [*given.values(), *self.types])
        statement = f"SELECT {columns} FROM events WHERE {' AND '.join(terms)} {ending}"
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
    rows = connection.execute(
        "SELECT from_ms, to_ms, source, shapes FROM spans "
        "WHERE from_ms >= ? AND from_ms < ? AND to_ms > ? ORDER BY from_ms",
        (query.start_ms - SPAN_MS, query.end_ms, query.start_ms),
    )
    return [
        Span(from_ms, to_ms, source, json.loads(shapes))
        for from_ms, to_ms, source, shapes in rows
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


def watched_s(spans: Iterable[Span], edges_ms: np.ndarray) -> np.ndarray:
    """The seconds that were watched in each interval between the edges."""
    periods = np.array(joined(spans), np.int64).reshape(-1, 2)
    if not len(periods):
        return np.zeros(len(edges_ms) - 1)
    lengths = periods[:, 1] - periods[:, 0]
    so_far = np.column_stack((lengths.cumsum() - lengths, lengths.cumsum()))
    return np.diff(np.interp(edges_ms, periods.ravel(), so_far.ravel())) / 1000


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
    classes: Iterable[_Occupancy], edges_ms: np.ndarray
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
    connection: sqlite3.Connection,
    query: Query,
    boundaries_ms: Sequence[int],
    zone: tzinfo | None,
    by_class: bool,
) -> list[Row]:
    """A row for every series in every interval between the marks, in order of time."""
    edges_ms = np.clip(boundaries_ms, query.start_ms, query.end_ms)
    query = replace(query, start=edges_ms[0] / 1000, end=edges_ms[-1] / 1000, direction=None)
    spans = read_spans(connection, query)
    series = _watched_series(spans, query)
    _add_sums(connection, query, edges_ms.tolist(), series)
    if any(kind == "zone" for _, kind, _ in series):
        first_ms = min([query.start_ms, *(span.from_ms for span in spans)])
        _add_readings(connection, replace(query, start=first_ms / 1000), series)
    columns = []
    for key in sorted(series, key=lambda key: (key[0], _KINDS.index(key[1]), key[2])):
        labels: Sequence[str | None] = sorted(series[key].labels) if by_class else []
        for label in labels or [query.label]:
            columns.append(list(_rows(key, series[key], label, edges_ms)))
    times = [local(edge, zone).isoformat() for edge in edges_ms.tolist()]
    return [
        {"start": start, "end": end} | column[index]
        for index, (start, end) in enumerate(pairwise(times))
        for column in columns
    ]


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
    groups = "source, type, shape, class, direction"
    figures = "count(*), total(speed_m_s), count(speed_m_s), total(dwell_s), max(dwell_s)"
    counted = replace(query, types=tuple(_COUNTED))
    statement, values = counted.select(f"{groups}, {figures}", f"GROUP BY {groups}")
    for index, interval in enumerate(pairwise(edges_ms)):
        for row in connection.execute(statement, [*interval, *values[2:]]):
            source, event_type, name, label, direction, number, speeds, timed, dwell, longest = row
            kind, column = _COUNTED[event_type]
            entry = series[source, kind, name or ""]
            entry.labels.add(label := label or "")  # unrecognised crossings have no class
            added = {column or direction: number, "speeds": speeds, "timed": timed, "dwell": dwell}
            for key in ((index, label), (index, None)):
                sums = entry.sums.setdefault(key, defaultdict(int))
                for figure, amount in added.items():
                    sums[figure] += amount
                sums["longest"] = max(sums["longest"], longest or 0.0)


def _add_readings(connection: sqlite3.Connection, query: Query, series: _AllSeries) -> None:
    query = replace(query, types=ZONE_READINGS)
    ending = "AND occupancy IS NOT NULL ORDER BY at_ms"
    statement = query.select("source, shape, class, at_ms, occupancy", ending)
    for source, name, label, *reading in connection.execute(*statement):
        if entry := series.get((source, "zone", name)):
            entry.labels.add(label)
            entry.readings[label].append(reading)


def _rows(
    key: tuple[str, str, str], entry: _Series, label: str | None, edges_ms: np.ndarray
) -> Iterator[Row]:
    _, kind, name = key
    spans = entry.spans if kind == "line" and not label else ()
    measured = watched_s((s for s in spans if "unrecognised" in s.shapes["lines"][name]), edges_ms)
    watched = watched_s(entry.spans, edges_ms).round(3).tolist()
    if kind == "zone":
        labels = entry.labels if label is None else [label]
        classes = (_occupancy_of(entry.spans, name, each, entry.readings[each]) for each in labels)
        peaks, seconds = _peaks_and_seconds(classes, edges_ms)
    for index, length_ms in enumerate(np.diff(edges_ms).tolist()):
        row: Row = dict(zip(_NAMES, (*key, label), strict=True))
        row |= {"watched_s": watched[index], "gap_s": round(length_ms / 1000 - watched[index], 3)}
        row |= dict.fromkeys((*_FIGURES, "unrecognised"))
        sums = entry.sums.get((index, label)) or defaultdict(int)
        if not (watched[index] or sums):
            pass  # a gap has no figures; a quiet period has zeros
        elif kind == "source":
            row["objects"] = sums["objects"]
        elif kind == "line":
            row["in"], row["out"] = sums["in"], sums["out"]
            row["unrecognised"] = sums["unrecognised"] or (0 if measured[index] else None)
            row["mean_speed_m_s"] = mean(sums["speeds"], sums["timed"])
        else:
            row["entries"], row["exits"] = sums["entries"], sums["exits"]
            row["mean_occupancy"] = mean(float(seconds[index]), watched[index])
            row["max_occupancy"] = int(peaks[index])
            row["mean_dwell_s"] = mean(sums["dwell"], sums["exits"])
            row["max_dwell_s"] = sums["longest"] if sums["exits"] else None
        yield row


def as_csv(rows: Iterable[Row]) -> str:
    """The rows of `History.counts` and `History.visitors` as CSV, safe to open in a spreadsheet."""
    return csv_text(COLUMNS, rows)
