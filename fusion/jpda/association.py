"""JPDA's association: gating, and the marginal probability of each track-measurement pair."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.assignment import filled
from tracker.common.compiled import helper, kernel, non_literal
from tracker.errors import TrackerError


def marginals(weights: ArrayLike, miss: ArrayLike, max_assignments: int = 2000) -> np.ndarray:
    """The probability that each track (row) caused each measurement (column).

    `weights` is 0 outside the gate. `miss` weighs a track without a measurement: one
    number, or one for each track. One minus a row's sum is its probability of a miss. The result is
    exact in each connected component with at most `max_assignments` assignments, and PDA's in the
    others.
    """
    try:
        matrix = np.asarray(weights, np.float64)
        misses = np.broadcast_to(np.asarray(miss, np.float64), matrix.shape[:1])
    except (TypeError, ValueError):
        raise TrackerError("give a matrix of weights, and one miss weight or one a row") from None
    if matrix.ndim != 2 or not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise TrackerError("weights must be a matrix of finite numbers, none of them negative")
    if not (np.isfinite(misses) & (misses > 0)).all():
        raise TrackerError("the weight of a miss must be finite and above 0")
    rows, columns = (np.ascontiguousarray(index) for index in np.nonzero(matrix))
    log_odds = np.log(matrix[rows, columns]) - np.log(misses[rows])
    result = np.zeros_like(matrix)
    tracks, measurements = matrix.shape
    found, _ = pair_marginals(rows, columns, log_odds, tracks, measurements, int(max_assignments))
    result[rows, columns] = found
    return result


def euclidean(expected: np.ndarray) -> np.ndarray:
    """The inverse covariances with which `gate` measures plain distance."""
    count, size = expected.shape
    return np.eye(size)[None].repeat(count, axis=0)


@kernel
def gate(
    expected: np.ndarray,
    inverse: np.ndarray,
    measured: np.ndarray,
    radius: float,
    chi_square: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Track, measurement and squared Mahalanobis distance of the gated pairs, ordered by track.

    A measurement is a position (two columns) or a bearing in [-pi, pi] (one). Each track keeps its
    `most` nearest, so the result's size does not depend on the clutter.
    """
    capacity = len(expected) * min(most, len(measured))
    rows, columns = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    distances, count, bearing = np.empty(capacity), 0, measured.shape[1] == 1
    for i in range(len(expected)):
        first, worst = count, count
        for j in range(len(measured)):
            dx = measured[j, 0] - expected[i, 0]
            if bearing:
                dx, dy = min(abs(dx), 2 * math.pi - abs(dx)), 0.0
            else:
                dy = measured[j, 1] - expected[i, 1]
            if not dx * dx + dy * dy <= radius * radius:
                continue
            distance = inverse[i, 0, 0] * dx * dx
            if not bearing:
                distance += (2 * inverse[i, 0, 1] * dx + inverse[i, 1, 1] * dy) * dy
            if not distance <= chi_square:
                continue
            if count - first < most:
                place, count = count, count + 1
            elif distance < distances[worst]:
                place = worst
            else:
                continue
            rows[place], columns[place], distances[place] = i, j, distance
            for k in range(first, count):
                if distances[k] > distances[worst]:
                    worst = k
    return rows[:count], columns[:count], distances[:count]


@helper
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def pair_marginals(
    rows: np.ndarray,
    columns: np.ndarray,
    log_odds: np.ndarray,
    track_count: int,
    measurement_count: int,
    max_assignments: int,
) -> tuple[np.ndarray, int]:
    """Each pair's marginal probability, and how many components fell back to PDA.

    Pairs come ordered by track. `log_odds` is the log of a pair's weight over its track's miss.
    """
    start = np.zeros(track_count + 1, np.int64)
    parent = np.empty(track_count + measurement_count, np.int64)
    for node in range(len(parent)):
        parent[node] = node
    for k in range(len(rows)):
        start[rows[k] + 1] += 1
        parent[_root(parent, track_count + columns[k])] = _root(parent, rows[k])
    # Each connected component is a linked list of tracks, whose head is stored at its root.
    head, following = np.zeros(track_count, np.int64), np.zeros(track_count, np.int64)
    for track in range(track_count):
        start[track + 1] += start[track]
        root = _root(parent, track)
        following[track], head[root] = head[root], track + 1

    result, taken = np.zeros(len(rows)), np.zeros(measurement_count, np.int64)
    members, fallbacks = np.empty(track_count, np.int64), 0
    for root in range(track_count):
        size, link = 0, head[root]
        while link:
            members[size], size, link = link - 1, size + 1, following[link - 1]
        component = members[:size]
        if size > 1:
            if _enumerate(component, start, columns, log_odds, max_assignments, taken, result):
                continue
            fallbacks += 1
        for track in component:
            _pda(start[track], start[track + 1], log_odds, result)
    return result, fallbacks


@helper
def _pda(first: int, end: int, log_odds: np.ndarray, result: np.ndarray) -> None:
    """PDA: one track's probabilities, as if there were no other track."""
    peak = 0.0
    for k in range(first, end):
        peak = max(peak, log_odds[k])
    total = math.exp(-peak)
    for k in range(first, end):
        result[k] = math.exp(log_odds[k] - peak)
        total += result[k]
    for k in range(first, end):
        result[k] /= total


@helper
def _enumerate(
    component: np.ndarray,
    start: np.ndarray,
    columns: np.ndarray,
    log_odds: np.ndarray,
    limit: int,
    taken: np.ndarray,
    result: np.ndarray,
) -> bool:
    """Sum over a component's one-to-one assignments. Returns False if they exceed `limit`.

    It counts in mixed radix, with a digit for each track, whose first value (-1) is the miss.
    """
    choice = filled(len(component), non_literal(-1))
    total, peak = 0.0, 0.0
    for _ in range(limit):
        log_weight = 0.0
        for k in choice:
            log_weight += log_odds[k] if k >= 0 else 0.0
        if log_weight > peak + 100:  # Rescale before the weights can overflow.
            shrink, peak = math.exp(peak - log_weight), log_weight
            total *= shrink
            _scale(component, start, result, shrink)
        weight = math.exp(log_weight - peak)
        total += weight
        for k in choice:
            if k >= 0:
                result[k] += weight

        for digit in range(len(component)):
            k, end = choice[digit], start[component[digit] + 1]
            if k >= 0:
                taken[columns[k]] = 0
            k = k + 1 if k >= 0 else start[component[digit]]
            while k < end and taken[columns[k]]:
                k += 1
            choice[digit] = k if k < end else -1
            if k < end:
                taken[columns[k]] = 1
                break
        else:
            _scale(component, start, result, 1 / total)
            return True
    return False  # What is left in `taken` affects only this component.


@helper
def _scale(component: np.ndarray, start: np.ndarray, result: np.ndarray, factor: float) -> None:
    for track in component:
        for k in range(start[track], start[track + 1]):
            result[k] *= factor
