"""Reading a history: counts, events, visitors, distributions and heat."""

import json
import sqlite3
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime, tzinfo
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from time import time
from typing import Any, NamedTuple

import numpy as np

from edgetrack.counting import mean
from edgetrack.errors import InputError
from edgetrack.events import Event, camera_track
from edgetrack.outputs.events import csv_text
from edgetrack.outputs.history import counts, database, movements, times
from edgetrack.outputs.history.counts import VISITORS, Query, Row, Rows, read_spans, watch_times

_DISTRIBUTIONS = (("line", "line_crossed", "speed_m_s"), ("zone", "zone_left", "dwell_s"))

_Visitor = tuple[str, int]  # run and ID, since IDs are unique only within a run
_MERGED_WITHIN_S = 600  # merges up to this long after the range's end are applied

_Counter = Callable[[sqlite3.Connection, Query, list[int]], Rows]  # takes the intervals' edges
_ALL = Query()
_MAX_ID = 2**63 - 1
_UNSAVED_S = 10.0  # a running history may be this far behind the clock
_CORRECTABLE = ("line_crossed", "line_unrecognised", "zone_entered", "zone_left", "alert")
_IN_ZONE = "SELECT id, body FROM events WHERE at_ms BETWEEN ? AND ? AND run = ? AND shape = ? AND "
_OTHER_END = {
    "zone_entered": "type = 'zone_left' AND +id > ? ORDER BY at_ms, id",
    "zone_left": "type = 'zone_entered' AND +id < ? ORDER BY at_ms DESC, id DESC",
}


class Distribution(NamedTuple):
    values: np.ndarray  # in ascending order
    counts: np.ndarray

    def percentile(self, percent: float) -> float:
        """The smallest value that is at least as large as this percentage of all values."""
        cumulative = self.counts.cumsum()
        return float(self.values[np.searchsorted(100 * cumulative, percent * cumulative[-1])])


class Stored(NamedTuple):
    id: int
    at: float  # seconds since 1970
    has_picture: bool
    event: Event  # with its shape's present name, and its class as corrected
    struck: bool = False


class OpenStay(NamedTuple):
    """A stay whose exit has not been stored yet."""

    run: str
    zone: str
    track: int


class HeatMap(NamedTuple):
    seconds: np.ndarray  # the time that objects spent in each cell of a grid over the picture
    background: bytes | None  # a JPEG of the source's latest view
    shapes: dict[str, Any]  # as last watched in the range: `size`, `lines` and `zones`


