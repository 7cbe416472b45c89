"""Refining a camera's homography against cameras that have one, and judging the result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tracker.site.alignment.search import shifted, simultaneous
from tracker.site.alignment.walks import Walks

_FLOORS_M = (0.6, 0.45, 0.3, 0.25, 0.2, 0.2)  # the error allowed for, round by round
_GATE = 6.0  # a squared Mahalanobis distance
_VAGUEST_M = 1.5
_FITTED = 1200  # matches
_PRIOR = np.array([1, 1, 0.1, 1, 1, 0.1, 10, 10])  # keeps what the matches leave open as it was
Placed = tuple[Walks, np.ndarray]  # with its homography


class Matches(NamedTuple):
    rows: np.ndarray  # of the camera's own walks
    places: np.ndarray  # where another camera puts them
    covariances: np.ndarray


class Fit(NamedTuple):
    """How well a camera agrees with the others."""

    matches: int  # its feet that another camera has at the same place and time
    by_chance: float  # how many do so with the times shifted
    share: float  # of its feet where it overlaps with the others, those that match
    error_m: float  # the matches' median distance
    breadth_m: float  # their deviation across the direction in which they spread most


def refined(walks: Walks, matrix: np.ndarray, others: Sequence[Placed], rounds: int) -> np.ndarray:
    """Match and fit in turns, for the last `rounds` of a narrowing gate."""
    for floor_m in _FLOORS_M[-rounds:]:
        found = _matches(walks, walks.instants, matrix, others, floor_m)
        if len(found.rows) < 8:
            break
        step = -(-len(found.rows) // _FITTED)
        matrix = _fitted(walks, matrix, Matches(*(part[::step] for part in found)), floor_m)
    return matrix


def judged(walks: Walks, matrix: np.ndarray, others: Sequence[Placed]) -> Fit:
    floor_m = _FLOORS_M[-1]
    found = _matches(walks, walks.instants, matrix, others, floor_m)
    rows = np.unique(found.rows)
    if len(rows) < 3:
        return Fit(len(rows), 0.0, 0.0, np.nan, 0.0)
    chance = [
        len(np.unique(_matches(walks, shifted(walks.instants, s), matrix, others, floor_m).rows))
        for s in (0.23, 0.61)
    ]
    places = walks.on_ground(matrix, np.arange(len(walks)))[0]
    # The overlap is the square metres in which the others have seen anyone, at any time.
    theirs = np.concatenate([w.on_ground(m, np.arange(len(w)))[0] for w, m in others])
    inside = np.isin(np.floor(places) @ (1, 1j), np.floor(theirs) @ (1, 1j))
    error_m = np.median(np.hypot(*(places[found.rows] - found.places).T))
    breadth_m = np.sqrt(np.linalg.eigvalsh(np.cov(places[rows].T))[0].clip(0))
    share = inside[rows].sum() / max(inside.sum(), 1)
    return Fit(len(rows), float(np.mean(chance)), float(share), float(error_m), float(breadth_m))


def _whitened(offsets: np.ndarray, covariances: np.ndarray, floor_m: float) -> np.ndarray:
    xx, xy, yy = (covariances + np.array([floor_m**2, 0, floor_m**2])).T
    first = offsets[:, 0] / np.sqrt(xx)
    second = (offsets[:, 1] - xy / xx * offsets[:, 0]) / np.sqrt(np.abs(yy - xy * xy / xx))
    return np.column_stack([first, second])


def _matches(
    walks: Walks, instants: np.ndarray, matrix: np.ndarray, others: Sequence[Placed], floor_m: float
) -> Matches:
    """The feet of two cameras that are each other's nearest, and near enough."""
    places, covariances = walks.on_ground(matrix, np.arange(len(walks)))
    parts = []
    for other, theirs in others:
        goals, spreads = other.on_ground(theirs, np.arange(len(other)))
        i, j = simultaneous(instants, other.instants)
        both = covariances[i] + spreads[j]
        squares = (_whitened(places[i] - goals[j], both, floor_m) ** 2).sum(axis=1)
        near = np.flatnonzero((squares < _GATE) & (both[:, 0] + both[:, 2] < _VAGUEST_M**2))
        near = near[np.argsort(squares[near])]
        ours, their = (np.unique(side[near], return_index=True)[1] for side in (i, j))
        near = np.sort(near[np.intersect1d(ours, their)])
        parts.append((i[near], goals[j[near]], spreads[j[near]]))
    return Matches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _fitted(walks: Walks, matrix: np.ndarray, found: Matches, floor_m: float) -> np.ndarray:
    """Both cameras' feet are noisy, so the errors are weighed by both covariances. Those change
    with the homography; held fixed, they would shrink the ground."""
    centre = np.eye(3)
    centre[:2, 2] = found.places.mean(axis=0)
    centred = np.linalg.inv(centre) @ matrix

    def changed(change: np.ndarray) -> np.ndarray:
        return centre @ (np.eye(3) + np.append(change, 0).reshape(3, 3)) @ centred

    def errors(change: np.ndarray) -> np.ndarray:
        places, covariances = walks.on_ground(changed(change), found.rows)
        whitened = _whitened(places - found.places, covariances + found.covariances, floor_m)
        return np.concatenate([np.nan_to_num(whitened.ravel(), nan=10.0), _PRIOR * change])

    options = {"loss": "soft_l1", "x_scale": "jac", "max_nfev": 6, "ftol": 1e-3}
    return changed(least_squares(errors, np.zeros(8), **options).x)
