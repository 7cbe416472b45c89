"""A recording that is tracked again: removing what earlier passes stored, and joining the edges.

A seam is an instant at which one pass's data ends and another's begins. Whoever is in view there
has a track in both. The two are linked, and the events that the second one repeats stay in the
history but get a `type` that nothing counts.
"""

import json
import math
import sqlite3
import zlib
from collections import Counter
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from edgetrack.events import Event, camera_track, shape_key
from edgetrack.outputs.history import database
from edgetrack.outputs.history.database import MAX_TRACK_MS, REPEATED, SPAN_MS, Period, unpack_path
from edgetrack.outputs.history.names import forget_unwatched

_ROUNDING_MS = 1  # by which two passes may differ about the time of one frame
_MAX_LOST_MS = 10_000  # from a track's last sighting to the events that end it
_MAX_JUMP = 0.1  # between two tracks that are linked, as a share of the picture
_OVERLAPPING = "from_ms >= ?1 - ?5 AND from_ms < ?2 AND to_ms >= ?1 AND run != ?3 AND source = ?4"


def _cut(file: sqlite3.Connection, span: Period) -> None:
    """Remove all that other passes stored for the span's source and time."""
    for table, trimmed in (("spans", _span_part), ("heat", _heat_part), ("paths", _path_part)):
        statement = f"SELECT rowid, * FROM {table} WHERE {_OVERLAPPING}"
        for number, *row in file.execute(statement, (*span[:4], SPAN_MS)).fetchall():
            old = Period(*row[:5])
            if old.to_ms == span.from_ms > old.from_ms:
                continue
            file.execute(f"DELETE FROM {table} WHERE rowid = ?", (number,))
            for start, end in ((old.from_ms, span.from_ms), (span.to_ms, old.to_ms)):
                if end - start > _ROUNDING_MS:
                    part = start, end, *row[2:4], trimmed(file, old, start, end), *row[5:]
                    file.execute(f"REPLACE INTO {table} VALUES (?{', ?' * (len(row) - 1)})", part)
    times = span.from_ms - _ROUNDING_MS, span.to_ms - _ROUNDING_MS
    for table in ("events", "seams"):
        others = "at_ms >= ? AND at_ms < ? AND run != ? AND source = ?"
        file.execute(f"DELETE FROM {table} WHERE {others}", (*times, span.run, span.source))


def _span_part(file: sqlite3.Connection, old: Period, start_ms: int, end_ms: int) -> str:
    """The span's shapes, with who was inside each zone at `start_ms`."""
    shapes = json.loads(old.content)
    for name, label, occupancy in file.execute(
        "SELECT shape, class, occupancy FROM events WHERE at_ms >= ? AND at_ms < ? AND run = ? "
        "AND source = ? AND type IN (?, ?, ?) AND occupancy IS NOT NULL ORDER BY at_ms, id",
        (old.from_ms, start_ms, old.run, old.source, *database.ZONE_READINGS),
    ):
        if name in shapes["zones"]:
            shapes["zones"][name]["inside"][label] = occupancy
    return json.dumps(shapes)


def _heat_part(file: sqlite3.Connection, old: Period, start_ms: int, end_ms: int) -> bytes:
    """A heat map has no times, so a part keeps its share."""
    share = (end_ms - start_ms) / (old.to_ms - old.from_ms)
    return zlib.compress((database.unpack_heat(old.content) * share).astype("<f4").tobytes(), 1)


def _path_part(file: sqlite3.Connection, old: Period, start_ms: int, end_ms: int) -> bytes:
    times, xs, ys = unpack_path(old.content, old.from_ms).T
    kept = np.array([start_ms, *times[(times > start_ms) & (times < end_ms)], end_ms])
    points = np.column_stack([kept, np.interp(kept, times, xs), np.interp(kept, times, ys)])
    return database.pack_path(points)


class _Present(NamedTuple):
    """A track at a seam. A history of version 1 has no paths, and so no places."""

    label: str
    place: np.ndarray | None = None


