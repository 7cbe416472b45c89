"""The model detector: letterbox, inference, decoding."""

import logging
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack

import numpy as np

from detectors.base import Frame, ImageDetector, ImageSize, Plan, Timer, untimed
from detectors.model.families import find_family
from detectors.model.family import Decoded, Family, Filters, Letterbox, input_size
from detectors.model.yolo import load_kernels
from detectors.shapes import ShapedRows
from engines.base import Engine, Lane

log = logging.getLogger(__name__)


class ModelDetector(ImageDetector):
    """Keeps no state between frames, so several threads and sources can share one.

    A model that gives keypoints, masks or angles returns `ShapedRows`.
    """

    def __init__(
        self,
        engine: Engine,
        *,
        family: Family | None = None,
        imgsz: int | tuple[int, int] | None = None,
        conf: float = 0.25,
        nms_iou: float = 0.7,
        classes: Sequence[int] | None = None,
        max_detections: int = 300,
    ) -> None:
        info = engine.info
        self.engine, self.family = engine, family or find_family(engine, imgsz=imgsz)
        self.backend = engine.backend
        self.names = self.family.class_names(info)
        self._limit, self._stride = input_size(info, imgsz)
        self.stride = info.stride
        self.one_input_size = not self._stride or engine.slow_to_resize
        # Parts of frames need a model that gives only boxes and keeps the aspect ratio.
        if info.task != "detect" or self.family.pixels.fit == "stretch":
            self.focus_unsupported = "with this kind of model"
        self.focus_on_request = None if engine.on_cpu else "on a GPU"
        wanted = None if classes is None else np.array(classes, dtype=np.float64)
        self._max_detections = max_detections
        # One box more than is kept shows that some were lost.
        self._filters = Filters(float(conf), float(nms_iou), wanted, max_detections + 1)
        self._first_warning = threading.Lock()

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return self.engine.lanes

    def letterbox(self, height: int, width: int) -> Letterbox:
        return Letterbox.fit((height, width), self._limit, self._stride, self.family.pixels.fit)

    def input_size(self, height: int, width: int) -> ImageSize:
        return self.letterbox(height, width).canvas

    def prepare(self, height: int, width: int) -> None:
        with ThreadPoolExecutor(1) as beside, ExitStack() as lanes:
            beside.submit(load_kernels)  # takes about as long as the engine does
            for _ in range(self.lanes):
                lanes.enter_context(self._lane(self.input_size(height, width)))

    def prepare_canvas(self, size: ImageSize) -> None:
        with self._lane(size):
            pass

    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        return self.infer(image, frame.timer, not plan.layout, plan.box_voting, plan.any_class)

    def infer(
        self,
        image: np.ndarray,
        timer: Timer = untimed,
        resize: bool = True,
        voting: bool = False,
        any_class: bool = False,
    ) -> np.ndarray:
        """Without `resize`, the image must already have a size that the model takes."""
        size = image.shape[0], image.shape[1]
        box = self.letterbox(*size) if resize else Letterbox(size, size, size)
        family, filters = self.family, self._filters._replace(voting=voting)
        filters = filters._replace(classes=None) if any_class else filters
        with self._lane(box.canvas) as lane:
            with timer("preprocess"):
                family.feed(lane, image, box, family.pixels)
            with timer("inference"):
                outputs = lane.run_named(filters.conf)
            with timer("postprocess"):
                found = family.decode(outputs, self.engine.info, box.canvas, filters)
                self._warn_of_lost_boxes(found)
                rows = found.rows[: self._max_detections]
                shown = box.to_frame(rows)
                if found.shapes is None:
                    return rows[shown]
                shapes = found.shapes.take(np.flatnonzero(shown))
                shifts = np.tile(-box.scale * (box.left, box.top), (shown.sum(), 1))
                return ShapedRows.of(rows[shown], shapes.mapped(box.scale, shifts, box.frame))

    def _lane(self, size: ImageSize) -> AbstractContextManager[Lane]:
        return self.engine.lane(self.engine.info.shape_for(size), pixels=self.family.pixels.plain)

    def _warn_of_lost_boxes(self, found: Decoded) -> None:
        over = len(found.rows) > self._max_detections
        if not (over or found.reached_limit) or not self._first_warning.acquire(blocking=False):
            return
        if over:
            log.warning(
                "A frame has more than %d boxes, and the weakest are dropped. To keep them, raise "
                "the limit: --set max_detections=%d",
                self._max_detections,
                min(max(1000, 2 * self._max_detections), 10_000),
            )
        else:
            log.warning(
                "A frame took all %d boxes that %s can give, so objects may be missed. "
                "max_detections cannot go beyond that; export the model with room for more.",
                found.reached_limit,
                self.engine.info.file,
            )
