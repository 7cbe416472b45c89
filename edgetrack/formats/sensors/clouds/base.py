"""What the readers of scans share: their result, their limits and their errors."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgetrack.errors import InputError

MAX_POINTS = 4_000_000  # a 128-beam LiDAR with two returns gives about half a million
MAX_BYTES = 256 * 2**20


class Cloud(NamedTuple):
    points: np.ndarray  # float32 rows that begin x, y, z; NaN is left in
    truncated: bool  # the file breaks off, and these are the whole points before that


class TooManyPointsError(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is over the limit of {MAX_POINTS:,} points or {MAX_BYTES >> 20} MB a scan. "
            "Give one sweep in each file, or thin it."
        )


class MalformedError(ValueError):
    """Its message is the cause alone: `read_cloud` adds the file's name."""


def empty_cloud() -> Cloud:
    return Cloud(np.empty((0, 3), np.float32), False)


def as_points(*axes: np.ndarray) -> np.ndarray:
    """Rows of float32 from x, y and z of any type."""
    points = np.empty((len(axes[0]), 3), np.float32)
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is dropped
        for column, values in enumerate(axes):
            points[:, column] = values
    return points
