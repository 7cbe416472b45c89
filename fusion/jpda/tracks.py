"""What the JPDA tracker returns for a frame."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PointTracks:
    """The tracks reported on one frame, in order of ID: a snapshot, safe to keep."""

    ids: np.ndarray
    positions: np.ndarray  # x, y in metres
    velocities: np.ndarray  # metres a second
    covariances: np.ndarray  # of x, y, vx, vy
    existence: np.ndarray  # 1 unless management is "existence"

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True)
class Association:
    """One sensor's gated pairs on one frame. Each array has an entry for each pair."""

    ids: np.ndarray  # of the track; 0 while it is tentative
    measurements: np.ndarray  # the row in the caller's array
    probabilities: np.ndarray
