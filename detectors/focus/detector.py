"""One camera's focus: a plan for each frame, and the detections that result from it."""

from dataclasses import replace
from typing import Any

import numpy as np

from detectors.base import Detections, ImageDetector, ImageSize, Timer
from detectors.camera_motion import CameraChange
from detectors.focus.canvas import overlaps
from detectors.focus.change import GreyFrame
from detectors.focus.planner import FocusPlan, Planner
from detectors.focus.targets import WEAK_SCORE, KnownObjects, is_tiny

# There are few sizes, because a CPU engine compiles the network for each and keeps 25 MB.
_CANVASES = ((128, 160), (128, 320), (256, 256), (256, 448))
_SAME_IOU = 0.5
# Close-ups give more false positives. So a box on something that has no ID and does not move needs
# this score, or this share of the detector's best score if that is lower.
CLEAR_SCORE, CLEAR_SHARE = 0.5, 0.65


class Focus:
    """Call `plan` and then `complete` for every frame, in order.

    `conf` is the lowest score that the user asked for. No box needs a higher one.
    """

    def __init__(self, detector: ImageDetector, conf: float | None = None) -> None:
        self._detector = detector
        self._planner: Planner
        self._size: ImageSize = (0, 0)
        self._clear_score = min(CLEAR_SCORE, 1.0 if conf is None else conf)
        self._best_score = 0.0  # in the latest whole frame
        self._last_rows = np.empty((0, 6))
        self._frames, self._inferences, self._work = 0, 0, 0.0

    def prepare(self, height: int, width: int) -> None:
        """Get the detector ready for every canvas, so that no later frame waits for one."""
        for size in self._canvas_sizes(height, width):
            self._detector.prepare_canvas(size)

    def known_objects(self, expected: Any) -> KnownObjects:
        """`expected` is what `Tracker.expected()` gives after the previous frame."""
        boxes, rows = expected.boxes, expected.detections
        # Flow starts at the detected centre, or the filter's lag would add up. It takes the
        # filter's sizes, which are steadier.
        offsets = self._last_rows[rows[rows >= 0], :4] - boxes[rows >= 0]
        boxes[rows >= 0] += np.tile(offsets[:, :2] + offsets[:, 2:], 2) / 2
        table = np.column_stack([boxes, expected.scores, expected.classes])
        confirmed = expected.ids > 0
        return KnownObjects(
            table, expected.velocities, confirmed, expected.unseen_s, expected.missed
        )

    def plan(
        self,
        grey: GreyFrame,
        time_s: float,
        known: KnownObjects,
        camera: CameraChange,
        timer: Timer,
    ) -> FocusPlan:
        size = grey.full.shape
        if size != self._size:
            self.prepare(*size)
        if camera.cut or size != self._size:
            self._size, self._planner = size, Planner(grey, self._canvas_sizes(*size))
        plan = self._planner.plan(grey, time_s, known, camera.warp, timer)
        plan.camera, plan.grey = camera, grey
        return plan

    def complete(self, found: Detections) -> Detections:
        """Drop the doubtful boxes, and add those that optical flow carried."""
        plan = found.plan
        assert isinstance(plan, FocusPlan)
        fresh = np.empty((0, 6))
        if found.rows is not None:
            rows = found.rows[np.isfinite(found.rows).all(axis=1)]
            if plan.whole:
                self._best_score = rows[:, 4].max(initial=0)
            accepted = self._accepted(rows, plan)
            fresh, doubtful = rows[accepted], rows[~accepted | (rows[:, 4] < WEAK_SCORE)]
            self._planner.note(plan, fresh, doubtful if found.cut_off is None else found.cut_off)
        carried, owners = plan.carried, plan.carried_for
        if len(fresh) and len(carried):
            clear = fresh[fresh[:, 4] >= min(WEAK_SCORE, carried[:, 4].min())]
            needed = overlaps(carried, clear)[0].max(axis=1, initial=0) < _SAME_IOU
            carried, owners = carried[needed], owners[needed]
        self._last_rows = np.vstack([fresh, carried])
        self._frames += 1
        self._inferences += found.rows is not None
        self._work += self._planner.work(plan)
        regions = plan.layout.regions if plan.layout else np.empty((0, 4))
        return replace(
            found,
            rows=self._last_rows.copy(),
            regions=None if plan.whole else regions,
            carried_for=np.concatenate([np.full(len(fresh), -1), owners]),
            warp=plan.camera.warp,
            scene_cut=plan.camera.cut,
        )

    def summary(self) -> dict[str, float]:
        """The network's work, as shares of its work without focus."""
        amounts = {"share_of_frames": self._inferences, "share_of_pixels": self._work}
        return {name: round(n / max(self._frames, 1), 3) for name, n in amounts.items()}

    def _canvas_sizes(self, height: int, width: int) -> list[ImageSize]:
        """Smallest first, ending with the size of the whole frame."""
        whole, stride = self._detector.input_size(height, width), self._detector.stride
        if self._detector.one_input_size:
            return [whole]
        sizes = {(h + -h % stride, w + -w % stride) for h, w in _CANVASES}
        smaller = [size for size in sizes if np.prod(size) < 0.75 * np.prod(whole)]
        return [*sorted(smaller, key=lambda size: (size[0] * size[1], size)), whole]

    def _accepted(self, rows: np.ndarray, plan: FocusPlan) -> np.ndarray:
        """Which of the network's boxes the tracker gets."""
        if plan.supporting_boxes is None:
            return np.ones(len(rows), bool)
        best = max(self._best_score, rows[:, 4].max(initial=0))
        clear = rows[:, 4] >= min(self._clear_score, CLEAR_SHARE * best)
        supported = overlaps(rows, plan.supporting_boxes)[0].max(axis=1, initial=0) > 0.3
        # A tiny object scores low while it moves fast, so its motion is taken as evidence.
        moved = overlaps(plan.candidates, rows)[1].max(axis=0, initial=0) > 0.3
        moved |= overlaps(rows, plan.fast_regions)[1].max(axis=1, initial=0) > 0.5
        tiny = is_tiny(rows, self._size)
        return (clear | supported | (tiny & moved)) & (tiny | (not plan.tiny_only))
