"""Focus in the step: whether it is in force, and its place between the tracker's updates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from detectors.focus import Focus, Known, Picture
from edgetrack.pipeline.trackers import Channel, channel_type
from edgetrack.settings.model import StepSettings, TrackerChoice
from edgetrack.sources import Frame, Source

if TYPE_CHECKING:
    from detectors.model import ModelDetector


def objection(
    settings: StepSettings, sources: Sequence[Source], detector: "ModelDetector | None" = None
) -> str | None:
    """Why focus stays off, or None. Without `detector`, as far as the settings show."""
    preset = settings.tracker.preset
    reasons = {
        "as asked": settings.focus == "off",
        "with --blur, which must see every frame whole": bool(settings.blur),
        "with --detect-every": settings.detect_every > 1,
        f"with the {preset} tracker": channel_type(settings).needs_calibration,
        "with this kind of model": bool(detector and not detector.boxes_only),
    }
    if settings.focus == "auto":
        reasons["with --detect-every"] = "detect_every" in settings.model_fields_set
        reasons[f"with the {preset} tracker"] = preset != "default"
        reasons["with LiDAR"] = any(source.calibration for source in sources)
        reasons["on a GPU"] = bool(detector and not detector.engine.on_cpu)
    return next((reason for reason, holds in reasons.items() if holds), None)


def with_colours(settings: StepSettings) -> StepSettings:
    """Motion says less across the gaps between looks, so `default` also compares colours."""
    preset, overrides = settings.tracker.preset, settings.tracker.overrides
    own_matching = overrides.keys() & {"appearance", "association", "cost"}
    if preset != "default" or own_matching or (settings.reid and not settings.identities):
        return settings
    # Looks are sparse, so each counts for more.
    colours: dict[str, Any] = {"appearance": True, "embedding_momentum": 0.7}
    return settings.model_copy(
        update={"tracker": TrackerChoice(**colours | overrides), "reid": None}
    )


class FocusStage:
    """Plans each frame from the tracks of the one before, which must have been tracked."""

    def __init__(self, focus: Focus, channel: Channel) -> None:
        self._focus, self._channel = focus, channel
        self._rows = np.empty((0, 6))  # the previous frame's
        self._frames, self._looks, self._work = 0, 0, 0.0

    def detect(self, frame: Frame) -> np.ndarray:
        with frame.timer("motion"):
            picture, known = Picture.of(frame.image), self._known()
            warp, cut = self._channel.camera_change(frame, known.rows, picture.small)
        plan = self._focus.plan(picture, frame.time, known, warp, cut, frame.timer)
        look = self._focus.look(frame.image, plan, frame.timer)
        self._rows, frame.carried, frame.regions = look.rows.copy(), look.carried, look.regions
        self._frames += 1
        self._looks += look.work > 0
        self._work += look.work
        return look.rows

    def summary(self) -> dict[str, Any]:
        """The network's work, as shares of what it does without focus."""
        amounts = {"share_of_frames": self._looks, "share_of_pixels": self._work}
        return {"focus": {name: round(n / max(self._frames, 1), 3) for name, n in amounts.items()}}

    def _known(self) -> Known:
        tracks = self._channel.tracker.expected()
        boxes, rows = tracks.boxes, tracks.detections
        # Flow starts where an object was seen, or the filter's lag would add up. Sizes are steadier
        # in the filter.
        offsets = self._rows[rows[rows >= 0], :4] - boxes[rows >= 0]
        boxes[rows >= 0] += np.tile(offsets[:, :2] + offsets[:, 2:], 2) / 2
        described = np.column_stack([boxes, tracks.scores, tracks.classes])
        return Known(described, tracks.velocities, tracks.ids > 0, tracks.unseen_s, tracks.missed)
