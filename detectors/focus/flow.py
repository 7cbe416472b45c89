"""Carrying boxes from one frame to the next by optical flow.

Each object is cut from both frames at one small size, and the cuts are laid side by side. So one
call of Lucas-Kanade serves all objects, and its cost depends on neither their size nor the frame's.
"""

import cv2
import numpy as np

from detectors.focus.picture import Picture

_CELL = np.array([56, 64])  # width and height of one object's cut
_BOX = np.array([26.0, 42.0])  # and of its box within that
# A grid on the box's upper middle: legs swing, and the box's corners are background.
_POINTS = np.array([(x, y) for y in (-0.32, -0.19, -0.06, 0.07) for x in (-0.16, 0, 0.16)]) * _BOX
_LK = {
    "winSize": (9, 9),
    "maxLevel": 1,
    "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
}
_MOST_ROUND_TRIP_PX, _MOST_DISAGREEMENT_PX = 1.0, 1.5
_LEAST_AGREEING = 5
_FROM_CUT = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP  # the matrix leads from the cut to the frame


def carry(
    before: Picture, now: Picture, boxes: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where `boxes` have gone, given a guess of that, and for which of them the flow holds."""
    count = len(boxes)
    if not count:
        return guesses, np.zeros(0, bool)
    old, new = _cuts(before, boxes), _cuts(now, guesses)
    centres = np.column_stack([np.zeros(count), np.arange(count) * _CELL[1]]) + _CELL / 2
    points = (centres[:, None] + _POINTS).reshape(-1, 2).astype(np.float32)
    there, found, _ = cv2.calcOpticalFlowPyrLK(old, new, points, None, **_LK)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(new, old, there, None, **_LK)
    good = (found & returned).ravel().astype(bool)
    good &= np.abs(back - points).max(axis=1) < _MOST_ROUND_TRIP_PX
    good, shifts = good.reshape(count, -1), (there - points).reshape(count, -1, 2)

    ordered = np.sort(np.where(good[..., None], shifts, 1e3), axis=1)
    rows, kept = np.arange(count), good.sum(axis=1)
    medians = (ordered[rows, (kept - 1) // 2] + ordered[rows, kept // 2]) / 2
    agreeing = good & (np.abs(shifts - medians[:, None]).max(axis=2) < _MOST_DISAGREEMENT_PX)
    holds = agreeing.sum(axis=1) >= _LEAST_AGREEING
    moves = medians * holds[:, None] * (guesses[:, 2:] - guesses[:, :2]) / _BOX
    return guesses + np.tile(moves, 2), holds


def _cuts(picture: Picture, boxes: np.ndarray) -> np.ndarray:
    steps = (boxes[:, 2:] - boxes[:, :2]) / _BOX  # the frame's pixels for each of the cut's
    corners = (boxes[:, :2] + boxes[:, 2:]) / 2 - steps * (_CELL - 1) / 2
    cuts = np.empty((len(boxes), _CELL[1], _CELL[0]), np.uint8)
    # A large object is read from the averaged copy, because sampling it sparsely would alias.
    large = steps.min(axis=1) * picture.scale[0] > 0.7
    steps[large] *= picture.scale[:2]
    corners[large] *= picture.scale[:2]
    matrices = np.dstack([steps[..., None] * np.eye(2), corners - 0.5])
    for cut, matrix, is_large in zip(cuts, matrices, large.tolist(), strict=True):
        source = picture.small if is_large else picture.full
        cv2.warpAffine(source, matrix, cut.shape[::-1], cut, _FROM_CUT, cv2.BORDER_REPLICATE)
    return cuts.reshape(-1, _CELL[0])
