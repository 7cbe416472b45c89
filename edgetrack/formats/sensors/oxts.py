"""KITTI's GPS/IMU records: a folder with a file a frame, or one file with a line a frame."""

from pathlib import Path

import numpy as np

from edgetrack.formats.table import read_table

__all__ = ["read_oxts"]

_WIDTH = 30
_FORWARD_SPEED, _YAW_RATE, _LEFTWARD_SPEED = 8, 22, 9  # vf, wu and vl


def read_oxts(path: Path) -> dict[int, np.ndarray]:
    """The unit's forward speed, yaw rate and leftward speed, by KITTI's frame number (from 0).

    A frame whose file is missing or empty, or whose reading is NaN, is left out.
    """
    readings = {}
    if path.is_dir():
        folder = path / "data" if (path / "data").is_dir() else path
        for file in sorted(folder.glob("*.txt")):
            if file.stem.isdecimal() and len(rows := _read(file, single=True)):
                readings[int(file.stem)] = rows[0]
    else:
        readings = dict(enumerate(_read(path, single=False)))
    return {number: row for number, row in readings.items() if np.isfinite(row).all()}


def _read(path: Path, single: bool) -> np.ndarray:
    table = read_table(path)
    if len(table) and table.width != _WIDTH:
        raise table.error(0, f"a GPS/IMU record has {_WIDTH} numbers, not {table.width}.")
    if single and len(table) > 1:
        raise table.error(1, "a frame's GPS/IMU file holds one record. Remove the others.")
    return table.numbers(finite=False).reshape(-1, _WIDTH)[
        :, [_FORWARD_SPEED, _YAW_RATE, _LEFTWARD_SPEED]
    ]
