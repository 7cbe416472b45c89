"""The trackers that can replay a KITTI sequence. A camera hands them its 3D boxes."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from detectors.base import Detections
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range, SearchSpace
from edgetrack.evaluation.kitti.sequence import (
    CLASSES,
    FRAME_RATE,
    IMAGE_SIZE,
    KittiFrame,
    KittiSequence,
)
from edgetrack.pipeline import vehicle
from edgetrack.pipeline.trackers import CameraTracker, SpatialTracker
from edgetrack.result import Result
from edgetrack.settings.model import TrackingSettings
from fusion.boxes3d.base import FusedTracks
from fusion.boxes3d.collab import CollabTracker
from fusion.boxes3d.corners import image_boxes
from fusion.boxes3d.evidence.tracker import FusedTracker
from fusion.calibration import Calibration
from fusion.ctrv.motion import EgoMotion, rotation
from fusion.ctrv.sensors import TO_PLANE, locate
from fusion.ctrv.tracker import CtrvTracker, CtrvTracks
from fusion.settings import CollabSettings, CtrvSettings, FusedSettings
from tracker.errors import unknown
from tracker.settings import number
from tracker.spatial.inputs import CLASS, ROW, SCORE, YAW, valid_detections
from tracker.tracks import Traces

_CAMERA_SCORE, _CAMERA_CLASS, _CAMERA_ROW = 4, 5, 6


@dataclass(frozen=True)
class ReplaySettings(CtrvSettings):
    """The tracker's settings, and which recorded boxes it is given. Scores are probabilities."""

    lidar_scores: Literal["logit", "probability"] = "logit"
    min_score: float = number(0.5, 0, 1)
    min_camera_score: float = number(0.5, 0, 1)
    lone_score: float = number(0.97, 0, 1)  # a 3D box that the camera missed is shown from here


