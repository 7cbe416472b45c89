"""Moving blobs in a still camera's view, by background subtraction. Needs no weights."""

from collections import defaultdict

import cv2
import numpy as np

from detectors.base import Detector, Frame, Plan, Timer, untimed

_WORKING_SIDE_PX = 480
_MIN_AREA_SHARE = 0.0004
_MAX_FOREGROUND_SHARE = 0.6  # more than this is a change of light or of view, not an object
_FOREGROUND = 255  # MOG2 marks shadows with 127
_HISTORY_FRAMES = 500
# A colour joins the background once it has filled the rest of a pixel's history. With OpenCV's 0.9,
# people in a busy doorway become background.
_BACKGROUND_SHARE = 0.75


class MotionDetector(Detector):
    backend = "motion"

    def __init__(self) -> None:
        self.names = {0: "object"}
        self._backgrounds: defaultdict[str, Background] = defaultdict(Background)

    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        return self._backgrounds[frame.source].moving_blobs(image, frame.timer)

    def forget(self, source: str) -> None:
        self._backgrounds.pop(source, None)


class Background:
    """The background model of one camera."""

    def __init__(self) -> None:
        self._background = cv2.createBackgroundSubtractorMOG2(varThreshold=25)
        self._background.setBackgroundRatio(_BACKGROUND_SHARE)
        self._size, self._frames = (0, 0), 0
        self._speck = np.ones((2, 2), np.uint8)
        self._gap = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 9))

    def moving_blobs(self, image: np.ndarray, timer: Timer = untimed) -> np.ndarray:
        height, width = image.shape[:2]
        with timer("preprocess"):
            scale = min(1.0, _WORKING_SIDE_PX / max(height, width))
            size = max(1, round(width * scale)), max(1, round(height * scale))
            small = cv2.blur(cv2.resize(image, size), (3, 3))
        with timer("inference"):
            self._frames, self._size = self._frames + 1 if size == self._size else 1, size
            # A plain mean at first. OpenCV's rate favours the first frame, and whoever is in it.
            labels = self._background.apply(small, None, 1 / min(self._frames, _HISTORY_FRAMES))
            mask = (labels == _FOREGROUND).view(np.uint8)
            if self._frames == 1:  # the background starts afresh, and takes black for motion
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
