"""The 3D `default` on a KITTI sequence."""

from functools import partial

from edgetrack.evaluation.benchmark import Range
from edgetrack.evaluation.kitti.presets import Preset
from edgetrack.evaluation.kitti.presets.sensors import start
from fusion.boxes3d.evidence.tracker import FusedTracker
from fusion.boxes3d.settings import FusedSettings

PRESET = Preset(
    FusedSettings.with_overrides,
    partial(start, FusedTracker),
    {
        "lidar_bias": Range(-3.0, 3.0),
        "camera_bias": Range(-3.0, 3.0),
        "report_evidence": Range(-2.0, 2.0),
        "process_noise": Range(0.2, 5.0, log=True),
        "measurement_noise": Range(0.2, 5.0, log=True),
        "max_age": Range(5, 80),
    },
)
