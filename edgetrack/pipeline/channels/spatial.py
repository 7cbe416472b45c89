"""3D boxes through the 3D Kalman tracker."""

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from edgetrack.pipeline.channels.base import Channel
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from edgetrack.sources import Frame, Source
from tracker import Tracker3D, Tracker3DSettings


class SpatialChannel(Channel):
    settings_type = Tracker3DSettings

    def __init__(self, source: Source, names: Mapping[int, str], settings: StepSettings) -> None:
        super().__init__(source, names, settings)
        self.tracker = Tracker3D(frame_rate=source.frame_rate, **asdict(self.chosen))

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        if detections is None:
            return self._result(frame, None, self.tracker.coast(time=frame.time))
        return self._result(frame, detections, self.tracker.update(detections, time=frame.time))
