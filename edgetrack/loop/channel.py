"""Everything that belongs to one source: its detector, its tracker and their helpers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from detectors.base import Detector
from edgetrack.loop.detector import class_numbers
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source

# By name, so that they hold for COCO, KITTI and custom models alike.
_CONFUSABLE = (("car", "van", "truck", "bus"), ("pedestrian", "person_sitting", "person"))


class Channel:
    def __init__(self, source: Source, detector: Detector, settings: Settings) -> None:
        from tracker import Tracker

        self.source, self.detector = source, detector
        overrides = {
            "class_groups": _groups(settings, detector.names),
            **settings.tracker.overrides,
        }
        self._tracker = Tracker(settings.tracker.preset, frame_rate=source.frame_rate, **overrides)

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        """Advance by one frame. `detections` is None if the detector skipped it."""
        with frame.timer("track"):
            if detections is None:
                tracks = self._tracker.coast(time=frame.time)
            else:
                tracks = self._tracker.update(detections, time=frame.time)
            traces = self._tracker.traces()
        return Result(
            self.source.name,
            frame.number,
            frame.time,
            frame.image,
            detections,
            tracks,
            self.detector.names,
            traces,
        )

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        return {"faults": {"bad_boxes": self._tracker.dropped}}


def _groups(settings: Settings, names: Mapping[int, str]) -> list[list[int]]:
    if settings.groups is not None:
        groups = [class_numbers(group, names) or [] for group in settings.groups]
    else:
        groups = [[n for n, name in names.items() if name.lower() in kin] for kin in _CONFUSABLE]
    return [group for group in groups if len(group) > 1]
