"""What the two point trackers share at their door: tables of measurements, angles, notices."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from tracker.errors import TrackerError

# Squares and products of anything smaller stay exact enough to invert a covariance.
LARGEST = 1e8
LONGEST_STEP_S = 60.0  # After a longer gap a prediction says nothing, and only loses precision.


def as_table(values: ArrayLike | None, name: str, shape: str, widths: range) -> np.ndarray:
    """Float64 rows of the widest of `widths`. Columns that were left out are NaN."""
    try:
        rows = np.asarray([] if values is None else values, np.float64)
    except (TypeError, ValueError):
        raise TrackerError(f"{name} must be {shape}, all numbers") from None
    if not rows.size:
        return np.empty((0, widths[-1]))
    given = rows.shape
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if widths[-1] == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] not in widths:
        raise TrackerError(f"{name} must be {shape}, not of shape {given}")
    table = np.full((len(rows), widths[-1]), np.nan)
    table[:, : rows.shape[1]] = rows
    return table


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The same directions, from -pi up to pi."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


class Notices(list[str]):
    """What a tracker had to do without. Each is logged as a warning, once."""

    def say(self, message: str) -> None:
        if message not in self:
            self.append(message)
            logging.getLogger(__name__).warning(message)
