"""Distinct visitors and their visits, by interval."""

import json
import sqlite3
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from edgetrack.counting.settling import mean
from edgetrack.events import Event
from edgetrack.outputs.history.reading.counts import VISITORS, Row
from edgetrack.outputs.history.reading.query import Query
from edgetrack.outputs.history.reading.spans import read_spans, watched_s
from edgetrack.outputs.history.times import local

_Visitor = tuple[str, int]  # each run numbers its own
_MERGED_WITHIN_S = 600  # after the range's end


def count_visitors(
    connection: sqlite3.Connection, query: Query, marks_ms: Sequence[int], zone: tzinfo | None
) -> list[Row]:
    """A row for each interval, or none if no visit lies in any.

    A visitor counts in each interval in which a visit of theirs started, and a visit, with its
    length, in the one in which it ended.
    """
    edges_ms = np.clip(marks_ms, query.start_ms, query.end_ms).tolist()
    query = Query(edges_ms[0] / 1000, edges_ms[-1] / 1000, label=query.label)
    visitors: list[set[_Visitor]] = [set() for _ in edges_ms[1:]]
    lengths: list[list[float]] = [[] for _ in edges_ms[1:]]
    merged = _merges(connection, query)
    condition, values = replace(query, types=("visit_started", "visit_ended")).where()
    for at_ms, body in connection.execute(
        f"SELECT at_ms, body FROM events WHERE {condition}", values
    ):
        event, place = json.loads(body), bisect_right(edges_ms, at_ms) - 1
        if event["type"] == "visit_ended":
            lengths[place].append(event["duration_s"])
        else:
            visitor = _run(event), event["track"]
            visitors[place].add(merged.get(visitor, visitor))
    if not any(visitors) and not any(lengths):
        return []

    watched = watched_s(read_spans(connection, query), np.array(edges_ms)).round(3).tolist()
    rows = []
    for place, (ids, seconds) in enumerate(zip(visitors, lengths, strict=True)):
        start_ms, end_ms = edges_ms[place : place + 2]
        figures = (
            len(ids),
            len(seconds),
            mean(sum(seconds), len(seconds)),
            max(seconds, default=None),
        )
        rows.append(
            {"start": local(start_ms, zone).isoformat(), "end": local(end_ms, zone).isoformat()}
            | {"kind": "site", "class": query.label, "watched_s": watched[place]}
            | {"gap_s": round((end_ms - start_ms) / 1000 - watched[place], 3)}
            | dict.fromkeys(VISITORS)
            | dict(zip(VISITORS, figures, strict=True) if watched[place] or ids or seconds else ())
        )
    return rows


def _merges(connection: sqlite3.Connection, query: Query) -> dict[_Visitor, _Visitor]:
    """Who each ID that is gone proved to be in the end."""
    later = Query(query.start, query.end_ms / 1000 + _MERGED_WITHIN_S, types=("identities_merged",))
    condition, values = later.where()
    statement = f"SELECT body FROM events WHERE {condition} ORDER BY at_ms DESC, id DESC"
    merged: dict[_Visitor, _Visitor] = {}
    for (body,) in connection.execute(statement, values):
        event = json.loads(body)
        kept = _run(event), event["track"]
        merged[_run(event), event["merged"]] = merged.get(kept, kept)
    return merged


def _run(event: Event) -> str:
    return event.get("site_run") or event["run"]
