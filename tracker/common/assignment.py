"""Optimal one-to-one assignment over candidate pairs only.

Gate first and list the pairs that pass: work grows with that list, not with rows x columns.
`assign` and `assign_dense` are for Python; `solve` may also be called from numba.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.compiled import helper, kernel, non_literal
from tracker.errors import TrackerError

# The limit on search steps: about a second. Only thousands of overlapping boxes need more.
MOST_STEPS = 200_000_000
# Enough for every box of a full 3D frame with every track. Further pairs are dropped.
_MAX_CANDIDATES = 4_000_000

Candidates: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


def assign(
    rows: ArrayLike,
    columns: ArrayLike,
    costs: ArrayLike,
    shape: tuple[int, int],
    unmatched_cost: float = math.inf,
) -> np.ndarray:
    """Each row's column, or -1, where `rows[k]` may be matched to `columns[k]` at `costs[k]`.

    Minimises the sum of the costs plus `unmatched_cost` for each unmatched row. When that is
    infinite, it finds the cheapest of the largest matchings. Non-finite costs are gated out.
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
def filled(size: int, value: int) -> np.ndarray:
    array = np.empty(size, np.int64)
    for k in range(size):
        array[k] = value
    return array


@helper
def empty_candidates(size: int) -> Candidates:
    """Empty arrays for the rows, columns and costs that `solve` takes."""
    size = min(size, _MAX_CANDIDATES)
    return np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.float64)


@helper
def _nearest_free(
    queue: np.ndarray, first: int, end: int, distance: np.ndarray, row_of: np.ndarray
) -> int:
    """The index of the nearest free column in `queue[first:end]`. One always exists."""
    nearest = -1
    for place in range(first, end):
        nearer = nearest < 0 or distance[queue[place]] < distance[queue[nearest]]
        if nearer and row_of[queue[place]] < 0:
            nearest = place
    return nearest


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

    Shortest augmenting paths with dual variables. Each row also has a dummy column that stands
    for "unmatched", so a search stops as soon as giving up is cheaper than displacing others.
    After MOST_STEPS, each row still waiting takes the best column that is free.
    """
    first, following = filled(row_count, non_literal(-1)), np.empty(len(rows), np.int64)
    largest = 0.0
    for k in range(len(rows) - 1, -1, -1):
        if math.isfinite(costs[k]):
            following[k], first[rows[k]] = first[rows[k]], k
            largest = max(largest, abs(costs[k]))
    # Larger than the cost of any rematching, but small enough to keep the costs' precision.
    unmatched_cost = min(unmatched_cost, 2.0 * (largest + 1e-9) * (row_count + 1))

    size = column_count + row_count
    column_of = filled(row_count, non_literal(-1))
    # Two allocations, not nine: with a few rows, they take longer than the search.
    indices, reals = np.empty((5, size), np.int64), np.empty((4, size), np.float64)
    row_of, reached_in, settled_in = indices[0], indices[1], indices[2]
    came_from, queue = indices[3], indices[4]
    price, distance, paid, step_cost = reals[0], reals[1], reals[2], reals[3]
    for column in range(size):
        row_of[column] = reached_in[column] = settled_in[column] = -1
        price[column] = 0.0

    steps = 0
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
                k, steps = following[k], steps + 1
            nearest, steps = settled, steps + queued - settled
            for place in range(settled + 1, queued):
                if distance[queue[place]] < distance[queue[nearest]]:
                    nearest = place
            if steps > MOST_STEPS:
                nearest = _nearest_free(queue, settled, queued, distance, row_of)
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
