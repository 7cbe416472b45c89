"""One source's focus: a plan for each frame, and the boxes that come of it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from detectors.base import Timer, untimed
from detectors.focus.canvas import ImageSize, overlaps
from detectors.focus.change import Picture
from detectors.focus.planner import Plan, Planner
from detectors.focus.targets import WEAK_SCORE, Known, is_tiny

if TYPE_CHECKING:
    from detectors.model import ModelDetector

# Few, because a CPU engine compiles the network for each, and keeps 25 MB.
_CANVASES = ((128, 160), (128, 320), (256, 256), (256, 448))
_SAME_IOU = 0.5
# Close-ups give clutter many chances. So a box on something that has no ID and is not seen to move
# needs this score, or this share of the detector's best if that is lower.
CLEAR_SCORE, CLEAR_SHARE = 0.5, 0.65


class Look(NamedTuple):
    rows: np.ndarray  # x1, y1, x2, y2, score, class
    carried: np.ndarray  # for each row: whether optical flow moved it here
    regions: np.ndarray | None  # where the network looked; None for the whole frame
    work: float  # the network's, in whole frames


class Focus:
    """Wraps a model's detector, which several sources may share.

    `conf` is the lowest score that the user asked for by name, which no box has to exceed.
    """

    def __init__(
        self, detector: "ModelDetector", lanes: int = 1, conf: float | None = None
    ) -> None:
        self._detector, self.detect = detector, detector.detect
        self.engine = detector.engine
        self.backend, self.names, self.lanes = detector.backend, detector.names, lanes
        self._planner: Planner
        self._size: ImageSize | None = None
        self._clear_score = min(CLEAR_SCORE, 1.0 if conf is None else conf)
        self._best_score = 0.0  # in the latest whole frame

    def canvases(self, height: int, width: int) -> list[ImageSize]:
        """Smallest first, ending with the whole frame's. TensorRT must never build in mid-run."""
        detector = self._detector
        whole = detector.input_shape(height, width)
        if detector.fixed_shape or detector.backend == "tensorrt":
            return [whole]
        shapes = {(h + -h % detector.stride, w + -w % detector.stride) for h, w in _CANVASES}
        smaller = [shape for shape in shapes if np.prod(shape) < 0.75 * np.prod(whole)]
        return [*sorted(smaller, key=lambda shape: (shape[0] * shape[1], shape)), whole]

    def prepare(self, height: int, width: int) -> None:
        """Have the engine ready for every canvas, so that no later frame waits for one."""
        for shape in self.canvases(height, width):
            self._detector.prepare_canvas(shape)

    def plan(
        self,
        picture: Picture,
        time_s: float,
        known: Known,
        warp: np.ndarray | None = None,
        cut: bool = False,
        timer: Timer = untimed,
    ) -> Plan:
        """Call it for every frame, in order. `warp` is the camera's motion since the last."""
        size = picture.full.shape
        if size != self._size:
            self.prepare(*size)
        if cut or size != self._size:
            self._size, self._planner = size, Planner(picture, self.canvases(*size))
        return self._planner.plan(picture, time_s, known, warp, timer)

    def look(self, image: np.ndarray, plan: Plan, timer: Timer = untimed) -> Look:
        found = np.empty((0, 6))
        regions: np.ndarray | None = np.empty((0, 4))
        if plan.layout:
            with timer("preprocess"):
                canvas = plan.layout.draw(image)
            rows = self._detector.detect_canvas(canvas, timer)
            with timer("postprocess"):
                rows, cut_off = plan.layout.read(rows, image.shape[:2])
                sure = self._believed(rows, plan, image.shape[:2])
                found, regions = rows[sure], plan.layout.regions
                self._planner.note(plan, found, cut_off)
        elif plan.whole:
            rows, regions = self._detector.detect(image, 0, timer), None
            self._best_score = rows[:, 4].max(initial=0)
            sure = self._believed(rows, plan, image.shape[:2])
            found = rows[sure]
            self._planner.note(plan, found, rows[~sure | (rows[:, 4] < WEAK_SCORE)])
        carried = plan.carried
        if len(found) and len(carried):
            clear = found[found[:, 4] >= min(WEAK_SCORE, carried[:, 4].min())]
            carried = carried[overlaps(carried, clear)[0].max(axis=1, initial=0) < _SAME_IOU]
        flags = np.arange(len(found) + len(carried)) >= len(found)
        return Look(np.vstack([found, carried]), flags, regions, self._planner.work(plan))

    def _believed(self, rows: np.ndarray, plan: Plan, frame: ImageSize) -> np.ndarray:
        """Which of the network's boxes the tracker gets."""
        if plan.vouching is None:
            return np.ones(len(rows), bool)
        best = max(self._best_score, rows[:, 4].max(initial=0))
        clear = rows[:, 4] >= min(self._clear_score, CLEAR_SHARE * best)
        vouched = overlaps(rows, plan.vouching)[0].max(axis=1, initial=0) > 0.3
        # Nothing tiny scores well while it moves fast, but its motion speaks for it.
        moved = overlaps(plan.candidates, rows)[1].max(axis=0, initial=0) > 0.3
        moved |= overlaps(rows, plan.leaping)[1].max(axis=1, initial=0) > 0.5
        tiny = is_tiny(rows, frame)
        return (clear | vouched | (tiny & moved)) & (tiny | (not plan.out_of_turn))