class CtrvReplayTracker(CameraTracker):
    settings_type = ReplaySettings
    dropped = 0

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        self.core = CtrvTracker(FRAME_RATE, **self.settings.own())
        self._calibration = Calibration(source.projection, np.eye(4))
        self._traces = Traces(self.settings.trace_length)
        self._shapes: dict[int, np.ndarray] = {}  # by ID: y, width, length, height, yaw
        self._pose: np.ndarray | None = None
        self._shown = np.empty(0, np.int64)

    def traces(self) -> dict[int, np.ndarray]:
        return self._traces.by_id()

    def track(self, frame: Any, found: Detections) -> Result:
        return self._result(frame, found, self._tracks(frame, found.rows))

    def _tracks(self, frame: KittiFrame, detections: np.ndarray | None) -> FusedTracks:
        ego, self._pose = ego_motion(self._pose, frame.pose, 1 / FRAME_RATE), frame.pose
        if detections is None:
            tracks = self.core.coast(ego=ego, time=frame.time)
            return self._report(tracks, frame, *self._admit(np.empty((0, 9)), frame.camera[:0]))
        boxes, camera = self._admit(detections, frame.camera)
        scanned = np.column_stack(
            [boxes[:, :3] @ TO_PLANE, vehicle.other_angle(boxes[:, YAW]), boxes[:, CLASS]]
        )
        sizes = _usual_sizes(camera[:, _CAMERA_CLASS])
        positions, noise = locate(camera, sizes, self._calibration, frame.image_size)
        seen = np.column_stack([positions, np.full(len(camera), np.nan), camera[:, _CAMERA_CLASS]])
        tracks = self.core.update(scanned, seen, ego=ego, time=frame.time, camera_covariances=noise)
        self._shown = tracks.ids[
            (tracks.camera_rows >= 0)
            | (_picked(boxes, tracks.lidar_rows)[:, SCORE] >= self.settings.lone_score)
        ]
        return self._report(tracks, frame, boxes, camera)

    def _admit(self, boxes: np.ndarray, camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings = self.settings
        boxes, bad_boxes = valid_detections(np.array(boxes), SCORE, -math.inf)
        camera, bad = valid_detections(np.array(camera), _CAMERA_SCORE, settings.min_camera_score)
        self.dropped += bad_boxes + bad
        if settings.lidar_scores == "logit":
            boxes[:, SCORE] = 0.5 + 0.5 * np.tanh(boxes[:, SCORE] / 2)
        return boxes[boxes[:, SCORE] >= settings.min_score], camera

    def _report(
        self, tracks: CtrvTracks, frame: KittiFrame, boxes: np.ndarray, camera: np.ndarray
    ) -> FusedTracks:
        scanned, seen = _picked(boxes, tracks.lidar_rows), _picked(camera, tracks.camera_rows)
        shapes = np.insert(
            _usual_sizes(tracks.classes), (0, 3), (vehicle.CAMERA_HEIGHT_M, vehicle.AHEAD_YAW), 1
        )
        for row, track_id in enumerate(tracks.ids.tolist()):
            measured = scanned[row, [1, 3, 4, 5, 6]]
            shapes[row] = measured if measured[1] > 0 else self._shapes.get(track_id, shapes[row])
        self._shapes = dict(zip(tracks.ids.tolist(), shapes, strict=True))

        solid = vehicle.boxes_3d(tracks, shapes)
        # The filter lags a little, so the picture takes a box as it was detected.
        detected = np.where(np.isnan(scanned[:, :7]), solid, scanned[:, :7])
        projected = image_boxes(detected, self._calibration.projection, frame.image_size)
        pictured = np.where(np.isnan(seen[:, :4]), projected, seen[:, :4])
        scores = np.nan_to_num(np.fmax(scanned[:, SCORE], seen[:, _CAMERA_SCORE]))
        rows = np.nan_to_num([scanned[:, ROW], seen[:, _CAMERA_ROW]], nan=-1).astype(np.int64)

        shown = np.isin(tracks.ids, self._shown)
        labels = np.column_stack([tracks.ids, tracks.classes, *rows])
        values = np.column_stack([solid, scores, vehicle.motion_3d(tracks, solid), pictured])
        reported = FusedTracks(labels[shown], values[shown])
        self._traces.add(reported, vehicle.camera_pose(self.core.pose))
        return reported


def ego_motion(
    before: np.ndarray | None, now: np.ndarray | None, step_s: float
) -> EgoMotion | None:
    """The steady motion that takes the camera from one 3x4 pose to the next."""
    if before is None or now is None:
        return None
    ahead, left = before[:, :3].T @ now[:, 2] @ TO_PLANE
    turn = math.atan2(left, ahead)
    shift = before[:, :3].T @ (now[:, 3] - before[:, 3]) @ TO_PLANE
    speed, lateral_speed = rotation(-turn / 2) @ shift / (step_s * np.sinc(turn / math.tau))
    return EgoMotion(speed, turn / step_s, lateral_speed)


def _picked(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those rows of the table, with NaN for -1."""
    return np.vstack([table, np.full(table.shape[1], np.nan)])[rows]


def _usual_sizes(classes: np.ndarray) -> np.ndarray:
    return np.reshape(
        [vehicle.SIZES_M[CLASSES[int(number)].lower()] for number in classes], (-1, 3)
    )


class _Fused(CameraTracker):
    settings_type: Any = FusedSettings
    core_type: Any = FusedTracker

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        chosen = asdict(self.settings)
        self.core = self.core_type(source.projection, IMAGE_SIZE, frame_rate=FRAME_RATE, **chosen)

    def track(self, frame: Any, found: Detections) -> Result:
        if frame.image_size != self.core.image_size:
            self.core.image_size = frame.image_size
        if found.rows is None:
            return self._result(frame, found, self.core.coast(time=frame.time, pose=frame.pose))
        tracks = self.core.update(found.rows, frame.camera, time=frame.time, pose=frame.pose)
        return self._result(frame, found, tracks)


class _Collab(_Fused):
    settings_type, core_type = CollabSettings, CollabTracker


class _Kalman(SpatialTracker):
    """The 3D boxes alone, in the moving camera's axes."""

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        if self.settings.vertical_axis != "y":
            raise InputError("KITTI's boxes are in the camera's axes: leave vertical_axis at y.")


class Preset(NamedTuple):
    tracker_type: type[CameraTracker]
    search_space: SearchSpace


PRESETS = {
    "default": Preset(
        _Fused,
        {
            "lidar_bias": Range(-3.0, 3.0),
            "camera_bias": Range(-3.0, 3.0),
            "report_evidence": Range(-2.0, 2.0),
            "process_noise": Range(0.2, 5.0, log=True),
            "measurement_noise": Range(0.2, 5.0, log=True),
            "max_age": Range(5, 80),
        },
    ),
    "collab3d": Preset(
        _Collab,
        {
            "ghost_score": Range(-1.0, 4.0),
            "strong_score": Range(1.0, 8.0),
            "best_radius_m": Range(1.0, 4.0),
            "worst_radius_m": Range(1.0, 5.0),
            "camera_iou": Range(0.1, 0.7),
            "process_noise": Range(0.1, 1000.0, log=True),
        },
    ),
    "ctrv": Preset(
        CtrvReplayTracker,
        {
            "min_score": Range(0.2, 0.95),
            "min_camera_score": Range(0.1, 0.9),
            "lone_score": Range(0.8, 1.0),
            "min_hits": Range(1, 3),
            "max_age": Range(2, 30),
            "gate": Range(5.0, 30.0),
            "acceleration_sd": Range(0.5, 10.0, log=True),
            "lidar_sd_m": Range(0.1, 1.0, log=True),
        },
    ),
    "kalman3d": Preset(
        _Kalman,
        {
            "min_score": Range(-1.0, 5.0),
            "gate_m": Range(1.0, 8.0),
            "min_hits": Range(1, 5),
            "max_age": Range(1, 20),
            "process_noise": Range(0.1, 1000.0, log=True),
        },
    ),
}


def find_preset(settings: TrackingSettings) -> Preset:
    if settings.tracker.preset not in PRESETS:
        raise unknown("tracker for a KITTI folder", settings.tracker.preset, PRESETS)
    return PRESETS[settings.tracker.preset]
