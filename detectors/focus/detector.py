"""One camera's focus: a plan for each frame, and the detections that result from it."""

from collections import deque
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from detectors.base import Detections, ImageDetector, ImageSize, Timer
from detectors.camera_motion import CameraChange
from detectors.focus.canvas import overlaps
from detectors.focus.change import GreyFrame
from detectors.focus.planner import FocusPlan, Planner
from detectors.focus.targets import NO_OBJECTS, WEAK_SCORE, KnownObjects, is_tiny

# There are few sizes, because a CPU engine compiles the network for each and keeps 25 MB.
_CANVASES = ((128, 160), (128, 320), (256, 256), (256, 448))
_SAME_IOU = 0.5
# Close-ups give more false positives. So a box on something that has no ID and does not move needs
# this score, or this share of the detector's best score if that is lower.
CLEAR_SCORE, CLEAR_SHARE = 0.5, 0.65
_NO_ROWS = np.empty((0, 6))


class _Outcome(NamedTuple):
    """What the planner learns from a frame, once that has been tracked."""

    known: KnownObjects
    fresh: np.ndarray
    doubtful: np.ndarray


class Focus:
    """Each frame goes through `known_objects`, `plan`, `complete` and `note_tracks`.

    With a `lag` of 1, a frame is planned from the tracks of the frame before the last. So one
    thread can plan it while others detect and track the last one. The lag is fixed, so timing never
    changes a plan. `conf` is the lowest score that the user asked for. No box needs a higher one.
    """

    def __init__(self, detector: ImageDetector, conf: float | None = None, lag: int = 0) -> None:
        self._detector, self._lag = detector, lag
        # For planning
        self._planner: Planner
        self._size = self._prepared = 0, 0
        self._pending: deque[FocusPlan] = deque()  # whose outcomes the planner has not yet taken
        self._outcomes: deque[_Outcome] = deque()
        self._known = NO_OBJECTS
        # For tracking
        self._clear_score = min(CLEAR_SCORE, 1.0 if conf is None else conf)
        self._best_score = 0.0  # in the latest whole frame
        self._tracks = NO_OBJECTS
        self._keys, self._new_keys = dict[int, int](), count(1)  # by slot
        self._rows = self._fresh = self._doubtful = _NO_ROWS
        self._frames, self._inferences, self._work = 0, 0, 0.0

    def prepare(self, height: int, width: int) -> None:
        """Get the detector ready for every canvas, so that no later frame waits for one."""
        for size in self._canvas_sizes(height, width):
            self._detector.prepare_canvas(size)
        self._prepared = height, width

    @property
    def can_plan(self) -> bool:
        """Whether the frames that the next plan depends on have been tracked."""
        return len(self._outcomes) >= self._outcomes_needed()

    @property
    def idle(self) -> bool:
        """Whether nothing has moved since the network last saw the whole picture."""
        return self._size != (0, 0) and self._planner.idle

    def known_objects(self) -> KnownObjects:
        """The tracks, as they are thought to be on the frame that was planned last."""
        for _ in range(self._outcomes_needed()):
            self._known, fresh, doubtful = self._outcomes.popleft()
            if (plan := self._pending.popleft()).work:
                self._planner.note_found(plan, fresh, doubtful)
        known = self._known
        for plan in self._pending:
            known = plan.flow.advanced(known, plan.step_s, plan.camera.warp)
        return known

    def plan(
        self,
        grey: GreyFrame,
        time_s: float,
        known: KnownObjects,
        camera: CameraChange,
        timer: Timer,
        effort: float = 1.0,
    ) -> FocusPlan:
        """`effort` is the share of its usual work that the network may do."""
        size = grey.full.shape
        if camera.cut or size != self._size:
            self._planner, self._size = Planner(grey, self._canvas_sizes(*size)), size
        plan = self._planner.plan(grey, time_s, known, camera.warp, timer, effort)
        if plan.layout and self._prepared != size:  # one wait, and not before the first frame
            self.prepare(*size)
        plan.camera, plan.grey = camera, grey
        self._pending.append(plan)
        return plan

    def complete(self, found: Detections) -> Detections:
        """Drop the doubtful boxes, and add those that optical flow carried."""
        plan = found.plan
        assert isinstance(plan, FocusPlan)
        fresh = doubtful = _NO_ROWS
        if found.rows is not None:
            rows = found.rows[np.isfinite(found.rows).all(axis=1)]
            if plan.whole:
                self._best_score = rows[:, 4].max(initial=0)
            accepted = self._accepted(rows, plan)
            fresh, doubtful = rows[accepted], rows[~accepted | (rows[:, 4] < WEAK_SCORE)]
        carried, owners = plan.flow.carried(self._tracks)
        if len(fresh) and len(carried):
            clear = fresh[fresh[:, 4] >= min(WEAK_SCORE, carried[:, 4].min())]
            needed = overlaps(carried, clear)[0].max(axis=1, initial=0) < _SAME_IOU
            carried, owners = carried[needed], owners[needed]
        self._rows, self._fresh = np.concatenate([fresh, carried]), fresh
        self._doubtful = doubtful if found.cut_off is None else found.cut_off
        self._frames += 1
        self._inferences += found.rows is not None
        self._work += plan.work
        regions = plan.layout.regions if plan.layout else np.empty((0, 4))
        return replace(
            found,
            rows=self._rows.copy(),
            regions=None if plan.whole else regions,
            carried_for=np.concatenate([np.full(len(fresh), -1), owners]),
            warp=plan.camera.warp,
            scene_cut=plan.camera.cut,
        )

    def note_tracks(self, expected: Any, slots: np.ndarray) -> None:
        """`expected` is `Tracker.expected()`. A track keeps its slot, which is later reused."""
        self._keys = {slot: self._keys.get(slot) or next(self._new_keys) for slot in slots.tolist()}
        self._tracks = self._as_known(expected) if self._keys else NO_OBJECTS
        self._outcomes.append(_Outcome(self._tracks, self._fresh, self._doubtful))

    def _as_known(self, expected: Any) -> KnownObjects:
        keys = np.array(list(self._keys.values()), int)
        boxes, rows = expected.boxes, expected.detections
        # Flow starts at the detected centre, or the filter's lag would add up. It takes the
        # filter's sizes, which are steadier.
        offsets = (
            (self._rows[rows, :4] - boxes) * (rows >= 0)[:, None] if len(self._rows) else 0 * boxes
        )
        shifts = (offsets[:, :2] + offsets[:, 2:]) / 2
        table = np.column_stack(
            [boxes[:, :2] + shifts, boxes[:, 2:] + shifts, expected.scores, expected.classes]
        )
        return KnownObjects(
            table, expected.velocities, expected.ids > 0, expected.unseen_s, expected.missed, keys
        )

    def summary(self) -> dict[str, float]:
        """The network's work, as shares of its work without focus."""
        amounts = {"share_of_frames": self._inferences, "share_of_pixels": self._work}
        return {name: round(n / max(self._frames, 1), 3) for name, n in amounts.items()}

    def _outcomes_needed(self) -> int:
        waits = self._pending and self._pending[-1].waits
        return max(len(self._pending) - (0 if waits else self._lag), 0)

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
        assert plan.grey
        best = max(self._best_score, rows[:, 4].max(initial=0))
        clear = rows[:, 4] >= min(self._clear_score, CLEAR_SHARE * best)
        accepted = clear | (overlaps(rows, plan.supporting_boxes)[0].max(axis=1, initial=0) > 0.3)
        tiny = is_tiny(rows, plan.grey.full.shape)
        if tiny.any():
            # A tiny object scores low while it moves fast, so its motion is taken as evidence.
            moved = overlaps(plan.candidates, rows)[1].max(axis=0, initial=0) > 0.3
            moved |= overlaps(rows, plan.fast_regions)[1].max(axis=1, initial=0) > 0.5
            accepted |= tiny & moved
        return accepted & tiny if plan.tiny_only else accepted
