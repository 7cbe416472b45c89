"""What has changed in the picture that no known object explains."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from detectors.camera_motion import corner_shifts
from detectors.picture import Picture

_LEAST_SIDE_PX = 320
_MOST_SHRINK = 6  # or a small object in a large frame would vanish

# Lengths are in the pixels of the picture's small grey copy.
_MOVING_PX, _SHAKING_PX, _CALM_S = 0.25, 2.0, 0.5
_LEAST_STEP, _PER_MEDIAN = 12, 6  # grey levels: the threshold, and its rise with noise
_WIDESPREAD_MEDIAN, _WIDESPREAD_SHARE, _WIDESPREAD_BLOBS = 8, 0.2, 24
_UNRELATED_MEAN = 20  # grey levels
_LEAST_BLOB_PX = 8
_FAST_STEP, _MIN_FAST_PX, _MAX_FAST_BLOBS = 24, 3, 6
_STILL_SHARE = 0.02  # of a box's pixels
_MARGIN = 0.15  # of a box's longer side: change this near is put down to it or its shadow
_JOIN, _NEIGHBOURS = np.ones((5, 3), np.uint8), np.ones((5, 5), np.uint8)
_NO_BOXES = np.empty((0, 4))


class GreyFrame(NamedTuple):
    """A frame in grey, with the small copy on which change is measured."""

    full: np.ndarray
    small: np.ndarray
    scale: np.ndarray  # x, y, x, y: from a box in the image to one in the copy
    ignored: np.ndarray | None = None  # like `small`: 255 where motion is of no interest

    @classmethod
    def of(cls, picture: Picture) -> "GreyFrame":
        height, width = picture.size
        shrink = min(max(max(height, width) / _LEAST_SIDE_PX, 1), _MOST_SHRINK)
        size = max(1, round(width / shrink)), max(1, round(height / shrink))
        full = picture.grey()
        # Averaging is quick only by a whole factor, so it starts from twice the final size.
        if (width, height) == (6 * size[0], 6 * size[1]):  # the same pixels, in a third of the time
            sample = np.ascontiguousarray(full[1::3, 1::3])
        else:
            sample = cv2.resize(full, (2 * size[0], 2 * size[1]), interpolation=cv2.INTER_LINEAR)
        small = cv2.resize(sample, size, interpolation=cv2.INTER_AREA)
        return cls(full, small, np.array([size[0] / width, size[1] / height] * 2))


class Change(NamedTuple):
    still: np.ndarray  # for each known box
    blobs: np.ndarray  # boxes of change that none of those explains, largest first
    widespread: bool  # too much for regions: a cut, a light, rain or camera shake
    camera_moves: bool = False


class ChangeMap:
    """Compares a still camera's frames with what the network last saw of each place."""

    def __init__(self, picture: GreyFrame) -> None:
        self._reference = picture.small.copy()
        self._covered = np.zeros_like(picture.small)
        self._shift, self._moved_s = np.zeros((4, 2)), -math.inf

    def measure(
        self,
        before: GreyFrame,
        now: GreyFrame,
        time_s: float,
        warp: np.ndarray | None,
        boxes: np.ndarray,
        present: np.ndarray,
    ) -> Change:
        """`present` marks the boxes whose objects are known to be there."""
        warp = np.eye(2, 3) if warp is None else warp
        shift = corner_shifts(warp, now.full.shape) * now.scale[0]
        jerk, self._shift = np.abs(shift - self._shift).max(), shift
        if np.abs(shift).max() > _MOVING_PX:
            self._moved_s = time_s
        covered = np.zeros_like(now.small) if now.ignored is None else now.ignored.copy()
        margins = _MARGIN * (boxes[:, 2:] - boxes[:, :2]).max(axis=1, initial=0)[:, None]
        for window in _windows((boxes + margins * (-1, -1, 1, 1))[present], now):
            covered[window] = 255
        if time_s - self._moved_s >= _CALM_S:
            return self._against_reference(now, boxes, covered)
        self.note_seen(now, None)
        blobs = _fast_blobs(before, now, warp, covered)
        return Change(np.zeros(len(boxes), bool), blobs, jerk > _SHAKING_PX, camera_moves=True)

    def note_seen(self, picture: GreyFrame, regions: np.ndarray | None) -> None:
        """The network has seen these regions, or with None the whole picture."""
        if regions is None:
            self._reference[:] = picture.small
        else:
            for window in _windows(regions, picture):
                self._reference[window] = picture.small[window]

    def _against_reference(
        self, picture: GreyFrame, boxes: np.ndarray, covered: np.ndarray
    ) -> Change:
        grey = picture.small
        # Refresh the background where objects left.
        cv2.copyTo(grey, cv2.subtract(self._covered, covered), self._reference)
        self._covered = covered

        difference = cv2.absdiff(grey, self._reference)
        sample = difference[::4, ::4].ravel()
        median = int(np.searchsorted(np.bincount(sample).cumsum(), len(sample) / 2))
        least = max(_LEAST_STEP, _PER_MEDIAN * median)
        changed = cv2.threshold(difference, least, 255, cv2.THRESH_BINARY)[1]
        unexplained = cv2.subtract(changed, covered)
        count = cv2.countNonZero(unexplained)
        if median > _WIDESPREAD_MEDIAN or count > _WIDESPREAD_SHARE * grey.size:
            return Change(np.zeros(len(boxes), bool), _NO_BOXES, True)
        parts = [changed[window] for window in _windows(boxes, picture)]
        still = np.array([np.count_nonzero(p) < _STILL_SHARE * p.size for p in parts], bool)
        blobs = _blobs(unexplained, _LEAST_BLOB_PX) if count >= _LEAST_BLOB_PX else _NO_BOXES
        return Change(still, blobs / picture.scale, len(blobs) > _WIDESPREAD_BLOBS)


