"""Recorded detections, from a MOTChallenge file or a KITTI tracking label file."""

import logging
import os
import re
from dataclasses import dataclass

import numpy as np

from edgetrack.formats import kitti, mot
from edgetrack.formats.table import Table, read_table

_NUMBERED_CLASS = re.compile(r"([0-9]{1,6}|-1)(\.0*)?")
# Each row's frame; the rows as in `Recorded`, with class -1 for those to leave out; class names.
_Parsed = tuple[np.ndarray, np.ndarray, dict[int, str]]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recorded:
    # By frame, counted from 1: rows of x1, y1, x2, y2, score, class, in the file's order.
    frames: dict[int, np.ndarray]
    names: dict[int, str]


def read_detections(path: str | os.PathLike[str], last_frame: int | None = None) -> Recorded:
    """Read either format. Boxes with no area or NaN are kept, for the tracker to drop and count."""
    table = read_table(path)
    if not table:
        log.warning("%s holds no detections.", path)
    read = _read_kitti if kitti.holds_labels(table) else _read_mot
    frames, rows, names = read(table, last_frame)
    if len(rows) > 1 and (np.abs(rows[:, :2]) <= 1).all() and (np.abs(rows[:, 2:4]) < 2).all():
        log.warning("%s: every box lies within 2 pixels of the corner. Give boxes in pixels.", path)
    wanted = rows[:, 5] >= 0
    return Recorded(mot.by_frame(frames[wanted], rows[wanted]), names)


def _read_mot(table: Table, length: int | None) -> _Parsed:
    rows = mot.parse_rows(table, length, finite=False)
    classes, names = np.zeros(len(table)), {0: "person"}
    if rows.class_column is not None and _has_class_labels(table, rows.class_column):
        classes, names = _class_numbers(table, rows.class_column)
    scores = rows.scores
    if (scores == -1).all():  # the format's way of saying "no score"
        scores = np.ones(len(table))
    elif (rows.ids >= 0).all() and np.isin(scores, (0, 1)).all():
        classes[scores == 0] = -1  # ground truth: the column says whether the row is a target
    return rows.frames, np.column_stack([rows.boxes, scores, classes]), names


def _has_class_labels(table: Table, column: int) -> bool:
    """False for MOTChallenge's own files, whose targets are people whatever the column says."""
    labels = set(table.strings(column))
    if not all(map(_NUMBERED_CLASS.fullmatch, labels)):
        return True
    is_truth = table.find(mot.NAMES["visibility"]) is not None
    return not is_truth and {float(label) for label in labels} != {-1}


def _read_kitti(table: Table, length: int | None) -> _Parsed:
    table, frames = kitti.parse_labels(table, length)
    boxes, scores = table.numbers(kitti.LABEL_BOX, finite=False), np.ones((len(table), 1))
    if table.width > kitti.LABEL_SCORE:
        scores = table.numbers([kitti.LABEL_SCORE], finite=False)
    classes, names = _class_numbers(table, kitti.LABEL_TYPE)
    return frames + 1, np.column_stack([boxes, scores, classes]), names


def _class_numbers(table: Table, column: int) -> tuple[np.ndarray, dict[int, str]]:
    """A class number for each row, -1 for DontCare, and the numbers' names."""
    labels = table.class_names(column)
    if all(map(_NUMBERED_CLASS.fullmatch, set(labels))):
        classes = np.array(labels, float).astype(int)
        table.require(classes >= 0, "the class is -1 here, but not in every row. Give it one.")
        return classes, {number: str(number) for number in np.unique(classes).tolist()}
    spellings: dict[str, str] = {}
    for label in labels:
        spellings.setdefault(label.lower(), label)
    spellings.pop("dontcare", None)
    numbers = {name: number for number, name in enumerate(spellings)}
    classes = np.array([numbers.get(label.lower(), -1) for label in labels])
    return classes, dict(enumerate(spellings.values()))
