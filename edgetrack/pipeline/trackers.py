"""The one interface through which a camera uses any kind of tracker."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, fields
from pkgutil import resolve_name
from typing import Any

import numpy as np

import tracker
from detectors.base import Detections
from detectors.picture import lazy_image
from edgetrack.classes import class_groups
from edgetrack.result import Result
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources import Frame, Source
from tracker.settings import CheckedSettings, Tracker3DSettings


class CameraTracker(ABC):
    """One camera's tracker, with the sensors that only this kind of tracker uses."""

    settings_type: type[CheckedSettings]
    needs_calibration = False
    reports_motion = False  # whether its results have `motion`
    # What it wants measured in the picture. The first two are as in TrackerSettings.
    camera_motion: Any = False
    end_at_cuts = uses_appearance = False
    core: Any  # the tracker itself; each has `alive_ids`, and `update` for a frame's detections

    def __init__(
        self, source: Source, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        """`names` are the detector's classes."""
        self.source, self.names = source, names
        self.settings = self.resolve(settings, **self._defaults(settings))

    @classmethod
    def resolve(cls, settings: TrackingSettings, **defaults: Any) -> Any:
        """Every setting of the tracker. The user's own win over `defaults`."""
        known = {f.name: defaults[f.name] for f in fields(cls.settings_type) if f.name in defaults}
        return cls.settings_type.with_overrides(known | settings.tracker.overrides)

    def _defaults(self, settings: TrackingSettings) -> dict[str, Any]:
        """The defaults that follow from the source, the detector and the other settings."""
        return {"class_groups": class_groups(settings.groups, self.names)}

    def prefetch(self, frame: Frame) -> None:  # noqa: B027 - optional
        """Start whatever can run while the detector does."""

    @abstractmethod
    def track(self, frame: Frame, found: Detections) -> Result:
        """Advance by one frame."""

    @property
    def dropped(self) -> int:
        """How many boxes had no size or were not finite."""
        return self.core.dropped

    def traces(self) -> dict[int, np.ndarray]:
        return self.core.traces()

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        return {"faults": {"bad_boxes": self.dropped}}

    def close(self) -> None:  # noqa: B027 - not every tracker holds something
        """Stop its threads."""

    def _result(self, frame: Frame, found: Detections, tracks: Any, traces: Any = None) -> Result:
        where = self.source.name, frame.number, frame.time, lazy_image(frame.picture)
        result = Result(*where, found.rows, tracks, self.names, traces or {}, regions=found.regions)
        if found.rows is not None:
            carried = found.carried
            result.carried = np.zeros(len(found.rows), bool) if carried is None else carried
        return result


class SpatialTracker(CameraTracker):
    """3D boxes through the 3D Kalman tracker."""

    settings_type = Tracker3DSettings

    def __init__(
        self, source: Source, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        self.core = tracker.Tracker3D(frame_rate=source.frame_rate, **asdict(self.settings))

    def track(self, frame: Frame, found: Detections) -> Result:
        if found.rows is None:
            return self._result(frame, found, self.core.coast(time=frame.time))
        return self._result(frame, found, self.core.update(found.rows, time=frame.time))


def chosen_tracker_type(settings: TrackingSettings) -> type[CameraTracker]:
    """Refuses wrong tracker settings, so call it before anything slow is opened."""
    name = "vehicle:VehicleTracker" if settings.tracker.preset == "ctrv" else "image:ImageTracker"
    kind: type[CameraTracker] = resolve_name(f"edgetrack.pipeline.{name}")
    kind.resolve(settings)
    return kind
