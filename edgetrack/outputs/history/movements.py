"""Movements and paths from a history."""

import json
import sqlite3
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from heapq import merge

import numpy as np

from edgetrack.events import camera_track
from edgetrack.outputs.history import database
from edgetrack.outputs.history.counts import Query, Rows, read_spans
from edgetrack.outputs.history.database import MAX_TRACK_MS, SPAN_MS
from edgetrack.outputs.movements import Movement, Movements, route_name

MAX_PATHS = 5000  # in one picture; the latest are drawn
COLUMNS = ("source", "from", "to", "class", "count")
_TYPES = ("line_crossed", "track_ended")


def count_movements(file: sqlite3.Connection, query: Query, edges_ms: list[int]) -> Rows:
    """A movement belongs to the interval of its first crossing, wherever its last one lies."""
    counts = Counter[tuple[int, tuple[str, ...]]]()
    for source in {span.source for span in read_spans(file, query)}:
        for movement in _movements(file, replace(query, source=source)):
            if query.start_ms <= movement.at_ms < query.end_ms and _matches(movement, query):
                counts[bisect_right(edges_ms, movement.at_ms) - 1, (source, *movement.key)] += 1
    for (index, names), count in sorted(counts.items()):
        yield index, dict(zip(COLUMNS, (*names, count), strict=True))


def _matches(movement: Movement, query: Query) -> bool:
    return query.shape in (None, *movement.route) and query.label in (None, movement.key[2])


def _movements(file: sqlite3.Connection, query: Query) -> Iterator[Movement]:
    """Those of the query's source that touch its range, and some others. Tracks are (run, ID)."""
    start_ms, end_ms = query.start_ms - MAX_TRACK_MS, query.end_ms + MAX_TRACK_MS
    wide = Query(start_ms / 1000, end_ms / 1000, query.source, types=_TYPES)
    statement = wide.select("at_ms, 'event', run, body, shape, class", "ORDER BY at_ms, id")
    events = file.execute(*statement)
    spans = [(each.from_ms, "span", each.shapes["lines"]) for each in read_spans(file, wide)]
    seams = []
    if database.version_of(file) >= 2:
        seams = file.execute(
            "SELECT at_ms, 'seam', run, earlier_run, links FROM seams "
            "WHERE at_ms >= ? AND at_ms < ? AND source = ? ORDER BY at_ms",
            (start_ms, end_ms, query.source),
        ).fetchall()
    movements, lines = Movements(), {}
    successors: dict[Hashable, Hashable] = {}
    for at_ms, kind, *details in merge(spans, seams, events, key=lambda row: row[0]):
        if kind == "span":
            (lines,) = details
        elif kind == "seam":
            run, earlier_run, links = details
            successors = {(earlier_run, old): (run, new) for old, new in json.loads(links)}
            before, movements.open = movements.open, {}
            for track, movement in before.items():
                if successor := successors.get(track):
                    movement.tracks.append(successor)
                    movements.open[successor] = movement
                else:
                    yield movement
        elif (event := json.loads(details[1])).get("track") is not None:
            if event.get("reason") == "stopped":  # a seam may follow
                continue
            track = details[0], camera_track(event)
            event |= {"line": details[2], "class": details[3]}  # as renamed or corrected since
            if ended := movements.add(successors.get(track, track), event, lines, at_ms):
                yield ended
    yield from movements.open.values()


def draw_paths(file: sqlite3.Connection, query: Query) -> np.ndarray | None:
    """The paths of the query's source over its latest picture, or None if none is stored."""
    import cv2

    from edgetrack.drawing.paths import PathPicture

    if not (database.version_of(file) >= 2 and (spans := read_spans(file, query))):
        return None
    source, shapes = spans[-1][2:]
    rows = file.execute(
        "SELECT from_ms, run, track, points FROM paths WHERE from_ms >= ?1 - ?3 AND from_ms < ?2 "
        "AND to_ms >= ?1 AND source = ?4 AND (?5 IS NULL OR class = ?5) "
        "ORDER BY from_ms DESC LIMIT ?6",
        (query.start_ms, query.end_ms, SPAN_MS, source, query.label, MAX_PATHS),
    ).fetchall()
    if not rows:
        return None
    pieces: dict[Hashable, list[np.ndarray]] = defaultdict(list)
    for from_ms, run, track, points in reversed(rows):
        pieces[run, track].append(database.unpack_path(points, from_ms)[:, 1:])
    picture, line_count = PathPicture(shapes["size"]), len(shapes["lines"])
    shown = Query(rows[-1][0] / 1000, (rows[0][0] + SPAN_MS) / 1000, source)
    for movement in _movements(file, shown):
        parts = [part for track in movement.tracks for part in pieces.pop(track, ())]
        if parts and (query.shape not in shapes["lines"] or query.shape in movement.route):
            picture.add(np.vstack(parts), route_name(movement.route), line_count)
    for parts in pieces.values() if query.shape not in shapes["lines"] else ():
        picture.add(np.vstack(parts), None, line_count)
    jpeg = file.execute("SELECT jpeg FROM backgrounds WHERE source = ?", (source,)).fetchone()
    scene = cv2.imdecode(np.frombuffer(jpeg[0], np.uint8), cv2.IMREAD_COLOR) if jpeg else None
    return picture.render(scene, shapes["lines"], shapes["size"])
