"""The KITTI tracking benchmark's files: 3D and 2D detections, poses and result rows."""

import math
from pathlib import Path

import numpy as np

from edgetrack.evaluation.folders import MAX_FRAMES
from edgetrack.formats.detections import require_within
from edgetrack.formats.table import Table, read_table

MAX_BOXES_PER_FRAME = 2_000
_COLUMNS_3D = "frame, type, x1, y1, x2, y2, score, h, w, l, x, y, z, rotation_y, alpha"
_COLUMNS_2D = "frame, x1, y1, x2, y2, score"
_SYNONYMS = {"height": "h", "width": "w", "length": "l", "ry": "rotation_y", "yaw": "rotation_y"}


def read_boxes_3d(path: Path, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's frame; and its x, y, z, width, length, height, yaw, score and image box.

    Boxes with NaN or no size are kept, for the tracker to drop and count.
    """
    table = read_table(path)
    if table and table.width not in (14, 15):  # alpha follows from the rest, so it may be missing
        raise table.error(0, f"found {table.width} columns; expected 15: {_COLUMNS_3D}.")
    place = _places(table, _COLUMNS_3D)
    wanted = ("x", "y", "z", "w", "l", "h", "rotation_y", "score", "x1", "y1", "x2", "y2")
    values = table.numbers([place[name] for name in wanted], finite=False)
    return _frames(table, place["frame"], length), values


def read_boxes_2d(path: Path, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's frame; and its x1, y1, x2, y2 and score."""
    table = read_table(path)
    if table and table.width != 6:
        raise table.error(0, f"found {table.width} columns; expected 6: {_COLUMNS_2D}.")
    place = _places(table, _COLUMNS_2D)
    values = table.numbers([place[name] for name in _COLUMNS_2D.split(", ")[1:]], finite=False)
    return _frames(table, place["frame"], length), values


def read_poses(path: Path) -> np.ndarray:
    """Of shape (frames, 3, 4): each frame's camera in fixed axes."""
    table = read_table(path)
    if table and table.width not in (12, 16):
        raise table.error(0, f"found {table.width} columns; expected a 3x4 matrix by rows, 12.")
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


def _places(table: Table, columns: str) -> dict[str, int]:
    """Each column's place: by the header if that names the same columns, else as usual."""
    names = columns.split(", ")[: table.width or None]
    header = [_SYNONYMS.get(name, name) for name in table.header or ()]
    return {name: k for k, name in enumerate(header if sorted(header) == sorted(names) else names)}


def _frames(table: Table, column: int, length: int | None) -> np.ndarray:
    frames = table.integers(column, "frame")
    table.require(frames >= 0, "KITTI frames count from 0.")
    require_within(table, frames + 1, MAX_FRAMES if length is None else length)
    table.require(
        np.bincount(frames)[frames] <= MAX_BOXES_PER_FRAME,
        f"this frame has over {MAX_BOXES_PER_FRAME} boxes. Remove those with the lowest scores.",
    )
    return frames
