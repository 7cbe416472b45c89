"""A first guess at how two cameras' rough views of the ground lie to each other, by RANSAC."""

import numpy as np

from tracker.site.alignment.walks import Walks, by_track
from tracker.site.homography import mapped

_GUESSES, _KEPT = 4000, 6
_PIECE = 25  # instants: tracks are paired in pieces, since one may pass to another person
_LEAST_PIECE = 4
_SCORED_PAIRS = 5000
_NEAR_M = 0.6
_MOST_STRETCH = 2.5  # the rough views are right to within this factor
_STIFFNESS = 0.3  # in m²: pulls a fit to points on one line towards a rigid one
_BATCH = 250


def simultaneous(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of rows with equal instants. `b` is sorted."""
    first, last = np.searchsorted(b, a), np.searchsorted(b, a, side="right")
    rows = np.repeat(np.arange(len(a)), last - first)
    return rows, np.arange(len(rows)) + np.repeat(last - np.cumsum(last - first), last - first)


def shifted(instants: np.ndarray, share: float) -> np.ndarray:
    """Times moved round by a share of the recording, so that whatever still matches is chance."""
    span = instants[-1] - instants[0] + 1
    return instants[0] + (instants - instants[0] + int(share * span)) % span


def guesses(
    new: Walks, new_view: np.ndarray, known: Walks, known_view: np.ndarray
) -> list[np.ndarray]:
    """The best affine maps from the new camera's rough view to the known one's, as 3x3."""
    random = np.random.default_rng(0)
    source, goal = mapped(new_view, new.feet), mapped(known_view, known.feet)

    def pairs(instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        i, j = simultaneous(instants, known.instants)
        finite = np.isfinite(source[i, 0] + goal[j, 0])
        return i[finite], j[finite]

    i, j = pairs(new.instants)
    keys = np.column_stack([new.tracks[i], known.tracks[j], new.instants[i] // _PIECE])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel() if len(i) else i
    pieces = [rows for rows in by_track(groups) if len(rows) >= _LEAST_PIECE]
    if not pieces:
        return []
    points = np.column_stack([source[i], goal[j], np.ones(len(i))])
    moments = np.array([points[rows].T @ points[rows] / len(rows) for rows in pieces])
    chosen = random.choice(len(pieces), (_GUESSES, 2), p=_promise(moments))
    maps = _fitted(moments[chosen].mean(axis=1))
    stretches = np.linalg.svd(maps[:, :, :2], compute_uv=False)
    plausible = (stretches[:, 0] < _MOST_STRETCH) & (stretches[:, 1] > 1 / _MOST_STRETCH)
    maps = maps[plausible & (np.linalg.det(maps[:, :, :2]) > 0)]

    scores = np.zeros(len(maps))
    for sign, (i, j) in ((1, pairs(new.instants)), (-1, pairs(shifted(new.instants, 0.37)))):
        some = random.permutation(len(i))[:_SCORED_PAIRS]
        scores += sign * len(i) * _closeness(maps, source[i[some]], goal[j[some]])
    return [np.vstack([maps[k], [0, 0, 1]]) for k in np.argsort(-scores)[:_KEPT]]


def _promise(moments: np.ndarray) -> np.ndarray:
    """How often to draw each pair of pieces: those that go far, and equally far, are the best."""
    variances = np.einsum("nii->ni", moments)[:, :4] - moments[:, 4, :4] ** 2
    spreads = np.sqrt(variances.reshape(-1, 2, 2).sum(axis=2).clip(1e-6))
    weights = spreads.min(axis=1).clip(max=1.5) * (spreads.min(axis=1) / spreads.max(axis=1)) ** 2
    return weights / weights.sum()


def _fitted(moments: np.ndarray) -> np.ndarray:
    """(n, 2, 3) least-squares maps, from the second moments of source x, y, goal x, y and 1."""
    means = moments[:, 4, :4]
    spread = moments[:, :4, :4] - means[:, :, None] * means[:, None, :]
    own, cross = spread[:, :2, :2], spread[:, 2:, :2]
    angle = np.arctan2(cross[:, 1, 0] - cross[:, 0, 1], cross[:, 0, 0] + cross[:, 1, 1])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    linear = (cross + _STIFFNESS * turn.transpose(2, 0, 1)) @ np.linalg.inv(
        own + _STIFFNESS * np.eye(2)
    )
    return np.concatenate([linear, means[:, 2:, None] - linear @ means[:, :2, None]], axis=2)


def _closeness(maps: np.ndarray, source: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """For each map, the share of the pairs that it brings together."""
    scores = np.zeros(len(maps))
    points = np.vstack([source.T, np.ones(len(source))]).astype(np.float32)
    for start in range(0, len(maps) if len(source) else 0, _BATCH):
        offsets = maps[start : start + _BATCH].astype(np.float32) @ points - goal.T.astype("f4")
        squares = (offsets[:, 0] ** 2 + offsets[:, 1] ** 2) / (2 * _NEAR_M) ** 2
        scores[start : start + _BATCH] = ((1 - squares).clip(0) ** 2).mean(axis=1)
    return scores
