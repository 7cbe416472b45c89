"""Recorded detections, from a MOTChallenge file or a KITTI tracking label file."""

import logging
import os
import re
from dataclasses import dataclass

import numpy as np

from edgetrack.formats.mot import parse_rows
from edgetrack.formats.table import Table, read_table

__all__ = ["Recorded", "read_detections"]

MAX_DETECTIONS_PER_FRAME = 10_000
_KITTI_COLUMNS = 17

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
    return _read_kitti(table, last_frame) if _is_kitti(table) else _read_mot(table, last_frame)


def require_within(table: Table, frames: np.ndarray, last_frame: int | None) -> None:
    """Refuse a row past the sequence's end. `frames` count from 1."""
    if last_frame is not None:
        table.require(
            frames <= last_frame,
            f"this frame is past the end of the sequence's {last_frame} frames. "
            "Check that the file belongs to this sequence.",
        )


def _is_kitti(table: Table) -> bool:
    if table.width < _KITTI_COLUMNS:
        return False
    _, fields = next(iter(table))
    return fields[2][:1].isalpha()


def _read_mot(table: Table, last_frame: int | None) -> Recorded:
    rows = parse_rows(table, finite=False)
    require_within(table, rows.frames, last_frame)
    scores, keep = rows.scores, np.ones(len(table), bool)
    if (scores == -1).all():  # the format's way of saying "no score"
        scores = np.ones(len(table))
    elif (rows.ids >= 0).all() and np.isin(scores, (0, 1)).all():
        keep = scores == 1  # ground truth: the column says whether the row is a target
    classes, names = np.zeros(len(table)), {0: "person"}
    if rows.class_column is not None:
        classes, names = _numbered(table.strings(rows.class_column))
    detections = np.column_stack([rows.boxes, scores, classes])
    return Recorded(_by_frame(table, rows.frames, detections, keep & (classes >= 0)), names)


def _read_kitti(table: Table, last_frame: int | None) -> Recorded:
    if table.width > _KITTI_COLUMNS + 1:
        raise table.error(
            0, f"found {table.width} columns; KITTI labels have 17, or 18 with a score."
        )
    frames = table.integers(0, "frame")
    table.require(frames >= 0, "KITTI frames count from 0.")
    require_within(table, frames + 1, last_frame)
    boxes = table.numbers(range(6, 10), finite=False)
    scored = table.width > _KITTI_COLUMNS
    scores = table.numbers([_KITTI_COLUMNS], finite=False) if scored else np.ones(len(table))

    classes, names = _numbered(table.strings(2))
    detections = np.column_stack([boxes, scores, classes])
    return Recorded(_by_frame(table, frames + 1, detections, classes >= 0), names)


def _numbered(labels: list[str]) -> tuple[np.ndarray, dict[int, str]]:
    """A class number for each row, -1 for DontCare, and the numbers' names."""
    if all(re.fullmatch(r"[0-9]{1,6}(\.0*)?", label) for label in set(labels)):
        classes = np.array(labels, float).astype(int)
        return classes, {number: str(number) for number in np.unique(classes).tolist()}
    spellings: dict[str, str] = {}
    for label in labels:
        spellings.setdefault(label.lower(), label)
    spellings.pop("dontcare", None)
    numbers = {name: number for number, name in enumerate(spellings)}
    classes = np.array([numbers.get(label.lower(), -1) for label in labels])
    return classes, dict(enumerate(spellings.values()))


def _by_frame(
    table: Table, frames: np.ndarray, detections: np.ndarray, keep: np.ndarray
) -> dict[int, np.ndarray]:
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(frames[rows], kind="stable")]
    numbers, starts, counts = np.unique(frames[rows], return_index=True, return_counts=True)
    if len(rows) and counts.max() > MAX_DETECTIONS_PER_FRAME:
        raise table.error(
            rows[starts[counts.argmax()]],
            f"this frame has {counts.max()} boxes, over the limit of {MAX_DETECTIONS_PER_FRAME}. "
            "Remove those with the lowest scores.",
        )
    return dict(zip(numbers.tolist(), np.split(detections[rows], starts[1:]), strict=False))
