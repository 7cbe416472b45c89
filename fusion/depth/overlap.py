"""How boxes relate: which is nearer, and which track each one probably continues."""

import numpy as np

from tracker.common.boxes import iou, row_corners
from tracker.common.compiled import kernel


@kernel
def nearest_first(boxes: np.ndarray) -> np.ndarray:
    """The usable boxes' rows. On the ground, the lower a box ends, the nearer its object is."""
    order, count = np.empty(len(boxes), np.int64), 0
    for index in range(len(boxes)):
        x1, y1, x2, y2 = boxes[index, 0], boxes[index, 1], boxes[index, 2], boxes[index, 3]
        if not (-1e6 < x1 < x2 < 1e6 and -1e6 < y1 < y2 < 1e6):
            continue
        place = count
        while place:
            other = order[place - 1]
            if (boxes[other, 3], boxes[other, 0], boxes[other, 1]) >= (y2, x1, y1):
                break
            order[place], place = other, place - 1
        order[place] = index
        count += 1
    return order[:count]


@kernel
def inherit(boxes: np.ndarray, tracks: np.ndarray, step_s: float) -> np.ndarray:
    """Each box's expected depth and tolerance, from the track that is heading for it.

    `tracks` has a box, its corners' velocities, and a depth with its rate and tolerance.
    A box that two tracks fit about as well gets none: its depth must then decide between them.
    """
    expected = np.full((len(boxes), 2), np.nan)
    moved = np.empty((len(tracks), 4))
    for track in range(len(tracks)):
        for side in range(4):
            moved[track, side] = tracks[track, side] + step_s * tracks[track, 4 + side]
    for index in range(len(boxes)):
        best, most, second = 0, 0.0, 0.0
        for track in range(len(tracks)):
            overlap = iou(row_corners(boxes, index), row_corners(moved, track))
            if overlap > most:
                best, most, second = track, overlap, most
            else:
                second = max(second, overlap)
        if most > 0.4 and second < 0.75 * most:
            expected[index, 0] = tracks[best, 8] + step_s * tracks[best, 9]
            expected[index, 1] = tracks[best, 10]
    return expected
