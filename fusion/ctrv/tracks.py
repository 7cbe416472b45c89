"""What the CTRV tracker returns for a frame."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class CtrvTracks:
    """The confirmed tracks, in order of ID: a snapshot, safe to keep.

    The axes are the vehicle's on this frame: x ahead, y to the left, angles from x towards y.
    """

    ids: np.ndarray
    classes: np.ndarray  # -1 until a measurement names one
    positions: np.ndarray  # x, y in metres
    headings: np.ndarray  # radians, from -pi to pi
    speeds: np.ndarray  # over the ground, in metres a second
    turn_rates: np.ndarray  # radians a second
    headed: np.ndarray  # False while the heading is a guess, and the turn rate 0
    forecasts: np.ndarray  # the positions `forecast_s` from now, along each arc
    covariances: np.ndarray  # of x and y
    lidar_rows: np.ndarray  # each track's row in the caller's array, or -1
    camera_rows: np.ndarray
    seen_by_camera: np.ndarray  # on any frame so far
    absolute: bool  # False when the vehicle's own motion was not given for this frame

    def __len__(self) -> int:
        return len(self.ids)
