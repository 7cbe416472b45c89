"""What the frame loop knows about one frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from edgetrack.counting.counts import Counts
    from edgetrack.vehicle.motion import Motion
    from fusion.calibration import Calibration
    from fusion.depth.estimator import Ranges
    from fusion.depth.projection import ScanView
    from tracker import Tracks


@dataclass
class Result:
    source: str  # the source's name
    frame: int  # from 1; the frames that a live source dropped leave gaps
    time: float  # the source's, in seconds
    image: np.ndarray  # BGR, not drawn on
    detections: np.ndarray | None  # x1, y1, x2, y2, score, class; None if the detector did not run
    tracks: "Tracks"
    names: Mapping[int, str]
    traces: Mapping[int, np.ndarray] = field(default_factory=dict)  # recent centres, by track ID
    counts: "Counts | None" = field(default=None, kw_only=True)  # with events and speeds
    # With a LiDAR: each track's depth, position, closing speed and time to contact.
    ranges: "Ranges | None" = field(default=None, kw_only=True)
    scan: "ScanView | None" = field(default=None, kw_only=True)  # the points in the image
    calibration: "Calibration | None" = field(default=None, kw_only=True)
    birds_eye_m: float = field(default=0.0, kw_only=True)  # how far the drawn panel reaches
    # With the ctrv tracker: each track's absolute speed, heading and turn rate.
    motion: "Motion | None" = field(default=None, kw_only=True)

    @property
    def labels(self) -> list[str]:
        """Each track's class name."""
        return [self.names.get(number, str(number)) for number in self.tracks.classes.tolist()]

    def plot(self) -> np.ndarray:
        """A copy of the image with the tracks drawn on it."""
        from edgetrack.drawing import draw

        return draw(self)
