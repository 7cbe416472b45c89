"""Classes that a detector confuses, such as car and truck, tracked as one.

The kernels never see a group: its detections reach them under its first class, and each track gets
its own label back from a vote.
"""

import numpy as np

from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.overlap import overlapping
from tracker.spatial.inputs import WIDTH, X

_CLASS = -2  # The rows of `admit` end in the class and the caller's row.
_SAME_IOU = 0.7


class ClassGroups:
    """False when there are no groups, and so nothing to do."""

    def __init__(self, groups: tuple[tuple[int, ...], ...]) -> None:
        self._first = {member: group[0] for group in groups for member in group}
        self._votes: dict[int, tuple[int, float]] = {}  # label and lead, by track ID

    def __bool__(self) -> bool:
        return bool(self._first)

    def merge(self, found: np.ndarray, duplicates: np.ndarray) -> np.ndarray:
        """`found` under its groups' classes. `duplicates` pairs rows that show one place.

        Of an object that was detected as several classes of one group, only the best box is kept.
        """
        classes = found[:, _CLASS].tolist()
        groups = np.array([self._first.get(label, label) for label in classes])
        better, worse = duplicates.T
        doubled = (better < worse) & (groups[better] == groups[worse])
        doubled &= found[better, _CLASS] != found[worse, _CLASS]
        merged = found.copy()
        merged[:, _CLASS] = groups
        return np.delete(merged, worse[doubled], axis=0)

    def relabel(self, labels: np.ndarray, alive: frozenset[int], *found: np.ndarray) -> None:
        """Put steady classes in `labels`: rows of ID, class, and a detection for each sensor.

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
