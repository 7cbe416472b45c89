"""The model detector: letterbox, inference, decoding."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from detectors.base import Timer, untimed
from detectors.model.decode import decode, load_kernels
from detectors.model.letterbox import Letterbox
from engines import Engine, EngineError, ModelInfo


class ModelDetector:
    """Keeps no state between frames, so several threads and sources can share one."""

    def __init__(
        self,
        engine: Engine,
        *,
        imgsz: int | tuple[int, int] | None = None,
        conf: float = 0.25,
        nms_iou: float = 0.7,
        classes: Sequence[int] | None = None,
        max_detections: int = 300,
    ) -> None:
        info = engine.info
        if info.task not in {"detect", "segment", "pose"}:
            raise EngineError(f"The task of {info.file} is '{info.task}'. Give a detection model.")
        if len(info.input_shape) != 4 or info.input_shape[1] not in (3, -1):
            raise EngineError(
                f"{info.file} takes inputs of {info.input_shape}, not colour images. Give a YOLO "
                "detection model."
            )
        self.engine = engine
        self.backend, self.names, self.lanes = engine.backend, info.names, engine.lanes
        self._limit, self._stride = input_size(info, imgsz)
        self.stride = info.stride
        self.fixed_shape = None if self._stride else self._limit  # the one input that it takes
        self.boxes_only = info.task == "detect"  # and so it may be shown parts of frames
        self._batch = max(1, info.input_shape[0])
        wanted = None if classes is None else np.array(classes, dtype=np.float64)
        self._conf = float(conf)
        self._filters = (self._conf, float(nms_iou), wanted, max_detections)

    def letterbox(self, height: int, width: int) -> Letterbox:
        return Letterbox.fit((height, width), self._limit, self._stride)

    def input_shape(self, height: int, width: int) -> tuple[int, int]:
        """The height and width at which the network sees a whole frame of this size."""
        return self.letterbox(height, width).canvas

    def prepare(self, height: int, width: int) -> None:
        """Have the engine ready for frames of this size, or refuse it, before the first comes."""
        shape = (self._batch, 3, *self.letterbox(height, width).canvas)
        with ThreadPoolExecutor(1) as beside, ExitStack() as lanes:
            beside.submit(load_kernels)  # takes about as long as the engine does
            for _ in range(self.lanes):
                lanes.enter_context(self.engine.lane(shape, pixels=True))

    def detect(self, image: np.ndarray, frame: int = 0, timer: Timer = untimed) -> np.ndarray:
        return self._detect(image, self.letterbox(*image.shape[:2]), timer)

    def detect_canvas(self, canvas: np.ndarray, timer: Timer = untimed) -> np.ndarray:
        """As `detect`, for a picture that has a shape which the model takes. It is not scaled."""
        shape = canvas.shape[0], canvas.shape[1]
        return self._detect(canvas, Letterbox(shape, shape, shape), timer)

    def _detect(self, image: np.ndarray, box: Letterbox, timer: Timer) -> np.ndarray:
        with self.engine.lane((self._batch, 3, *box.canvas), pixels=True) as lane:
            with timer("preprocess"):
                box.fill(image, lane.input[0])
            with timer("inference"):
                output = lane.run_above(self._conf)
            with timer("postprocess"):
                return box.to_frame(decode(output, self.engine.info, box.canvas, *self._filters))


def input_size(
    info: ModelInfo, imgsz: int | tuple[int, int] | None
) -> tuple[tuple[int, int], int | None]:
    """The largest input, and the stride to pad to if the model takes smaller ones."""
    height, width = info.input_shape[2:]
    if height > 0 and width > 0:
        if imgsz not in (None, (height, width), max(height, width)):
            raise EngineError(
                f"{info.file} takes only {height}x{width} inputs, not --imgsz {imgsz}. Leave "
                "--imgsz out, or build it again: edgetrack export --model MODEL.pt --imgsz SIZE"
            )
        return (height, width), None
    size = imgsz or info.imgsz
    height, width = (size, size) if isinstance(size, int) else size
    return (height + -height % info.stride, width + -width % info.stride), info.stride