class History:
    """A history file. Each call opens its own connection, and may block on the disk."""

    def __init__(self, path: Path, create: bool = False) -> None:
        self.path = path.absolute()
        if create:
            database.create(path)
        elif not database.check(path):
            raise InputError(f"The history {path} is empty. A run with --history fills it.")

    def extent(self) -> tuple[float, float] | None:
        """The time range that covers everything stored, or None if the history is empty."""
        with database.reading(self.path) as connection:
            ends = connection.execute(
                "SELECT (SELECT min(at_ms) FROM events), (SELECT max(at_ms) + 1 FROM events), "
                "(SELECT min(from_ms) FROM spans), (SELECT max(to_ms) FROM spans "
                "WHERE from_ms >= (SELECT max(from_ms) FROM spans) - ?)",
                (database.SPAN_MS,),
            ).fetchone()
        known = [at_ms for at_ms in ends if at_ms is not None]
        return (min(known) / 1000, max(*known, min(known) + 1) / 1000) if known else None

    def counts(
        self,
        query: Query = _ALL,
        every: str | None = None,
        zone: tzinfo | None = None,
        by_class: bool = False,
    ) -> list[Row]:
        """A row of `counts.COLUMNS` for each interval and each line, zone and source, by time.

        `every` is such as "15m", "1h" or "1d"; without it the range is one interval. `start` and
        `end` are ISO 8601 in `zone`. `kind` is "line", "zone", or "source" for the objects seen.
        `gap_s` is how long it was not watched; if that is the whole interval, the figures are
        None. With `by_class` each row is split into its classes, so rows always add up.
        """
        return self._by_interval(partial(counts.count_rows, by_class=by_class), query, every, zone)

    def visitors(
        self, query: Query = _ALL, every: str | None = None, zone: tzinfo | None = None
    ) -> list[Row]:
        """A row of the kind "site" for each interval, over all sources; none without visits."""
        return self._by_interval(_count_visitors, query, every, zone)

    def csv(self, query: Query = _ALL, every: str | None = None, zone: tzinfo | None = None) -> str:
        """The counts by class; and the visitors, unless one source or shape is asked for."""
        rows = self.counts(query, every, zone, by_class=True)
        if query.source is None and query.shape is None:
            rows += self.visitors(query, every, zone)
        return counts.as_csv(sorted(rows, key=lambda row: datetime.fromisoformat(row["start"])))

    def movements(
        self, query: Query = _ALL, every: str | None = None, zone: tzinfo | None = None
    ) -> list[Row]:
        """A row for each interval, source, `from`, `to` and class that has a `count`, by time.

        The query's `shape` selects the movements from or to that line.
        """
        return self._by_interval(movements.count_movements, query, every, zone)

    def movements_csv(
        self, query: Query = _ALL, every: str | None = None, zone: tzinfo | None = None
    ) -> str:
        return csv_text(("start", "end", *movements.COLUMNS), self.movements(query, every, zone))

    def paths(self, query: Query) -> np.ndarray | None:
        """A picture of the paths of the query's source, or None if there are none."""
        with database.reading(self.path) as connection:
            return movements.draw_paths(connection, query)

    def _by_interval(
        self, count: _Counter, query: Query, every: str | None, zone: tzinfo | None
    ) -> list[Row]:
        """Cut the query's range into intervals, and give each row its interval's start and end."""
        if (extent := self.extent()) is None:
            return []
        start, end = query.range_within(extent)
        latest_ms = round(1000 * present(extent))
        edges_ms = [round(1000 * start), min(round(1000 * end), latest_ms)]
        if edges_ms[0] >= edges_ms[1]:
            return []
        with database.reading(self.path) as connection:
            if every:
                edges_ms = times.boundaries(connection, edges_ms[0], edges_ms[1], every, zone)
            edges_ms = np.clip(edges_ms, query.start_ms, min(query.end_ms, latest_ms)).tolist()
            query = replace(query, start=edges_ms[0] / 1000, end=edges_ms[-1] / 1000)
            edges = [times.local(edge, zone).isoformat() for edge in edges_ms]
            rows = count(connection, query, edges_ms)
            return [{"start": edges[index], "end": edges[index + 1]} | row for index, row in rows]

    def totals(self, query: Query) -> list[Row]:
        with database.reading(self.path) as connection:
            return counts.totals(connection, query)

    def shapes(self) -> list[database.KnownShape]:
        """Every source, line and zone that the history knows."""
        with database.reading(self.path) as connection:
            return database.known_shapes(connection)

    def watched(self, query: Query = _ALL) -> dict[str, list[tuple[float, float]]]:
        """By source, the periods in the range in which frames came. Between them lie the gaps."""
        with database.reading(self.path) as connection:
            spans = read_spans(connection, query)
        return {
            source: [
                (max(from_ms, query.start_ms) / 1000, min(to_ms, query.end_ms) / 1000)
                for from_ms, to_ms in counts.joined(span for span in spans if span.source == source)
            ]
            for source in sorted({span.source for span in spans})
        }

    def names(self) -> dict[str, set[str]]:
        """Every source, with the names of its lines and zones."""
        names: dict[str, set[str]] = {}
        for shape in self.shapes():
            names.setdefault(shape.source, set()).update(filter(None, [shape.name]))
        return names

    def distributions(self, query: Query = _ALL) -> dict[tuple[str, str, str], Distribution]:
        """By source, kind and name: a line's speeds in m/s, and a zone's stays in seconds."""
        found = {}
        with database.reading(self.path) as connection:
            for kind, event_type, column in _DISTRIBUTIONS:
                statement = replace(query, types=(event_type,), direction=None).select(
                    f"source, shape, round({column}, 2), count(*)",
                    f"AND {column} IS NOT NULL GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
                )
                groups = groupby(connection.execute(*statement), lambda row: row[:2])
                for (source, name), rows in groups:
                    found[source, kind, name] = Distribution(*np.array([row[2:] for row in rows]).T)
        return found

    def events(
        self, query: Query = _ALL, limit: int = 50, before: int | None = None
    ) -> list[Stored]:
        """The newest first. For the next page, give the last one's ID as `before`."""
        has_picture = "EXISTS (SELECT 1 FROM pictures WHERE event = id)"
        statement, values = query.select(f"id, at_ms, {has_picture}, struck, body, shape, class")
        with database.reading(self.path) as connection:
            if before is not None:
                last = _value(connection, "SELECT at_ms FROM events WHERE id = ?", _clamped(before))
                if last is None:
                    return []
                values[1] = min(values[1], last + 1)
                statement += " AND (at_ms, id) < (?, ?)"
                values += [last, before]
            statement += " ORDER BY at_ms DESC, id DESC LIMIT ?"
            rows = connection.execute(statement, [*values, _clamped(limit)])
            return [
                Stored(number, at_ms / 1000, bool(has), _as_now(*event), bool(struck))
                for number, at_ms, has, struck, *event in rows
            ]

    def event_lines(self, query: Query = _ALL) -> Iterator[str]:
        """The oldest first, each as the events file has it unless its class was corrected."""
        statement = query.select("body, nullif(class, seen_class)", "ORDER BY at_ms, id")
        with database.reading(self.path) as connection:
            for body, label in connection.execute(*statement):
                yield (json.dumps(_as_now(body, None, label)) if label else body) + "\n"

    def correct(self, event_id: int, struck: bool, label: str | None) -> OpenStay | None:
        """Strike an event out, or give it another class. False and None take that back.

        A stay's entry and exit are corrected together. A stay that has not ended is returned.
        """
        with self._writing() as file:
            statement = "SELECT type, at_ms, run, shape, body FROM events WHERE id = ?"
            row = file.execute(statement, (_clamped(event_id),)).fetchone()
            if row is None or row[0] not in _CORRECTABLE:
                raise InputError("Only a stored crossing, entry, exit or alert can be corrected.")
            kind, at_ms, run, shape, body = row
            if label is not None and kind == "line_unrecognised":
                raise InputError("An unrecognised crossing has no class. Strike it out instead.")
            track, numbers = camera_track(json.loads(body)), [event_id]
            if kind in _OTHER_END:
                reach_ms = database.MAX_TRACK_MS
                values = at_ms - reach_ms, at_ms + reach_ms, run, shape, event_id
                others = file.execute(_IN_ZONE + _OTHER_END[kind], values)
                own = (n for n, text in others if camera_track(json.loads(text)) == track)
                numbers += islice(own, 1)
            statement = "UPDATE events SET struck = ?, new_class = nullif(?, class) WHERE id = ?"
            file.executemany(statement, [(struck or None, label, number) for number in numbers])
        return OpenStay(run, shape, track) if kind == "zone_entered" and len(numbers) < 2 else None

    def picture(self, event_id: int) -> bytes | None:
        """A JPEG. Crossings and entries have one."""
        with database.reading(self.path) as connection:
            statement = "SELECT jpeg FROM pictures WHERE event = ?"
            return _value(connection, statement, _clamped(event_id))

    def heat_map(self, query: Query) -> HeatMap | None:
        """Of the query's source and of all classes, in steps of up to a quarter of an hour."""
        with database.reading(self.path) as connection:
            if not (spans := read_spans(connection, query)):
                return None
            source, shapes = spans[-1][2:]
            rows = connection.execute(
                f"SELECT cells FROM heat WHERE {counts.TOUCHING} AND source = ?3",
                (query.start_ms, query.end_ms, source),
            )
            heat = (database.unpack_heat(cells) for (cells,) in rows)
            seconds = sum(heat, np.zeros(database.HEAT_GRID))
            background = _value(connection, "SELECT jpeg FROM backgrounds WHERE source = ?", source)
            return HeatMap(seconds, background, shapes)

    def load_shapes(self) -> Any:
        """What `save_shapes` was last given, or None."""
        with database.reading(self.path) as connection:
            body = _value(connection, "SELECT body FROM drawn")
        return None if body is None else json.loads(body)

    def save_shapes(self, shapes: Any) -> None:
        """Keeps the shapes that were drawn on the page: any JSON, in place of the last."""
        with self._writing() as file:
            file.execute("REPLACE INTO drawn VALUES (1, ?)", (json.dumps(shapes),))

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        file = database.open_for_writing(self.path)
        with database.translate_errors(self.path), closing(file), file:
            file.execute("BEGIN IMMEDIATE")
            yield file


