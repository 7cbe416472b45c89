"""Normal distributions in the plane, as tuples of x, y, xx, xy, yy."""

import math
from typing import TypeAlias

from tracker.common.compiled import helper
from tracker.site.ground.records import Gaussian

Normal: TypeAlias = tuple[float, float, float, float, float]

# Boxes are now and then far off, so residuals are taken to follow Student's t.
FREEDOM = 10.0


@helper
def load(stored: Gaussian) -> Normal:
    return stored.x, stored.y, stored.xx, stored.xy, stored.yy


@helper
def store(stored: Gaussian, value: Normal) -> None:
    stored.x, stored.y, stored.xx, stored.xy, stored.yy = value


@helper
def inverted(a: Normal) -> Normal:
    """From mean and covariance to information form, or back."""
    determinant = a[2] * a[4] - a[3] * a[3]
    xx, xy, yy = a[4] / determinant, -a[3] / determinant, a[2] / determinant
    return xx * a[0] + xy * a[1], xy * a[0] + yy * a[1], xx, xy, yy


@helper
def added(a: Normal, b: Normal, weight: float) -> Normal:
    x, y = a[0] + weight * b[0], a[1] + weight * b[1]
    return x, y, a[2] + weight * b[2], a[3] + weight * b[3], a[4] + weight * b[4]


@helper
def difference(a: Normal, b: Normal) -> Normal:
    return a[0] - b[0], a[1] - b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]


@helper
def mahalanobis_squared(residual: Normal) -> float:
    weighted = inverted(residual)
    return weighted[0] * residual[0] + weighted[1] * residual[1]


@helper
def log_area(a: Normal) -> float:
    """Minus the log of the density at the mean."""
    return math.log(2 * math.pi) + 0.5 * math.log(a[2] * a[4] - a[3] * a[3])


@helper
def negative_log_likelihood(residual: Normal) -> float:
    tail = math.log1p(mahalanobis_squared(residual) / FREEDOM)
    return log_area(residual) + (0.5 * FREEDOM + 1) * tail


@helper
def bounds(a: Normal, deviations: float) -> tuple[float, float, float, float]:
    across, along = deviations * math.sqrt(a[2]), deviations * math.sqrt(a[4])
    return a[0] - across, a[1] - along, a[0] + across, a[1] + along
