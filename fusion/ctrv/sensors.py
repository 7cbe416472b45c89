"""A sensor's measurements on the ground plane: making them, and assigning them to tracks."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from fusion.calibration import Calibration
from fusion.ctrv.checks import MAX_INPUT, as_table, wrapped
from fusion.ctrv.motion import directions
from fusion.settings import CtrvSettings
from tracker.common.assignment import solve
from tracker.common.boxes import overlapping
from tracker.common.rows import MAX_DETECTIONS, as_floats
from tracker.errors import TrackerError

ANY_CLASS = -1
_SHAPE = "rows of x, y and optionally heading and class"
_MIN_VARIANCE = 1e-6
_CAMERA_MIN_SD_M = 0.2

# From a camera's axes (right, down, ahead) to the vehicle's plane (ahead, left), as a right factor.
TO_PLANE = np.array([[0.0, -1.0], [0.0, 0.0], [1.0, 0.0]])

_HEIGHT_SD = 0.12  # relative: objects of one class differ in height, and so do their boxes
_BEARING_SD = math.radians(0.4)
_EDGE_PX = 3
_RANGE_M = (1.0, 200.0)

VEHICLE, SMALL = 0, 1  # SMALL: people, and what they ride

_CELL_M = 0.1
_MIN_POINTS = 5
_MIN_HEIGHT_M = 0.7
_SMALL_MAX_LENGTH_M = 2.4
_SMALL_SD_M = 0.15
_VEHICLE_MIN_LENGTH_M, _VEHICLE_MAX_LENGTH_M, _VEHICLE_MAX_WIDTH_M = 1.0, 18.0, 3.2
_CAR_M = np.array([4.0, 1.7])
_MAX_END_FACE_M = 2.6  # A longer face is a vehicle's side.
_ANGLES = np.radians(np.arange(0, 90, 2.0))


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
    along = directions(np.arctan2(positions[:, 1], positions[:, 0]))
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


def locate(
    boxes: np.ndarray, sizes: np.ndarray, calibration: Calibration, image_size: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each object's centre in the plane, and its covariance.

    `boxes` begin x1, y1, x2, y2. `sizes` are the usual width, length and height, in metres.
    `image_size` is width and height.
    """
    left, top, right, bottom = boxes[:, :4].T
    width, length, height = sizes.T
    # The nearest corner sets a box's height, and the centre lies behind it.
    near_m = np.clip(calibration.intrinsics[1, 1] * height / (bottom - top), *_RANGE_M)
    middles = np.column_stack([(left + right) / 2, (top + bottom) / 2])
    positions = calibration.unproject(middles, near_m + (width + length) / 4) @ TO_PLANE

    ranges = np.hypot(*positions.T)
    cut_height = (top < _EDGE_PX) | (bottom > image_size[1] - 1 - _EDGE_PX)
    cut_side = (left < _EDGE_PX) | (right > image_size[0] - 1 - _EDGE_PX)
    along = np.hypot(np.where(cut_height, 2.5, 1.0) * _HEIGHT_SD * ranges, length / 8)
    across = np.hypot(_BEARING_SD * ranges, np.where(cut_side, length / 4, length / 12))
    return positions, ray_covariances(positions, along, across)


class Candidate(NamedTuple):
    """One interpretation of a cluster. A mid-sized one yields both a VEHICLE and a SMALL one."""

    kind: int
    position: np.ndarray
    covariance: np.ndarray
    axis: float  # the direction of its length
    side_on: bool  # whether a vehicle's side is in view, which makes `axis` a reliable heading
    width_m: float
    length_m: float
    points: np.ndarray  # rows of the caller's array


