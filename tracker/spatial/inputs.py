"""The caller's boxes, checked and put in an order that does not depend on the caller's."""

import numpy as np

from tracker.common.compiled import any_int, helper, kernel
from tracker.common.rows import MIN_SIZE, has_area, in_range, sort_best_first

X, Y, Z, WIDTH, LENGTH, HEIGHT, YAW, SCORE, CLASS, ROW = range(10)
BOX_COLUMNS = ("x", "y", "z", "width", "length", "height", "yaw")


@helper
def _has_size(rows: np.ndarray, row: int, score: int) -> bool:
    if score == SCORE:
        return min(rows[row, WIDTH], rows[row, LENGTH], rows[row, HEIGHT]) >= MIN_SIZE
    return has_area(rows, row)


@kernel
def admit(rows: np.ndarray, score: int, min_score: float) -> tuple[np.ndarray, int]:
    """The usable rows, best first, each followed by its class and row; and how many were bad.

    `score` is the score's column: 7 for 3D boxes, 4 for image boxes.
    """
    order, count, bad = np.empty(len(rows), np.int64), any_int(0), 0
    for row in range(len(rows)):
        if not (in_range(rows, row) and _has_size(rows, row, score)):
            bad += 1
        elif rows[row, score] >= min_score:
            order[count] = row
            count += 1
    sort_best_first(rows, order, count, score)
    found = np.empty((count, score + 3), np.float64)
    for j in range(count):
        for column in range(score + 1):
            found[j, column] = rows[order[j], column]
        found[j, score + 1] = int(rows[order[j], score + 1]) if rows.shape[1] > score + 1 else 0
        found[j, score + 2] = order[j]
    return found, bad
