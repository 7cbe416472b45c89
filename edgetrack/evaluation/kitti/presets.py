"""The trackers that can replay a KITTI sequence. The step hands them its 3D boxes."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range, SearchSpace
from edgetrack.evaluation.kitti.ctrv import CtrvChannel
from edgetrack.evaluation.kitti.sequence import FRAME_RATE, IMAGE_SIZE, KittiSequence
from edgetrack.pipeline.channels import Channel
from edgetrack.pipeline.channels.spatial import SpatialChannel
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from fusion.boxes3d.collab.tracker import CollabTracker
from fusion.boxes3d.evidence.tracker import FusedTracker
from fusion.boxes3d.settings import CollabSettings, FusedSettings
from tracker.errors import unknown


class _Fused(Channel):
    settings_type: Any = FusedSettings
    tracker_type: Any = FusedTracker

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: StepSettings
    ) -> None:
        super().__init__(source, names, settings)
        chosen = asdict(self.chosen)
        self.tracker = self.tracker_type(
            source.projection, IMAGE_SIZE, frame_rate=FRAME_RATE, **chosen
        )

    def track(self, frame: Any, detections: np.ndarray | None) -> Result:
        if frame.image_size != self.tracker.image_size:
            self.tracker.image_size = frame.image_size
        if detections is None:
            return self._result(frame, None, self.tracker.coast(time=frame.time, pose=frame.pose))
        tracks = self.tracker.update(detections, frame.camera, time=frame.time, pose=frame.pose)
        return self._result(frame, detections, tracks)


class _Collab(_Fused):
    settings_type, tracker_type = CollabSettings, CollabTracker


class _Kalman(SpatialChannel):
    """The 3D boxes alone, in the moving camera's axes."""

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: StepSettings
    ) -> None:
        super().__init__(source, names, settings)
        if self.chosen.vertical_axis != "y":
            raise InputError("KITTI's boxes are in the camera's axes: leave vertical_axis at y.")


class Preset(NamedTuple):
    channel: type[Channel]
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
        CtrvChannel,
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


def find_preset(settings: StepSettings) -> Preset:
    if settings.tracker.preset not in PRESETS:
        raise unknown("tracker for a KITTI folder", settings.tracker.preset, PRESETS)
    return PRESETS[settings.tracker.preset]
