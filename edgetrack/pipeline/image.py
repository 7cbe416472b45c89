"""The 2D tracker on a camera's boxes, with depth from a LiDAR if there is one."""

import logging
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

import tracker
from detectors.base import Detections
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.result import Result
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources import Frame, Source
from tracker.forecast import ForecastScore
from tracker.settings import TrackerSettings, resolve

if TYPE_CHECKING:
    from edgetrack.pipeline.depth import DepthStage

log = logging.getLogger(__name__)

_LARGEST_FRACTION = 1.5  # Some detectors' scores go a little over 1.
_MANY_FRAMES, _MANY_AT_THE_END = 100, 10  # with detections
_UNSCORED_SHARE = 0.2

_TINY_STEP_S = 1e-4


class ScoreCheck:
    """Warns once if the detections' scores keep the 2D tracker from making tracks."""

    def __init__(self, settings: TrackerSettings) -> None:
        self._settings = settings
        self._calls = self._frames = self._rows = self._unscored = 0
        self._best = -np.inf
        self._tracked = self._warned = False

    def note(self, detections: np.ndarray, tracked: bool) -> None:
        self._tracked |= tracked
        if self._warned or not len(detections):
            return
        self._calls += 1
        if self._frames >= _MANY_FRAMES and self._calls % _MANY_FRAMES:
            return  # Now only a sample is checked.
        scores = detections[:, 4] / self._settings.score_scale
        self._frames, self._rows = self._frames + 1, self._rows + len(scores)
        self._unscored += int(np.count_nonzero(scores <= 0))
        self._best = max(self._best, scores[np.isfinite(scores)].max(initial=-np.inf))
        if self._best > _LARGEST_FRACTION or self._frames >= _MANY_FRAMES:
            self._warn_if_needed()

    def close(self) -> None:
        if not self._warned and self._frames >= _MANY_AT_THE_END:
            self._warn_if_needed()

    def _warn_if_needed(self) -> None:
        settings, best = self._settings, self._best
        if best > _LARGEST_FRACTION and max(settings.strong_score, settings.birth_score) <= 1:
            log.warning(
                "A detection's score is %.4g, but the tracker expects scores from 0 to 1. Give "
                "that of a certain detection: --set score_scale=100 for percentages.",
                best * settings.score_scale,
            )
        elif self._unscored > _UNSCORED_SHARE * self._rows and settings.birth_score > 0:
            log.warning(
                "%d of %d detections have a score of 0 or less, and are ignored. To track them: "
                "--set min_score=-1e9 --set birth_score=-1e9",
                *(self._unscored, self._rows),
            )
        elif self._tracked:
            return
        elif best < (least := max(settings.min_score, settings.birth_score)):
            lower = max(0.8 * best, 0.0)
            log.warning(
                "%d detections gave no track: the best score is %.2g, and a track starts at %.2g. "
                "Lower that with --conf, or --set birth_score=%.2g --set min_score=%.2g",
                *(self._rows, best, least, lower, min(lower, settings.min_score)),
            )
        else:
            log.warning(
                "%d detections gave no track, because none was steady for long enough. Check the "
                "frame rate, lower --conf, or confirm tracks at once with --set min_hits=1",
                self._rows,
            )
        self._warned = True