def too_different(before: GreyFrame, now: GreyFrame) -> bool:
    """Whether two frames differ too much for anything to be carried from one to the other."""
    return cv2.norm(before.small, now.small, cv2.NORM_L1) > _UNRELATED_MEAN * now.small.size


def _fast_blobs(
    before: GreyFrame, now: GreyFrame, warp: np.ndarray, covered: np.ndarray
) -> np.ndarray:
    """For a moving camera: boxes of what has appeared on plain background since the last frame.

    The warp is never exact, so change is ignored near edges, and when there is a lot of it.
    """
    shift = np.column_stack([warp[:, :2], warp[:, 2] * now.scale[:2]])
    old = now.small.copy()  # fills the parts that the last frame did not show
    cv2.warpAffine(before.small, shift, old.shape[::-1], old, borderMode=cv2.BORDER_TRANSPARENT)
    spread = cv2.morphologyEx(old, cv2.MORPH_GRADIENT, _NEIGHBOURS)
    surplus = cv2.subtract(cv2.absdiff(now.small, old), cv2.multiply(spread, np.full_like(old, 3)))
    changed = cv2.subtract(cv2.threshold(surplus, _FAST_STEP, 255, cv2.THRESH_BINARY)[1], covered)
    if not _MIN_FAST_PX <= cv2.countNonZero(changed) < 0.01 * changed.size:
        return _NO_BOXES
    blobs = _blobs(changed, _MIN_FAST_PX)
    return blobs / now.scale if len(blobs) <= _MAX_FAST_BLOBS else _NO_BOXES


def _windows(boxes: np.ndarray, picture: GreyFrame) -> Iterator[tuple[slice, slice]]:
    for x1, y1, x2, y2 in (boxes * picture.scale + (0, 0, 1, 1)).clip(0, 1e6).astype(int).tolist():
        yield slice(y1, y2), slice(x1, x2)


def _blobs(mask: np.ndarray, least_px: int) -> np.ndarray:
    joined = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _JOIN)
    outlines = cv2.findContours(joined, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    boxes = [
        (-area, x, y, x + width, y + height)
        for x, y, width, height in map(cv2.boundingRect, outlines)
        if width * height >= least_px
        and (area := cv2.countNonZero(joined[y : y + height, x : x + width])) >= least_px
    ]
    return np.array(sorted(boxes), float).reshape(-1, 5)[:, 1:]
