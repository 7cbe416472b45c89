"""The periods in which sources were watched, and so the gaps between them."""

import json
import sqlite3
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from edgetrack.outputs.history.database import SPAN_MS, as_text
from edgetrack.outputs.history.reading.query import Query


class Span(NamedTuple):
    from_ms: int
    to_ms: int
    source: str
    # `size`, and `lines` and `zones` by name. Each has `points`; a zone has `inside`, by class.
    shapes: dict[str, Any]


def read_spans(connection: sqlite3.Connection, query: Query) -> list[Span]:
    """Those that touch the query's range, whole and in order."""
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
    """For each interval between the edges."""
    periods = np.array(joined(spans), np.int64).reshape(-1, 2)
    if not len(periods):
        return np.zeros(len(edges_ms) - 1)
    lengths = periods[:, 1] - periods[:, 0]
    so_far = np.column_stack((lengths.cumsum() - lengths, lengths.cumsum()))
    return np.diff(np.interp(edges_ms, periods.ravel(), so_far.ravel())) / 1000