def present(extent: tuple[float, float]) -> float:
    """The time after which nothing can have been missed, because it is yet to come."""
    return extent[1] if time() < extent[1] + _UNSAVED_S else float(int(time()))


def _as_now(body: str, shape: str | None, label: str | None) -> Event:
    event: Event = json.loads(body)
    if label and label != database.as_text(event["class"]):
        event |= {"class": label, "seen_class": event["class"]}
    return event | {kind: shape for kind in ("line", "zone") if shape and kind in event}


def _value(connection: sqlite3.Connection, statement: str, *values: object) -> Any:
    return (connection.execute(statement, values).fetchone() or [None])[0]


def _clamped(number: int) -> int:
    """Clamp a number to SQLite's integer range."""
    return min(max(number, 0), _MAX_ID)


def _count_visitors(connection: sqlite3.Connection, query: Query, edges_ms: list[int]) -> Rows:
    """A row for each interval, or none if no visit lies in any.

    A visitor counts in each interval in which a visit of theirs started, and a visit, with its
    length, in the one in which it ended.
    """
    query = Query(query.start, query.end, label=query.label)
    visitors: list[set[_Visitor]] = [set() for _ in edges_ms[1:]]
    lengths: list[list[float]] = [[] for _ in edges_ms[1:]]
    merged = _merges(connection, query)
    statement = replace(query, types=("visit_started", "visit_ended")).select("at_ms, body")
    for at_ms, body in connection.execute(*statement):
        event, index = json.loads(body), bisect_right(edges_ms, at_ms) - 1
        if event["type"] == "visit_ended":
            lengths[index].append(event["duration_s"])
        else:
            visitor = _run_id(event), event["track"]
            visitors[index].add(merged.get(visitor, visitor))
    if not any(visitors) and not any(lengths):
        return
    for index, watch in enumerate(watch_times(read_spans(connection, query), edges_ms)):
        ids, seconds = visitors[index], lengths[index]
        row = {"kind": "site", "class": query.label} | watch | dict.fromkeys(VISITORS)
        if watch["watched_s"] or ids or seconds:
            visits = len(seconds)
            figures = len(ids), visits, mean(sum(seconds), visits), max(seconds, default=None)
            row |= zip(VISITORS, figures, strict=True)
        yield index, row


def _merges(connection: sqlite3.Connection, query: Query) -> dict[_Visitor, _Visitor]:
    """Map each merged ID to the visitor that it finally belongs to."""
    later = Query(query.start, query.end_ms / 1000 + _MERGED_WITHIN_S, types=("identities_merged",))
    merged: dict[_Visitor, _Visitor] = {}
    for (body,) in connection.execute(*later.select("body", "ORDER BY at_ms DESC, id DESC")):
        event = json.loads(body)
        kept = _run_id(event), event["track"]
        merged[_run_id(event), event["merged"]] = merged.get(kept, kept)
    return merged


def _run_id(event: Event) -> str:
    return event.get("site_run") or event["run"]
