"""The ground's tables, and each target's Kalman filter. Units are metres and seconds."""

import math
from typing import Annotated, TypeAlias

import numpy as np

from tracker.common.boxes import Box
from tracker.common.compiled import helper, kernel
from tracker.common.records import Record, Records

BIAS_TERMS = 6  # of the polynomial that is a camera's bias along one axis
UNKNOWNS = 2 * BIAS_TERMS + 1  # both axes, and the delay
CELLS = 16  # along each side of the image, in a camera's occupancy grid
MAX_LINKS = 12  # the most cameras that one target is linked to
EDGE_MARGIN = 0.04  # A box within this share of its size of the image's edge may be truncated.
WEAK_SCORE_SHARE = 0.85  # A score below this share of a camera's `shared_score` is weak.

Normal: TypeAlias = tuple[float, float, float, float, float]  # mean x, y; covariance xx, xy, yy

# Residuals follow Student's t with these degrees of freedom, as some boxes are far off.
STUDENT_DOF = 10.0

_ACCELERATION_DENSITY = 0.2  # the spectral density of a pedestrian's acceleration, in m²/s³
_INITIAL_SPEED_SD = 1.0  # the standard deviation of a new target's velocity along each axis
_VELOCITY_DECAY_S = 4.0  # Velocity decays over this time, so that a lost target stops.


class Gaussian(Record):
    x: float
    y: float
    xx: float
    xy: float
    yy: float


class Camera(Record):
    to_ground: Annotated[np.ndarray, float, (3, 3)]  # scaled so that the ground has w > 0
    to_image: Annotated[np.ndarray, float, (3, 3)]
    width: float
    height: float
    centre_x: float  # the place about which the bias is expanded
    centre_y: float
    calibrated: bool
    left_out: bool  # excluded from fusion, because it disagrees with the others
    time_s: float  # of its latest frame
    step_s: float  # since the frame before
    # Estimated online, from the other cameras.
    error: Annotated[np.ndarray, float, UNKNOWNS]  # the bias terms for x and y, then the delay
    error_covariance: Annotated[np.ndarray, float, (UNKNOWNS, UNKNOWNS)]
    box_variance: float  # of a foot point, in box heights squared
    ground_variance: float  # the error on the ground that the bias does not explain
    comparisons: float  # independent comparisons with other cameras so far
    switch_rate: float  # the probability per frame that one of its tracks changes target
    switch_samples: float  # the number of samples in that rate
    aspect: float  # the mean height over width of untruncated boxes
    whole_boxes: float
    shared_score: float  # the mean score of the boxes that other cameras confirm
    agreement: float  # the share of its boxes that they confirm, where they could
    checked_s: float  # for how long that has been measured
    occupancy_s: Annotated[np.ndarray, float, (CELLS, CELLS)]  # seconds of foot points in each cell


class FootPoint(Record):
    """One box's foot point (its bottom centre), in the image and on the ground."""

    camera: int
    track: int  # 0 for a detection that has none yet
    row: int  # among the tracks, or -1
    detection: int
    box: Box
    label: int
    kind: int  # its class, or the first of its class group
    score: float
    detected: bool
    usable: bool
    across: float  # the foot point in the picture
    down: float
    height_px: float
    scale: float  # 1 for a person, more for what is wider
    lag_s: float  # how long before the site's time it was really seen
    place: Gaussian  # without the camera's bias
    box_part: Gaussian  # the share of the covariance that comes from the box
    birth_cost: float
    cluster: int
    target: int
    excess_cost: float  # how much lower the best other target's cost is than its linked target's


class Link(Record):
    """A camera's latest box of a target."""

    camera: int
    track: int  # 0 once that track has passed to another target
    time_s: float
    valid_s: float  # how long it stays valid
    strength: float  # the log odds that the track's next box is of this target too
    place: Gaussian


