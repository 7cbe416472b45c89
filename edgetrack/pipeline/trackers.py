"""The trackers behind one interface, and which of them the settings choose."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, fields
from importlib import import_module
from typing import Any

import numpy as np

from edgetrack.classes import class_groups
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from edgetrack.sources import Frame, Source
from tracker import Tracker3D, Tracker3DSettings
from tracker.spatial.settings import CheckedSettings

_BY_PRESET = {"ctrv": "vehicle.VehicleChannel"}  # any other is a preset of the 2D tracker


class Channel(ABC):
    """One source's tracker, with whatever measures for it."""

    settings_type: type[CheckedSettings]
    needs_calibration = False
    reports_motion = False  # whether its results have `motion`
    reads_pixels = False  # whether it looks at the picture, besides the boxes
    tracker: Any  # each has `alive_ids`, and `update` for a frame's detections

    def __init__(self, source: Source, names: Mapping[int, str], settings: StepSettings) -> None:
        """`names` are the detector's classes."""
        self.source, self.names = source, names
        self.chosen = self.resolve(settings, **self._implied(settings))

    @classmethod
    def resolve(cls, settings: StepSettings, **implied: Any) -> Any:
        """Every setting of the tracker. The user's win over those that the rest implies."""
        implied = {f.name: implied[f.name] for f in fields(cls.settings_type) if f.name in implied}
        return cls.settings_type.with_overrides(implied | settings.tracker.overrides)

    def _implied(self, settings: StepSettings) -> dict[str, Any]:
        return {"class_groups": class_groups(settings.groups, self.names)}

    def begin(self, frame: Frame) -> None:  # noqa: B027 - optional
        """Start whatever can run beside the detector."""

    def camera_change(
        self, frame: Frame, boxes: np.ndarray | None, small: np.ndarray | None = None
    ) -> tuple[np.ndarray | None, bool]:
        """The warp since the last frame, if known, and whether this one follows a cut.

        `boxes` may move by themselves. A `small` copy of the frame spares making another.
        """
        return None, False

    @abstractmethod
    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        """Advance by one frame. `detections` is None if the detector skipped it."""

    @property
    def dropped(self) -> int:
        """How many boxes had no size or were not finite."""
        return self.tracker.dropped

    def traces(self) -> dict[int, np.ndarray]:
        return self.tracker.traces()

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        return {"faults": {"bad_boxes": self.dropped}}

    def close(self) -> None:  # noqa: B027 - not every channel holds something
        """Release models and threads."""

    def _result(
        self, frame: Frame, found: np.ndarray | None, tracks: Any, traces: Any = None
    ) -> Result:
        place = self.source.name, frame.number, frame.time, frame.image
        result = Result(*place, found, tracks, self.names, traces or {}, regions=frame.regions)
        if found is not None:
            result.carried = np.zeros(len(found), bool) if frame.carried is None else frame.carried
        return result


class SpatialChannel(Channel):
    """3D boxes through the 3D Kalman tracker."""

    settings_type = Tracker3DSettings

    def __init__(self, source: Source, names: Mapping[int, str], settings: StepSettings) -> None:
        super().__init__(source, names, settings)
        self.tracker = Tracker3D(frame_rate=source.frame_rate, **asdict(self.chosen))

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        if detections is None:
            return self._result(frame, None, self.tracker.coast(time=frame.time))
        return self._result(frame, detections, self.tracker.update(detections, time=frame.time))


def channel_type(settings: StepSettings) -> type[Channel]:
    """Refuses wrong tracker settings, so call it before anything slow is opened."""
    path = _BY_PRESET.get(settings.tracker.preset, "image.ImageChannel")
    module, _, name = path.rpartition(".")
    kind: type[Channel] = getattr(import_module(f"edgetrack.pipeline.{module}"), name)
    kind.resolve(settings)
    return kind
