"""Everything that belongs to one source: its detector, its tracker and their helpers."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from detectors.appearance import open_embedder
from detectors.base import Detector
from detectors.camera_motion import CameraMotion
from edgetrack.loop.breaks import Breaks
from edgetrack.loop.detector import class_numbers
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source

if TYPE_CHECKING:
    from edgetrack.lidar.stage import DepthStage

# By name, so that they hold for COCO, KITTI and custom models alike.
CONFUSABLE = (("car", "van", "truck", "bus"), ("pedestrian", "person_sitting", "person"))


class Channel:
    def __init__(self, source: Source, detector: Detector, settings: Settings) -> None:
        from tracker import Tracker
        from tracker.forecast import ForecastScore

        self.source, self.detector = source, detector
        implied: dict[str, Any] = {"class_groups": _groups(settings, detector.names)}
        if source.size:
            implied["frame_diagonal_px"] = math.hypot(*source.size)
        if settings.reid:
            implied["appearance"] = True
        overrides = implied | settings.tracker.overrides
        self._tracker = Tracker(settings.tracker.preset, frame_rate=source.frame_rate, **overrides)
        chosen = self._tracker.settings
        self._breaks = Breaks(self._tracker, source.frame_rate)
        self._forecasts = ForecastScore(chosen.forecast_s)
        self._camera = CameraMotion() if chosen.camera_motion else None
        reid = settings.reid, settings.backend, settings.device, settings.reid_scaling
        self._embedder = open_embedder(*reid) if chosen.appearance else None
        self.depth = _depth_stage(source, detector.names, settings)

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        """Advance by one frame. `detections` is None if the detector skipped it."""
        if self.source.live:
            self._breaks.bridge(frame)
        warp = self._warp(frame, detections)
        depths = self.depth.measure(frame, detections) if self.depth else None
        with frame.timer("track"):
            if detections is None:
                tracks = self._tracker.coast(time=frame.time, warp=warp)
            else:
                embeddings = self._embeddings(frame, detections)
                tracks = self._tracker.update(
                    detections, time=frame.time, warp=warp, embeddings=embeddings, depths=depths
                )
            self._forecasts.add(tracks, frame.time)
            traces = self._tracker.traces()
        frame.stages["track"] -= frame.stages.get("appearance", 0.0)  # the one ran within the other
        result = Result(
            self.source.name,
            frame.number,
            frame.time,
            frame.image,
            detections,
            tracks,
            self.detector.names,
            traces,
        )
        if self.depth:
            self.depth.complete(frame, result)
        return result

    def age(self, until_s: float) -> None:
        """The camera has given no frame up to this time."""
        self._breaks.age(until_s)

    @property
    def alive_ids(self) -> frozenset[int]:
        return self._tracker.alive_ids

    def _warp(self, frame: Frame, detections: np.ndarray | None) -> np.ndarray | None:
        if self._camera is None:
            return None
        with frame.timer("camera_motion"):
            return self._camera.estimate(frame.image, detections)

    def _embeddings(
        self, frame: Frame, detections: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function, so that the tracker pays only for the boxes that it asks about."""
        if (embedder := self._embedder) is None:
            return None

        def embed(rows: np.ndarray) -> np.ndarray:
            with frame.timer("appearance"):
                return embedder.embed(frame.image, detections[rows])

        return embed

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        faults = {"bad_boxes": self._tracker.dropped}
        if self._camera:
            faults["frames_without_camera_motion"] = self._camera.failures
        lidar = {"lidar": self.depth.summary()} if self.depth else {}
        return {"forecast": self._forecasts.summary(), "faults": faults, **lidar}

    def close(self) -> None:
        if self._embedder:
            self._embedder.close()
        if self.depth:
            self.depth.close()


def _depth_stage(
    source: Source, names: Mapping[int, str], settings: Settings
) -> "DepthStage | None":
    if source.calibration is None or settings.depth.method == "off":
        return None
    from edgetrack.lidar.stage import DepthStage

    return DepthStage(source, source.calibration, names, settings.depth)


def _groups(settings: Settings, names: Mapping[int, str]) -> list[list[int]]:
    if settings.groups is not None:
        groups = [class_numbers(group, names) or [] for group in settings.groups]
    else:
        groups = [[n for n, name in names.items() if name.lower() in kin] for kin in CONFUSABLE]
    return [group for group in groups if len(group) > 1]
