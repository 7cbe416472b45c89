"""Putting the site's IDs into one source's result."""

from collections.abc import Set

import numpy as np

from edgetrack.result import Ground, Result
from tracker import Identified, Tracks
from tracker.snapshot import as_arrays


class Renumbering:
    def __init__(self) -> None:
        self._ids: dict[int, int] = {}  # by camera track, as last reported

    def apply(self, result: Result, found: Identified) -> None:
        own, rows, ids = result.tracks, found.rows, found.ids.tolist()
        labels, values = (_rows_of(table, rows, 0) for table in as_arrays(own))
        if len(spare := (rows < 0).nonzero()[0]):
            assert result.detections is not None
            detected = result.detections[found.detections[spare]]
            labels[spare, 1], labels[spare, 2] = detected[:, 5], found.detections[spare]
            values[spare, :5] = detected[:, :5]
            values[spare, 7:] = (detected[:, :2] + detected[:, 2:4]) / 2
        result.own_ids, labels[:, 0] = labels[:, 0].copy(), found.ids
        result.tracks = Tracks(labels, values)
        result.ground = Ground(found.places, np.hypot(*found.velocities.T))
        if result.ranges is not None:
            result.ranges = type(result.ranges)(*(_rows_of(c, rows, np.nan) for c in result.ranges))
        if not result.image.size:
            return
        now = dict(zip(result.own_ids.tolist(), ids, strict=True))
        self._ids |= now
        result.traces = {now[track]: path for track, path in result.traces.items() if track in now}
        result.predicted = frozenset(now[track] for track in result.predicted if track in now)
        missed = self._missed(result, set(ids))
        if result.shapes is not None:
            result.shapes = result.shapes.take([*rows, *(len(own) + row for row in missed)])

    def keep_only(self, alive_ids: Set[int]) -> None:
        self._ids = {track: number for track, number in self._ids.items() if track in alive_ids}

    def _missed(self, result: Result, taken: set[int]) -> list[int]:
        """A missed track is drawn under its last ID, unless that is elsewhere in the picture."""
        if result.missed is None:
            return []
        rows = {self._ids.get(track, 0): k for k, track in enumerate(result.missed.ids.tolist())}
        rows = {number: row for number, row in rows.items() if number and number not in taken}
        labels, values = (table[list(rows.values())] for table in as_arrays(result.missed))
        labels[:, 0] = list(rows)
        result.missed = Tracks(labels, values)
        return list(rows.values())


def _rows_of(table: np.ndarray, rows: np.ndarray, blank: float) -> np.ndarray:
    """A copy of those rows, with `blank` for -1."""
    return np.concatenate([table, np.full((1, *table.shape[1:]), blank, table.dtype)])[rows]
