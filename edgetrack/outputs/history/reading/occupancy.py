"""How many were in a zone, over time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from edgetrack.outputs.history.reading.spans import Span, joined


class Steps(NamedTuple):
    at_ms: np.ndarray
    changes: np.ndarray


def steps(
    spans: Sequence[Span], zone: str, label: str, readings: Sequence[tuple[int, int]]
) -> Steps:
    """One class's, from its events' `readings`. A zone that is not watched counts as empty."""
    starts = [(span.from_ms, span.shapes["zones"][zone]["inside"].get(label, 0)) for span in spans]
    periods = joined(spans)
    ends = [(to_ms, 0) for _, to_ms in periods]
    first, read, last = (np.array(x, np.int64).reshape(-1, 2) for x in (starts, readings, ends))
    watched = np.searchsorted(np.ravel(periods), read[:, 0], "right") % 2 == 1
    table = np.concatenate((first, read[watched], last))
    at_ms, levels = table[np.argsort(table[:, 0], kind="stable")].T
    return Steps(at_ms, np.diff(levels, prepend=0))


def peaks_and_seconds(
    classes: Iterable[Steps], edges_ms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each interval: the most that were inside at once, and the time that all spent there."""
    parts = [*classes, Steps(edges_ms, np.zeros_like(edges_ms))]
    at_ms, place = np.unique(np.concatenate([part.at_ms for part in parts]), return_inverse=True)
    levels = np.bincount(place, np.concatenate([part.changes for part in parts])).cumsum()
    edges = np.searchsorted(at_ms, edges_ms)
    seconds = levels * np.diff(at_ms, append=at_ms[-1]) / 1000
    return np.maximum.reduceat(levels, edges)[:-1], np.add.reduceat(seconds, edges)[:-1]
