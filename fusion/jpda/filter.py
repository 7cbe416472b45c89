"""The constant-velocity EKF, for all tracks at once. Means and covariances change in place."""

import math

import numpy as np

from fusion.jpda.sensors import Sensor
from tracker.common.compiled import kernel


@kernel
def predict(
    means: np.ndarray, covariances: np.ndarray, step_s: float, acceleration_sd: float
) -> None:
    """The acceleration is white noise, constant within a step."""
    speed_variance = (acceleration_sd * step_s) ** 2
    for i in range(len(means)):
        for position, velocity in ((0, 2), (1, 3)):
            means[i, position] += step_s * means[i, velocity]
            for k in range(4):
                covariances[i, position, k] += step_s * covariances[i, velocity, k]
            for k in range(4):
                covariances[i, k, position] += step_s * covariances[i, k, velocity]
            covariances[i, position, position] += speed_variance * step_s**2 / 4
            covariances[i, position, velocity] += speed_variance * step_s / 2
            covariances[i, velocity, position] += speed_variance * step_s / 2
            covariances[i, velocity, velocity] += speed_variance


class Innovation:
    """What `sensor` should measure of each track, and the correction that follows from it."""

    def __init__(self, means: np.ndarray, covariances: np.ndarray, sensor: Sensor) -> None:
        self._means, self._covariances, self._sensor = means, covariances, sensor
        self.expected, jacobians = sensor.expect(means)
        cross = covariances @ jacobians.transpose(0, 2, 1)
        self._innovation_covariances = jacobians @ cross
        self.inverse, self._log_peaks = _invert(self._innovation_covariances, sensor.sd**2)
        self._gains = cross @ self.inverse

    def log_likelihoods(self, rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Of pairs with these tracks and squared Mahalanobis distances."""
        return self._log_peaks[rows] - 0.5 * distances

    def correct(self, rows: np.ndarray, measured: np.ndarray, weights: np.ndarray) -> None:
        """Track `rows[k]` gave `measured[k]` with probability `weights[k]`, and otherwise nothing.

        Each track becomes the one Gaussian with the mean and covariance of its hypotheses.
        """
        residuals = self._sensor.normalised(measured - self.expected[rows])
        shift, scatter = _moments(rows, residuals, weights, self._innovation_covariances)
        self._means += (self._gains @ shift)[:, :, 0]
        covariances = self._covariances + self._gains @ scatter @ self._gains.transpose(0, 2, 1)
        self._covariances[:] = 0.5 * (covariances + covariances.transpose(0, 2, 1))


@kernel
def _invert(covariances: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Add `noise` to 1x1 or 2x2 covariances. Returns their inverses and log peak densities."""
    inverse, log_peaks, size = (
        np.empty(covariances.shape),
        np.empty(len(covariances)),
        covariances.shape[1],
    )
    for i in range(len(covariances)):
        for k in range(size):
            covariances[i, k, k] += noise
        if size == 1:
            determinant = covariances[i, 0, 0]
            inverse[i, 0, 0] = 1 / determinant
        else:
            a, b, d = covariances[i, 0, 0], covariances[i, 0, 1], covariances[i, 1, 1]
            determinant = a * d - b * b
            inverse[i, 0, 0], inverse[i, 1, 1] = d / determinant, a / determinant
            inverse[i, 0, 1] = inverse[i, 1, 0] = -b / determinant
        log_peaks[i] = -0.5 * (math.log(determinant) + size * math.log(2 * math.pi))
    return inverse, log_peaks


@kernel
def _moments(
    rows: np.ndarray, residuals: np.ndarray, weights: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each track's mean residual, and the change in its covariance in measurement space."""
    count, size = len(covariances), covariances.shape[1]
    shift, scatter = np.zeros((count, size, 1)), np.zeros((count, size, size))
    for k in range(len(rows)):
        i = rows[k]
        for a in range(size):
            shift[i, a, 0] += weights[k] * residuals[k, a]
            for b in range(size):
                scatter[i, a, b] += weights[k] * (
                    residuals[k, a] * residuals[k, b] - covariances[i, a, b]
                )
    for i in range(count):
        for a in range(size):
            for b in range(size):
                scatter[i, a, b] -= shift[i, a, 0] * shift[i, b, 0]
    return shift, scatter
