"""Homographies from a picture to the ground plane: validating and applying them."""

import numpy as np
from numpy.typing import ArrayLike

from tracker.errors import TrackerError

_MIN_SCALE_RATIO = 1e-5  # the least ratio of the map's two local scales


def checked_homography(given: ArrayLike, size: tuple[float, float], camera: str) -> np.ndarray:
    """Validate a homography, and scale it so that w is 1 at the picture's bottom centre."""
    from tracker.common.rows import as_floats  # loads numba, unlike `apply_homography`

    name = f"the homography of {camera}"
    matrix = as_floats(given, name)
    if matrix.shape != (3, 3):
        raise TrackerError(f"{name} must be a 3x3 matrix, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise TrackerError(f"{name} holds a number that is not finite")
    with np.errstate(all="ignore"):
        near = np.array([size[0] / 2, size[1], 1.0])
        matrix = matrix / (matrix[2] @ near)
        # Its Jacobian there does not depend on where the ground's origin is.
        jacobian = matrix[:2, :2] - np.outer(matrix[:2] @ near, matrix[2, :2])
    if np.isfinite(jacobian).all():
        larger, smaller = np.linalg.svd(jacobian, compute_uv=False)
        if smaller > max(_MIN_SCALE_RATIO * larger, 1e-12):
            return matrix
    raise TrackerError(
        f"{name} is singular: it maps the picture to a line or a point. Calibrate it again, "
        "from four points of which no three lie on one line"
    )


def apply_homography(matrix: np.ndarray, points: np.ndarray, horizon: float = 1e-9) -> np.ndarray:
    """Transform (n, 2) points. NaN where the third coordinate is at most `horizon`."""
    result = points @ matrix[:, :2].T + matrix[:, 2]
    return result[:, :2] / np.where(result[:, 2:] > horizon, result[:, 2:], np.nan)
