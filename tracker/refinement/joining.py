"""Which path continues which, from the motion on both sides of the gap and from appearance."""

import numpy as np

from tracker.common.assignment import assign
from tracker.common.boxes import overlapping
from tracker.refinement.paths import Path, Window

LONGEST_JOIN_S = 4.0
_PRIOR = 2.0
_ONLINE_GAIN = 4.0
_LEAST_ONLINE_GAIN = 0.1
_OTHER_CLASS = 3.0
_GAP_COST = 0.5
_FLOOR_SD, _SIZE_FLOOR_SD, _RATE_FLOOR = 0.1, 0.1, 0.1
_TAIL = 4.0
_RATE_WEIGHT = 1.0
_MOST_APPEARANCE_GAIN = 4.0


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
    ends: list[Path], starts: list[Path], window: Window, looks: Looks
) -> list[tuple[Path, Path]]:
    """The likeliest set of pairs of a path that has ended and one that continues it."""
    gains = _motion_gains([path for path in ends if len(path.rows)], starts, window)
    for (before, after), gain in gains.items():
        if gain > -_MOST_APPEARANCE_GAIN - _ONLINE_GAIN:
            gains[before, after] += looks.gain(before.last_looks, after.first_looks)
            gains[before, after] -= _OTHER_CLASS * (before.label != after.label)
    rows, columns = ({path: i for i, path in enumerate(paths)} for paths in (ends, starts))
    for after in starts:
        if after.follows in rows and (before := after.follows):
            gain = gains.get((before, after), -np.inf)
            gains[before, after] = max(gain + _ONLINE_GAIN, _LEAST_ONLINE_GAIN)
    pairs = [(rows[a], columns[b], -gain) for (a, b), gain in gains.items() if gain > 0]
    if not pairs:
        return []
    row, column, cost = zip(*pairs, strict=True)
    chosen = assign(row, column, cost, (len(ends), len(starts)), 0.0)
    return [(before, starts[j]) for before, j in zip(ends, chosen, strict=True) if j >= 0]


def _motion_gains(
    ends: list[Path], starts: list[Path], window: Window
) -> dict[tuple[Path, Path], float]:
    """For each pair within reach: the log likelihood ratio that it is one object."""
    if not ends or not starts:
        return {}
    last, end_s, end_noise = _tips(ends, window, -1)
    first, start_s, start_noise = _tips(starts, window, 0)
    i, j = overlapping(_reach(last, LONGEST_JOIN_S), _reach(first, -LONGEST_JOIN_S)).T
    possible = (start_s[j] > end_s[i]) & (start_s[j] - end_s[i] <= LONGEST_JOIN_S)
    i, j = i[possible], j[possible]
    a, b, gap = last[i].T, first[j].T, start_s[j] - end_s[i]
    _, drift, acceleration, _ = (end_noise[i] + start_noise[j]).T / 2
    unit = np.ones_like(a[0])
    unit[:2] = np.exp((a[0, 2:] + b[0, 2:]).mean(axis=0) / 2)

    # Both sides are carried to the middle of the gap, where value and rate must agree.
    half = gap / 2
    x, v = (b[0] - half * b[1] - a[0] - half * a[1]) / unit, (b[1] - a[1]) / unit
    floor = np.array([[_FLOOR_SD], [_FLOOR_SD], [_SIZE_FLOOR_SD], [_SIZE_FLOOR_SD]]) ** 2
    vv = a[3] + b[3] + acceleration * gap + _RATE_FLOOR**2
    xx = (
        a[2] + b[2] + gap * (a[4] - b[4] + drift) + half**2 * (a[3] + b[3] + _RATE_FLOOR**2) + floor
    )
    xx += acceleration * gap**3 / 12
    gains = _PRIOR - _GAP_COST * gap + _log_density(x, xx, 1.0)[:2].sum(axis=0)
    gains += _log_density(x, xx, 0.3)[2:].sum(axis=0)
    gains += _RATE_WEIGHT * _log_density(v, vv, 1.0)[:2].sum(axis=0)
    return {(ends[m], starts[n]): gain for m, n, gain in zip(i, j, gains.tolist(), strict=True)}


def _log_density(error: np.ndarray, variance: np.ndarray, spread: float) -> np.ndarray:
    """Student's t, relative to the peak of one as wide as `spread`."""
    return -0.5 * (
        np.log(variance / spread**2) + (_TAIL + 1) * np.log1p(error**2 / variance / _TAIL)
    )


def _tips(paths: list[Path], window: Window, at: int) -> tuple[np.ndarray, ...]:
    """The paths' states, times and noise at their first (0) or last (-1) rows."""
    fits = [path.fit for path in paths if path.fit]
    return (
        np.array([fit.states[:, at] for fit in fits]),
        np.array([window.time(path.stop if at else path.start) for path in paths]),
        np.array([fit.noise for fit in fits]),
    )


def _reach(states: np.ndarray, span_s: float) -> np.ndarray:
    """A rectangle round the way that each object would go in half of this time."""
    here, margin = states[:, :2, 0], np.exp(states[:, 2:, 0].max(axis=1, keepdims=True))
    there = here + states[:, :2, 1] * span_s / 2
    return np.hstack([np.minimum(here, there) - margin, np.maximum(here, there) + margin])
