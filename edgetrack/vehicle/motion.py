"""What `ctrv` adds to a frame's result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

MOTION_KEYS = ("speed", "heading", "turn_rate")


@dataclass(frozen=True)
class Motion:
    """A row for each track, in the tracks' order. Angles run from straight ahead to the left."""

    speeds: np.ndarray  # over the ground, in metres a second
    headings: np.ndarray  # radians; NaN while an object has shown none
    turn_rates: np.ndarray  # radians a second; NaN with the heading
    boxes: np.ndarray  # in the camera's axes: bottom centre, width, length, height, yaw
    forecasts: np.ndarray  # of the bottom centres
    paths: Mapping[int, np.ndarray]  # where they have been, in this frame's axes, by track ID
    absolute: bool  # False if the vehicle's own motion is not known

    def columns(self) -> dict[str, list[Any]]:
        """For the tracks files. Relative motion is left out, so that none takes it for absolute."""
        table = np.round([self.speeds, self.headings, self.turn_rates], 3)
        known = np.isfinite(table) & self.absolute
        return dict(zip(MOTION_KEYS, np.where(known, table, None).tolist(), strict=True))  # type: ignore[call-overload]