class Pass:
    """One pass over a recording, from its first span."""

    def __init__(self, first: Period, period_ms: int) -> None:
        self._source, self._start_ms, self._end_ms = first.source, first.from_ms, first.to_ms
        self._places, self._period_ms = _places(first), period_ms
        self._settle_ms = 1000 + 3 * period_ms  # until a new tracker has found all who are in view
        self._early: list[tuple] | None = None  # rows of `events`, each with its picture
        self._vanished: set[int] = set()  # earlier tracks, last seen before it but ended in it

    def replace(self, file: sqlite3.Connection, span: Period) -> None:
        """Make room for a span of this pass, as far as it has come."""
        if self._early is None:
            self._early = self._early_events(file)
        self._end_ms = max(self._end_ms, span.to_ms)
        _cut(file, span)

    def _early_events(self, file: sqlite3.Connection) -> list[tuple]:
        """The stored crossings and exits that may come too soon for a new tracker.

        They lose their occupancy, which from here on is the new pass's.
        """
        start_ms, span = self._start_ms, self._span_at(file, "to_ms", self._start_ms, SPAN_MS)
        if span is None:
            return []
        unmoved = {key for key, at in _places(span).items() if at == self._places.get(key)}
        self._vanished = _vanished(file, span, start_ms - _ROUNDING_MS)
        rows = file.execute(
            "SELECT at_ms, run, source, type, shape, class, direction, speed_m_s, dwell_s, NULL, "
            "body, struck, new_class, jpeg FROM events LEFT JOIN pictures ON event = id "
            "WHERE at_ms >= ? AND at_ms < ? AND source = ?",
            (start_ms - _ROUNDING_MS, start_ms + _MAX_LOST_MS, self._source),
        )
        soon_ms = start_ms + self._settle_ms // 2
        return [
            row
            for row in rows
            if row[3:5] in unmoved
            and (row[0] < soon_ms or camera_track(json.loads(row[10])) in self._vanished)
        ]

    def join_edges(self, file: sqlite3.Connection) -> None:
        for at_ms in (self._start_ms, self._end_ms):
            before, after = (self._span_at(file, end, at_ms) for end in ("to_ms", "from_ms"))
            if before and after and before.run != after.run:
                self._join(file, before, after, at_ms)
        forget_unwatched(file, self._source)

    def _span_at(
        self, file: sqlite3.Connection, end: str, at_ms: int, later_ms: int = 0
    ) -> Period | None:
        """The span that has this end within a frame of the time, or up to `later_ms` after."""
        row = file.execute(
            "SELECT * FROM spans WHERE from_ms BETWEEN ?1 - ?2 - ?3 AND ?1 + ?2 AND source = ?5 "
            f"AND {end} BETWEEN ?1 - ?2 AND ?1 + ?2 + ?4 ORDER BY abs({end} - ?1), rowid DESC",
            (at_ms, self._period_ms, SPAN_MS, later_ms, self._source),
        ).fetchone()
        return Period(*row) if row else None

    def _join(self, file: sqlite3.Connection, before: Period, after: Period, at_ms: int) -> None:
        at_ms, until_ms = at_ms - _ROUNDING_MS, at_ms + 2 * self._settle_ms
        file.execute(
            "UPDATE events SET type = replace(type, ?, '') WHERE at_ms >= ? AND at_ms < ? "
            "AND source = ? AND (run = ? OR type LIKE 'visit_ended%')",
            (REPEATED, at_ms - 2 * self._period_ms, until_ms, self._source, after.run),
        )
        vanished = self._vanished if at_ms < self._start_ms else set()
        earlier = self._present(file, before, at_ms, -1)
        earlier = {track: each for track, each in earlier.items() if track not in vanished}
        pairs = _paired(earlier, self._present(file, after, at_ms, 1))
        links = [[old, new] for old, new, is_certain in pairs if is_certain]
        links += [[old, -old] for old in sorted(vanished)]  # their movements stay open too
        seam = at_ms, self._source, after.run, before.run, json.dumps(links)
        statement = "DELETE FROM seams WHERE at_ms BETWEEN ? AND ? AND source = ?"
        file.execute(statement, (at_ms - _ROUNDING_MS, at_ms + _ROUNDING_MS, self._source))
        file.execute("INSERT INTO seams VALUES (?, ?, ?, ?, ?)", seam)

        continued = {new: old for old, new, _ in pairs}
        kinds = "track_started", "zone_entered", "line_crossed"
        events = [
            (number, continued[camera_track(event)], event)
            for number, event in _events(file, after, at_ms, until_ms, *kinds)
            if camera_track(event) in continued
        ]
        starts = {old: number for number, old, event in events if event["type"] == kinds[0]}
        zones = json.loads(_span_part(file, before, before.to_ms, before.to_ms))["zones"]
        inside = Counter({(z, c): n for z in zones for c, n in zones[z]["inside"].items()})
        if at_ms < self._start_ms:
            seen = {_subject(old, event) for _, old, event in events}
            restored = self._restore(file, before.run, {*starts, *vanished}, seen)
            inside.subtract(_zone_and_class(event) for event in restored)
        repeated = [*starts.values(), *_repeated_visits(file, before, after, at_ms, until_ms)]
        for number, old, event in events:
            if old in starts and inside[zone := _zone_and_class(event)] > 0:
                inside[zone] -= 1
                repeated.append(number)
        marks = [(REPEATED, number) for number in repeated]
        file.executemany("UPDATE events SET type = type || ? WHERE id = ?", marks)

    def _restore(
        self, file: sqlite3.Connection, run: str, tracks: Container[int], seen: set[tuple]
    ) -> list[Event]:
        """Put back the early events of these tracks, unless this pass has `seen` their subject."""
        restored = []
        for *row, jpeg in self._early or ():
            track = camera_track(event := json.loads(row[10]))
            was_cut = row[1] == run and row[0] < self._end_ms - _ROUNDING_MS
            if was_cut and track in tracks and _subject(track, event) not in seen:
                database.insert_event(file, row, jpeg)
                restored.append(event)
        return restored

    def _present(
        self, file: sqlite3.Connection, span: Period, at_ms: int, side: int
    ) -> dict[int, _Present]:
        """The tracks of the span's pass that reach the seam from before (-1) or after it (1)."""
        first_ms, last_ms = at_ms - self._settle_ms // 2, at_ms + self._settle_ms
        rows = file.execute(
            "SELECT from_ms, to_ms, points, track, class FROM paths WHERE from_ms >= ? "
            f"AND from_ms < ? AND run = ? AND source = ? ORDER BY from_ms * {-side}",
            (*((at_ms - SPAN_MS, at_ms) if side < 0 else (at_ms, last_ms)), span.run, span.source),
        ).fetchall()
        present = {}
        for from_ms, to_ms, points, track, label in rows:
            if to_ms >= first_ms:
                path = unpack_path(points, from_ms)[::side]
                near, far = path[0], path[:2][-1]
                velocity = (far - near)[1:] / ((far - near)[0] or 1)
                present[track] = _Present(label, near[1:] + velocity * (at_ms - near[0]))
        if not rows:
            times = (at_ms - MAX_TRACK_MS, at_ms) if side < 0 else (at_ms, last_ms)
            for _, event in _events(file, span, *times, "track_started", "track_ended"):
                if event["type"] == "track_started":
                    present[camera_track(event)] = _Present(event["class"])
                elif side < 0 and event["reason"] != "stopped":
                    present.pop(camera_track(event), None)
        return present


