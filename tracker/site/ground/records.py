"""The tables that the ground's kernels share. Places are in metres and times in seconds."""

from typing import Annotated, Protocol

import numpy as np

from tracker.common.boxes import Box
from tracker.common.records import Record

BIAS_TERMS = 6  # of the polynomial that is a camera's bias along one axis
UNKNOWNS = 2 * BIAS_TERMS + 1  # both axes, and the delay
CELLS = 16  # along each side of the image, in a camera's occupancy grid
MAX_LINKS = 12  # the most cameras that one target is linked to
EDGE_MARGIN = 0.04  # A box within this share of its size of the image's edge may be truncated.
WEAK_SCORE_SHARE = 0.85  # A score below this share of a camera's `shared_score` is weak.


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
    confirmed: bool  # it is not clutter
    first_across: float  # its first foot point in the picture
    first_down: float
    score: float  # a running mean
    duplicate: int  # the serial of a neighbour that may be the same object
    merge_evidence: float


class Cluster(Record):
    """The simultaneous foot points that belong to one object, summed in information form."""

    count: int
    kind: int
    information: Gaussian  # the sum of the inverse covariances, and of those times the places
    expected: Gaussian  # the position from that sum and its target's prediction
    target: int


class Links(Protocol):
    """A row of MAX_LINKS for each target."""

    def __getitem__(self, index: tuple[int, int], /) -> Link: ...

    def __setitem__(self, index: tuple[int, int], value: Link, /) -> None: ...
