"""Counts by interval, source, shape and class."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from itertools import pairwise
from typing import Any

import numpy as np

from edgetrack.counting.settling import mean
from edgetrack.formats.saving.writing import csv_cell
from edgetrack.outputs.history.reading import occupancy
from edgetrack.outputs.history.reading.query import Query
from edgetrack.outputs.history.reading.spans import Span, read_spans, watched_s
from edgetrack.outputs.history.times import local

Row = dict[str, Any]
_FIGURES = (
    *("objects", "in", "out", "mean_speed_m_s", "entries", "exits"),
    *("mean_occupancy", "max_occupancy", "mean_dwell_s", "max_dwell_s"),
)
_NAMES = ("source", "kind", "name", "class")
VISITORS = ("visitors", "visits", "mean_visit_s", "max_visit_s")
COLUMNS = ("start", "end", *_NAMES, "watched_s", "gap_s", *_FIGURES, *VISITORS)
# An event's type: the kind of row that counts it, and its column unless it has a direction.
_COUNTED = {
    "track_started": ("source", "objects"),
    "line_crossed": ("line", None),
    "zone_entered": ("zone", "entries"),
    "zone_left": ("zone", "exits"),
}
_KINDS = ("line", "zone", "source")


@dataclass
class _Series:
    """All that is known of one line, zone or source."""

    spans: list[Span] = field(default_factory=list)
    labels: set[str] = field(default_factory=set)
    # By interval and class, or None for all classes: sums by name.
    sums: dict[tuple[int, str | None], dict[str, Any]] = field(default_factory=dict)
    readings: defaultdict[str, list] = field(default_factory=lambda: defaultdict(list))


_AllSeries = defaultdict[tuple[str, str, str], _Series]  # by source, kind and name


def count(
    connection: sqlite3.Connection,
    query: Query,
    marks_ms: Sequence[int],
    zone: tzinfo | None,
    by_class: bool,
) -> list[Row]:
    """A row for every series in every interval between the marks, in order of time."""
    edges_ms = np.clip(marks_ms, query.start_ms, query.end_ms)
    query = replace(query, start=edges_ms[0] / 1000, end=edges_ms[-1] / 1000, direction=None)
    spans = read_spans(connection, query)
    series = _watched(spans, query)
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
        {"start": start, "end": end} | column[place]
        for place, (start, end) in enumerate(pairwise(times))
        for column in columns
    ]


def _watched(spans: Iterable[Span], query: Query) -> _AllSeries:
    series: _AllSeries = defaultdict(_Series)
    for span in spans:
        if query.shape is None:
            series[span.source, "source", ""].spans.append(span)
        for kind in ("line", "zone"):
            for name, shape in span.shapes[f"{kind}s"].items():
                if query.shape in (None, name):
                    one = series[span.source, kind, name]
                    one.spans.append(span)
                    one.labels |= {c for c in shape.get("inside", ()) if query.label in (None, c)}
    return series


def _add_sums(
    connection: sqlite3.Connection, query: Query, edges_ms: list[int], series: _AllSeries
) -> None:
    condition, values = replace(query, types=tuple(_COUNTED)).where()
    statement = (
        "SELECT source, type, shape, class, direction, count(*), total(speed_m_s), "
        "count(speed_m_s), total(dwell_s), max(dwell_s) "
        f"FROM events WHERE {condition} GROUP BY source, type, shape, class, direction"
    )
    for place, interval in enumerate(pairwise(edges_ms)):
        for row in connection.execute(statement, [*interval, *values[2:]]):
            source, happened, name, label, direction, number, speeds, timed, dwell, longest = row
            kind, column = _COUNTED[happened]
            one = series[source, kind, name or ""]
            one.labels.add(label)
            added = {column or direction: number, "speeds": speeds, "timed": timed, "dwell": dwell}
            for key in ((place, label), (place, None)):
                sums = one.sums.setdefault(key, defaultdict(int))
                for figure, amount in added.items():
                    sums[figure] += amount
                sums["longest"] = max(sums["longest"], longest or 0.0)


def _add_readings(connection: sqlite3.Connection, query: Query, series: _AllSeries) -> None:
    condition, values = replace(query, types=("zone_entered", "zone_left")).where()
    statement = f"SELECT source, shape, class, at_ms, occupancy FROM events WHERE {condition}"
    for source, name, label, *reading in connection.execute(f"{statement} ORDER BY at_ms", values):
        if one := series.get((source, "zone", name)):
            one.labels.add(label)
            one.readings[label].append(reading)


def _rows(
    key: tuple[str, str, str], one: _Series, label: str | None, edges_ms: np.ndarray
) -> Iterator[Row]:
    _, kind, name = key
    watched = watched_s(one.spans, edges_ms).round(3).tolist()
    if kind == "zone":
        labels = one.labels if label is None else [label]
        classes = (occupancy.steps(one.spans, name, each, one.readings[each]) for each in labels)
        peaks, seconds = occupancy.peaks_and_seconds(classes, edges_ms)
    for place, length_ms in enumerate(np.diff(edges_ms).tolist()):
        row: Row = dict(zip(_NAMES, (*key, label), strict=True))
        row |= {"watched_s": watched[place], "gap_s": round(length_ms / 1000 - watched[place], 3)}
        row |= dict.fromkeys(_FIGURES)
        sums = one.sums.get((place, label)) or defaultdict(int)
        if not (watched[place] or sums):
            pass  # a gap has no figures; a quiet period has zeros
        elif kind == "source":
            row["objects"] = sums["objects"]
        elif kind == "line":
            row["in"], row["out"] = sums["in"], sums["out"]
            row["mean_speed_m_s"] = mean(sums["speeds"], sums["timed"])
        else:
            row["entries"], row["exits"] = sums["entries"], sums["exits"]
            row["mean_occupancy"] = mean(float(seconds[place]), watched[place])
            row["max_occupancy"] = int(peaks[place])
            row["mean_dwell_s"] = mean(sums["dwell"], sums["exits"])
            row["max_dwell_s"] = sums["longest"] if sums["exits"] else None
        yield row


def as_csv(rows: Iterable[Row]) -> str:
    """The rows of `History.counts` and `History.visitors`. Names stay text in a spreadsheet."""
    lines = [COLUMNS, *([_cell(row.get(column)) for column in COLUMNS] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def _cell(value: Any) -> str:
    return csv_cell(value) if isinstance(value, str) else "" if value is None else str(value)
