"""Ground truth and results as checked arrays, so that a bad row is refused with its line."""

from dataclasses import dataclass, field

import numpy as np

from edgetrack.formats.detections import require_within
from edgetrack.formats.mot import parse_rows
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
MOT_CLASS_NUMBERS = range(1, 14)
KITTI_CLASSES = {"car": 1, "van": 2, "pedestrian": 4, "person": 5, "person_sitting": 5}


@dataclass(frozen=True)
class Labels:
    frames: np.ndarray  # from 1 in either format
    ids: np.ndarray
    boxes: np.ndarray  # x1, y1, x2, y2
    classes: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    ignored: "Labels | None" = None  # KITTI's DontCare regions

    def rows_by_frame(self, length: int) -> list[np.ndarray]:
        order = np.argsort(self.frames, kind="stable")
        return np.split(order, np.searchsorted(self.frames[order], np.arange(2, length + 1)))


def mot_labels(table: Table, length: int, is_truth: bool) -> Labels:
    rows = parse_rows(table)
    require_within(table, rows.frames, length)
    table.require(rows.ids >= 0, "the ID is missing or negative. These look like detections.")
    classes = np.ones(len(table), int)
    if is_truth:
        classes = _mot_classes(table)
    elif table.width >= 8 and table.header is None:
        eighth = table.numbers([7])[:, 0]
        if (eighth == np.round(eighth)).all():  # otherwise it is a position in the world
            table.require(
                eighth <= 1,
                "column 8 holds a class, but only pedestrians are scored. "
                "Keep their rows alone, and end each with -1,-1,-1.",
            )
    _require_unique(table, rows.frames, rows.ids, np.zeros(len(table), int))
    return Labels(rows.frames, rows.ids, rows.boxes, classes, {"zero_marked": rows.scores})


def _mot_classes(table: Table) -> np.ndarray:
    """Since MOT16 the eighth column is a class; before, it was -1 or a position in the world."""
    if table.width < 8:
        return np.ones(len(table), int)
    eighth = table.numbers([7])[:, 0]
    known = np.isin(eighth, MOT_CLASS_NUMBERS)
    if known.all():
        return eighth.astype(int)
    if table.width < 10 and (eighth != eighth[0]).any():
        table.require(known, "column 8 must be a MOTChallenge class, 1 (pedestrian) to 13.")
    return np.ones(len(table), int)


def kitti_labels(table: Table, length: int) -> Labels:
    if table and table.width not in (17, 18):
        raise table.error(0, f"found {table.width} columns; KITTI has 17, or 18 with a score.")
    frames, ids = table.integers(0, "frame") + 1, table.integers(1, "ID")
    table.require(frames >= 1, "KITTI frames count from 0.")
    require_within(table, frames, length)
    types = np.array([name.lower() for name in table.strings(2)], dtype=object)
    classes = np.array([KITTI_CLASSES.get(name, 0) for name in types], int)
    numbers = table.numbers([3, 4, *range(5, table.width or 17)])
    boxes = numbers[:, 3:7]
    scored, ignored = classes > 0, types == "dontcare"
    table.require(~scored | (ids >= 0), "the ID is negative. These look like detections.")
    _require_unique(table, frames, np.where(scored, ids, -1 - np.arange(len(ids))), classes)
    truncation, occlusion = np.trunc(numbers[scored, :2]).T
    return Labels(
        frames[scored],
        ids[scored],
        boxes[scored],
        classes[scored],
        {"truncation": truncation, "occlusion": occlusion},
        Labels(frames[ignored], ids[ignored], boxes[ignored], classes[ignored]),
    )


def _require_unique(table: Table, *keys: np.ndarray) -> None:
    order = np.lexsort(keys)
    repeats = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    if repeats.any():
        raise table.error(
            int(order[1:][repeats].min()),
            "this ID appears twice in one frame. Was the file appended to by a second run?",
        )
