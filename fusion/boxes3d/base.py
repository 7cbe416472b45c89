"""The base of the camera-LiDAR box trackers: their interface, input checks and ego motion."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fusion.boxes3d.view import View, visible
from fusion.calibration import FusionError, as_projection
from fusion.settings import Scale, SensorSettings
from tracker.common.boxes import Box, corners
from tracker.common.compiled import helper, kernel
from tracker.common.locking import writes
from tracker.common.records import Record, Records
from tracker.common.rows import IMAGE_COLUMNS, MAX_VALUE, as_floats, as_rows
from tracker.spatial import inputs
from tracker.spatial.motion import MovingBox, wrapped, write
from tracker.spatial.tracker import BaseTracker3D
from tracker.tracks import Tracks3D, label_column, value_columns

S = TypeVar("S", bound=SensorSettings)
T = TypeVar("T", bound="SensorTrack")
MAX_LOGIT = 20.0
_MAX_SPEED_M_S = 150.0
MAX_BOXES = 2_000  # of one sensor on one frame: every box is compared with every track


class FusedTracks(Tracks3D):
    """Tracks3D in the camera's axes, with each track's image box.

    The labels have a fourth column, the camera detection. The values end with the image box.
    """

    __slots__ = ()

    image_boxes = value_columns(
        np.s_[14:18], "x1, y1, x2, y2 in pixels; NaN for a track that is out of the camera's view."
    )
    camera_detections = label_column(
        3, "Each track's row in the caller's array of image boxes, or -1 if it has none."
    )


class SensorTrack(MovingBox):
    """What the tracks of both trackers have."""

    evidence: float  # the log-odds that the track is real
    id: int
    label: int
    lidar: int  # this frame's match among the admitted 3D boxes, or -1
    row: int
    camera_row: int
    misses: int
    reported: bool
    outline: Box  # the projection of the 3D box
    shown: Box


@helper
def reported_rows(tracks: Records[T], ahead_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the values of a FusedTracks."""
    labels, values = np.empty((len(tracks), 4), np.int64), np.empty((len(tracks), 18), np.float64)
    n, unseen = 0, (math.nan, math.nan, math.nan, math.nan)
    for i in range(len(tracks)):
        track, box = tracks[i], corners(tracks[i].shown)
        if track.reported:
            labels[n, 0], labels[n, 1] = track.id, track.label
            labels[n, 2], labels[n, 3] = track.row, track.camera_row
            write(track, 1 / (1 + math.exp(-track.evidence)), ahead_s, values, n)
            shown = box if visible(box) else unseen
            values[n, 14], values[n, 15], values[n, 16], values[n, 17] = shown
            n += 1
    return labels[:n], values[:n]


class Ego(Record):
    vx: float
    vz: float
    turn: float
    posed: bool  # whether this frame has a pose
    known: bool  # whether `motion` comes from two poses
    pose: Annotated[np.ndarray, float, (3, 4)]
    motion: Annotated[np.ndarray, float, (3, 4)]  # from the previous frame's axes to this one's


class SensorScene(Record):
    """What the kernels read besides the tracks. Each tracker adds its `settings`."""

    camera: View  # numba allows no field named `view`
    ego: Ego
    last_id: int


@kernel
def follow(egos: Records[Ego], pose: np.ndarray, step_s: float) -> None:
    """Update the ego motion from a pose, empty if unknown. Without two, velocity is held."""
    ego = egos[0]
    before, motion = ego.pose, ego.motion
    ego.known = len(pose) > 0 and ego.posed > 0
    if ego.known:
        for a in range(3):
            for b in range(4):
                motion[a, b] = 0.0
                for k in range(3):
                    motion[a, b] += pose[k, a] * (before[k, b] - (pose[k, 3] if b == 3 else 0.0))
        vx, vz = -motion[0, 3] / step_s, -motion[2, 3] / step_s
        ego.known = math.hypot(vx, vz) < _MAX_SPEED_M_S  # Otherwise the odometry was reset.
        if ego.known:
            ego.vx, ego.vz = vx, vz
    if not ego.known:
        for a in range(3):
            for b in range(4):
                motion[a, b] = a == b
        motion[0, 3], motion[2, 3] = -ego.vx * step_s, -ego.vz * step_s
    ego.posed, ego.turn = len(pose) > 0, math.atan2(motion[0, 2], motion[0, 0])
    for a in range(min(len(pose), 3)):
        for b in range(4):
            before[a, b] = pose[a, b]


@helper
def carry_along(box: MovingBox, ego: Ego) -> None:
    """Transform a box's position, yaw and velocity into the new frame's axes."""
    m, x, y, z = ego.motion, box.x, box.y, box.z
    box.x = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
    box.y = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
    box.z = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
    cos, sin = math.cos(ego.turn), math.sin(ego.turn)
    box.vx, box.vz = cos * box.vx + sin * box.vz, cos * box.vz - sin * box.vx
    box.yaw = wrapped(box.yaw + ego.turn)


