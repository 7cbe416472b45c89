"""KITTI's files: labels, 3D and 2D detections, poses, GPS/IMU records and result rows."""

import math
from pathlib import Path

import numpy as np

from edgetrack.formats.mot import MAX_BOXES_PER_FRAME, NAMES, check_frames
from edgetrack.formats.sensors.timestamps import numbered_files
from edgetrack.formats.table import Table, read_table

_MAX_SENSOR_BOXES_PER_FRAME = 2_000
LABEL_TYPE, LABEL_BOX, LABEL_SCORE = 2, range(6, 10), 17  # column indices in a row of labels

# Each file's columns in their standard order, with their alternative header names.
_FRAME, _SCORE, _TYPE = NAMES["frame"], NAMES["score"], f"type|{NAMES['class']}"
_IMAGE_BOX = tuple(NAMES[side] for side in ("left", "top", "right", "bottom"))
_BOX = ("h|height", "w|width", "l|length", "x", "y", "z", "rotation_y|roty|ry|yaw")
_STATE = ("truncated|truncation", "occluded|occlusion", "alpha")
_LABEL_COLUMNS = (_FRAME, NAMES["id"], _TYPE, *_STATE, *_IMAGE_BOX, *_BOX)
_COLUMNS_3D = (_FRAME, _TYPE, *_IMAGE_BOX, _SCORE, *_BOX)
_COLUMNS_2D = (_FRAME, *_IMAGE_BOX, _SCORE)
_POSE_COLUMNS = ("r11", "r12", "r13", "tx", "r21", "r22", "r23", "ty", "r31", "r32", "r33", "tz")

_OXTS_WIDTH = 30
_OXTS_COLUMNS = {"vf": 8, "wu": 22, "vl": 9}  # forward speed, yaw rate and leftward speed


def holds_labels(table: Table) -> bool:
    """Whether this is a file of KITTI's labels or results, and not one of MOTChallenge's."""
    if table.width < len(_LABEL_COLUMNS):
        return False
    return table.find("alpha") is not None or table.cells(0)[LABEL_TYPE][:1].isalpha()


def parse_labels(table: Table, length: int | None) -> tuple[Table, np.ndarray]:
    """Labels or results with their columns in the usual order; and each row's frame, from 0."""
    table = table.arranged(_LABEL_COLUMNS, optional=_SCORE)
    table.require_width((17, 18), "KITTI has 17, or 18 with a score")
    return table, _frames(table, length, MAX_BOXES_PER_FRAME)


def read_boxes_3d(path: Path, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's frame; and its x, y, z, width, length, height, yaw, score and image box.

    Boxes with NaN or no size are kept, for the tracker to drop and count.
    """
    table = read_table(path).arranged(_COLUMNS_3D)
    columns = "frame, type, x1, y1, x2, y2, score, h, w, l, x, y, z, rotation_y, alpha"
    table.require_width((14, 15), f"expected 15: {columns}")  # alpha is redundant, so optional
    values = table.numbers([10, 11, 12, 8, 9, 7, 13, 6, 2, 3, 4, 5], finite=False)
    return _frames(table, length, _MAX_SENSOR_BOXES_PER_FRAME), values


def read_boxes_2d(path: Path, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's frame; and its x1, y1, x2, y2 and score."""
    table = read_table(path).arranged(_COLUMNS_2D)
    table.require_width((6,), "expected 6: frame, x1, y1, x2, y2, score")
    values = table.numbers(range(1, 6), finite=False)
    return _frames(table, length, _MAX_SENSOR_BOXES_PER_FRAME), values


def read_poses(path: Path) -> np.ndarray:
    """Each frame's camera pose in world coordinates, with shape (frames, 3, 4)."""
    table = read_table(path).arranged(_POSE_COLUMNS)
    table.require_width((12, 16), "expected a 3x4 matrix by rows, 12")
    poses = table.numbers(range(12)).reshape(-1, 3, 4)
    table.require(np.abs(poses).max(axis=(1, 2), initial=0) < 1e9, "a value is too large.")
    rotations = poses[:, :, :3]
    errors = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3))
    table.require(
        (errors.max(axis=(1, 2), initial=0) < 0.02) & (np.linalg.det(rotations) > 0),
        "this is not a pose. Expected a rotation and a translation, as a 3x4 matrix by rows.",
    )
    return poses


def format_row(
    frame: int, track_id: int, name: str, image_box: list[float], box: list[float], score: float
) -> str:
    """A line of a results file. `frame` counts from 0; truncation and occlusion are unknown."""
    x, y, z, width, length, height, yaw = box
    alpha = math.remainder(yaw - math.atan2(x, z), math.tau)
    numbers = (alpha, *image_box, height, width, length, x, y, z, yaw, score)
    return f"{frame} {track_id} {name} -1 -1 {' '.join(f'{n:.4f}' for n in numbers)}\n"


def _frames(table: Table, length: int | None, max_boxes: int) -> np.ndarray:
    frames = table.integers(0, "frame")
    table.require(frames >= 0, "KITTI frames count from 0.")
    check_frames(table, frames + 1, length, max_boxes)
    return frames


def read_oxts(path: Path) -> dict[int, np.ndarray]:
    """The unit's forward speed, yaw rate and leftward speed, by the record's number (from 0).

    `path` is a folder with one file per frame, or a file with one line per frame.
    A record whose file is missing or empty, or whose reading is NaN, is left out.
    """
    if path.is_dir():
        files = record_files(path)
        readings = {int(f.stem): row for f in files for row in _read_records(f, single=True)}
    else:
        readings = dict(enumerate(_read_records(path, single=False)))
    return {number: row for number, row in readings.items() if np.isfinite(row).all()}


def record_files(folder: Path) -> list[Path]:
    """The numbered files of an oxts folder, in order."""
    return numbered_files(folder / "data" if (folder / "data").is_dir() else folder)


def _read_records(path: Path, single: bool) -> np.ndarray:
    table = read_table(path)
    if len(table) and table.width != _OXTS_WIDTH:
        raise table.error(0, f"a GPS/IMU record has {_OXTS_WIDTH} numbers, not {table.width}.")
    if single and len(table) > 1:
        raise table.error(1, "a frame's GPS/IMU file holds one record. Remove the others.")
    records = table.numbers(finite=False).reshape(-1, _OXTS_WIDTH)
    names = table.header or []
    if all(name in names for name in _OXTS_COLUMNS):
        return records[:, [names.index(name) for name in _OXTS_COLUMNS]]
    return records[:, list(_OXTS_COLUMNS.values())]
