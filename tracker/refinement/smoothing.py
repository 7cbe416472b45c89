"""A robust Rauch-Tung-Striebel smoother, and the measurement of the noise that it assumes.

Each coordinate has a value and a rate. Both take random walks, and the value is seen with noise.
"""

import numpy as np

from tracker.common.compiled import helper, kernel

_OUTLIER_SD = 2.0  # A residual of this many standard deviations doubles a sample's variance.
_GROUND_SD_M, _GROUND_ACCELERATION = 0.05, 0.3  # the least noise; variance of m/s in one second


@helper
def _smooth_column(
    times: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    drift: float,
    acceleration: float,
    first_rate: float,
    out: np.ndarray,
) -> None:
    """Fill `out` with rows of value, rate, their variances and their covariance."""
    x, v, xx, xv, vv = values[0], 0.0, 1e6, 0.0, first_rate
    ahead = np.empty((len(times), 5))
    for i in range(len(times)):
        dt = times[i] - times[max(i - 1, 0)]
        x += v * dt
        xx += dt * (2 * xv + dt * vv + drift + acceleration * dt * dt / 3)
        xv += dt * (vv + acceleration * dt / 2)
        vv += dt * acceleration
        ahead[i, 0], ahead[i, 1], ahead[i, 2], ahead[i, 3], ahead[i, 4] = x, v, xx, vv, xv
        to_x, to_v, error = xx / (xx + variances[i]), xv / (xx + variances[i]), values[i] - x
        x, v = x + to_x * error, v + to_v * error
        xx, xv, vv = xx * (1 - to_x), xv * (1 - to_x), vv - to_v * xv
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4] = x, v, xx, vv, xv
    for i in range(len(times) - 2, -1, -1):
        dt, now, prior, later = times[i + 1] - times[i], out[i], ahead[i + 1], out[i + 1]
        p, q, r, s = now[2] + dt * now[4], now[4], now[4] + dt * now[3], now[3]
        scale = 1 / (prior[2] * prior[3] - prior[4] * prior[4])
        a, b = (p * prior[3] - q * prior[4]) * scale, (q * prior[2] - p * prior[4]) * scale
        c, d = (r * prior[3] - s * prior[4]) * scale, (s * prior[2] - r * prior[4]) * scale
        x, v = later[0] - prior[0], later[1] - prior[1]
        xx, vv, xv = later[2] - prior[2], later[3] - prior[3], later[4] - prior[4]
        now[0] += a * x + b * v
        now[1] += c * x + d * v
        now[2] += a * a * xx + 2 * a * b * xv + b * b * vv
        now[3] += c * c * xx + 2 * c * d * xv + d * d * vv
        now[4] += a * c * xx + (a * d + b * c) * xv + b * d * vv


@kernel
def smooth(
    times: np.ndarray, values: np.ndarray, units: np.ndarray, doubts: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each column and time: value, rate, their variances and their covariance.

    `values` are finite, and `doubts` multiply each row's variance: infinity ignores the row.
    `noise` has a row for each column: the variance of a sample, those that the value and the rate
    gain in a second, and that of the first rate. All variances are in `units` squared, which has
    the shape of `values`. Samples far from the path are weighted down, as for Student's t.
    """
    count, columns = values.shape
    out, variances, column = np.empty((columns, count, 5)), np.empty(count), np.empty(count)
    for k in range(columns):
        for attempt in range(3):
            for i in range(count):
                column[i], variances[i] = values[i, k], noise[k, 0] * doubts[i]
                if attempt:
                    error = (values[i, k] - out[k, i, 0]) / (units[i, k] * _OUTLIER_SD)
                    variances[i] += error * error
            _smooth_column(times, column, variances, noise[k, 1], noise[k, 2], noise[k, 3], out[k])
    return out


@kernel
def roughness(times: np.ndarray, values: np.ndarray, units: np.ndarray, lag: int) -> np.ndarray:
    """Each column's variance about the line between the samples `lag` rows before and after.

    For samples of a straight path this is their noise. It is estimated from the mean absolute
    error, on which outliers have less effect.
    """
    count, columns = values.shape
    found = np.zeros(columns)
    for k in range(columns):
        for i in range(lag, count - lag):
            share = (times[i] - times[i - lag]) / (times[i + lag] - times[i - lag])
            line = values[i - lag, k] * (1 - share) + values[i + lag, k] * share
            spread = (1 + share * share + (1 - share) * (1 - share)) ** 0.5
            found[k] += abs(values[i, k] - line) / (units[i, k] * spread)
        found[k] = np.pi / 2 * (found[k] / max(count - 2 * lag, 1)) ** 2
    return found


def smooth_path(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Smooth one object's ground positions: (n, 2) in metres, at rising times in seconds.

    Rows with NaN stay NaN. Brief jumps, as of a half-hidden box, have little effect.
    """
    times, result = np.asarray(times, float), np.array(positions, float)
    known = np.isfinite(result).all(axis=1) & np.isfinite(times)
    if known.sum() < 3:
        return result
    steps = np.maximum(np.diff(times[known], prepend=times[known][0]), 1e-4)
    times, values = np.cumsum(steps), result[known]
    ones = np.ones_like(values)
    noise = np.zeros((2, 4))
    noise[:, 0] = roughness(times, values, ones, 1) + _GROUND_SD_M**2
    noise[:, 2:] = _GROUND_ACCELERATION, 1e3
    result[known] = smooth(times, values, ones, np.ones(len(times)), noise)[..., 0].T
    return result
