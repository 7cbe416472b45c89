"""Moving blobs before a still camera, by background subtraction. Needs no weights."""

from collections.abc import Mapping

import cv2
import numpy as np

from detectors.base import Timer, untimed

_WORKING_SIDE_PX = 480
_MIN_AREA_SHARE = 0.0004
_MAX_FOREGROUND_SHARE = 0.6  # more than this is a change of light or of view, not an object
_FOREGROUND = 255  # MOG2 marks shadows with 127


class MotionDetector:
    backend = "motion"
    lanes = 1

    def __init__(self) -> None:
        self.names: Mapping[int, str] = {0: "object"}
        self._background = cv2.createBackgroundSubtractorMOG2(history=500, varThreshold=25)
        self._size = (0, 0)
        self._speck = np.ones((2, 2), np.uint8)
        self._gap = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 9))

    def detect(self, image: np.ndarray, frame: int = 0, timer: Timer = untimed) -> np.ndarray:
        height, width = image.shape[:2]
        with timer("preprocess"):
            scale = min(1.0, _WORKING_SIDE_PX / max(height, width))
            size = max(1, round(width * scale)), max(1, round(height * scale))
            small = cv2.blur(cv2.resize(image, size), (3, 3))
        with timer("inference"):
            mask = (self._background.apply(small) == _FOREGROUND).view(np.uint8)
            if size != self._size:  # the background starts afresh, and takes black for motion
                self._size = size
                mask[:] = 0
        with timer("postprocess"):
            found = self._blobs(mask)
            found[:, :4] *= (width / size[0], height / size[1]) * 2
            return found

    def _blobs(self, mask: np.ndarray) -> np.ndarray:
        if cv2.countNonZero(mask) > _MAX_FOREGROUND_SHARE * mask.size:
            return np.empty((0, 6))
        mask = cv2.morphologyEx(mask, cv2.MORPH_OPEN, self._speck)
        mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, self._gap)
        stats = cv2.connectedComponentsWithStats(mask)[2][1:].astype(np.float64)
        left, top, width, height, area = stats[stats[:, 4] >= _MIN_AREA_SHARE * mask.size].T
        score = 0.7 + 0.3 * area / (width * height)  # a solid blob is more likely one object
        return np.column_stack([left, top, left + width, top + height, score, np.zeros(len(area))])
