"""The objects that have a track: where they are in a new frame, and which need a new detection."""

import math
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from detectors.base import ImageSize
from detectors.focus.canvas import overlaps
from detectors.focus.change import GreyFrame

_PATCH = np.array([56, 64])  # width and height of one object's patch
_BOX = np.array([26.0, 42.0])  # and of its box within that
# A grid on the box's upper middle: legs swing, and the box's corners are background.
_POINTS = np.array([(x, y) for y in (-0.32, -0.19, -0.06, 0.07) for x in (-0.16, 0, 0.16)]) * _BOX
_LK = {
    "winSize": (9, 9),
    "maxLevel": 1,
    "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
}
_MOST_ROUND_TRIP_PX, _MOST_DISAGREEMENT_PX = 1.0, 1.5
_MIN_INLIERS = 5
_FROM_PATCH = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP  # the matrix maps the patch to the frame

# Seconds between detections of an object: near another one or the edge, alone, and standing still.
MIN_INTERVAL_S, ALONE_S, STILL_S = 0.1, 0.2, 2.0
MISSED_S = 1.0  # how long a missed object is searched for
MARGIN, MISSED_MARGIN, FAST_MARGIN = 0.18, 0.3, 2.5  # of the longer side
TINY, MOST_TINY_PX = 0.02, 40  # of the frame's longer side, and at most
FAST = 0.3  # of the object's longer side, a frame
WEAK_SCORE = 0.3
HIDDEN_SHARE = 0.3


