"""Depth from a LiDAR for one camera's tracks, and a warning if scans and images do not line up."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.result import Result
from edgetrack.settings.model import DepthSettings
from edgetrack.sources.base import Frame, Source
from edgetrack.sources.lidar import FAULTS, ScanLoader
from fusion.calibration import Calibration
from fusion.depth.alignment import Alignment, AlignmentCheck
from fusion.depth.estimator import DepthEstimator
from fusion.depth.projection import ScanView, no_points_reason

log = logging.getLogger(__name__)

_FRAMES = 20
_LEAST_FRAMES = 6
_APART_S = 0.25
_AGAIN_AFTER_S = 300.0  # a sensor can be bumped out of line at any time
_UNSEEN_SCANS = 5


def verdict(alignment: Alignment) -> str:
    if not alignment.conclusive:
        return (
            "The outlines in the scans match those in the images at no turn within 3 degrees. "
            "Either the scene has too few, or the calibration or the timing is far off."
        )
    if not alignment.misaligned:
        return f"The scans and the images line up, to {alignment.error_deg:.2f} degrees."
    return (
        "The scans and the images do not line up: the calibration is misaligned by about "
        f"{alignment.error_deg:.1f} degrees (or, in a turn, the timing is off)."
    )


class AlignmentMonitor:
    """Works on a thread of its own, as a frame's outlines take longer than its depths."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration, self._check = calibration, AlignmentCheck(calibration)
        self._thread = ThreadPoolExecutor(1, "alignment")
        self._pending_frames: list[Future[None]] = []
        self._next_s = -np.inf
        self._latest: Alignment | None = None

    def offer(self, image: np.ndarray, points: np.ndarray, time_s: float) -> None:
        if time_s < self._next_s:
            return
        if len(self._pending_frames) > _FRAMES:
            self._wait()
        # The caller may draw on the image once it has the result.
        self._pending_frames.append(self._thread.submit(self._add, image.copy(), points))
        self._next_s = time_s + _APART_S
        if len(self._pending_frames) == _FRAMES:
            self._pending_frames.append(self._thread.submit(self._evaluate))
            self._next_s = time_s + _AGAIN_AFTER_S

    def _add(self, image: np.ndarray, points: np.ndarray) -> None:
        self._check.add(image, points)

    def _wait(self) -> None:
        while self._pending_frames:
            self._pending_frames.pop().result()

    def close(self) -> None:
        self._thread.shutdown()

    def finish(self) -> dict[str, Any]:
        """The latest figures. A short run is judged on the frames that it had."""
        self._wait()
        if self._latest is None and len(self._check) >= _LEAST_FRAMES:
            self._evaluate()
        if (latest := self._latest) is None:
            return {}
        return {
            "alignment_error_deg": round(latest.error_deg, 2) if latest.conclusive else None,
            "alignment_score": round(latest.score, 1),
            "alignment_frames": latest.frames,
        }

    def _evaluate(self) -> None:
        self._latest, self._check = self._check.result(), AlignmentCheck(self._calibration)
        if self._latest.misaligned:
            log.warning(
                "%s Refine it with: edgetrack calibrate --source ... --out FILE",
                verdict(self._latest),
            )
        elif not self._latest.conclusive and self._latest.frames == _FRAMES:
            log.warning("%s", verdict(self._latest))


class DepthStage:
    """For each frame: `prefetch` before detection, `measure` before tracking, `complete` after it.

    The scan is read and projected on a thread of its own, while the detector runs.
    """

    def __init__(
        self,
        source: Source,
        calibration: Calibration,
        names: Mapping[int, str],
        settings: DepthSettings,
    ) -> None:
        self.calibration, self._settings = calibration, settings
        self._estimator = DepthEstimator(calibration, names, settings.method, settings.carry_s)
        self._loader = ScanLoader(source, settings.columns)
        self._monitor = AlignmentMonitor(calibration) if settings.check else None
        self._reader = ThreadPoolExecutor(1, "lidar")
        self._pending: dict[int, Future[ScanView | None]] = {}
        self._view: ScanView | None = None
        self._measured = self._estimator.measure(None, [])
        self._last_file: Path | None = None
        self._scans = self._seen = 0
        self._cause = ""

    def prefetch(self, frame: Frame) -> None:
        self._pending[id(frame)] = self._reader.submit(self._project, frame)

    def measure(self, frame: Frame, detections: np.ndarray | None) -> np.ndarray | None:
        """Each detection's depth, for the tracker."""
        if id(frame) not in self._pending:
            self.prefetch(frame)
        self._view = self._pending.pop(id(frame)).result()
        if detections is None:
            return None
        with frame.timer("depth"):
            self._measured = self._estimator.measure(self._view, detections, frame.time)
        return self._measured.depths

    def complete(self, frame: Frame, result: Result) -> None:
        """Add the tracks' ranges, and the scan, to the result."""
        tracks, rows = result.tracks, None
        with frame.timer("depth"):
            if result.detections is None:  # between detections, the predicted boxes are measured
                boxes = np.column_stack([tracks.boxes, tracks.scores, tracks.classes])
                self._measured = self._estimator.measure(self._view, boxes, frame.time)
                rows = np.arange(len(tracks))
            # A camera faster than the LiDAR gets each scan several times. It counts once.
            file = frame.scan if isinstance(frame.scan, Path) else None
            if file and file == self._last_file:
                rows = np.full(len(tracks), -1)
            self._last_file = file
            result.ranges = self._estimator.follow(tracks, self._measured, frame.time, rows)
        result.scan, result.calibration = self._view, self.calibration
        result.birds_eye_m = self._settings.birds_eye_m

    def _project(self, frame: Frame) -> ScanView | None:
        with frame.timer("lidar"):
            if (points := self._loader.load(frame)) is None:
                return None
            view = self._estimator.project(points, frame.picture.size)
        self._scans += 1
        self._seen += len(view.table) > 0
        if not self._seen and self._scans <= _UNSEEN_SCANS:
            self._cause = no_points_reason(points, self.calibration)
            if self._scans == _UNSEEN_SCANS:
                self._warn_unseen()
        if self._monitor and len(view.table):
            self._monitor.offer(frame.image, points, frame.time)
        return view

    def _warn_unseen(self) -> None:
        log.warning("No LiDAR point lands in the image, so there is no depth. %s", self._cause)

    def summary(self) -> dict[str, Any]:
        """Wait for the work under way, say what went wrong, and return the report's section."""
        self._reader.submit(lambda: None).result()
        counts = self._loader.counts
        if 0 < self._scans < _UNSEEN_SCANS and not self._seen:
            self._warn_unseen()
        if counts:
            listed = ", ".join(f"{counts[fault]} {fault}" for fault in FAULTS if counts[fault])
            hint = " Check that scans and frames share their numbers or their clock."
            log.warning(
                "Scans: %s.%s", listed, "" if self._scans or not counts["missing"] else hint
            )
        section = {"scans": self._scans, **{f"{fault}_scans": counts[fault] for fault in FAULTS}}
        section["scans_outside_image"] = self._scans - self._seen
        return section | (self._monitor.finish() if self._monitor else {})

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        if self._monitor:
            self._monitor.close()
