"""A sensor's measurements and their noise, and assignment by Mahalanobis distance."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv.checks import MAX_INPUT, as_table, wrapped
from fusion.ctrv.settings import CtrvSettings
from tracker.common.assignment import solve
from tracker.common.boxes import overlapping
from tracker.common.rows import MAX_DETECTIONS, as_floats
from tracker.errors import TrackerError

ANY_CLASS = -1
_SHAPE = "rows of x, y and optionally heading and class"
_MIN_VARIANCE = 1e-6
_CAMERA_MIN_SD_M = 0.2


class Points(NamedTuple):
    """Measurements, or tracks as the assignment sees them."""

    poses: np.ndarray  # x, y, and a heading or NaN
    covariances: np.ndarray  # of x and y
    classes: np.ndarray
    rows: np.ndarray  # in the caller's array

    def take(self, which: np.ndarray) -> "Points":
        return Points(*(column[which] for column in self))

    def without(self, chosen: np.ndarray) -> "Points":
        left = np.ones(len(self.rows), bool)
        left[chosen[chosen >= 0]] = False
        return self.take(left)


def ray_covariances(
    positions: np.ndarray, along_sd_m: ArrayLike, across_sd_m: ArrayLike
) -> np.ndarray:
    """The covariances of errors along and across the line of sight from the origin."""
    bearings = np.arctan2(positions[:, 1], positions[:, 0])
    along = np.stack([np.cos(bearings), np.sin(bearings)], axis=1)
    outer = along[:, :, None] * along[:, None, :]
    variances = [np.square(np.reshape(sd, (-1, 1, 1))) for sd in (along_sd_m, across_sd_m)]
    return variances[0] * outer + variances[1] * (np.eye(2) - outer)


def measurements(values: ArrayLike | None, name: str) -> np.ndarray:
    return as_table(values, name, _SHAPE, range(2, 5), MAX_DETECTIONS)


def camera_noise(seen: np.ndarray, settings: CtrvSettings) -> np.ndarray:
    """The camera's covariances, which grow with range, mostly along the line of sight."""
    ranges = np.hypot(*seen[:, :2].clip(-MAX_INPUT, MAX_INPUT).T)
    shares = settings.camera_range_sd, math.radians(settings.camera_bearing_sd_deg)
    return ray_covariances(seen, *(np.hypot(share * ranges, _CAMERA_MIN_SD_M) for share in shares))


def admit(table: np.ndarray, covariances: ArrayLike, name: str) -> Points:
    """The usable rows, in an order that does not depend on the caller's."""
    try:
        noise = as_floats(covariances if len(table) else np.eye(2), name)
        if noise.shape[-2:] != (2, 2):
            raise ValueError
        noise = np.broadcast_to(noise, (len(table), 2, 2))
    except (TypeError, ValueError):
        raise TrackerError(f"{name}_covariances must be one 2x2 matrix, or one a row") from None
    with np.errstate(all="ignore"):
        noise = 0.5 * (noise + noise.transpose(0, 2, 1))
        a, b, d = noise[:, 0, 0], noise[:, 0, 1], noise[:, 1, 1]
        good = (np.abs(table[:, :2]) < MAX_INPUT).all(axis=1) & (a + d < MAX_INPUT)
        good &= (a >= 0) & (d >= 0) & (b * b <= a * d * (1 + 1e-9))
        poses = np.column_stack([table[:, :2], wrapped(table[:, 2])])
    has_class = (table[:, 3] >= 0) & (table[:, 3] < MAX_INPUT)
    classes = np.where(has_class, table[:, 3], ANY_CLASS).astype(np.int64)
    rows = np.flatnonzero(good)
    rows = rows[np.lexsort([key[rows] for key in (a, b, d, classes, *poses.T)])]
    return Points(poses[rows], noise[rows] + _MIN_VARIANCE * np.eye(2), classes[rows], rows)


def as_pairable(pairable: ArrayLike | None, shape: tuple[int, int]) -> np.ndarray | None:
    if pairable is None or 0 in shape:
        return None
    if np.shape(pairable) != shape:
        raise TrackerError(f"pairable must have the shape {shape}: camera rows by LiDAR rows")
    return np.asarray(pairable, bool)


def match(a: Points, b: Points, gate: float, pairable: np.ndarray | None = None) -> np.ndarray:
    """For each of `a`, the index of its match in `b`, or -1. Different classes never match."""
    if not len(a.rows) or not len(b.rows):
        return np.full(len(a.rows), -1)
    i, j = np.ascontiguousarray(overlapping(_search_regions(a, gate), _search_regions(b, gate)).T)
    (dx, dy), covariance = (a.poses[i, :2] - b.poses[j, :2]).T, a.covariances[i] + b.covariances[j]
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    determinants = np.maximum(xx * yy - xy * xy, _MIN_VARIANCE**2)
    distances = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinants
    allowed = (a.classes[i] == b.classes[j]) | (np.minimum(a.classes[i], b.classes[j]) == ANY_CLASS)
    allowed &= distances <= gate
    if pairable is not None:
        allowed &= pairable[a.rows[i], b.rows[j]]
    # Without the determinant, a track with a wide covariance would take the others' measurements.
    costs = np.where(allowed, distances + np.log(determinants), np.inf)
    unmatched_cost = gate + np.log(determinants[allowed]).max(initial=0.0)
    return solve(i, j, costs, len(a.rows), len(b.rows), unmatched_cost)


def _search_regions(points: Points, gate: float) -> np.ndarray:
    """Rectangles that touch whenever their points could pass the gate together."""
    half = np.sqrt(gate * np.abs(points.covariances[:, (0, 1), (0, 1)]))
    return np.ascontiguousarray(np.hstack([points.poses[:, :2] - half, points.poses[:, :2] + half]))
