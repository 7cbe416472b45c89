"""What is known of a box's object before its points are read, and the bins of depth for them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tracker.common.compiled import helper

_MOST_BINS = 512
_BINS_PER_ROOT_M = 32.0  # 0.2 m wide at 10 m, and 0.4 m at 40 m

# The columns of a histogram. The first four are also the zones that a point can lie in.
INSIDE = 0  # the weight of the points inside the box
ABOVE = 1  # of those in a band above it
UNDER = 2  # of those in a band under it
BESIDE = 3  # of those in a band on either side
FOOT = 4  # the height of the box's lower edge above the ground, by weight
OWN = 5  # the part of INSIDE that does not go on into the bands
HIGH = 6  # the part of INSIDE near the box's top
BESIDE_HIGH = 7  # the same of BESIDE
COLUMNS = 8

_LONGEST_GUESS_M = 5.0


@helper
def between(sums: np.ndarray, column: int, first: int, last: int) -> float:
    """A column's sum over the bins from `first` to `last`, both included."""
    return sums[np.uint32(last), column] - sums[np.uint32(first - 1), column]


@helper
def bin_within(sums: np.ndarray, depth_m: float) -> int:
    return min(bin_of(depth_m), len(sums) - 1)


@helper
def bin_of(depth_m: float) -> int:
    return min(int(math.sqrt(max(depth_m, 0.01)) * _BINS_PER_ROOT_M), _MOST_BINS - 2)


@helper
def depth_of(index: int) -> float:
    return ((index + 0.5) / _BINS_PER_ROOT_M) ** 2


class ClassSize(NamedTuple):
    height_m: float  # 0 if unknown
    log_height_sd: float  # of the height's logarithm
    length_m: float  # the most that one reaches in depth; 0 to go by the box's width
    solid: bool  # its points are not also another box's, as a bicycle's are its rider's
    nose_m: float = 0.0  # how far its bonnet or boot usually juts out from its cabin


_UNKNOWN = ClassSize(0.0, 1.0, 0.0, True)
_PERSON = ClassSize(1.7, 0.15, 0.9, True)
_CYCLE = ClassSize(1.15, 0.25, 2.0, False)
_HEAVY = ClassSize(2.9, 0.3, 10.0, True)
_BY_NAME = {
    "person": _PERSON,
    "pedestrian": _PERSON,
    "person_sitting": ClassSize(1.25, 0.2, 1.0, True),
    "cyclist": ClassSize(1.75, 0.12, 1.9, True),
    "bicycle": _CYCLE,
    "motorcycle": _CYCLE,
    "car": ClassSize(1.6, 0.15, 4.8, True, 0.7),
    "van": ClassSize(2.15, 0.18, 5.6, True),
    "truck": _HEAVY,
    "bus": ClassSize(3.1, 0.2, 13.0, True),
    "tram": ClassSize(3.5, 0.15, 30.0, True),
    "train": ClassSize(3.7, 0.2, 30.0, True),
}
_CARRIED = ("backpack", "handbag", "suitcase", "umbrella", "tie", "cell phone", "skateboard")
_BY_NAME |= dict.fromkeys(_CARRIED, _UNKNOWN._replace(solid=False))


class ClassSizes:
    """The Shape of each of a detector's classes."""

    def __init__(self, names: Mapping[int, str]) -> None:
        known = sorted(number for number, name in names.items() if name.lower() in _BY_NAME)
        self._classes = np.array([*known, np.inf])
        self._table = np.array([*(_BY_NAME[names[n].lower()] for n in known), _UNKNOWN], np.float64)

    def of(self, classes: np.ndarray) -> np.ndarray:
        """A row for each of `classes`, in the order of Shape's fields."""
        places = self._classes[:-1].searchsorted(classes)
        return self._table[np.where(self._classes[places] == classes, places, -1)]


class Camera(NamedTuple):
    height_px: int
    focal_px: float
    top_beam_px: float  # the highest row that the scan reaches


class Target(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float
    shape: ClassSize
    expected_m: float  # the depth that its track predicts, or NaN
    tolerance_m: float  # of that prediction
    camera: Camera


@helper
def as_target(box: np.ndarray, shape: np.ndarray, expected: np.ndarray, camera: Camera) -> Target:
    size = ClassSize(shape[0], shape[1], shape[2], shape[3] != 0, shape[4])
    return Target(box[0], box[1], box[2], box[3], size, expected[0], expected[1], camera)


@helper
def length_m(target: Target, depth_m: float) -> float:
    """How far back the object may reach, if its front is at `depth_m`."""
    width_m = (target.right - target.left) * depth_m / target.camera.focal_px
    if target.shape.length_m:
        return max(target.shape.length_m, min(width_m, _LONGEST_GUESS_M))
    return min(max(2 * width_m, 0.5), _LONGEST_GUESS_M)


@helper
def cut_below(target: Target) -> bool:
    return target.bottom > target.camera.height_px - 3


@helper
def cut_above(target: Target) -> bool:
    return target.top < 2
