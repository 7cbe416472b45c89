"""`ctrv` on a KITTI sequence: 3D boxes stand in for the LiDAR's clusters, and poses for the IMU."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgetrack.evaluation.benchmark import Range
from edgetrack.evaluation.kitti.presets import Preset, Running, Step
from edgetrack.evaluation.kitti.sequence import CLASSES, FRAME_RATE, KittiFrame, KittiSequence
from edgetrack.vehicle.boxes import (
    AHEAD_YAW,
    CAMERA_HEIGHT_M,
    SIZES_M,
    boxes_3d,
    camera_pose,
    motion_3d,
    other_angle,
)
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


class _Replay:
    def __init__(self, sequence: KittiSequence, settings: ReplaySettings) -> None:
        self._tracker, self._settings = CtrvTracker(FRAME_RATE, **settings.own()), settings
        self._calibration = Calibration(sequence.projection, np.eye(4))
        self._traces = Traces(settings.trace_length)
        self.traces = self._traces.by_id
        self._shapes: dict[int, np.ndarray] = {}  # by ID: y, width, length, height, yaw
        self._pose: np.ndarray | None = None
        self._shown = np.empty(0, np.int64)
        self.dropped = 0

    def step(self, frame: KittiFrame, detected: bool) -> FusedTracks:
        ego, self._pose = ego_motion(self._pose, frame.pose, 1 / FRAME_RATE), frame.pose
        boxes, camera = self._admit(frame, detected)
        if not detected:
            return self._report(self._tracker.coast(ego=ego, time=frame.time), frame, boxes, camera)
        scanned = np.column_stack(
            [boxes[:, :3] @ TO_PLANE, other_angle(boxes[:, YAW]), boxes[:, CLASS]]
        )
        sizes = _usual_sizes(camera[:, _CAMERA_CLASS])
        positions, noise = locate(camera, sizes, self._calibration, frame.image_size)
        seen = np.column_stack([positions, np.full(len(camera), np.nan), camera[:, _CAMERA_CLASS]])
        tracks = self._tracker.update(
            scanned, seen, ego=ego, time=frame.time, camera_covariances=noise
        )
        self._shown = tracks.ids[
            (tracks.camera_rows >= 0)
            | (_picked(boxes, tracks.lidar_rows)[:, SCORE] >= self._settings.lone_score)
        ]
        return self._report(tracks, frame, boxes, camera)

    def _admit(self, frame: KittiFrame, detected: bool) -> tuple[np.ndarray, np.ndarray]:
        settings, count = self._settings, None if detected else 0
        boxes, bad_boxes = admit(np.array(frame.boxes[:count]), SCORE, -math.inf)
        camera, bad = admit(
            np.array(frame.camera[:count]), _CAMERA_SCORE, settings.min_camera_score
        )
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
        self._traces.add(reported, camera_pose(self._tracker.pose))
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


def _start(sequence: KittiSequence, settings: ReplaySettings) -> tuple[Running, Step]:
    replay = _Replay(sequence, settings)
    return replay, replay.step


PRESET = Preset(
    ReplaySettings.with_overrides,
    _start,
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
)
