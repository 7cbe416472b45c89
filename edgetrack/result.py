"""What the frame loop knows about one frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from edgetrack.events import Event, Journal
from edgetrack.visits import SiteState

if TYPE_CHECKING:
    from detectors.shapes import Mask, Shapes
    from fusion.calibration import Calibration
    from fusion.depth.estimator import Ranges
    from fusion.depth.projection import ScanView
    from tracker import Tracks, Tracks3D

MOTION_KEYS = ("speed", "heading", "turn_rate")
Figures = dict[str, Any]


@dataclass(frozen=True)
class Counts:
    """What counting knows after a frame. Safe to keep, or to hand to another thread."""

    lines: Mapping[str, Figures]  # by name, as in the summary file
    zones: Mapping[str, Figures]
    events: list[Event]  # of this frame
    speeds: Mapping[int, float]  # metres a second, by track ID, where known
    speed_unit: str  # for the picture
    # For the outputs, which run a few frames behind the counter and must stop where they are.
    size: tuple[int, int] = field(repr=False)  # width and height of the picture of the points
    journal: Journal = field(repr=False)
    site: SiteState | None = field(default=None, repr=False)


class Ground(NamedTuple):
    """A row for each track, in the tracks' order. NaN where it is not known."""

    places: np.ndarray  # x and y, in metres
    speeds: np.ndarray  # metres a second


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
    # For each row of `detections`: whether optical flow carried it here from the frame before.
    carried: np.ndarray | None = field(default=None, kw_only=True)
    # x1, y1, x2, y2 of each part that focus showed the network; None if that was the whole frame.
    regions: np.ndarray | None = field(default=None, kw_only=True)
    # Tracks that the detector has just missed, at their predicted boxes: drawn, but not written.
    missed: "Tracks | None" = field(default=None, kw_only=True)
    # With a model that gives more than boxes: a row for each track, and then for each missed one.
    shapes: "Shapes | None" = field(default=None, kw_only=True, repr=False)
    counts: Counts | None = field(default=None, kw_only=True)  # with events and speeds
    # With a LiDAR: each track's depth, position, closing speed and time to contact.
    ranges: "Ranges | None" = field(default=None, kw_only=True)
    scan: "ScanView | None" = field(default=None, kw_only=True)  # the points in the image
    calibration: "Calibration | None" = field(default=None, kw_only=True)
    birds_eye_m: float = field(default=0.0, kw_only=True)  # how far the drawn panel reaches
    # With the ctrv tracker: each track's absolute speed, heading and turn rate.
    motion: Motion | None = field(default=None, kw_only=True)
    ground: Ground | None = field(default=None, kw_only=True)  # for a camera that is calibrated
    # With identities: the visitors so far, and the IDs that this source's own tracker gave.
    site: SiteState | None = field(default=None, kw_only=True, repr=False)
    own_ids: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    # For the picture: the IDs that the detector missed when it last ran, the boxes that --blur
    # hides, and the `draw` settings.
    predicted: frozenset[int] = field(default=frozenset(), kw_only=True, repr=False)
    blurred: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    layers: Mapping[str, bool] = field(default_factory=dict, kw_only=True, repr=False)

    @property
    def labels(self) -> list[str]:
        """Each track's class name."""
        return [self.names.get(number, str(number)) for number in self.tracks.classes.tolist()]

    @property
    def camera_tracks(self) -> np.ndarray:
        """Each track's ID in this source alone; 0 for a box that only other cameras vouch for."""
        return self.tracks.ids if self.own_ids is None else self.own_ids

    @property
    def keypoints(self) -> np.ndarray | None:
        """With a pose model: for each track and keypoint, x, y and a confidence."""
        return self._shapes("keypoints")

    @property
    def masks(self) -> "Sequence[Mask | None] | None":
        """With a segmentation model: each track's mask, which is decoded when it is first read."""
        return self._shapes("masks")

    @property
    def oriented_boxes(self) -> np.ndarray | None:
        """With an oriented model: each track's centre, width, height and clockwise radians."""
        return self._shapes("oriented_boxes")

    def _shapes(self, kind: str) -> Any:
        rows = getattr(self.shapes, kind, None)
        return None if rows is None else rows[: len(self.tracks)]

    def plot(self, **layers: bool) -> np.ndarray:
        """A copy of the image with the tracks drawn on it, and the classes of `blur` hidden.

        `boxes`, `shapes`, `labels`, `traces`, `forecasts`, `points`, `counts` and `map` switch
        those layers, over the `draw` settings. `status=True` adds a bar with the number of tracks.
        """
        from edgetrack.drawing import draw

        return draw(self, (0.0, {}) if layers.get("status") else None, layers)
