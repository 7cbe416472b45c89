"""A frame with the small grey copy on which change is measured."""

from typing import NamedTuple

import cv2
import numpy as np

_LEAST_SIDE_PX = 320
_MOST_SHRINK = 6  # or a small object in a large frame would vanish


class Picture(NamedTuple):
    image: np.ndarray  # BGR
    grey: np.ndarray
    scale: np.ndarray  # x, y, x, y: from a box in the image to one in the copy

    @classmethod
    def of(cls, image: np.ndarray) -> "Picture":
        height, width = image.shape[:2]
        shrink = min(max(max(height, width) / _LEAST_SIDE_PX, 1), _MOST_SHRINK)
        size = max(1, round(width / shrink)), max(1, round(height / shrink))
        # Averaging reads every pixel, so it starts from a sample of twice the final size.
        sample = cv2.resize(image, (2 * size[0], 2 * size[1]), interpolation=cv2.INTER_LINEAR)
        grey = cv2.cvtColor(sample, cv2.COLOR_BGR2GRAY)
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
        return cls(image, grey, np.array([size[0] / width, size[1] / height] * 2))
