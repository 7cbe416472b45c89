"""Image boxes through the 2D tracker, with camera motion, depth and appearance."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

import tracker
from edgetrack.pipeline.trackers import Channel
from edgetrack.result import Result
from edgetrack.settings.model import StepSettings
from edgetrack.sources import Frame, Source
from tracker.forecast import ForecastScore
from tracker.settings import TrackerSettings, resolve

if TYPE_CHECKING:
    from edgetrack.pipeline.depth import DepthStage

log = logging.getLogger(__name__)

_LARGEST_FRACTION = 1.5  # Some detectors' scores go a little over 1.
_MANY_FRAMES, _MANY_AT_THE_END = 100, 10  # with detections
_UNSCORED_SHARE = 0.2

_INSTANT_S = 1e-4


class Silence:
    """Warnings for detections that the 2D tracker can do nothing with. Each is given once."""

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
        if self._frames >= _MANY_FRAMES and self._calls % _MANY_FRAMES:  # All was well so far.
            return
        scores = detections[:, 4] / self._settings.score_scale
        self._frames, self._rows = self._frames + 1, self._rows + len(scores)
        self._unscored += int(np.count_nonzero(scores <= 0))
        self._best = max(self._best, scores[np.isfinite(scores)].max(initial=-np.inf))
        if self._best > _LARGEST_FRACTION or self._frames >= _MANY_FRAMES:
            self._judge()

    def close(self) -> None:
        if not self._warned and self._frames >= _MANY_AT_THE_END:
            self._judge()

    def _judge(self) -> None:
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


class ImageChannel(Channel):
    def __init__(self, source: Source, names: Mapping[int, str], settings: StepSettings) -> None:
        super().__init__(source, names, settings)
        preset, chosen = settings.tracker.preset, self.chosen
        self.tracker = tracker.Tracker(preset, source.frame_rate, **asdict(chosen))
        self._forecasts = ForecastScore(chosen.forecast_s)
        self._size: tuple[int, ...] | None = None
        self._silence = Silence(chosen)
        if source.size:
            self.tracker.frame_size = source.size[1], source.size[0]
        self._warps = (source.warps if chosen.camera_motion else None) or {}
        self._cuts = (source.cuts if chosen.end_at_cuts else None) or frozenset()
        self._camera = self._embedder = None
        self._change: tuple[np.ndarray | None, bool] | None = None  # of the frame under way
        recorded = source.warps or source.cuts is not None
        if source.has_pictures and (chosen.camera_motion or chosen.end_at_cuts) and not recorded:
            from detectors.camera_motion import CameraWatch

            self._camera = CameraWatch(chosen.camera_motion, chosen.end_at_cuts)
        if source.has_pictures and chosen.appearance:
            from detectors.appearance import open_embedder

            reid = settings.reid, settings.backend, settings.device, settings.reid_scaling
            self._embedder = open_embedder(*reid)
        self.reads_pixels = bool(self._camera or self._embedder)
        self._depth: DepthStage | None = None
        self._depth_settings = settings.depth
        self._follow_calibration()

    @classmethod
    def resolve(cls, settings: StepSettings, **implied: Any) -> TrackerSettings:
        preset, overrides = settings.tracker.preset, settings.tracker.overrides
        if preset == "default" and settings.conf is not None:
            for name in ("min_score", "birth_score"):  # Whatever the user lets in can be tracked.
                implied[name] = min(settings.conf, getattr(TrackerSettings, name))
        if preset == "default" and settings.groups is None and "class_groups" not in overrides:
            implied["strict_classes"] = False  # Only the user's own empty list of groups means it.
        return resolve(preset, **implied | overrides)

    def _implied(self, settings: StepSettings) -> dict[str, Any]:
        implied = super()._implied(settings)
        if self.source.size:
            implied["frame_diagonal_px"] = math.hypot(*self.source.size)
        if (
            settings.reid and self.source.has_pictures and not settings.identities
        ):  # the site has it
            implied["appearance"] = True
        return implied

    def begin(self, frame: Frame) -> None:
        if self._depth and self.source.lidar:
            self._depth.begin(frame)

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        self._follow_size(frame)
        self._follow_calibration()
        time_s = None if self.source.evenly_timed else frame.time
        warp = self._follow_camera(frame, detections)
        depths = self._depth.measure(frame, detections) if self._depth else None
        with frame.timer("track"):
            if detections is None:
                tracks = self.tracker.coast(time=time_s, warp=warp)
            else:
                tracks = self.tracker.update(
                    detections,
                    time=time_s,
                    warp=warp,
                    embeddings=self._embeddings(frame, detections),
                    depths=depths,
                    carried=frame.carried,
                    regions=frame.regions,
                )
                self._silence.note(detections, len(tracks) > 0)
            traces = missed = None
            if frame.image.size:  # boxes alone are neither drawn nor reported on
                self._forecasts.add(tracks, frame.time)
                traces, missed = self.tracker.traces(), self.tracker.missed()
        frame.stages["track"] -= frame.stages.get("appearance", 0.0)  # the one ran within the other
        result = self._result(frame, detections, tracks, traces)
        result.missed = missed
        if self._depth:
            self._depth.complete(frame, result)
        return result

    def _follow_size(self, frame: Frame) -> None:
        """A camera may come back at another size."""
        before, size = self._size, frame.image.shape[:2]
        if self.source.live and before and size != before:
            scale = np.array([[size[1] / before[1], 0, 0], [0, size[0] / before[0], 0]])
            self.tracker.coast(time=frame.time - _INSTANT_S, warp=scale)
        if size != before and frame.image.size:
            self.tracker.frame_size = size[1], size[0]
        self._size = size

    def _follow_calibration(self) -> None:
        """In ROS, the calibration comes after the start and may change."""
        calibration, depth = self.source.calibration, self._depth
        if not calibration or self._depth_settings.method == "off":
            return
        if depth is None or depth.calibration is not calibration:
            from edgetrack.pipeline.depth import DepthStage

            if depth:
                depth.close()
            self._depth = DepthStage(self.source, calibration, self.names, self._depth_settings)

    def camera_change(
        self, frame: Frame, boxes: np.ndarray | None, small: np.ndarray | None = None
    ) -> tuple[np.ndarray | None, bool]:
        if self._camera is None:
            return self._warps.get(frame.number), frame.number in self._cuts
        if self._change is None and small is not None and boxes is not None:
            scale = np.divide(small.shape[1::-1], frame.image.shape[1::-1])
            warp, cut = self._camera.look(small, boxes[:, :4] * np.tile(scale, 2))
            self._change = warp if warp is None else warp * (*scale, 1) / scale[:, None], cut
        if self._change is None:  # otherwise focus has asked, before the detector ran
            self._change = self._camera.look(frame.image, boxes)
        return self._change

    def _follow_camera(self, frame: Frame, detections: np.ndarray | None) -> np.ndarray | None:
        with frame.timer("camera_motion") if self._camera and not self._change else nullcontext():
            warp, cut = self.camera_change(frame, detections)
        self._change = None
        if cut:
            self.tracker.cut()
        return warp

    def _embeddings(
        self, frame: Frame, detections: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function, so that the tracker pays only for the boxes that it asks about."""
        all_carried = frame.carried is not None and frame.carried.all()
        if (embedder := self._embedder) is None or all_carried:
            return None

        def embed(rows: np.ndarray) -> np.ndarray:
            with frame.timer("appearance"):
                return embedder.embed(frame.image, detections[rows])

        return embed

    def summary(self) -> dict[str, Any]:
        faults = {"bad_boxes": self.dropped}
        if self._camera:
            faults["frames_without_camera_motion"] = self._camera.failures
        lidar = {"lidar": self._depth.summary()} if self._depth else {}
        return {"forecast": self._forecasts.summary(), "faults": faults, **lidar}

    def close(self) -> None:
        self._silence.close()
        if self._embedder:
            self._embedder.close()
        if self._depth:
            self._depth.close()
