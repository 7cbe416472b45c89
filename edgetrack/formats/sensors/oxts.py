"""KITTI's GPS/IMU records: a folder with one file per frame, or a file with one line per frame."""

from pathlib import Path

import numpy as np

from edgetrack.formats.frames import numbered_files
from edgetrack.formats.table import read_table

_WIDTH = 30
_COLUMNS = {"vf": 8, "wu": 22, "vl": 9}  # forward speed, yaw rate and leftward speed


def read_oxts(path: Path) -> dict[int, np.ndarray]:
    """The unit's forward speed, yaw rate and leftward speed, by the record's number (from 0).

    A record whose file is missing or empty, or whose reading is NaN, is left out.
    """
    readings = {}
    if path.is_dir():
        for file in record_files(path):
            if len(rows := _read(file, single=True)):
                readings[int(file.stem)] = rows[0]
    else:
        readings = dict(enumerate(_read(path, single=False)))
    return {number: row for number, row in readings.items() if np.isfinite(row).all()}


def record_files(folder: Path) -> list[Path]:
    """The numbered files of an oxts folder, in order."""
    return numbered_files(folder / "data" if (folder / "data").is_dir() else folder)


def _read(path: Path, single: bool) -> np.ndarray:
    table = read_table(path)
    if len(table) and table.width != _WIDTH:
        raise table.error(0, f"a GPS/IMU record has {_WIDTH} numbers, not {table.width}.")
    if single and len(table) > 1:
        raise table.error(1, "a frame's GPS/IMU file holds one record. Remove the others.")
    records = table.numbers(finite=False).reshape(-1, _WIDTH)
    names = table.header or []
    if all(name in names for name in _COLUMNS):
        return records[:, [names.index(name) for name in _COLUMNS]]
    return records[:, list(_COLUMNS.values())]
