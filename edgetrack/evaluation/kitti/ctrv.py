"""`ctrv` on a KITTI sequence: 3D boxes stand in for the LiDAR's clusters, and poses for the IMU."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from edgetrack.evaluation.kitti.sequence import CLASSES, FRAME_RATE, KittiFrame, KittiSequence
from edgetrack.pipeline.channels import Channel
from edgetrack.pipeline.vehicle.boxes import (
    AHEAD_YAW,
    CAMERA_HEIGHT_M,
    SIZES_M,
    boxes_3d,
    camera_pose,
    motion_3d,
    other_angle,
)
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from fusion.boxes3d.corners import image_boxes
from fusion.boxes3d.tracks import FusedTracks
from fusion.calibration import Calibration
from fusion.ctrv.monocular import TO_PLANE, locate
from fusion.ctrv.motion import EgoMotion, rotation
from fusion.ctrv.settings import CtrvSettings
from fusion.ctrv.tracker import CtrvTracker
from fusion.ctrv.tracks import CtrvTracks
from tracker.spatial.inputs import CLASS, ROW, SCORE, YAW, admit
from tracker.spatial.settings import number
from tracker.spatial.tracks import Traces

_CAMERA_SCORE, _CAMERA_CLASS, _CAMERA_ROW = 4, 5, 6


@dataclass(frozen=True)
class ReplaySettings(CtrvSettings):
    """The tracker's settings, and which recorded boxes it is given. Scores are probabilities."""

    lidar_scores: Literal["logit", "probability"] = "logit"
    min_score: float = number(0.5, 0, 1)
    min_camera_score: float = number(0.5, 0, 1)
    lone_score: float = number(0.97, 0, 1)  # a 3D box that the camera missed is shown from here


class CtrvChannel(Channel):
    settings_type = ReplaySettings
    dropped = 0

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: StepSettings
    ) -> None:
        super().__init__(source, names, settings)
        self.tracker = CtrvTracker(FRAME_RATE, **self.chosen.own())
        self._calibration = Calibration(source.projection, np.eye(4))
        self._traces = Traces(self.chosen.trace_length)
        self._shapes: dict[int, np.ndarray] = {}  # by ID: y, width, length, height, yaw
        self._pose: np.ndarray | None = None
        self._shown = np.empty(0, np.int64)

    def traces(self) -> dict[int, np.ndarray]:
        return self._traces.by_id()

    def track(self, frame: Any, detections: np.ndarray | None) -> Result:
        return self._result(frame, detections, self._tracks(frame, detections))

    def _tracks(self, frame: KittiFrame, detections: np.ndarray | None) -> FusedTracks:
        ego, self._pose = ego_motion(self._pose, frame.pose, 1 / FRAME_RATE), frame.pose
        if detections is None:
            tracks = self.tracker.coast(ego=ego, time=frame.time)
            return self._report(tracks, frame, *self._admit(np.empty((0, 9)), frame.camera[:0]))
        boxes, camera = self._admit(detections, frame.camera)
        scanned = np.column_stack(
            [boxes[:, :3] @ TO_PLANE, other_angle(boxes[:, YAW]), boxes[:, CLASS]]
        )
        sizes = _usual_sizes(camera[:, _CAMERA_CLASS])
        positions, noise = locate(camera, sizes, self._calibration, frame.image_size)
        seen = np.column_stack([positions, np.full(len(camera), np.nan), camera[:, _CAMERA_CLASS]])
        tracks = self.tracker.update(
            scanned, seen, ego=ego, time=frame.time, camera_covariances=noise
        )
        self._shown = tracks.ids[
            (tracks.camera_rows >= 0)
            | (_picked(boxes, tracks.lidar_rows)[:, SCORE] >= self.chosen.lone_score)
        ]
        return self._report(tracks, frame, boxes, camera)

    def _admit(self, boxes: np.ndarray, camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings = self.chosen
        boxes, bad_boxes = admit(np.array(boxes), SCORE, -math.inf)
        camera, bad = admit(np.array(camera), _CAMERA_SCORE, settings.min_camera_score)
        self.dropped += bad_boxes + bad
        if settings.lidar_scores == "logit":
            boxes[:, SCORE] = 0.5 + 0.5 * np.tanh(boxes[:, SCORE] / 2)
        return boxes[boxes[:, SCORE] >= settings.min_score], camera

    def _report(
        self, tracks: CtrvTracks, frame: KittiFrame, boxes: np.ndarray, camera: np.ndarray
    ) -> FusedTracks:
        scanned, seen = _picked(boxes, tracks.lidar_rows), _picked(camera, tracks.camera_rows)
        shapes = np.insert(_usual_sizes(tracks.classes), (0, 3), (CAMERA_HEIGHT_M, AHEAD_YAW), 1)
        for row, track_id in enumerate(tracks.ids.tolist()):
            measured = scanned[row, [1, 3, 4, 5, 6]]
            shapes[row] = measured if measured[1] > 0 else self._shapes.get(track_id, shapes[row])
        self._shapes = dict(zip(tracks.ids.tolist(), shapes, strict=True))

        solid = boxes_3d(tracks, shapes)
        # The filter lags a little, so the picture takes a box as it was detected.
        detected = np.where(np.isnan(scanned[:, :7]), solid, scanned[:, :7])
        projected = image_boxes(detected, self._calibration.projection, frame.image_size)
        pictured = np.where(np.isnan(seen[:, :4]), projected, seen[:, :4])
        scores = np.nan_to_num(np.fmax(scanned[:, SCORE], seen[:, _CAMERA_SCORE]))
        rows = np.nan_to_num([scanned[:, ROW], seen[:, _CAMERA_ROW]], nan=-1).astype(np.int64)

        shown = np.isin(tracks.ids, self._shown)
        labels = np.column_stack([tracks.ids, tracks.classes, *rows])
        values = np.column_stack([solid, scores, motion_3d(tracks, solid), pictured])
        reported = FusedTracks(labels[shown], values[shown])
        self._traces.add(reported, camera_pose(self.tracker.pose))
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
    return np.reshape([SIZES_M[CLASSES[int(number)].lower()] for number in classes], (-1, 3))