def carry(
    before: GreyFrame, now: GreyFrame, boxes: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where `boxes` have gone, given a guess of that, and for which of them flow succeeded.

    Each object is cut from both frames at one small size, and the patches are stacked. So one call
    of Lucas-Kanade serves all objects, and its cost depends on neither their size nor the frame's.
    """
    count = len(boxes)
    if not count:
        return guesses, np.zeros(0, bool)
    old, new = _patches(before, boxes), _patches(now, guesses)
    centres = np.column_stack([np.zeros(count), np.arange(count) * _PATCH[1]]) + _PATCH / 2
    points = (centres[:, None] + _POINTS).reshape(-1, 2).astype(np.float32)
    there, found, _ = cv2.calcOpticalFlowPyrLK(old, new, points, None, **_LK)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(new, old, there, None, **_LK)
    good = (found & returned).ravel().astype(bool)
    good &= np.abs(back - points).max(axis=1) < _MOST_ROUND_TRIP_PX
    good, shifts = good.reshape(count, -1), (there - points).reshape(count, -1, 2)

    ordered = np.sort(np.where(good[..., None], shifts, 1e3), axis=1)
    rows, kept = np.arange(count), good.sum(axis=1)
    medians = (ordered[rows, (kept - 1) // 2] + ordered[rows, kept // 2]) / 2
    inliers = good & (np.abs(shifts - medians[:, None]).max(axis=2) < _MOST_DISAGREEMENT_PX)
    holds = inliers.sum(axis=1) >= _MIN_INLIERS
    moves = medians * holds[:, None] * (guesses[:, 2:] - guesses[:, :2]) / _BOX
    return guesses + np.tile(moves, 2), holds


def _patches(picture: GreyFrame, boxes: np.ndarray) -> np.ndarray:
    steps = (boxes[:, 2:] - boxes[:, :2]) / _BOX  # the frame's pixels for each pixel of the patch
    corners = (boxes[:, :2] + boxes[:, 2:]) / 2 - steps * (_PATCH - 1) / 2
    patches = np.empty((len(boxes), _PATCH[1], _PATCH[0]), np.uint8)
    # A large object is read from the averaged copy, because sampling it sparsely would alias.
    large = steps.min(axis=1) * picture.scale[0] > 0.7
    steps[large] *= picture.scale[:2]
    corners[large] *= picture.scale[:2]
    matrices = np.dstack([steps[..., None] * np.eye(2), corners - 0.5])
    for patch, matrix, is_large in zip(patches, matrices, large.tolist(), strict=True):
        source = picture.small if is_large else picture.full
        cv2.warpAffine(source, matrix, patch.shape[::-1], patch, _FROM_PATCH, cv2.BORDER_REPLICATE)
    return patches.reshape(-1, _PATCH[0])


class KnownObjects(NamedTuple):
    """The live tracks, as they were on the previous frame."""

    rows: np.ndarray  # x1, y1, x2, y2, score, class
    velocities: np.ndarray  # pixels a second
    confirmed: np.ndarray
    unseen_s: np.ndarray  # since the network last found it
    missed: np.ndarray
    keys: np.ndarray  # a track has the same on every frame


_NONE = np.empty(0, bool)
NO_OBJECTS = KnownObjects(np.empty((0, 6)), np.empty((0, 2)), _NONE, np.empty(0), _NONE, _NONE)


class Flow(NamedTuple):
    """How the known objects moved on to a frame. It also applies to a later state of the tracks."""

    keys: np.ndarray = _NONE
    shifts: np.ndarray = np.empty((0, 4))  # of the corners
    carries: np.ndarray = _NONE  # whether the shifted box stands in for a detection
    seen: np.ndarray = _NONE  # whether the network looks at it

    def carried(self, known: KnownObjects) -> tuple[np.ndarray, np.ndarray]:
        """The rows that flow carries, and their places among the known objects."""
        if not len(self.keys):
            return NO_OBJECTS.rows, np.empty(0, int)
        places, own = np.nonzero(
            (known.keys[:, None] == self.keys) & self.carries & ~known.missed[:, None]
        )
        rows = known.rows[places]
        rows[:, :4] += self.shifts[own]
        return rows, places

    def advanced(self, known: KnownObjects, step_s: float, warp: np.ndarray | None) -> KnownObjects:
        """The objects on this frame, assuming that the network finds those that it looks at."""
        if not len(known.keys):
            return known
        places, own = np.nonzero(known.keys[:, None] == self.keys)
        rows, unseen_s = known.rows.copy(), known.unseen_s + step_s
        if len(places) < len(rows):
            rows[:, :4] = predicted(known, step_s, warp)
        rows[places, :4] = known.rows[places, :4] + self.shifts[own]
        unseen_s[places[self.seen[own] & ~known.missed[places]]] = 0
        return known._replace(rows=rows, unseen_s=unseen_s)


def predicted(known: KnownObjects, step_s: float, warp: np.ndarray | None) -> np.ndarray:
    """Each box where its own speed and the camera's motion put it."""
    boxes = known.rows[:, :4] + known.velocities[:, (0, 1, 0, 1)] * step_s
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
        known: KnownObjects,
        boxes: np.ndarray,
        still: np.ndarray,
        before: GreyFrame,
        now: GreyFrame,
        step_s: float,
        effort: float,
    ) -> None:
        self._known, self._still, self._step_s, self._effort = known, still, step_s, effort
        self._frame = np.array([[0, 0, now.full.shape[1], now.full.shape[0]]])
        resting = still & ~known.missed & (known.unseen_s > ALONE_S)
        boxes[resting], self._flow_ok = known.rows[resting, :4], resting.copy()
        moving = ~known.missed & ~resting & ~_occluded(boxes, ~known.missed)
        boxes[moving], self._flow_ok[moving] = carry(
            before, now, known.rows[moving, :4], boxes[moving]
        )
        self.boxes, self.sides, self.lost = boxes, longer_sides(boxes), moving & ~self._flow_ok
        self._steps = np.hypot(*known.velocities.T) * step_s / self.sides
        self._tiny = is_tiny(boxes, now.full.shape)

    def flow(self, seen: np.ndarray) -> Flow:
        """`seen` marks the objects that the network will look at."""
        known = self._known
        # A clear object whose pixels have not changed is still there, whatever the network says.
        stays = self._still & known.confirmed & (known.rows[:, 4] > WEAK_SCORE)
        shifts = self.boxes - known.rows[:, :4]
        return Flow(known.keys, shifts, self._flow_ok & (~seen | stays), seen)

    @cached_property
    def wanted(self) -> np.ndarray:
        in_view = overlaps(self.boxes, self._frame)[1][:, 0] > 0.3
        return in_view & (~self._known.missed | (self._known.unseen_s < MISSED_S))

    @cached_property
    def due(self) -> np.ndarray:
        doubtful = self.lost | self._known.missed | ~self._known.confirmed
        return self.wanted & (doubtful | (self._lateness >= 1) | (self._steps > FAST))

    @cached_property
    def tiny_and_fast(self) -> np.ndarray:
        """Tiny objects that are or may be fast. They are lost unless every frame detects them."""
        unsure = ~self._known.missed & (self.lost | ~self._known.confirmed)
        return self.wanted & self._tiny & (unsure | (self._steps > FAST))

    @cached_property
    def margins(self) -> np.ndarray:
        """The margin of the region around each, as a multiple of its longer side."""
        doubtful = self.lost | self._known.missed
        margins = np.where(doubtful, MISSED_MARGIN, MARGIN) + self._steps * (self._steps > FAST)
        return margins + FAST_MARGIN * (self._tiny & (doubtful | ~self._known.confirmed))

    def by_urgency(self, among: np.ndarray) -> list[int]:
        return [row for row in np.argsort(-self._lateness, kind="stable").tolist() if among[row]]

    @cached_property
    def _lateness(self) -> np.ndarray:
        """The time since each was detected, as a multiple of its interval between detections.

        That interval is shortest where flow is least reliable: in crowds and at the frame's edge.
        """
        boxes = self.boxes
        grown = boxes + 0.1 * np.tile(boxes[:, 2:] - boxes[:, :2], 2) * (-1, -1, 1, 1)
        crowded = (overlaps(grown, boxes)[0] > 0).sum(axis=1) > 1
        crowded |= overlaps(grown, self._frame)[1][:, 0] < 0.999
        intervals_s = np.where(crowded, MIN_INTERVAL_S, ALONE_S) / self._effort
        intervals_s[self._still] = STILL_S
        return (self._known.unseen_s + 1.5 * self._step_s) / intervals_s


def _occluded(boxes: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Which boxes have a nearer object over their upper middle. Flow would follow that object."""
    middles = boxes + np.tile(boxes[:, 2:] - boxes[:, :2], 2) * (0.25, 0.1, -0.25, -0.4)
    nearer = present & (boxes[:, 3] > boxes[:, None, 3])
    return ((overlaps(middles, boxes)[1] > HIDDEN_SHARE) & nearer).any(axis=1)
