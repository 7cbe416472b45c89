"""What the CTRV and JPDA trackers share: input checks, warnings and their base class."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.locking import Locked, reads
from tracker.common.rows import LONGEST_STEP_S, Clock, as_floats, check_count
from tracker.errors import TrackerError

# The limit on input values, below which a covariance can be inverted accurately.
MAX_INPUT = 1e8


def as_table(
    values: ArrayLike | None, name: str, shape: str, widths: range, most: int
) -> np.ndarray:
    """Float64 rows of the widest of `widths`. Columns that were left out are NaN."""
    try:
        rows = as_floats(() if values is None else values, name)
    except TrackerError:
        raise TrackerError(f"{name} must be {shape}, all numbers") from None
    if not rows.size:
        return np.empty((0, widths[-1]))
    given = rows.shape
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if widths[-1] == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] not in widths:
        raise TrackerError(f"{name} must be {shape}, not of shape {given}")
    check_count(rows, name, most)
    table = np.full((len(rows), widths[-1]), np.nan)
    table[:, : rows.shape[1]] = rows
    return table


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The same directions, from -pi up to pi."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


class Notices(list[str]):
    """Warnings about missing inputs and exceeded limits. Each is logged once."""

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            logging.getLogger(__name__).warning(message)


class PointTracker(Locked):
    """The clock and the table of tracks of a point tracker. A track's ID is 0 until confirmed."""

    _tracks: np.ndarray
    _last_id: int

    def __init__(self, frame_rate: float) -> None:
        super().__init__()
        self._clock = Clock(frame_rate)

    @property
    @reads
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, the hidden ones too."""
        return frozenset(self._tracks["id"].tolist()) - {0}

    def _advance_clock(self, time: float | None) -> float:
        """The time step in seconds. A long pause ends every track."""
        step_s = min(self._clock.advance(time), LONGEST_STEP_S)
        if self._clock.interrupted:
            self._tracks = self._tracks[:0]
        return step_s

    def _keep(self, alive: np.ndarray, confirmed: np.ndarray) -> None:
        """Give IDs to the newly confirmed tracks, and delete those that are not alive."""
        new = np.flatnonzero(alive & confirmed & (self._tracks["id"] == 0))
        if len(new):
            self._tracks["id"][new] = self._last_id + 1 + np.arange(len(new))
            self._last_id += len(new)
        if not alive.all():
            self._tracks = self._tracks.compress(alive)

    def _sorted_by_id(self, chosen: np.ndarray) -> np.ndarray:
        """A copy of the chosen tracks."""
        rows = np.flatnonzero(chosen)
        return self._tracks.take(rows[self._tracks["id"][rows].argsort()])