def _places(span: Period) -> dict[tuple[str, str], list]:
    """The points of each line and zone, by the type and shape of the event that leaves it."""
    shapes = json.loads(span.content)
    kinds = ("line_crossed", shapes["lines"]), ("zone_left", shapes["zones"])
    return {(kind, name): each["points"] for kind, named in kinds for name, each in named.items()}


def _vanished(file: sqlite3.Connection, span: Period, at_ms: int) -> set[int]:
    """The tracks of the span's pass that were last seen before this time, and ended after it."""
    endings = _events(file, span, at_ms, at_ms + _MAX_LOST_MS, "track_ended")
    ends = {camera_track(event): (number, event) for number, event in endings}
    starts = _events(file, span, at_ms - MAX_TRACK_MS, at_ms, "track_started") if ends else ()
    seams = file.execute(
        "SELECT links FROM seams WHERE at_ms = ? AND source = ?", (at_ms, span.source)
    )  # a pass that began here before has noted them
    found = {old for (links,) in seams for old, new in json.loads(links) if new < 0}
    for _, start in starts:
        if (track := camera_track(start)) in ends:
            number, end = ends[track]
            (end_ms,) = file.execute("SELECT at_ms FROM events WHERE id = ?", (number,)).fetchone()
            if end_ms - 1000 * (end["time"] - start["time"] - end["duration_s"]) < at_ms:
                found.add(track)
    return found


