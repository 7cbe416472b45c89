"""Validating and sorting the caller's 3D boxes, and grouping classes that detectors confuse."""

import numpy as np

from tracker.common.boxes import overlapping
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.rows import MIN_SIZE, has_area, in_range, sort_best_first

X, Y, Z, WIDTH, LENGTH, HEIGHT, YAW, SCORE, CLASS, ROW = range(10)
CAMERA_SCORE, CAMERA_CLASS, CAMERA_ROW = 4, 5, 6  # of an image box
BOX_COLUMNS = ("x", "y", "z", "width", "length", "height", "yaw")

_CLASS = -2  # The rows of `valid_detections` end in the class and the caller's row.
_SAME_IOU = 0.7


@helper
def _has_size(rows: np.ndarray, row: int, score: int) -> bool:
    if score == SCORE:
        return min(rows[row, WIDTH], rows[row, LENGTH], rows[row, HEIGHT]) >= MIN_SIZE
    return has_area(rows, row)


@kernel
def valid_detections(rows: np.ndarray, score: int, min_score: float) -> tuple[np.ndarray, int]:
    """The usable rows, best first, each followed by its class and row; and how many were bad.

    `score` is the score's column: 7 for 3D boxes, 4 for image boxes.
    """
    order, count, bad = np.empty(len(rows), np.int64), non_literal(0), 0
    for row in range(len(rows)):
        if not (in_range(rows, row) and _has_size(rows, row, score)):
            bad += 1
        elif rows[row, score] >= min_score:
            order[count] = row
            count += 1
    sort_best_first(rows, order, count, score)
    found = np.empty((count, score + 3), np.float64)
    for j in range(count):
        for column in range(score + 1):
            found[j, column] = rows[order[j], column]
        found[j, score + 1] = int(rows[order[j], score + 1]) if rows.shape[1] > score + 1 else 0
        found[j, score + 2] = order[j]
    return found, bad


class ClassGroups:
    """Tracks classes that a detector confuses, such as car and truck, as one. Falsy if empty.

    The kernels never see a group: its detections reach them under its first class, and each track
    gets its own label back from a vote.
    """

    def __init__(self, groups: tuple[tuple[int, ...], ...]) -> None:
        self._first = {member: group[0] for group in groups for member in group}
        self._votes: dict[int, tuple[int, float]] = {}  # label and lead, by track ID

    def __bool__(self) -> bool:
        return bool(self._first)

    def merge(self, found: np.ndarray, duplicates: np.ndarray) -> np.ndarray:
        """`found` with each class replaced by its group's. `duplicates` pairs coinciding rows.

        Of an object that was detected as several classes of one group, only the best box is kept.
        """
        classes = found[:, _CLASS].tolist()
        groups = np.array([self._first.get(label, label) for label in classes])
        better, worse = duplicates.T
        duplicate = (better < worse) & (groups[better] == groups[worse])
        duplicate &= found[better, _CLASS] != found[worse, _CLASS]
        merged = found.copy()
        merged[:, _CLASS] = groups
        return np.delete(merged, worse[duplicate], axis=0)

    def relabel(self, labels: np.ndarray, alive: frozenset[int], *found: np.ndarray) -> None:
        """Put voted classes in `labels`: rows of ID, class, and a detection for each sensor.

        `found` has each sensor's rows on this frame, as they were before `merge`.
        """
        votes = self._votes = {key: self._votes[key] for key in alive & self._votes.keys()}
        for column, rows in enumerate(found, 2):
            classes = {row: label for label, row in rows[:, _CLASS:].astype(int).tolist()}
            for track_id, row in labels[:, (0, column)].tolist():
                if row >= 0:
                    label, lead = votes.get(track_id, (classes[row], 0.0))
                    votes[track_id] = vote(label, lead, classes[row], 1.0, SWITCH_MARGIN)
        labels[:, 1] = [votes[track_id][0] for track_id in labels[:, 0].tolist()]


def duplicates_on_ground(found: np.ndarray, ahead: int) -> np.ndarray:
    """Pairs of 3D boxes whose centres are within about half a width. `ahead` is a column."""
    centres, reach = found[:, (X, ahead)], found[:, WIDTH, None] / 4
    squares = np.ascontiguousarray(np.hstack([centres - reach, centres + reach]))
    return overlapping(squares, squares)


def duplicates_in_image(seen: np.ndarray) -> np.ndarray:
    """Pairs of image boxes that nearly coincide."""
    boxes = np.ascontiguousarray(seen[:, :4])
    pairs = overlapping(boxes, boxes)
    a, b = boxes[pairs.T]
    shared = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
    return pairs[shared > _SAME_IOU * (areas[pairs].sum(axis=1) - shared)]
