"""Feeding a KITTI sequence to either of the trackers in fusion.boxes3d."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from edgetrack.evaluation.kitti.presets import Running, Step
from edgetrack.evaluation.kitti.sequence import FRAME_RATE, IMAGE_SIZE, KittiFrame, KittiSequence
from fusion.boxes3d.base import SensorTracker
from fusion.boxes3d.tracks import FusedTracks


def start(
    kind: Callable[..., SensorTracker], sequence: KittiSequence, settings: Any
) -> tuple[Running, Step]:
    tracker = kind(sequence.projection, IMAGE_SIZE, frame_rate=FRAME_RATE, **asdict(settings))

    def step(frame: KittiFrame, detected: bool) -> FusedTracks:
        if frame.image_size != tracker.image_size:
            tracker.image_size = frame.image_size
        if detected:
            return tracker.update(frame.boxes, frame.camera, time=frame.time, pose=frame.pose)
        return tracker.coast(time=frame.time, pose=frame.pose)

    return tracker, step