class SensorTracker(BaseTracker3D[S], ABC):
    _scene_record: type[SensorScene]
    _predict: Callable[..., None]  # a kernel that takes the tracks, the time step and the scene
    _reported: Callable[..., tuple[np.ndarray, np.ndarray]]  # one that calls `reported_rows`

    def __init__(
        self,
        projection: ArrayLike,
        image_size: tuple[int, int],
        *,
        frame_rate: float = 10,
        **overrides: Any,
    ) -> None:
        self._scene = np.zeros(1, self._scene_record.dtype)
        super().__init__(frame_rate=frame_rate, **overrides)
        self._scene["settings"] = self._packed
        self._scene["camera"]["projection"] = as_projection(projection, "projection")
        self.image_size = image_size

    @writes
    def update(
        self,
        boxes: ArrayLike | None,
        camera: ArrayLike | None = None,
        *,
        time: float | None = None,
        pose: ArrayLike | None = None,
    ) -> FusedTracks:
        """Track one frame. Either sensor may have found nothing.

        `boxes` has rows of x, y, z (the bottom centre, in the camera's axes), width, length,
        height, yaw, score and optionally class; `camera` has rows of x1, y1, x2, y2, score and
        optionally class. `pose` is a 3x4 or 4x4 matrix from this frame's camera axes to fixed ones.
        """
        rows = as_rows(boxes, "boxes", inputs.BOX_COLUMNS, MAX_BOXES)
        image_rows = as_rows(camera, "camera", IMAGE_COLUMNS, MAX_BOXES)
        _make_logits(rows, inputs.SCORE, self._settings.lidar_scores, "lidar_scores")
        _make_logits(image_rows, inputs.CAMERA_SCORE, self._settings.camera_scores, "camera_scores")
        found, bad = inputs.valid_detections(rows, inputs.SCORE, self._min_score)
        seen, bad_images = inputs.valid_detections(image_rows, inputs.CAMERA_SCORE, -math.inf)

        self._advance(time, pose)
        if self._groups:
            merged = self._groups.merge(found, inputs.duplicates_on_ground(found, inputs.Z))
            self._correct(merged, self._groups.merge(seen, inputs.duplicates_in_image(seen)))
        else:
            self._correct(found, seen)
        self._dropped += bad + bad_images
        return self._report(found, seen)

    @writes
    def coast(self, *, time: float | None = None, pose: ArrayLike | None = None) -> FusedTracks:
        """Predict across a frame on which the detectors did not run. No track counts a miss."""
        self._advance(time, pose)
        return self._report()

    @property
    def image_size(self) -> tuple[int, int]:
        """Width and height in pixels. It may be set between frames."""
        return self._image_size

    @image_size.setter
    @writes
    def image_size(self, size: tuple[int, int]) -> None:
        sides = as_floats(size, "image_size")
        if sides.shape != (2,) or not ((sides >= 2) & (sides <= 1e6)).all():
            raise FusionError(f"image_size must be a width and a height in pixels, not {size!r}")
        self._image_size = (int(sides[0]), int(sides[1]))
        self._scene["camera"]["right"], self._scene["camera"]["bottom"] = sides - 1

    @abstractmethod
    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        """Update with both sensors' rows, from `valid_detections`. Scores are logits."""

    def _reset(self) -> None:
        self._scene["ego"] = self._scene["last_id"] = 0

    def _advance(self, time: float | None, pose: ArrayLike | None) -> None:
        matrix = _as_pose(pose)
        step_s = self._advance_clock(time)
        follow(self._scene["ego"], matrix, step_s)
        self._pose = matrix[:3] if len(matrix) else None
        self._predict(self._table.live, step_s, self._scene)

    def _report(self, *found: np.ndarray) -> FusedTracks:
        labels, values = self._reported(self._table.live, self._scene)
        if self._groups:
            self._groups.relabel(labels, self.alive_ids, *found)
        tracks = FusedTracks(labels, values)
        self._traces.add(tracks, self._pose)
        return tracks


def _as_pose(pose: Any) -> np.ndarray:
    if pose is None:
        return np.empty((0, 4))
    matrix = as_floats(pose, "pose")
    if matrix.shape not in ((3, 4), (4, 4)):
        raise FusionError(f"pose must be a 3x4 or 4x4 matrix, not of shape {matrix.shape}")
    if not _is_rigid(matrix):
        raise FusionError("pose must be a finite rotation and translation; give None if unknown")
    return matrix


def _make_logits(rows: np.ndarray, column: int, scale: Scale, setting: str) -> None:
    if (wrong := _to_logits(rows, column, scale == "probability")) >= 0:
        raise FusionError(
            f"a score of {rows[wrong, column]:g} is not a probability: set {setting} to logit"
        )


@kernel
def _is_rigid(pose: np.ndarray) -> bool:
    for a in range(3):
        for b in range(3):
            product = pose[a, 0] * pose[b, 0] + pose[a, 1] * pose[b, 1] + pose[a, 2] * pose[b, 2]
            if not (abs(product - (a == b)) < 0.02 and abs(pose[a, 3]) <= MAX_VALUE):
                return False
    return True


@kernel
def _to_logits(rows: np.ndarray, column: int, probabilities: bool) -> int:
    """Convert in place. Returns the first row that holds no probability though it should, or -1."""
    for row in range(len(rows)):
        score = rows[row, column]
        if math.isfinite(score):
            if probabilities:
                if not -1e-3 <= score <= 1 + 1e-3:
                    return row
                score = math.log(max(score, 1e-12) / max(1 - score, 1e-12))
            rows[row, column] = min(max(score, -MAX_LOGIT), MAX_LOGIT)
    return -1
