"""A frame in grey, with the small copy on which change is measured."""

from typing import NamedTuple

import cv2
import numpy as np

_LEAST_SIDE_PX = 320
_MOST_SHRINK = 6  # or a small object in a large frame would vanish


class Picture(NamedTuple):
    full: np.ndarray
    small: np.ndarray
    scale: np.ndarray  # x, y, x, y: from a box in the image to one in the copy

    @classmethod
    def of(cls, image: np.ndarray) -> "Picture":
        height, width = image.shape[:2]
        shrink = min(max(max(height, width) / _LEAST_SIDE_PX, 1), _MOST_SHRINK)
        size = max(1, round(width / shrink)), max(1, round(height / shrink))
        full = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        # Averaging is quick only by a whole factor, so it starts from twice the final size.
        sample = cv2.resize(full, (2 * size[0], 2 * size[1]), interpolation=cv2.INTER_LINEAR)
        small = cv2.resize(sample, size, interpolation=cv2.INTER_AREA)
        return cls(full, small, np.array([size[0] / width, size[1] / height] * 2))
