"""What the step asks of a tracker."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from edgetrack.classes import class_groups
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from edgetrack.sources import Frame, Source
from tracker.spatial.settings import CheckedSettings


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
