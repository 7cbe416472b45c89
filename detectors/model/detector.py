"""The model detector: letterbox, inference, decoding."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from detectors.base import Frame, ImageDetector, ImageSize, Look, Plan, Timer, untimed
from detectors.model.families import find_family
from detectors.model.family import Decoded, Family, Filters, Letterbox, Outputs, input_size
from detectors.model.yolo import load_kernels
from detectors.picture import Picture
from detectors.shapes import ShapedRows
from engines.base import Engine, Lane

log = logging.getLogger(__name__)


class _Input(NamedTuple):
    """One picture of a batch."""

    picture: Picture
    box: Letterbox
    filters: Filters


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
        keeps_aspect = self.family.pixels.fit != "stretch"
        if keeps_aspect:
            engine.expect_batches(self._limit)
        self.batch_size = engine.batch_size
        self.one_input_size = not self._stride or engine.slow_to_resize
        # Parts of frames need a model that gives only boxes and keeps the aspect ratio.
        if info.task != "detect" or not keeps_aspect:
            self.focus_unsupported = "with this kind of model"
        if not engine.on_cpu and engine.batch_size == 1:
            self.focus_on_request = "on a GPU that takes one picture at a time"
        wanted = None if classes is None else np.array(classes, dtype=np.float64)
        self._max_detections = max_detections
        # One box more than is kept shows that some were lost.
        filters = Filters(float(conf), float(nms_iou), wanted, max_detections + 1)
        self._filters = filters._replace(has_background=self.family.has_background)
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

    def find_all(self, looks: Sequence[Look]) -> list[np.ndarray]:
        """Only inputs of one size share a batch. Padding to a larger one would change the boxes."""
        inputs = [
            self._input(picture, not plan.layout, plan.box_voting, plan.any_class)
            for picture, _, plan in looks
        ]
        by_size: dict[ImageSize, list[int]] = defaultdict(list)
        for place, each in enumerate(inputs):
            by_size[each.box.canvas].append(place)
        found: dict[int, np.ndarray] = {}
        for places in by_size.values():
            for start in range(0, len(places), self.batch_size):
                batch = places[start : start + self.batch_size]
                frames = [looks[place].frame for place in batch]
                timer = frames[0].timer if len(frames) == 1 else partial(_shared_timer, frames)
                found.update(zip(batch, self._run([inputs[p] for p in batch], timer), strict=True))
        return [found[place] for place in range(len(looks))]

    def infer(
        self,
        image: np.ndarray,
        timer: Timer = untimed,
        resize: bool = True,
        voting: bool = False,
        any_class: bool = False,
    ) -> np.ndarray:
        """Without `resize`, the image must already have a size that the model takes."""
        return self._run([self._input(Picture(image), resize, voting, any_class)], timer)[0]

    def _input(self, picture: Picture, resize: bool, voting: bool, any_class: bool) -> _Input:
        size, classes = picture.size, None if any_class else self._filters.classes
        box = self.letterbox(*size) if resize else Letterbox(size, size, size)
        return _Input(picture, box, self._filters._replace(voting=voting, classes=classes))

    def _run(self, batch: Sequence[_Input], timer: Timer) -> list[np.ndarray]:
        canvas, grey = batch[0].box.canvas, self.engine.info.input_shape[1] == 1
        with self._lane(canvas, len(batch)) as lane:
            with timer("preprocess"):
                for (picture, box, _), target in zip(batch, lane.input, strict=False):
                    # A one-channel model is trained on pictures that were made grey first.
                    image = picture.region((0, 0, *box.frame[::-1]), None if grey else box.resized)
                    box.fill(image, target, self.family.pixels)
                # Given as the original size, it makes the boxes come in the canvas's pixels.
                for sizes in lane.other_inputs.values():
                    sizes[...] = canvas[::-1]
            with timer("inference"):
                outputs = lane.run_named(self._filters.conf)
            with timer("postprocess"):
                return [self._rows(outputs, slot, each) for slot, each in enumerate(batch)]

    def _rows(self, outputs: Outputs, slot: int, given: _Input) -> np.ndarray:
        if slot:  # a family decodes the first picture of a batch
            outputs = {name: output[slot:] for name, output in outputs.items()}
        box = given.box
        found = self.family.decode(outputs, self.engine.info, box.canvas, given.filters)
        if len(found.rows) > self._max_detections and self._filters.classes is not None:
            # Classes that --classes leaves out must not crowd out the wanted ones.
            filters = given.filters._replace(classes=self._filters.classes)
            found = self.family.decode(outputs, self.engine.info, box.canvas, filters)
        self._warn_of_lost_boxes(found)
        rows = found.rows[: self._max_detections]
        shown = box.to_frame(rows)
        if found.shapes is None:
            return rows[shown]
        shapes = found.shapes.take(np.flatnonzero(shown))
        shifts = np.tile(-box.scale * (box.left, box.top), (shown.sum(), 1))
        return ShapedRows.of(rows[shown], shapes.mapped(box.scale, shifts, box.frame))

    def _lane(self, size: ImageSize, count: int = 1) -> AbstractContextManager[Lane]:
        shape = self.engine.info.shape_for(size, count)
        return self.engine.lane(shape, pixels=self.family.pixels.plain)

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


@contextmanager
def _shared_timer(frames: Sequence[Frame], stage: str) -> Iterator[None]:
    """Charge each frame of a batch an equal share, so that the stages still add up to the load."""
    started = perf_counter()
    yield
    share_ms = 1000 * (perf_counter() - started) / len(frames)
    for frame in frames:
        frame.stages[stage] = frame.stages.get(stage, 0.0) + share_ms
