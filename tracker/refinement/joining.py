"""Which path continues which, from the motion on both sides of the gap and from appearance."""

import numpy as np

from tracker.common.assignment import assign
from tracker.common.boxes import overlapping
from tracker.refinement.paths import BOX, INDEX, Path, SceneNoise, Window, fit, scores_of

_LONGEST_JOIN_S = 4.0  # unless the online tracker kept the ID for longer
_TIP_S = 2.0  # Each side of a gap is judged from this much of its path.

# The terms of a join's gain, which is roughly its log odds
_PRIOR = -0.4
_WEIGHTS = np.array([0.46, 0.46, 0.15, 0.5])  # of the log densities of x, y, width and height
_ONLINE_GAIN = 1.4  # where the online tracker made the same join
_LEAST_ONLINE_GAIN = 0.1  # Such a join stands unless a better one needs either path.
_GAP_COST = 0.12  # a second
_SCORE_COST = 1.1  # per log ratio of the two paths' scores
_WEAK_COST = 2.0  # per log ratio of the scene's score to the weaker path's
_EDGE_COST = 1.5  # Objects come and go at the picture's edges.
_OTHER_CLASS_COST = 3.0
_MOST_APPEARANCE_GAIN = 3.0

# The noise, as `smooth` takes it: multiples of the scene's motion, and a floor. It is far more than
# in smoothing, because boxes beside a gap are often of half-hidden objects.
_NOISE = np.array([[7.0, 13.0, 1.0, 0.0]] * 2 + [[3.0, 1.5, 0.1, 0.0]] * 2)
_LEAST_NOISE = np.array([[1e-3, 0.0, 0.0, 1.0]] * 2 + [[1e-4, 0.0, 0.0, 0.01]] * 2)
_TAIL = 8.0  # the degrees of freedom of Student's t


class Looks:
    """Learns how far apart one object's appearance vectors lie, and those of different objects."""

    def __init__(self) -> None:
        self._moments = np.zeros((2, 3))  # of log distances: count, sum and sum of squares

    def learn(self, same: bool, similarities: np.ndarray) -> None:
        logs = _log_distance(similarities)
        moments = self._moments[int(same)]
        moments *= 0.999
        moments += len(logs), logs.sum(), logs @ logs

    def gain(self, before: list[np.ndarray], after: list[np.ndarray]) -> float:
        """The log likelihood ratio that both show one object. 0 until enough has been seen."""
        counts, sums, squares = self._moments.T
        if not before or not after or counts.min() < 5:
            return 0.0
        other, same = means = sums / counts
        variance = np.mean(squares / counts - means**2) + 0.01
        found = _log_distance(np.array(before) @ np.array(after).T).mean()
        gain = max(other - same, 0.0) * ((other + same) / 2 - found) / variance
        return float(np.clip(gain, -_MOST_APPEARANCE_GAIN, _MOST_APPEARANCE_GAIN))


def _log_distance(similarities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(1 - similarities, 1e-3))


def choose_joins(
    ends: list[Path], starts: list[Path], window: Window, scene: SceneNoise, looks: Looks
) -> list[tuple[Path, Path]]:
    """The likeliest set of pairs of a path that has ended and one that continues it."""
    gains = _motion_gains([path for path in ends if len(path.rows)], starts, window, scene)
    for (before, after), gain in gains.items():
        if gain > -_MOST_APPEARANCE_GAIN - _ONLINE_GAIN:
            gains[before, after] += looks.gain(before.last_looks, after.first_looks)
            gains[before, after] -= _OTHER_CLASS_COST * (before.label != after.label)
    rows, columns = ({path: i for i, path in enumerate(paths)} for paths in (ends, starts))
    for after in starts:
        if after.follows and after.follows in rows:
            gain = gains.get((after.follows, after), -np.inf)
            gains[after.follows, after] = max(gain + _ONLINE_GAIN, _LEAST_ONLINE_GAIN)
    pairs = [(rows[a], columns[b], -gain) for (a, b), gain in gains.items() if gain > 0]
    if not pairs:
        return []
    row, column, cost = zip(*pairs, strict=True)
    chosen = assign(row, column, cost, (len(ends), len(starts)), 0.0)
    return [(before, starts[j]) for before, j in zip(ends, chosen, strict=True) if j >= 0]