class ImageTracker(CameraTracker):
    def __init__(
        self, source: Source, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        preset, chosen = settings.tracker.preset, self.settings
        self.core = tracker.Tracker(preset, source.frame_rate, **asdict(chosen))
        self._forecasts = ForecastScore(chosen.forecast_s)
        self._size: tuple[int, ...] | None = None
        self._score_check = ScoreCheck(chosen)
        if source.size:
            self.core.frame_size = source.size[1], source.size[0]
        self.camera_motion, self.end_at_cuts = chosen.camera_motion, chosen.end_at_cuts
        self.uses_appearance = chosen.appearance
        self._depth: DepthStage | None = None
        self._depth_settings = settings.depth
        self._update_calibration()

    @classmethod
    def resolve(cls, settings: TrackingSettings, **defaults: Any) -> TrackerSettings:
        preset, overrides = settings.tracker.preset, settings.tracker.overrides
        if preset == "default" and settings.conf is not None:
            for name in ("min_score", "birth_score"):  # Every box above --conf can be tracked.
                defaults[name] = min(settings.conf, getattr(TrackerSettings, name))
        if preset == "default" and settings.groups is None and "class_groups" not in overrides:
            defaults["strict_classes"] = False  # Classes are strict only with `groups: []`.
        return resolve(preset, **defaults | overrides)

    def _defaults(self, settings: TrackingSettings) -> dict[str, Any]:
        defaults = super()._defaults(settings)
        if self.source.size:
            defaults["frame_diagonal_px"] = math.hypot(*self.source.size)
        if settings.reid and self.source.has_pictures:
            defaults["appearance"] = True
        elif self.source.has_pictures and _compares_colours(settings):
            # Colours change with the light, so each detection has more weight than with a model.
            defaults |= {"appearance": True, "embedding_momentum": 0.7}
        return defaults

    def prefetch(self, frame: Frame) -> None:
        if self._depth and self.source.lidar:
            self._depth.prefetch(frame)

    def track(self, frame: Frame, found: Detections) -> Result:
        detections, warp = found.rows, found.warp
        self._update_size(frame)
        self._update_calibration()
        time_s = None if self.source.evenly_timed else frame.time
        if found.scene_cut:
            self.core.cut()
        depths = self._depth.measure(frame, detections) if self._depth else None
        with frame.timer("track"):
            if detections is None:
                tracks = self.core.coast(time=time_s, warp=warp)
            else:
                tracks = self.core.update(
                    detections,
                    time=time_s,
                    warp=warp,
                    embeddings=found.embed,
                    depths=depths,
                    carried_for=found.carried_for,
                    regions=found.regions,
                )
                self._score_check.note(detections, len(tracks) > 0)
            traces = missed = None
            if frame.picture:  # boxes alone are neither drawn nor reported on
                self._forecasts.add(tracks, frame.time)
                traces, missed = self.core.traces(), self.core.missed()
        frame.stages["track"] -= frame.stages.get("appearance", 0.0)  # which ran inside "track"
        result = self._result(frame, found, tracks, traces)
        result.missed = missed
        if self._depth:
            self._depth.complete(frame, result)
        return result

    def _update_size(self, frame: Frame) -> None:
        """A camera may come back at another size."""
        before, size = self._size, frame.picture.size
        if self.source.live and before and size != before:
            scale = np.array([[size[1] / before[1], 0, 0], [0, size[0] / before[0], 0]])
            self.core.coast(time=frame.time - _TINY_STEP_S, warp=scale)
        if size != before and frame.picture:
            self.core.frame_size = size[1], size[0]
        self._size = size

    def _update_calibration(self) -> None:
        """In ROS, the calibration comes after the start and may change."""
        calibration, depth = self.source.calibration, self._depth
        if not calibration or self._depth_settings.method == "off":
            return
        if depth is None or depth.calibration is not calibration:
            from edgetrack.pipeline.depth import DepthStage

            if depth:
                depth.close()
            self._depth = DepthStage(self.source, calibration, self.names, self._depth_settings)

    def summary(self) -> dict[str, Any]:
        lidar = {"lidar": self._depth.summary()} if self._depth else {}
        return {"forecast": self._forecasts.summary(), **super().summary(), **lidar}

    def close(self) -> None:
        self._score_check.close()
        if self._depth:
            self._depth.close()


def _compares_colours(settings: TrackingSettings) -> bool:
    """`default` does, unless the user has chosen how it matches."""
    own_matching = settings.tracker.overrides.keys() & {"appearance", "association", "cost"}
    return settings.tracker.preset == "default" and not own_matching
