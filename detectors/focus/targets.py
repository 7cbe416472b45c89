"""The objects that have a track: where they are in a new frame, and which of them need a look."""

import math
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from detectors.focus.canvas import ImageSize, overlaps
from detectors.focus.change import Picture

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

# Seconds between looks at an object that is near another or the edge, is alone, or stands still.
LOOK_S, ALONE_S, STILL_S = 0.1, 0.2, 2.0
MISSED_S = 1.0  # how long a missed object is looked for
MARGIN, MISSED_MARGIN, LEAP_MARGIN = 0.18, 0.3, 2.5  # of the longer side
TINY, MOST_TINY_PX = 0.02, 40  # of the frame's longer side, and at most
FAST = 0.3  # of the object's longer side, a frame
WEAK_SCORE = 0.3
HIDDEN_SHARE = 0.3


# Carrying boxes from one frame to the next by optical flow.
#
# Each object is cut from both frames at one small size, and the cuts are laid side by side. So one
# call of Lucas-Kanade serves all objects, and its cost depends on neither their size nor the
# frame's.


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


class Known(NamedTuple):
    """As of the previous frame."""

    rows: np.ndarray  # x1, y1, x2, y2, score, class
    velocities: np.ndarray  # pixels a second
    confirmed: np.ndarray
    unseen_s: np.ndarray  # since the network last found it
    missed: np.ndarray


def predicted(known: Known, step_s: float, warp: np.ndarray | None) -> np.ndarray:
    """Each box where its own speed and the camera's motion put it."""
    boxes = known.rows[:, :4] + np.tile(known.velocities * step_s, 2)
    if warp is None:
        return boxes
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2 @ warp[:, :2].T + warp[:, 2]
    halves = (boxes[:, 2:] - boxes[:, :2]) / 2 * math.sqrt(abs(np.linalg.det(warp[:, :2])))
    return np.hstack([centres - halves, centres + halves])


def longer_sides(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:4] - boxes[:, :2]).max(axis=1, initial=1)


def tiny_px(frame: ImageSize) -> float:
    return min(TINY * max(frame), MOST_TINY_PX)


def is_tiny(boxes: np.ndarray, frame: ImageSize) -> np.ndarray:
    return longer_sides(boxes) < tiny_px(frame)


class Targets:
    """Carries the `predicted` boxes by optical flow. Each array has a row for each known object."""

    def __init__(
        self,
        known: Known,
        boxes: np.ndarray,
        still: np.ndarray,
        before: Picture,
        now: Picture,
        step_s: float,
    ) -> None:
        self._known, self._still, self._step_s = known, still, step_s
        self._frame = np.array([[0, 0, now.full.shape[1], now.full.shape[0]]])
        resting = still & ~known.missed & (known.unseen_s > ALONE_S)
        boxes[resting], self._holds = known.rows[resting, :4], resting.copy()
        moving = ~known.missed & ~resting & ~_behind(boxes, ~known.missed)
        boxes[moving], self._holds[moving] = carry(
            before, now, known.rows[moving, :4], boxes[moving]
        )
        self.boxes, self.sides, self.lost = boxes, longer_sides(boxes), moving & ~self._holds
        self._strides = np.hypot(*known.velocities.T) * step_s / self.sides
        self._tiny = is_tiny(boxes, now.full.shape)

    def carried(self, seen: np.ndarray) -> np.ndarray:
        """The rows of those that the network will not be shown, as far as flow holds."""
        known = self._known
        # A clear object whose pixels have not changed is still there, whatever the network says.
        stays = self._still & known.confirmed & (known.rows[:, 4] > WEAK_SCORE)
        return np.column_stack([self.boxes, known.rows[:, 4:]])[self._holds & (~seen | stays)]

    @cached_property
    def wanted(self) -> np.ndarray:
        in_view = overlaps(self.boxes, self._frame)[1][:, 0] > 0.3
        return in_view & (~self._known.missed | (self._known.unseen_s < MISSED_S))

    @cached_property
    def due(self) -> np.ndarray:
        doubtful = self.lost | self._known.missed | ~self._known.confirmed
        return self.wanted & (doubtful | (self._overdue >= 1) | (self._strides > FAST))

    @cached_property
    def leaping(self) -> np.ndarray:
        """Tiny objects that are or may be fast. A frame without a look would lose them."""
        unsure = ~self._known.missed & (self.lost | ~self._known.confirmed)
        return self.wanted & self._tiny & (unsure | (self._strides > FAST))

    @cached_property
    def margins(self) -> np.ndarray:
        """How far round each to look, in its longer sides."""
        doubtful = self.lost | self._known.missed
        margins = np.where(doubtful, MISSED_MARGIN, MARGIN) + self._strides * (self._strides > FAST)
        return margins + LEAP_MARGIN * (self._tiny & (doubtful | ~self._known.confirmed))

    def by_urgency(self, among: np.ndarray) -> list[int]:
        return [row for row in np.argsort(-self._overdue, kind="stable").tolist() if among[row]]

    @cached_property
    def _overdue(self) -> np.ndarray:
        """In its own intervals. Flow is least sure where objects overlap, or enter and leave."""
        boxes = self.boxes
        grown = boxes + 0.1 * np.tile(boxes[:, 2:] - boxes[:, :2], 2) * (-1, -1, 1, 1)
        crowded = (overlaps(grown, boxes)[0] > 0).sum(axis=1) > 1
        crowded |= overlaps(grown, self._frame)[1][:, 0] < 0.999
        intervals_s = np.where(self._still, STILL_S, np.where(crowded, LOOK_S, ALONE_S))
        return (self._known.unseen_s + 1.5 * self._step_s) / intervals_s


def _behind(boxes: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Those whose upper middle a nearer object covers. Flow would follow that one."""
    middles = boxes + np.tile(boxes[:, 2:] - boxes[:, :2], 2) * (0.25, 0.1, -0.25, -0.4)
    nearer = present & (boxes[:, 3] > boxes[:, None, 3])
    return ((overlaps(middles, boxes)[1] > HIDDEN_SHARE) & nearer).any(axis=1)
