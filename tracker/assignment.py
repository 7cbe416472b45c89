"""Optimal one-to-one assignment over candidate pairs only.

Gate first and list the pairs that pass: work grows with that list, not with rows x columns.
`assign` and `assign_dense` are for Python; `solve` and `overlapping` may also be called from numba.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from tracker.compiled import any_int, helper, kernel
from tracker.errors import TrackerError


def assign(
    rows: ArrayLike,
    columns: ArrayLike,
    costs: ArrayLike,
    shape: tuple[int, int],
    unmatched_cost: float = math.inf,
) -> np.ndarray:
    """Each row's column, or -1, given that `rows[k]` may take `columns[k]` at `costs[k]`.

    Minimises the sum of the costs plus `unmatched_cost` for each row left over. When that is
    infinite, it matches as many as can be, as cheaply as can be. Non-finite costs are gated out.
    """
    row, column = (np.array(index, np.int64).ravel() for index in (rows, columns))
    cost = np.array(costs, np.float64).ravel()
    if not len(row) == len(column) == len(cost):
        raise TrackerError("rows, columns and costs must have one length")
    for index, size in zip((row, column), shape, strict=True):
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise TrackerError(f"a candidate pair lies outside the shape {shape}")
    return solve(row, column, cost, int(shape[0]), int(shape[1]), float(unmatched_cost))


def assign_dense(costs: ArrayLike, unmatched_cost: float = math.inf) -> np.ndarray:
    """`assign` for a matrix in which the gated pairs are infinite or NaN."""
    matrix = np.asarray(costs, np.float64)
    rows, columns = np.nonzero(np.isfinite(matrix))
    return assign(rows, columns, matrix[rows, columns], matrix.shape, unmatched_cost)


@helper
def _filled(size: int, value: int) -> np.ndarray:
    array = np.empty(size, np.int64)
    for k in range(size):
        array[k] = value
    return array


@kernel
def solve(
    rows: np.ndarray,
    columns: np.ndarray,
    costs: np.ndarray,
    row_count: int,
    column_count: int,
    unmatched_cost: float,
) -> np.ndarray:
    """`assign` without its checks, for int64 indices and float64 costs.

    Shortest augmenting paths with column prices. Each row also has a private column that stands
    for "unmatched", so a search stops as soon as giving up is cheaper than displacing others.
    """
    first, following = _filled(row_count, any_int(-1)), np.empty(len(rows), np.int64)
    largest = 0.0
    for k in range(len(rows) - 1, -1, -1):
        if math.isfinite(costs[k]):
            following[k], first[rows[k]] = first[rows[k]], k
            largest = max(largest, abs(costs[k]))
    # Dearer than any rearrangement, yet small enough to keep the costs' precision.
    unmatched_cost = min(unmatched_cost, 2.0 * (largest + 1e-9) * (row_count + 1))

    size = column_count + row_count
    column_of, row_of = _filled(row_count, any_int(-1)), _filled(size, any_int(-1))
    reached_in, settled_in = _filled(size, any_int(-1)), _filled(size, any_int(-1))
    came_from, queue = np.empty(size, np.int64), np.empty(size, np.int64)
    price, distance = np.empty(size, np.float64), np.empty(size, np.float64)
    paid, step_cost = np.empty(size, np.float64), np.empty(size, np.float64)
    for column in range(size):
        price[column] = 0.0

    for start in range(row_count):
        if first[start] < 0:
            continue
        row, offset, settled, queued = start, 0.0, 0, 0
        while True:
            k = first[row]
            while True:
                column = columns[k] if k >= 0 else column_count + row
                cost = costs[k] if k >= 0 else unmatched_cost
                if reached_in[column] != start:
                    reached_in[column], distance[column], queue[queued] = start, np.inf, column
                    queued += 1
                through = offset + cost - price[column]
                if settled_in[column] != start and through < distance[column]:
                    distance[column], came_from[column], step_cost[column] = through, row, cost
                if k < 0:
                    break
                k = following[k]
            nearest = settled
            for place in range(settled + 1, queued):
                if distance[queue[place]] < distance[queue[nearest]]:
                    nearest = place
            column = queue[nearest]
            queue[nearest], queue[settled], settled_in[column] = queue[settled], column, start
            settled += 1
            if row_of[column] < 0:
                break
            row, offset = row_of[column], distance[column] - paid[column] + price[column]
        for place in range(settled):
            price[queue[place]] += distance[queue[place]] - distance[column]
        while column >= 0:
            row = came_from[column]
            row_of[column], paid[column] = row, step_cost[column]
            column_of[row], column = column, column_of[row]

    for row in range(row_count):
        if column_of[row] >= column_count:
            column_of[row] = -1
    return column_of


@helper
def _cells(low: float, high: float, per_unit: float, side: int) -> tuple[int, int]:
    """The range of grid cells that an interval covers, at most once round the grid."""
    first = math.floor(min(max(low * per_unit, -1e15), 1e15))
    last = math.floor(min(max(high * per_unit, -1e15), 1e15))
    return first, min(last + 1, first + side)


@helper
def _overlapping_few(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    pairs, count = np.empty((len(a) * len(b), 2), np.int64), 0
    for i in range(len(a)):
        left, top, right, bottom = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
        for j in range(len(b)):
            if (b[j, 0] <= right) & (b[j, 2] >= left) & (b[j, 1] <= bottom) & (b[j, 3] >= top):
                pairs[count, 0], pairs[count, 1] = i, j
                count += 1
    return pairs[:count]


@kernel
def overlapping(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rows (i, j), ordered by i, for which rectangles `a[i]` and `b[j]` touch.

    Both are finite float64 rows of x1, y1, x2, y2. `b` goes into a grid that wraps round, so the
    time is linear in the rectangles and pairs, however far apart they lie.
    """
    if len(a) * len(b) <= 40 * (len(a) + len(b)):  # Too few to repay building the grid.
        return _overlapping_few(a, b)
    side, width, height = 1, 1e-9, 1e-9
    while side * side < 2 * len(b):
        side *= 2
    for j in range(len(b)):
        width += math.sqrt(max(b[j, 2] - b[j, 0], 0.0))  # Roots, so one huge box counts for little.
        height += math.sqrt(max(b[j, 3] - b[j, 1], 0.0))
    per_x, per_y = 0.5 * (len(b) / width) ** 2, 0.5 * (len(b) / height) ** 2

    entries = 0
    for j in range(len(b)):
        x1, x2 = _cells(b[j, 0], b[j, 2], per_x, side)
        y1, y2 = _cells(b[j, 1], b[j, 3], per_y, side)
        entries += max(x2 - x1, 0) * max(y2 - y1, 0)
    head, seen_by = _filled(side * side, any_int(-1)), _filled(len(b), any_int(-1))
    member, following = np.empty(entries, np.int64), np.empty(entries, np.int64)
    for j in range(len(b)):
        x1, x2 = _cells(b[j, 0], b[j, 2], per_x, side)
        y1, y2 = _cells(b[j, 1], b[j, 3], per_y, side)
        for y in range(y1, y2):
            for x in range(x1, x2):
                cell = (y & (side - 1)) * side + (x & (side - 1))
                entries -= 1
                member[entries], following[entries], head[cell] = j, head[cell], entries

    capacity = 8 * len(a) + len(b)
    while True:
        pairs, count = np.empty((capacity + 1, 2), np.int64), 0
        for i in range(len(a)):
            left, top, right, bottom = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
            x1, x2 = _cells(left, right, per_x, side)
            y1, y2 = _cells(top, bottom, per_y, side)
            for y in range(y1, y2):
                for x in range(x1, x2):
                    entry = head[(y & (side - 1)) * side + (x & (side - 1))]
                    while entry >= 0:
                        j, entry = member[entry], following[entry]
                        # Written always and kept by counting: a branch here is unpredictable.
                        place = min(count, capacity)
                        pairs[place, 0], pairs[place, 1] = i, j
                        across = (b[j, 0] <= right) & (b[j, 2] >= left)
                        count += across & (b[j, 1] <= bottom) & (b[j, 3] >= top) & (seen_by[j] != i)
                        seen_by[j] = i
        if count <= capacity:
            return pairs[:count]
        capacity, seen_by = count, _filled(len(b), any_int(-1))
