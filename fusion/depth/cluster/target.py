"""What is known of a box's object before the points are looked at."""

from typing import NamedTuple

import numpy as np

from fusion.depth.cluster.shapes import Shape
from tracker.common.compiled import helper

_LONGEST_GUESS_M = 5.0


class Camera(NamedTuple):
    height_px: int
    focal_px: float
    top_beam_px: float  # the highest row that the scan reaches


class Target(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float
    shape: Shape
    expected_m: float  # the depth that its track predicts, or NaN
    tolerance_m: float  # of that prediction
    camera: Camera


@helper
def as_target(box: np.ndarray, shape: np.ndarray, expected: np.ndarray, camera: Camera) -> Target:
    size = Shape(shape[0], shape[1], shape[2], shape[3] != 0, shape[4])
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
