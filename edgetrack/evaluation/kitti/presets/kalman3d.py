"""`kalman3d` on a KITTI sequence: the 3D boxes alone, in the moving camera's axes."""

from dataclasses import asdict

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range
from edgetrack.evaluation.kitti.presets import Preset, Running, Step
from edgetrack.evaluation.kitti.sequence import FRAME_RATE, KittiFrame, KittiSequence
from tracker.spatial.settings import Tracker3DSettings
from tracker.spatial.tracker import Tracker3D
from tracker.spatial.tracks import Tracks3D


def _start(sequence: KittiSequence, settings: Tracker3DSettings) -> tuple[Running, Step]:
    if settings.vertical_axis != "y":
        raise InputError("KITTI's boxes are in the camera's axes: leave vertical_axis at y.")
    tracker = Tracker3D(frame_rate=FRAME_RATE, **asdict(settings))

    def step(frame: KittiFrame, detected: bool) -> Tracks3D:
        if detected:
            return tracker.update(frame.boxes, time=frame.time)
        return tracker.coast(time=frame.time)

    return tracker, step


PRESET = Preset(
    Tracker3DSettings.with_overrides,
    _start,
    {
        "min_score": Range(-1.0, 5.0),
        "gate_m": Range(1.0, 8.0),
        "min_hits": Range(1, 5),
        "max_age": Range(1, 20),
        "process_noise": Range(0.1, 1000.0, log=True),
    },
)
