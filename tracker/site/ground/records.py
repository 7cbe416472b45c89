"""The tables that the ground's kernels share. Places are in metres and times in seconds."""

from typing import Annotated, Protocol, overload

import numpy as np

from tracker.common.boxes import Box
from tracker.common.records import Record, Records

TERMS = 6  # of the polynomial that is a camera's bias along one axis
UNKNOWNS = 2 * TERMS + 1  # both axes, and the delay
CELLS = 16  # along each side of a picture, in the record of where feet have been
MOST_LINKS = 12  # cameras that one target remembers


class Gaussian(Record):
    x: float
    y: float
    xx: float
    xy: float
    yy: float


class Camera(Record):
    to_ground: Annotated[np.ndarray, float, (3, 3)]  # scaled so that the ground has w > 0
    to_picture: Annotated[np.ndarray, float, (3, 3)]
    width: float
    height: float
    centre_x: float  # the place about which the bias is expanded
    centre_y: float
    calibrated: bool
    left_out: bool  # it disagrees with the others
    time_s: float  # of its latest frame
    step_s: float  # since the frame before
    # What it has learned about itself.
    error: Annotated[np.ndarray, float, UNKNOWNS]
    error_covariance: Annotated[np.ndarray, float, (UNKNOWNS, UNKNOWNS)]
    box_variance: float  # of a foot point, in box heights squared
    floor_variance: float  # what the bias leaves unexplained on the ground
    compared: float  # independent comparisons with other cameras so far
    switch_rate: float  # how often one of its tracks passes to another target, a frame
    followed: float  # the number of cases behind that rate
    aspect: float  # height over width of whole boxes
    whole_boxes: float
    shared_score: float  # the mean score of the boxes that other cameras confirm
    agreement: float  # the share of its boxes that they confirm, where they could
    checked_s: float  # for how long that has been measured
    trodden: Annotated[np.ndarray, float, (CELLS, CELLS)]  # seconds for which feet were there


class Foot(Record):
    """One box on the ground."""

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
    newcomer_cost: float
    cluster: int
    target: int
    regret: float  # how much better than its linked target another one fits


class Link(Record):
    """A camera's latest box of a target."""

    camera: int
    track: int  # 0 once that track has passed to another target
    time_s: float
    fresh_s: float  # for how long it stands for the camera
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
    confirmed: bool  # it is no clutter
    first_across: float  # its first foot point in the picture
    first_down: float
    score: float  # a running mean
    twin: int  # the serial of a neighbour that may be the same object
    twin_evidence: float


class Cluster(Record):
    """The feet of one instant that are taken for one object, in information form."""

    count: int
    kind: int
    information: Gaussian  # the sum of the inverse covariances, and of those times the places
    expected: Gaussian  # where those and its target's prediction put it
    target: int


class Links(Protocol):
    """A row of MOST_LINKS for each target."""

    @overload
    def __getitem__(self, index: tuple[int, int], /) -> Link: ...
    @overload
    def __getitem__(self, index: int, /) -> Records[Link]: ...
    def __setitem__(self, index: tuple[int, int], value: Link, /) -> None: ...
