"""The caller's boxes, checked and put in an order that does not depend on the caller's."""

from typing import Any

import numpy as np

from tracker.compiled import helper, kernel
from tracker.errors import TrackerError
from tracker.planar.inputs import as_floats

X, Y, Z, WIDTH, LENGTH, HEIGHT, YAW, SCORE, CLASS, ROW = range(10)
BOX_COLUMNS = ("x", "y", "z", "width", "length", "height", "yaw")
MIN_SIZE, MAX_VALUE = 1e-6, 1e9


def as_rows(values: Any, name: str, columns: tuple[str, ...]) -> np.ndarray:
    """`values` as rows of `columns`, a score and perhaps a class. Anything empty has no rows."""
    rows = as_floats(() if values is None else values, name)
    if rows.size == 0:
        return np.empty((0, len(columns) + 2))
    if rows.ndim == 1:
        rows = rows[None]
    if rows.ndim != 2 or not 1 <= rows.shape[1] - len(columns) <= 2:
        raise TrackerError(
            f"{name} must be rows of {', '.join(columns)}, score and optionally class, "
            f"not of shape {rows.shape}"
        )
    return rows


@helper
def _valid(rows: np.ndarray, row: int, score: int) -> bool:
    for column in range(rows.shape[1]):
        if not abs(rows[row, column]) <= MAX_VALUE:  # NaN fails too.
            return False
    if score == SCORE:
        return min(rows[row, WIDTH], rows[row, LENGTH], rows[row, HEIGHT]) >= MIN_SIZE
    return min(rows[row, 2] - rows[row, 0], rows[row, 3] - rows[row, 1]) >= MIN_SIZE


@helper
def _before(rows: np.ndarray, a: int, b: int, score: int) -> bool:
    if rows[a, score] != rows[b, score]:
        return rows[a, score] > rows[b, score]
    for column in range(rows.shape[1]):
        if rows[a, column] != rows[b, column]:
            return rows[a, column] < rows[b, column]
    return False


@kernel
def admit(rows: np.ndarray, score: int, min_score: float) -> tuple[np.ndarray, int]:
    """The usable rows, best first, each followed by its class and row; and how many were bad.

    `score` is the score's column: 7 for 3D boxes, 4 for image boxes.
    """
    order, count, bad = np.empty(len(rows), np.int64), 0, 0
    for row in range(len(rows)):
        if not _valid(rows, row, score):
            bad += 1
        elif rows[row, score] >= min_score:
            # Detectors list their best boxes first, which is an insertion sort's best case.
            place = count
            while place and _before(rows, row, order[place - 1], score):
                order[place] = order[place - 1]
                place -= 1
            order[place] = row
            count += 1
    found = np.empty((count, score + 3), np.float64)
    for j in range(count):
        for column in range(score + 1):
            found[j, column] = rows[order[j], column]
        found[j, score + 1] = int(rows[order[j], score + 1]) if rows.shape[1] > score + 1 else 0
        found[j, score + 2] = order[j]
    return found, bad