def _motion_gains(
    ends: list[Path], starts: list[Path], window: Window, scene: SceneNoise
) -> dict[tuple[Path, Path], float]:
    """For each pair within reach: the log odds that it is one object."""
    if not ends or not starts:
        return {}
    noise = _NOISE * scene.roughness[2, :, None] + _LEAST_NOISE
    previous = {path: path.follows for path in ends if path.follows}
    following = {path.follows: path for path in starts if path.follows}
    last, end_s, end_score = _tips(ends, previous, window, noise, -1)
    first, start_s, start_score = _tips(starts, following, window, noise, 0)
    i, j = overlapping(_reach(last, _LONGEST_JOIN_S), _reach(first, -_LONGEST_JOIN_S)).T
    possible = (start_s[j] > end_s[i]) & (start_s[j] - end_s[i] <= _LONGEST_JOIN_S)
    i, j = i[possible], j[possible]
    a, b, gap = last[i].T, first[j].T, start_s[j] - end_s[i]

    # Both sides are carried to the middle of the gap, where they should agree.
    error = b[0] - a[0] - gap / 2 * (a[1] + b[1])
    error[:2] /= np.exp((a[0, 2:] + b[0, 2:]).mean(axis=0) / 2)
    variance = a[2] + b[2] + gap * (a[4] - b[4]) + gap**2 / 4 * (a[3] + b[3])
    variance += noise[:, 1:2] * gap + noise[:, 2:3] * gap**3 / 12 + _LEAST_NOISE[:, :1]
    densities = -0.5 * (np.log(variance) + (_TAIL + 1) * np.log1p(error**2 / variance / _TAIL))
    gains = _PRIOR + _WEIGHTS @ densities - _GAP_COST * gap
    gains -= _SCORE_COST * np.abs(np.log(end_score[i] / start_score[j]))
    weaker = np.minimum(end_score[i], start_score[j])
    gains += _WEAK_COST * np.log(np.minimum(weaker / scene.mean_score, 1))
    leaves = np.array([window.at_edge(path.rows[-1, BOX]) for path in ends])
    enters = np.array([window.at_edge(path.rows[0, BOX]) for path in starts])
    gains -= _EDGE_COST * (leaves[i] | enters[j])
    return {(ends[m], starts[n]): gain for m, n, gain in zip(i, j, gains.tolist(), strict=True)}


def _tips(
    paths: list[Path], onward: dict[Path, Path], window: Window, noise: np.ndarray, at: int
) -> tuple[np.ndarray, ...]:
    """The paths' states, times and mean scores at their first (0) or last (-1) rows.

    A short path borrows rows from those `onward` of it, which had the same online ID.
    """
    states, times, scores = [], [], []
    enough = _TIP_S * len(window.times) / max(np.ptp(window.times), _TIP_S)  # rows
    for path in paths:
        rows, other = path.rows, onward.get(path)
        while other and len(rows) < enough:
            rows = np.vstack([other.rows, rows] if at else [rows, other.rows])
            other = onward.get(other)
        when = window.times[rows[:, INDEX].astype(int) - window.first]
        order = np.unique(when, return_index=True)[1]  # an extended start may overlap another path
        rows = rows[order[np.abs(when[order] - when[at]) < _TIP_S]]
        states.append(fit(rows, window, noise, 1.0)[:, at])
        times.append(when[at])
        scores.append(scores_of(rows).mean())
    return np.array(states), np.array(times), np.array(scores)


def _reach(states: np.ndarray, span_s: float) -> np.ndarray:
    """A rectangle round the way that each object would go in half of this time."""
    here, margin = states[:, :2, 0], np.exp(states[:, 2:, 0].max(axis=1, keepdims=True))
    there = here + states[:, :2, 1] * span_s / 2
    return np.hstack([np.minimum(here, there) - margin, np.maximum(here, there) + margin])
