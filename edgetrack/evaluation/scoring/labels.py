"""Ground truth and results as checked arrays, so that a bad row is refused with its line."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgetrack.formats import kitti
from edgetrack.formats.mot import CLASS_NUMBERS, MotRows, parse_rows
from edgetrack.formats.table import Table

# The benchmarks' own class numbers.
MOT_CLASSES = {
    "pedestrian": 1,
    "person_on_vehicle": 2,
    "non_mot_vehicle": 6,
    "static_person": 7,
    "distractor": 8,
    "reflection": 12,
}
KITTI_CLASSES = {"car": 1, "van": 2, "pedestrian": 4, "person": 5, "person_sitting": 5}
_KITTI_UNSCORED = {"truck", "cyclist", "tram", "misc", "dontcare"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labels:
    frames: np.ndarray  # from 1 in either format
    ids: np.ndarray
    boxes: np.ndarray  # x1, y1, x2, y2
    classes: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    ignored: "Labels | None" = None  # KITTI's DontCare regions

    def only(self, rows: np.ndarray) -> "Labels":
        columns = (self.frames, self.ids, self.boxes, self.classes)
        frames, ids, boxes, classes = (column[rows] for column in columns)
        return Labels(frames, ids, boxes, classes, {k: v[rows] for k, v in self.extras.items()})

    def rows_of(self, frames: np.ndarray) -> list[np.ndarray]:
        """For each of these frames, the indices of its rows."""
        order = np.argsort(self.frames, kind="stable")
        starts, ends = np.searchsorted(self.frames[order], [frames, frames + 1])
        return [order[start:end] for start, end in zip(starts, ends, strict=True)]


def concatenate(parts: Sequence[Labels], starts: Sequence[int]) -> Labels:
    """Concatenate sequences, offsetting each one's frames by its entry of `starts`."""
    return Labels(
        np.concatenate([part.frames + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.ids for part in parts]),
        np.concatenate([part.boxes for part in parts]),
        np.concatenate([part.classes for part in parts]),
        {key: np.concatenate([part.extras[key] for part in parts]) for key in parts[0].extras},
    )


def mot_labels(table: Table, length: int | None, is_truth: bool) -> Labels:
    rows = parse_rows(table, length)
    require_tracks(table, rows)
    classes = np.ones(len(table), int)
    if is_truth:
        classes = _true_classes(table, rows)
    else:
        _require_one_class(table, rows)
    require_unique(table, rows.frames, rows.ids)
    return Labels(rows.frames, rows.ids, rows.boxes, classes, {"zero_marked": rows.scores})


def require_tracks(table: Table, rows: MotRows) -> None:
    table.require(rows.ids >= 0, "the ID is missing or negative. These look like detections.")
    _require_bounded(table, rows.boxes)


def _true_classes(table: Table, rows: MotRows) -> np.ndarray:
    """Since MOT16 the eighth column is a class; before, it was -1 or a position in the world."""
    pedestrians = np.ones(len(table), int)
    column = rows.class_column
    if column is None:
        if table.width < 8 or not rows.standard:
            return pedestrians
        column = 7
    values = table.numbers([column])[:, 0]
    known = np.isin(values, CLASS_NUMBERS)
    if known.all():
        return values.astype(int)
    if (table.width < 10 or rows.class_column is not None) and (values != values[0]).any():
        table.require(
            known, f"column {column + 1} must be a MOTChallenge class, 1 (pedestrian) to 13."
        )
    return pedestrians


def _require_one_class(table: Table, rows: MotRows) -> None:
    fix = "but only pedestrians are scored. Keep their rows alone"
    if rows.class_column is not None:
        names = np.array(table.class_names(rows.class_column), dtype=object)
        table.require(names == names[0], f"this is a second class, {fix}.")
    elif table.width >= 8 and table.header is None:
        eighth = table.numbers([7])[:, 0]
        if (eighth == np.round(eighth)).all():  # otherwise it is a position in the world
            table.require(eighth <= 1, f"column 8 holds a class, {fix}, ending in -1,-1,-1.")


def kitti_labels(table: Table, length: int | None) -> Labels:
    table, frames = kitti.parse_labels(table, length)
    frames, ids = frames + 1, table.integers(1, "ID")
    types = np.array([name.lower() for name in table.class_names(kitti.LABEL_TYPE)], dtype=object)
    if unknown := sorted(set(types) - set(KITTI_CLASSES) - _KITTI_UNSCORED):
        log.warning(
            "%s: KITTI has no type %.40r, so its rows do not count.", table.path, unknown[0]
        )
    classes = np.array([KITTI_CLASSES.get(name, 0) for name in types], int)
    numbers = table.numbers(range(3, table.width or 17))  # from truncation and occlusion on
    boxes = numbers[:, 3:7]
    _require_bounded(table, boxes)
    scored, ignored = classes > 0, types == "dontcare"
    table.require(~scored | (ids >= 0), "the ID is negative. These look like detections.")
    require_unique(table, frames, np.where(scored, ids, -1 - np.arange(len(ids))), classes)
    truncation, occlusion = np.trunc(numbers[scored, :2]).T
    return Labels(
        frames[scored],
        ids[scored],
        boxes[scored],
        classes[scored],
        {"truncation": truncation, "occlusion": occlusion},
        Labels(frames[ignored], ids[ignored], boxes[ignored], classes[ignored]),
    )


def _require_bounded(table: Table, boxes: np.ndarray) -> None:
    """Areas that overflow would make every score NaN."""
    table.require(np.abs(boxes).max(axis=1, initial=0) < 1e12, "this box is absurdly large.")


def require_unique(table: Table, *keys: np.ndarray) -> None:
    order = np.lexsort(keys)
    repeats = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    if repeats.any():
        raise table.error(
            int(order[1:][repeats].min()),
            "this ID appears twice in one frame. Was the file appended to by a second run?",
        )
