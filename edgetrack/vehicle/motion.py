"""What `ctrv` adds to a frame's result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from tracker.spatial.tracks import Tracks3D

MOTION_KEYS = ("speed", "heading", "turn_rate")


@dataclass(frozen=True)
class Motion:
    """A row for each track, in the tracks' order. Angles run from straight ahead to the left."""

    speeds: np.ndarray  # over the ground, in metres a second
    headings: np.ndarray  # radians; NaN while an object has shown none
    turn_rates: np.ndarray  # radians a second; NaN with the heading
    in_space: "Tracks3D"  # 3D boxes, velocities and forecasts in the camera's axes
    paths: Mapping[int, np.ndarray]  # where they have been, in this frame's axes, by track ID
    absolute: bool  # False if the vehicle's own motion is not known

    def captions(self) -> list[str]:
        """What each track's label says after its class."""
        return [f" {speed:.1f} m/s" if self.absolute else "" for speed in self.speeds]

    def columns(self) -> dict[str, list[Any]]:
        """For the tracks files. Relative motion is left out, so that none takes it for absolute."""
        table = np.round([self.speeds, self.headings, self.turn_rates], 3)
        return {
            key: [value if self.absolute and math.isfinite(value) else None for value in column]
            for key, column in zip(MOTION_KEYS, table.tolist(), strict=True)
        }
