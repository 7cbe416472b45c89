"""Positions on the ground from plain image boxes, by their classes' usual heights."""

import math

import numpy as np

from fusion.calibration import Calibration
from fusion.ctrv.association import ray_covariances

# From a camera's axes (right, down, ahead) to the vehicle's plane (ahead, left), as a right factor.
TO_PLANE = np.array([[0.0, -1.0], [0.0, 0.0], [1.0, 0.0]])

_HEIGHT_SD = 0.12  # a share: objects of one class differ, and so do their boxes
_BEARING_SD = math.radians(0.4)
_EDGE_PX = 3
_RANGE_M = (1.0, 200.0)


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
