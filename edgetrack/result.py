"""What the frame loop knows about one frame."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from detectors.picture import ImageField, Picture
from edgetrack.events import Event, Journal, Load, SiteState

if TYPE_CHECKING:
    from detectors.shapes import Mask, Shapes
    from fusion.calibration import Calibration
    from fusion.depth.estimator import Ranges
    from fusion.depth.projection import ScanView
    from tracker import Tracks, Tracks3D

MOTION_KEYS = ("speed", "heading", "turn_rate")
_RANGE_KEYS = ("depth", "position", "closing_speed", "time_to_contact")
Figures = dict[str, Any]
# A short way that something has moved with no track: its boxes before and after, as two rows, and
# its own ID, which is negative, with those of the tracks that last lay on it.
Step = tuple[np.ndarray, set[int]]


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


@dataclass(frozen=True)
class EndedTrack:
    """What `on_track_end` gets."""

    source: str
    summary: dict[str, Any]  # the columns of --track-summary, with None for an empty cell
    crop: np.ndarray  # BGR: the track's clearest view, blurred under --blur
    crop_frame: int  # the frame that it comes from
    crop_box: tuple[int, ...]  # x1, y1, x2, y2 in that frame


@dataclass
class Result:
    source: str  # the source's name
    frame: int  # from 1; the frames that a live source dropped leave gaps
    time: float  # the source's, in seconds
    image: np.ndarray  # BGR, not drawn on. Given as a `Picture`, it is made when first read.
    detections: np.ndarray | None  # x1, y1, x2, y2, score, class; None if the detector did not run
    tracks: "Tracks"
    names: Mapping[int, str]
    traces: Mapping[int, np.ndarray] = field(default_factory=dict)  # recent centres, by track ID
    picture: Picture = field(init=False, repr=False, compare=False)
    size: tuple[int, int] = field(init=False, repr=False)  # width and height, also without an image
    _: KW_ONLY
    after_break: bool = field(default=False, repr=False)  # the source had stalled
    load: Load = field(default="ok", repr=False)  # of a live camera
    # How the camera has moved from the view that lines and zones were drawn on; None if it has not.
    view: tuple[float, ...] | None = field(default=None, repr=False)
    warp: np.ndarray | None = field(default=None, repr=False)  # the camera's motion
    scene_cut: bool = field(default=False, repr=False)
    # What moved with no track about a second ago; None where that is not measured.
    untracked: Sequence[Step] | None = field(default=None, repr=False)
    # The IDs, in this source alone, of the tracks that may yet be reported.
    alive_ids: frozenset[int] = field(default=frozenset(), repr=False)
    # With identities: pairs of an ID that has just proved to be another, and that other.
    merges: Sequence[tuple[int, int]] = field(default=(), repr=False)
    # With --refine, for each track: whether its box was filled in from other frames.
    filled: np.ndarray | None = field(default=None, repr=False)
    # For each row of `detections`: whether optical flow carried it here from the frame before.
    carried: np.ndarray | None = None
    # x1, y1, x2, y2 of each part that focus showed the network; None if that was the whole frame.
    regions: np.ndarray | None = None
    # Tracks that the detector has just missed, at their predicted boxes: drawn, but not written.
    missed: "Tracks | None" = None
    # With a model that gives more than boxes: a row for each track, and then for each missed one.
    shapes: "Shapes | None" = field(default=None, repr=False)
    counts: Counts | None = None  # with events and speeds
    # With a LiDAR: each track's depth, position, closing speed and time to contact.
    ranges: "Ranges | None" = None
    scan: "ScanView | None" = None  # the points in the image
    calibration: "Calibration | None" = None
    birds_eye_m: float = 0.0  # how far the drawn panel reaches
    # With the ctrv tracker: each track's absolute speed, heading and turn rate.
    motion: Motion | None = None
    ground: Ground | None = None  # for a camera that is calibrated
    # With identities: the visitors so far, and the IDs that this source's own tracker gave.
    site: SiteState | None = field(default=None, repr=False)
    own_ids: np.ndarray | None = field(default=None, repr=False)
    # For the picture: the IDs that the detector missed when it last ran, the boxes that --blur
    # hides, and the `draw` settings.
    predicted: frozenset[int] = field(default=frozenset(), repr=False)
    blurred: np.ndarray | None = field(default=None, repr=False)
    layers: Mapping[str, bool] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.size = self.picture.size[::-1]

    @property
    def labels(self) -> list[str]:
        """Each track's class name."""
        return [self.names.get(number, str(number)) for number in self.tracks.classes.tolist()]

    @property
    def camera_tracks(self) -> np.ndarray:
        """Each track's ID in this source alone; 0 if only other cameras have confirmed it."""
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

    def records(self) -> list[dict[str, Any]]:
        """A dict for each track, with `frame`, `time` and the keys of a track in a .jsonl file."""
        when = {"frame": self.frame, "time": round(self.time, 6)}
        return [when | track for track in self.track_records()]

    def track_records(self, shapes: bool = True) -> list[dict[str, Any]]:
        """The tracks as plain data. `shapes` decodes any masks."""
        tracks = self.tracks
        columns = {
            "id": tracks.ids.tolist(),
            "box": _rounded(tracks.boxes, 2),
            "class": self.labels,
            "score": _rounded(tracks.scores, 3),
            "velocity": _rounded(tracks.velocities, 2),
            "detection": [row if row >= 0 else None for row in tracks.detections.tolist()],
        }
        if self.ranges is None:
            columns |= {key: [None] * len(tracks) for key in _RANGE_KEYS}
        else:
            columns |= zip(_RANGE_KEYS, map(_known, self.ranges), strict=True)
        if self.motion:
            columns |= self.motion.columns()
        if self.ground:
            columns["ground"], columns["ground_speed"] = map(_known, self.ground)
        if self.site:
            columns["camera_track"] = [track or None for track in self.camera_tracks.tolist()]
        if shapes:
            columns |= _shape_columns(self)
        if self.filled is not None:
            columns["filled"] = self.filled.tolist()
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def plot(self, **layers: bool) -> np.ndarray:
        """A copy of the image with the tracks drawn on it, and the classes of `blur` hidden.

        `boxes`, `shapes`, `labels`, `traces`, `forecasts`, `points`, `counts` and `map` switch
        those layers, over the `draw` settings. `status=True` adds a bar with the number of tracks.
        """
        from edgetrack.drawing.layers import draw

        return draw(self, (0.0, {}) if layers.get("status") else None, layers)


Result.image = ImageField()  # type: ignore[assignment]


def _known(values: np.ndarray) -> list[Any]:
    """Rounded, with None for a row that holds a NaN."""
    known = np.isfinite(values if values.ndim == 1 else values.sum(axis=1)).tolist()
    return [value if ok else None for value, ok in zip(_rounded(values, 2), known, strict=True)]


def _shape_columns(result: Result) -> dict[str, list[Any]]:
    """The one key that the model gives, if any."""
    if result.masks is not None:
        return {"mask": [m and [part.tolist() for part in m.outlines()] for m in result.masks]}
    for key, rows in (("keypoints", result.keypoints), ("oriented_box", result.oriented_boxes)):
        if rows is not None:  # pixels, and last a confidence or an angle
            rows = np.concatenate([rows[..., :-1].round(2), rows[..., -1:].round(4)], axis=-1)
            return {key: [row.tolist() if np.isfinite(row).all() else None for row in rows]}
    return {}


def _rounded(values: np.ndarray, digits: int) -> list[Any]:
    return values.astype(np.float64).round(digits).tolist()
