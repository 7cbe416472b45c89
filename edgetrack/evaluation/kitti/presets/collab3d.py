"""`collab3d` on a KITTI sequence."""

from functools import partial

from edgetrack.evaluation.benchmark import Range
from edgetrack.evaluation.kitti.presets import Preset
from edgetrack.evaluation.kitti.presets.sensors import start
from fusion.boxes3d.collab.tracker import CollabTracker
from fusion.boxes3d.settings import CollabSettings

PRESET = Preset(
    CollabSettings.with_overrides,
    partial(start, CollabTracker),
    {
        "ghost_score": Range(-1.0, 4.0),
        "strong_score": Range(1.0, 8.0),
        "best_radius_m": Range(1.0, 4.0),
        "worst_radius_m": Range(1.0, 5.0),
        "camera_iou": Range(0.1, 0.7),
        "process_noise": Range(0.1, 1000.0, log=True),
    },
)
