"""The caller's input: rows of detections, checked and sorted, and the time between frames."""

import math
from typing import Any

import numpy as np

from tracker.common.compiled import helper
from tracker.errors import TrackerError

MAX_DETECTIONS = 10_000  # on one frame
MIN_SIZE, MAX_VALUE = 1e-6, 1e9
IMAGE_COLUMNS = ("x1", "y1", "x2", "y2")
_FLOAT = np.dtype(np.float64)

# A step is an interruption if it exceeds LONGEST_STEP_S and this multiple of the previous step.
LONGEST_STEP_S, _INTERRUPTION_RATIO = 60.0, 10


def as_floats(values: Any, name: str, dtype: type = np.float64) -> np.ndarray:
    """An array, a nested list or a tensor on any device, as a new array."""
    try:
        if type(values) is not np.ndarray and hasattr(values, "detach"):
            values = values.detach().cpu().double().numpy()
        # Always a copy: a read-only or strided array would make numba compile another version.
        return np.array(values, dtype, order="C")
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise TrackerError(f"{name} must be an array of numbers: {error}") from None


def as_rows(
    values: Any, name: str, columns: tuple[str, ...], most: int = MAX_DETECTIONS, copy: bool = True
) -> np.ndarray:
    """`values` as rows of `columns`, a score and perhaps a class. Anything empty has no rows.

    Without `copy`, for kernels that only read, an array that they can take is returned as it is.
    """
    already_floats = type(values) is np.ndarray and values.dtype is _FLOAT and values.ndim == 2
    if already_floats and 1 <= values.shape[1] - len(columns) <= 2 and 0 < len(values) <= most:
        return values if not copy and values.flags.carray else values.copy()
    given = as_floats(() if values is None else values, name)
    if given.size == 0:
        return np.empty((0, len(columns) + 2))
    rows = given[None] if given.ndim == 1 else given
    if rows.ndim != 2 or not 1 <= rows.shape[1] - len(columns) <= 2:
        raise TrackerError(
            f"{name} must be rows of {', '.join(columns)}, score and optionally class, "
            f"not of shape {given.shape}"
        )
    check_count(rows, name, most)
    return rows


def check_count(rows: np.ndarray, name: str, most: int = MAX_DETECTIONS) -> None:
    if len(rows) > most:
        raise TrackerError(
            f"{name} has {len(rows):,} rows, over the limit of {most:,} a frame: pass only the best"
        )


@helper
def in_range(rows: np.ndarray, row: int) -> bool:
    valid = True
    for column in range(rows.shape[1]):
        valid &= abs(rows[row, column]) <= MAX_VALUE  # NaN fails too.
    return valid


@helper
def has_area(rows: np.ndarray, row: int) -> bool:
    """Whether an image box has a size, and its corners the right way round."""
    return min(rows[row, 2] - rows[row, 0], rows[row, 3] - rows[row, 1]) >= MIN_SIZE


@helper
def _sorts_before(rows: np.ndarray, a: int, b: int, score: int) -> bool:
    if rows[a, score] != rows[b, score]:
        return rows[a, score] > rows[b, score]
    for column in range(rows.shape[1]):
        if rows[a, column] != rows[b, column]:
            return rows[a, column] < rows[b, column]
    return a < b


@helper
def sort_best_first(rows: np.ndarray, order: np.ndarray, count: int, score: int) -> None:
    """Sort `order[:count]` by falling score. Ties go by the other columns, not by input order.

    A Shell sort: numba's own sorts take seconds to compile and have only one key.
    """
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for end in range(gap, count):
            row, place = order[end], end
            while place >= gap and _sorts_before(rows, row, order[place - gap], score):
                order[place] = order[place - gap]
                place -= gap
            order[place] = row
        gap //= 3


class Clock:
    """Turns optional timestamps into time steps. A missing timestamp counts as one frame period."""

    def __init__(self, frame_rate: float) -> None:
        try:
            valid = 1e-6 <= frame_rate <= 1e6
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise TrackerError(f"frame_rate must be a positive number, not {frame_rate!r}")
        self.period_s = 1.0 / float(frame_rate)
        self.reset()

    def reset(self) -> None:
        self._last_s: float | None = None
        self._previous_step_s = self.period_s
        self.interrupted = False  # whether the last step was a pause that ends every track

    def advance(self, time: float | None = None) -> float:
        """Seconds since the last frame, always positive.

        A timestamp that repeats or runs backwards (a restarted stream, a looped file) counts as
        one nominal frame, and later ones are measured from it.
        """
        step_s, last_s = self.period_s, self._last_s
        if time is not None:
            self._last_s = now_s = _seconds(time)
            if last_s is not None and now_s > last_s:
                step_s = now_s - last_s
        elif last_s is not None:
            self._last_s = last_s + step_s
        self.interrupted = step_s > max(LONGEST_STEP_S, _INTERRUPTION_RATIO * self._previous_step_s)
        self._previous_step_s = max(step_s, self.period_s)
        return step_s


def _seconds(time: float) -> float:
    try:
        seconds = float(time)
    except (TypeError, ValueError, OverflowError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise TrackerError(f"time must be a finite number of seconds, not {time!r}")
    return seconds