def cluster(xy: np.ndarray, tolerance_m: float) -> np.ndarray:
    """A label for each point in the plane. Points within the tolerance of each other share one.

    Distances are between 10 cm cells, so a crowded scan costs no more than its area allows.
    """
    if not len(xy):
        return np.empty(0, np.int32)
    grid = np.rint(xy / _CELL_M)
    cells, cell_of = np.unique(grid[:, 0] + 1j * grid[:, 1], return_inverse=True)
    tree = cKDTree(np.column_stack([cells.real, cells.imag]))
    pairs = tree.query_pairs(tolerance_m / _CELL_M, output_type="ndarray")
    links = coo_matrix((np.ones(len(pairs), bool), pairs.T), shape=(len(cells), len(cells)))
    return connected_components(links, directed=False)[1][cell_of]


def candidates(
    xy: np.ndarray, heights_m: np.ndarray, at_edge: np.ndarray, tolerance_m: float
) -> list[Candidate]:
    """`xy` are x, y round the sensor. `at_edge` marks the points where the view ends."""
    labels = cluster(xy, tolerance_m)
    order = np.argsort(labels, kind="stable")
    found = []
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(rows) < _MIN_POINTS or heights_m[rows].max() < _MIN_HEIGHT_M:
            continue
        points = xy[rows]
        span_m = float(np.hypot(*np.ptp(points, axis=0)))
        if span_m < _SMALL_MAX_LENGTH_M:
            noise = (_SMALL_SD_M**2 + (0.1 * span_m) ** 2) * np.eye(2)
            centre, side_m = points.mean(axis=0), max(0.6, 0.7 * span_m)
            found.append(Candidate(SMALL, centre, noise, 0.0, False, 0.6, side_m, rows))
        if _VEHICLE_MIN_LENGTH_M < span_m < _VEHICLE_MAX_LENGTH_M:
            vehicle = _vehicle(points, at_edge[rows], rows)
            if vehicle.width_m < _VEHICLE_MAX_WIDTH_M:
                found.append(vehicle)
    return found


def _vehicle(points: np.ndarray, at_edge: np.ndarray, rows: np.ndarray) -> Candidate:
    """The centre of the whole vehicle, of which the scan holds only the near faces.

    Their centroid would slide along a parked car as the sensor passes, giving it a false speed.
    """
    angle = _outline_angle(points[:: 1 + len(points) // 200])
    axes = directions(angle + np.array([0, np.pi / 2]))
    extents = np.ptp(points @ axes.T, axis=0)
    side_on = extents.max() > _MAX_END_FACE_M
    lengthwise = extents.argmax() if side_on else np.abs(axes @ points.mean(axis=0)).argmax()
    axes = axes[[lengthwise, 1 - lengthwise]]

    inside = points @ axes.T
    low, high = inside.min(axis=0), inside.max(axis=0)
    missing = np.maximum(_CAR_M - (high - low), 0)
    hidden_side = (low > 0).astype(float) - (high < 0)  # away from the sensor
    sd_m = 0.15 + 0.15 * missing
    if at_edge.any():  # The rest lies beyond the edge of the view.
        hidden_side[0] = np.sign(inside[at_edge, 0].mean() - (low[0] + high[0]) / 2)
        sd_m += 0.15 * missing
    centre = ((low + high) / 2 + hidden_side * missing / 2) @ axes
    forward = axes[0] if axes[0, 0] >= 0 else -axes[0]
    axis = float(np.arctan2(forward[1], forward[0]))
    length_m, width_m = high - low + missing
    noise = axes.T @ np.diag(sd_m**2) @ axes
    return Candidate(VEHICLE, centre, noise, axis, bool(side_on), width_m, length_m, rows)


def _outline_angle(points: np.ndarray) -> float:
    """The orientation of the rectangle whose edges lie closest to the points (L-shape fitting)."""
    turned = points @ directions(np.stack([_ANGLES, _ANGLES + np.pi / 2])).transpose(0, 2, 1)
    low, high = turned.min(axis=1, keepdims=True), turned.max(axis=1, keepdims=True)
    to_edge = np.minimum(turned - low, high - turned).min(axis=0)
    return float(_ANGLES[(1 / (to_edge + 0.1)).sum(axis=0).argmax()])
