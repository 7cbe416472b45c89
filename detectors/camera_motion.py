"""The camera's motion between frames, from corners of the background."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import cv2
import numpy as np

_WORKING_SIDE_PX = 416
_MAX_CORNERS = 120
_CORNER_SPACING_PX = 12
# Of the strongest corner. Low, or a camera's burnt-in clock would outshine all of a dim scene.
_MIN_CORNER_STRENGTH = 0.001
_MIN_INLIERS = 10
_MIN_INLIER_SHARE = 0.3  # below this the frames are unrelated, as across a cut
_MAX_ZOOM = 1.25  # from one frame to the next
_MOST_REUSES = 4


class CameraMotion:
    """Follows a fixed number of corners in a small grey copy, so cost does not grow with size."""

    _flow: Mapping[str, Any] = MappingProxyType({"winSize": (15, 15)})

    def __init__(self) -> None:
        self.failures = 0  # frames after the first for which no motion could be found
        self._size: tuple[int, ...] | None = None
        self._grey = np.empty((0, 0), np.uint8)
        self._corners: np.ndarray | None = None
        self._followed: np.ndarray | None = None  # where those that moved with the camera went

    def estimate(self, image: np.ndarray, boxes: np.ndarray | None = None) -> np.ndarray | None:
        """The 2x3 affine from the previous frame's pixels to this one's, or None if unknown.

        `boxes` (x1, y1, x2, y2, ...) are this frame's objects, which move by themselves.
        """
        size, grey = image.shape[:2], _small_grey(image)
        scale = np.array([grey.shape[1] / size[1], grey.shape[0] / size[0]])
        self._followed = None
        warp = self._follow(grey) if size == self._size else None
        if warp is None and self._size is not None:
            self.failures += 1
        self._size, self._grey = size, grey
        self._corners = self._find_corners(background(grey.shape, boxes, scale))
        return None if warp is None else _at_full_size(warp, scale)

    def _find_corners(self, mask: np.ndarray) -> np.ndarray | None:
        return cv2.goodFeaturesToTrack(
            self._grey, _MAX_CORNERS, _MIN_CORNER_STRENGTH, _CORNER_SPACING_PX, mask=mask
        )

    def _follow(self, grey: np.ndarray) -> np.ndarray | None:
        if self._corners is None or len(self._corners) < _MIN_INLIERS:
            return None
        moved, status, _ = cv2.calcOpticalFlowPyrLK(
            self._grey, grey, self._corners, None, maxLevel=3, **self._flow
        )
        found = status.ravel() == 1
        if found.sum() < _MIN_INLIERS or not np.ptp(grey):
            return None
        warp, inliers = cv2.estimateAffinePartial2D(
            self._corners[found], moved[found], ransacReprojThreshold=1.0, maxIters=300
        )
        if warp is None or inliers.sum() < max(_MIN_INLIERS, _MIN_INLIER_SHARE * found.sum()):
            return None
        zoom = np.hypot(warp[0, 0], warp[1, 0])
        if not (np.isfinite(warp).all() and 1 / _MAX_ZOOM < zoom < _MAX_ZOOM):
            return None
        self._followed = moved[found][inliers.ravel() == 1]
        return warp


class QuickCameraMotion(CameraMotion):
    """Follows the same corners for a few frames, since finding them costs more than following."""

    # OpenCV works on eight pixels of a window's row at once.
    _flow = MappingProxyType(
        {
            "winSize": (16, 16),
            "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
        }
    )

    def __init__(self) -> None:
        super().__init__()
        self._reuses = self._enough = 0

    def _find_corners(self, mask: np.ndarray) -> np.ndarray | None:
        if self._followed is not None and self._reuses < _MOST_REUSES:
            x, y = self._followed.reshape(-1, 2).astype(int).T
            inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
            kept = self._followed[inside][mask[y[inside], x[inside]] > 0]
            if len(kept) >= self._enough:
                self._reuses += 1
                return kept
        corners = super()._find_corners(mask)
        found = 0 if corners is None else len(corners)
        self._reuses, self._enough = 0, max(found // 2, 3 * _MIN_INLIERS)
        return corners


def _small_grey(image: np.ndarray) -> np.ndarray:
    height, width = image.shape[:2]
    shrink = max(height, width) / _WORKING_SIDE_PX
    if shrink > 1:
        size = (max(1, round(width / shrink)), max(1, round(height / shrink)))
        # Averaging reads every pixel, so it starts from a sample of twice the final size.
        image = cv2.resize(image, (2 * size[0], 2 * size[1]), interpolation=cv2.INTER_LINEAR)
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image.copy()
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA) if shrink > 1 else grey


def background(shape: tuple[int, ...], boxes: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
    mask = np.full(shape, 255, np.uint8)
    if boxes is not None and len(boxes):
        corners = np.asarray(boxes, float)[:, :4] * np.tile(scale, 2)
        corners = corners[np.isfinite(corners).all(axis=1)]
        # The margin also hides the corners that an object's outline makes with the background.
        for x1, y1, x2, y2 in (corners + np.array([-3, -3, 4, 4])).clip(0, max(shape)).astype(int):
            mask[y1:y2, x1:x2] = 0
    return mask


def _at_full_size(warp: np.ndarray, scale: np.ndarray) -> np.ndarray:
    shift = (scale - 1) / 2  # resizing aligns pixels' edges, not their centres
    to_small = np.array([[scale[0], 0, shift[0]], [0, scale[1], shift[1]], [0, 0, 1]])
    return (np.linalg.inv(to_small) @ np.vstack([warp, [0, 0, 1]]) @ to_small)[:2]