class Target(Record):
    """An object on the ground."""

    serial: int
    kind: int
    scale: float
    state: Annotated[np.ndarray, float, 4]  # x, y and their rates
    covariance: Annotated[np.ndarray, float, (4, 4)]
    born_s: float
    seen_s: float
    link_count: int
    duplicate: int  # the serial of a neighbour that may be the same object
    merge_evidence: float
    links: Annotated[Records[Link], Link, MAX_LINKS]  # the first `link_count` are in use


class Cluster(Record):
    """The simultaneous foot points that belong to one object, summed in information form."""

    count: int
    kind: int
    information: Gaussian  # the sum of the inverse covariances, and of those times the places
    expected: Gaussian  # the position from that sum and its target's prediction
    target: int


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
    tail = math.log1p(mahalanobis_squared(residual) / STUDENT_DOF)
    return log_area(residual) + (0.5 * STUDENT_DOF + 1) * tail


@helper
def bounds(a: Normal, deviations: float) -> tuple[float, float, float, float]:
    across, along = deviations * math.sqrt(a[2]), deviations * math.sqrt(a[4])
    return a[0] - across, a[1] - along, a[0] + across, a[1] + along


@helper
def position(target: Target) -> Normal:
    state, covariance = target.state, target.covariance
    return state[0], state[1], covariance[0, 0], covariance[0, 1], covariance[1, 1]


@helper
def advanced(place: Normal, target: Target, lag_s: float) -> Normal:
    """Where the target is now, if it was at `place` `lag_s` ago."""
    x, y = place[0] + lag_s * target.state[2], place[1] + lag_s * target.state[3]
    return x, y, place[2], place[3], place[4]


@helper
def start(target: Target, place: Normal) -> None:
    state, covariance = target.state, target.covariance
    state[0], state[1], state[2], state[3] = place[0], place[1], 0.0, 0.0
    for i in range(4):
        for j in range(4):
            covariance[i, j] = 0.0
    covariance[0, 0], covariance[1, 1] = place[2], place[4]
    covariance[0, 1] = covariance[1, 0] = place[3]
    covariance[2, 2] = covariance[3, 3] = (_INITIAL_SPEED_SD * target.scale**2) ** 2


@kernel
def predict(targets: Records[Target], step_s: float) -> None:
    for t in range(len(targets)):
        state, covariance, scale = targets[t].state, targets[t].covariance, targets[t].scale
        kept = math.exp(-step_s / (_VELOCITY_DECAY_S * scale))
        noise = _ACCELERATION_DENSITY * scale**3 * step_s
        for axis in range(2):
            state[axis] += step_s * state[axis + 2]
            state[axis + 2] *= kept
            for k in range(4):
                covariance[axis, k] += step_s * covariance[axis + 2, k]
                covariance[axis + 2, k] *= kept
            for k in range(4):
                covariance[k, axis] += step_s * covariance[k, axis + 2]
                covariance[k, axis + 2] *= kept
        for axis in range(2):
            covariance[axis, axis] += noise * step_s**2 / 3
            covariance[axis, axis + 2] += noise * step_s / 2
            covariance[axis + 2, axis] += noise * step_s / 2
            covariance[axis + 2, axis + 2] += noise


@helper
def correct(target: Target, place: Normal) -> None:
    state, covariance = target.state, target.covariance
    x, y, xx, xy, yy = inverted(difference(place, position(target)))
    first = covariance[0, 0], covariance[0, 1], covariance[0, 2], covariance[0, 3]
    second = covariance[1, 0], covariance[1, 1], covariance[1, 2], covariance[1, 3]
    for i in range(4):
        state[i] += first[i] * x + second[i] * y
        gain_x, gain_y = first[i] * xx + second[i] * xy, first[i] * xy + second[i] * yy
        for j in range(i + 1):
            covariance[i, j] -= gain_x * first[j] + gain_y * second[j]
            covariance[j, i] = covariance[i, j]
