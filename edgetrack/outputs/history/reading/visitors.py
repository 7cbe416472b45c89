"""Distinct visitors and their visits, by interval."""

import json
import sqlite3
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from edgetrack.counting.settling import mean
from edgetrack.outputs.history.reading.query import Query

_TYPES = ("visit_started", "visit_ended", "identities_merged")


def count_visitors(
    connection: sqlite3.Connection, query: Query, marks_ms: Sequence[int]
) -> list[dict[str, Any]]:
    """A row for each interval, or none if no visit lies in any. Each run numbers its own visitors.

    A visitor counts in each interval in which a visit of theirs started, and a visit, with its
    length, in the one in which it ended.
    """
    condition, values = replace(query, source=None, shape=None, types=_TYPES).where()
    statement = f"SELECT at_ms, type, body FROM events WHERE {condition} ORDER BY at_ms, id"
    visitors: list[set[tuple[str, int]]] = [set() for _ in marks_ms[1:]]
    lengths: list[list[float]] = [[] for _ in marks_ms[1:]]
    merged: dict[tuple[str, int], tuple[str, int]] = {}
    for at_ms, kind, body in connection.execute(statement, values):
        event = json.loads(body)
        place = min(max(bisect_right(marks_ms, at_ms) - 1, 0), len(visitors) - 1)
        if kind == "identities_merged":
            merged[event["run"], event["merged"]] = event["run"], event["track"]
        elif kind == "visit_started":
            visitors[place].add((event["run"], event["track"]))
        else:
            lengths[place].append(event["duration_s"])

    def last(visitor: tuple[str, int]) -> tuple[str, int]:
        while visitor in merged and merged[visitor][1] < visitor[1]:
            visitor = merged[visitor]
        return visitor

    rows = [
        {"visitors": len(set(map(last, ids))), "visits": len(seconds)}
        | {
            "mean_visit_s": mean(sum(seconds), len(seconds)),
            "max_visit_s": max(seconds, default=None),
        }
        for ids, seconds in zip(visitors, lengths, strict=True)
    ]
    return rows if any(visitors) or any(lengths) else []
