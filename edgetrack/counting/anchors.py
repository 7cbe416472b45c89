"""Where each track stands for lines and zones, allowing for the part of its box that is hidden.

An object that moves away shrinks in both width and height, while one that is partly hidden shrinks
in only one of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from edgetrack.counting.view import ViewOffset
from edgetrack.events import Sighting
from edgetrack.settings.live import CountingSettings
from tracker.common.compiled import helper, kernel, part

BORDER_PX = 2.0  # a box this close to the border is truncated, so its anchor is unreliable
_MIN_MARGIN_PX = 2.0
_OCCLUDED_BELOW = 0.95  # a side shorter than this share of its full length is taken to be occluded
_MOVED_FACTOR = 2.0  # a box that moves by this multiple of its missing length is no longer occluded
_FAST_S, _SLOW_S = 0.2, 3.0  # time constants for smoothing the full length
# A track's state along one axis: the full lengths of this side and of the other one, the time, and
# whether it is occluded, with the box's two ends when that began.
_WHOLE, _OTHER, _TIME, _OCCLUDED, _LOW, _HIGH = range(6)


class Anchors:
    """Follows the full size of each track's box."""

    def __init__(self) -> None:
        self._slots: dict[int, int] = {}  # each track's row in `_states`
        self._free: list[int] = []
        self._states = np.zeros((16, 2, _HIGH + 1))

    def update(
        self,
        tracks: Sequence[int],
        boxes: np.ndarray,
        shown: np.ndarray,
        predicted: np.ndarray,
        time_s: float,
        size: tuple[int, int],
        view: ViewOffset,
        scale: float,
        settings: CountingSettings,
    ) -> list[list[float]]:
        """For each track: x, y, the spreads (2), the full size (2), predicted, margin and at_edge.

        `Sighting` explains these. `boxes` are in the home view, and `shown` are in this frame's.
        """
        for track in tracks:
            if track not in self._slots:
                self._slots[track] = self._free.pop() if self._free else len(self._slots)
        while len(self._states) < len(self._slots):
            self._states = np.vstack([self._states, np.zeros_like(self._states)])
        slots = np.array([self._slots[track] for track in tracks], np.int64)
        return _anchors(
            self._states, slots, boxes, shown, predicted, float(time_s), *size,
            view.moved_px * scale, view.error_px * scale, view.paused,
            float(settings.margin), settings.anchor == "bottom",
        ).tolist()  # fmt: skip

    def end(self, track: int) -> None:
        if (slot := self._slots.pop(track, None)) is not None:
            self._states[slot] = 0
            self._free.append(slot)


@kernel
def _anchors(
    states: np.ndarray,
    slots: np.ndarray,
    boxes: np.ndarray,
    shown: np.ndarray,
    predicted: np.ndarray,
    time_s: float,
    width: int,
    height: int,
    moved_px: float,
    view_error_px: float,
    paused: bool,
    margin: float,
    bottom: bool,
) -> np.ndarray:
    rows = np.empty((len(slots), 9))
    for i in range(len(slots)):
        x1, y1, x2, y2, row = boxes[i, 0], boxes[i, 1], boxes[i, 2], boxes[i, 3], rows[i]
        room_x = min(shown[i, 0], width - shown[i, 2])
        room_y = min(shown[i, 1], height - shown[i, 3])
        x, lost_x, lost_y = (x1 + x2) / 2, 0.0, 0.0
        in_view = moved_px == 0 or (0 < x < width and 0 < y1 + y2 < 2 * height)
        unseen = predicted[i] or paused or not in_view
        if not unseen:
            # What the picture's edge cuts off is not looked for: the anchor is as it is seen.
            state = states[slots[i]]
            lost_x = _hidden_px(state[0], x1, x2, y2 - y1, time_s) * (room_x >= BORDER_PX)
            lost_y = _hidden_px(state[1], y1, y2, x2 - x1, time_s) * (room_y >= BORDER_PX)
        whole_x, whole_y = max(x2 - x1, 1.0) + lost_x, max(y2 - y1, 1.0) + lost_y
        margin_px = max(_MIN_MARGIN_PX, margin * math.sqrt(whole_x * whole_y))
        at_edge = min(room_x, room_y) < margin_px
        # A box that the picture's edge cuts off moves with that edge.
        error_px = view_error_px + at_edge * moved_px
        row[0], row[1] = x, y2 + lost_y / 2 if bottom else (y1 + y2) / 2
        row[2], row[3] = lost_x / 2 + error_px, lost_y / 2 + error_px
        row[4], row[5], row[6], row[7], row[8] = whole_x, whole_y, unseen, margin_px, at_edge
    return rows


@part
def _hidden_px(state: np.ndarray, low: float, high: float, other: float, time_s: float) -> float:
    """How much of the box is hidden along one axis, given its ends there and its other side."""
    length, other = max(high - low, 1.0), max(other, 1.0)
    step_s, state[_TIME] = max(time_s - state[_TIME], 0.0), time_s
    if state[_WHOLE] == 0 or (state[_OCCLUDED] != 0 and _both_ends_moved(state, low, high)):
        state[_WHOLE], state[_OTHER], state[_OCCLUDED] = length, other, 0.0
    missing = _missing_px(state[_WHOLE], state[_OTHER], length, other)
    share, other_share = length / state[_WHOLE], other / state[_OTHER]
    if _is_receding(share, other_share):
        share = other_share = max(share, other_share)
    elif share < _OCCLUDED_BELOW:
        if state[_OCCLUDED] == 0:
            state[_OCCLUDED], state[_LOW], state[_HIGH] = 1.0, low, high
        return missing
    if missing < (1 - _OCCLUDED_BELOW) * state[_WHOLE]:
        state[_OCCLUDED] = missing = 0.0
    # If only this side shrinks, adapt slowly, since it may be a gradual occlusion.
    quick = share >= 1 or share == other_share
    gain = -math.expm1(-step_s / (_FAST_S if quick else _SLOW_S))
    state[_WHOLE] *= share**gain
    state[_OTHER] *= other_share**gain
    return missing


@helper
def _both_ends_moved(state: np.ndarray, low: float, high: float) -> bool:
    """An occluded end stays put, so if both have moved, the shape itself changed."""
    first, second = low - state[_LOW], high - state[_HIGH]
    hidden = max(state[_WHOLE] - (high - low), (1 - _OCCLUDED_BELOW) * state[_WHOLE])
    return max(min(first, second), -max(first, second)) > min(_MOVED_FACTOR * hidden, state[_WHOLE])


def revealed_px(then: Sighting, now: Sighting) -> tuple[float, float]:
    """How far the anchor may have moved, across and down, only because more of the box is seen."""
    (width, height), (old_width, old_height) = now.size_px, then.size_px
    return (
        _missing_px(width, height, old_width, old_height) / 2,
        _missing_px(height, width, old_height, old_width),
    )


@kernel
def _missing_px(whole: float, whole_other: float, length: float, other: float) -> float:
    """How much of one side's `whole` length is hidden, given how the other side has changed."""
    share, other_share = length / whole, other / whole_other
    return max(0.0, whole * (other_share if _is_receding(share, other_share) else 1.0) - length)


@helper
def _is_receding(share: float, other_share: float) -> bool:
    """Whether the object is moving away: its other side shrank at least half as much, by ratio."""
    return other_share * other_share < share < 1
