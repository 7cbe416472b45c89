"""What the two point trackers share: tables of measurements, angles, IDs and notices."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.rows import as_floats, too_many
from tracker.errors import TrackerError

# Squares and products of anything smaller stay exact enough to invert a covariance.
LARGEST = 1e8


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
    if len(rows) > most:
        raise too_many(name, len(rows), most)
    table = np.full((len(rows), widths[-1]), np.nan)
    table[:, : rows.shape[1]] = rows
    return table


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The same directions, from -pi up to pi."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def issue_ids(tracks: np.ndarray, confirmed: np.ndarray, last_id: int) -> int:
    """Number the confirmed tracks that have no ID yet. Returns the last ID issued."""
    new = np.flatnonzero(confirmed & (tracks["id"] == 0))
    if len(new):
        tracks["id"][new] = last_id + 1 + np.arange(len(new))
    return last_id + len(new)


def in_order_of_id(tracks: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A copy of the chosen tracks."""
    rows = np.flatnonzero(chosen)
    return tracks.take(rows[tracks["id"][rows].argsort()])


class Notices(list[str]):
    """What a tracker had to do without. Each is logged as a warning, once."""

    def say(self, message: str) -> None:
        if message not in self:
            self.append(message)
            logging.getLogger(__name__).warning(message)