def _subject(track: int, event: Event) -> tuple:
    return track, shape_key(event), event.get("direction")


def _zone_and_class(event: Event) -> tuple:
    return shape_key(event) if "zone" in event else None, event["class"]


def _events(
    file: sqlite3.Connection, span: Period, from_ms: int, to_ms: int, *types: str
) -> Iterator[tuple[int, Event]]:
    """The events of the span's pass and their IDs, including those that are marked as repeated."""
    for number, body in file.execute(
        "SELECT id, body FROM events WHERE at_ms >= ? AND at_ms < ? AND run = ? AND source = ? "
        f"AND replace(type, ?, '') IN (?{', ?' * (len(types) - 1)}) ORDER BY at_ms, id",
        (from_ms, to_ms, span.run, span.source, REPEATED, *types),
    ):
        yield number, json.loads(body)


def _paired(
    earlier: dict[int, _Present], later: dict[int, _Present]
) -> list[tuple[int, int, bool]]:
    """Pairs of tracks, nearest first, and whether each is certain.

    Without places, only the class says who may be who. That is certain if there is one of it.
    """
    candidates, labels = [], Counter(each.label for each in (*earlier.values(), *later.values()))
    for old, one in earlier.items():
        for new, other in later.items():
            if one.place is not None and other.place is not None:
                candidates.append((math.dist(one.place, other.place), -old, new, True))
            elif one.label == other.label:  # the newest of the earlier tracks are likeliest in view
                candidates.append((_MAX_JUMP, -old, new, labels[one.label] == 2))
    pairs: dict[int, tuple[int, int, bool]] = {}
    taken = set()
    for distance, negated, new, is_certain in sorted(candidates):
        if distance <= _MAX_JUMP and new not in pairs and negated not in taken:
            pairs[new] = -negated, new, is_certain
            taken.add(negated)
    return list(pairs.values())


def _repeated_visits(
    file: sqlite3.Connection, before: Period, after: Period, at_ms: int, until_ms: int
) -> list[int]:
    """The IDs of the second start and the first end of each visit that goes on over the seam."""
    kinds = "visit_started", "visit_ended"
    in_progress, stopped = set(), []
    for number, event in _events(file, before, at_ms - MAX_TRACK_MS, at_ms, *kinds):
        if event["type"] == "visit_started":
            in_progress.add(event["track"])
        elif event["reason"] == "stopped":
            in_progress.add(event["track"])
            stopped.append(number)
        else:
            in_progress.discard(event["track"])
    if not in_progress:
        return []
    starts = [n for n, _ in _events(file, after, at_ms, until_ms, kinds[0])][: len(in_progress)]
    first_types: dict[int, str] = {}
    for _, event in _events(file, after, at_ms, at_ms + MAX_TRACK_MS, *kinds):
        first_types.setdefault(event["track"], event["type"])
    going_on = len(starts) + list(first_types.values()).count("visit_ended")
    return starts + stopped[::-1][:going_on]
