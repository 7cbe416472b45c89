"""The model detector: letterbox, inference, decoding."""

import logging
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack

import numpy as np

from detectors.base import Timer, untimed
from detectors.model.families import find_family
from detectors.model.family import Family, Filters, Found
from detectors.model.letterbox import Letterbox, input_size
from detectors.model.yolo import load_kernels
from detectors.shapes import ShapedRows
from engines import Engine, Lane

log = logging.getLogger(__name__)


class ModelDetector:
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
        self.backend, self.lanes = engine.backend, engine.lanes
        self.names = self.family.class_names(info)
        self._limit, self._stride = input_size(info, imgsz)
        self.stride = info.stride
        self.fixed_shape = None if self._stride else self._limit  # the one input that it takes
        # Whether it may be shown parts of frames: it gives nothing but boxes, and keeps aspects.
        self.boxes_only = info.task == "detect" and self.family.pixels.fit != "stretch"
        wanted = None if classes is None else np.array(classes, dtype=np.float64)
        self._max_detections = max_detections
        # One box more than is kept shows that some were lost.
        self._filters = Filters(float(conf), float(nms_iou), wanted, max_detections + 1)
        self._first_warning = threading.Lock()

    def vote_on_boxes(self) -> None:
        """From now on, give steadier boxes than plain NMS does."""
        self._filters = self._filters._replace(voting=True)

    def letterbox(self, height: int, width: int) -> Letterbox:
        return Letterbox.fit((height, width), self._limit, self._stride, self.family.pixels.fit)

    def input_shape(self, height: int, width: int) -> tuple[int, int]:
        """The height and width at which the network sees a whole frame of this size."""
        return self.letterbox(height, width).canvas

    def prepare(self, height: int, width: int) -> None:
        """Have the engine ready for frames of this size, or refuse it, before the first comes."""
        with ThreadPoolExecutor(1) as beside, ExitStack() as lanes:
            beside.submit(load_kernels)  # takes about as long as the engine does
            for _ in range(self.lanes):
                lanes.enter_context(self._lane(self.input_shape(height, width)))

    def prepare_canvas(self, shape: tuple[int, int]) -> None:
        with self._lane(shape):
            pass

    def detect(self, image: np.ndarray, frame: int = 0, timer: Timer = untimed) -> np.ndarray:
        return self._detect(image, self.letterbox(*image.shape[:2]), timer)

    def detect_canvas(self, canvas: np.ndarray, timer: Timer = untimed) -> np.ndarray:
        """As `detect`, for a picture that has a shape which the model takes. It is not scaled."""
        shape = canvas.shape[0], canvas.shape[1]
        return self._detect(canvas, Letterbox(shape, shape, shape), timer)

    def _lane(self, canvas: tuple[int, int]) -> AbstractContextManager[Lane]:
        return self.engine.lane(self.engine.info.shape_for(canvas), pixels=self.family.pixels.plain)

    def _detect(self, image: np.ndarray, box: Letterbox, timer: Timer) -> np.ndarray:
        family, filters = self.family, self._filters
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

    def _warn_of_lost_boxes(self, found: Found) -> None:
        over = len(found.rows) > self._max_detections
        if not (over or found.own_limit) or not self._first_warning.acquire(blocking=False):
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
                found.own_limit,
                self.engine.info.file,
            )
