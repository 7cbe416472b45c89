"""A model family: how a frame is fitted into the network's input, and how its outputs are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import cv2
import numpy as np

from detectors.base import ImageSize
from detectors.shapes import Shapes
from engines.base import ModelInfo, Tensor, listed
from engines.compiled import kernel
from engines.errors import EngineError

GREY = 114

Fit = Literal["centre", "corner", "stretch"]

Outputs = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Preprocessing:
    """A model's preprocessing. Each byte becomes (byte - mean) / spread."""

    fit: Fit = "centre"
    bgr: bool = False
    mean: tuple[float, float, float] = (0, 0, 0)
    spread: tuple[float, float, float] = (255, 255, 255)

    @cached_property
    def plain(self) -> bool:
        """RGB from 0 to 1, which an engine may take as bytes."""
        return self == Preprocessing(self.fit)

    @cached_property
    def values(self) -> np.ndarray:
        """For each channel, what each byte becomes."""
        mean, spread = (np.array(each, np.float32)[:, None] for each in (self.mean, self.spread))
        return (np.arange(256, dtype=np.float32) - mean) / spread


_DEFAULT_PIXELS = Preprocessing()


def _resize_advice(model: Path, imgsz: int | ImageSize | None) -> str:
    from engines.tensorrt.plan import rebuild_command

    if model.suffix.lower() not in (".engine", ".plan", ".trt"):
        return "give the .pt weights, which take any size."
    size = ",".join(map(str, imgsz)) if isinstance(imgsz, tuple) else str(imgsz)
    return f"build it again: {rebuild_command(model, '--imgsz', size)}"


def input_size(info: ModelInfo, imgsz: int | ImageSize | None) -> tuple[ImageSize, int | None]:
    """The largest input, and the stride to pad to if the model takes smaller ones."""
    height, width = info.input_shape[2:]
    if height > 0 and width > 0:
        if imgsz not in (None, (height, width), max(height, width)):
            raise EngineError(
                f"{info.file} takes only {height}x{width} inputs, not --imgsz {imgsz}. Leave "
                f"--imgsz out, or {_resize_advice(Path(info.file), imgsz)}"
            )
        return (height, width), None
    size = imgsz or info.imgsz
    height, width = (size, size) if isinstance(size, int) else size
    return (height + -height % info.stride, width + -width % info.stride), info.stride


@dataclass(frozen=True)
class Letterbox:
    """Where a resized frame lies on the canvas, the network's input. Sizes are (height, width)."""

    frame: ImageSize
    resized: ImageSize
    canvas: ImageSize
    centred: bool = True  # or else at the top left

    @classmethod
    def fit(
        cls, frame: ImageSize, limit: ImageSize, stride: int | None = None, fit: Fit = "centre"
    ) -> "Letterbox":
        """Scale `frame` into `limit`. With `stride`, pad only to its next multiple."""
        if fit == "stretch":
            return cls(frame, limit, limit)
        scale = min(limit[0] / frame[0], limit[1] / frame[1])
        height, width = (max(1, round(side * scale)) for side in frame)
        canvas = (height + -height % stride, width + -width % stride) if stride else limit
        return cls(frame, (height, width), canvas, fit == "centre")

    @property
    def top(self) -> int:
        return (self.canvas[0] - self.resized[0]) // 2 if self.centred else 0

    @property
    def left(self) -> int:
        return (self.canvas[1] - self.resized[1]) // 2 if self.centred else 0

    @property
    def scale(self) -> np.ndarray:
        """Frame pixels per canvas pixel, along x and y."""
        return np.array([self.frame[1] / self.resized[1], self.frame[0] / self.resized[0]])

    def fill(
        self, image: np.ndarray, target: np.ndarray, pixels: Preprocessing = _DEFAULT_PIXELS
    ) -> None:
        """Write a BGR image into an engine's input for one image, which has 1 or 3 channels.

        That is bytes with the channels last, or planes that are scaled as `pixels` says. The image
        may have been resized already.
        """
        (height, width), top, left = self.resized, self.top, self.left
        as_bytes = target.dtype == np.uint8
        grey = target.shape[2 if as_bytes else 0] == 1
        if grey:
            image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        if image.shape[:2] != self.resized:
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_LINEAR)
        area = np.s_[top : top + height, left : left + width]
        if as_bytes:
            self._pad(target, GREY)
            if grey or pixels.bgr:
                target[area] = image.reshape(height, width, -1)
            else:
                cv2.cvtColor(image, cv2.COLOR_BGR2RGB, target[area])
        elif pixels.plain and not grey and target.dtype == np.float32:
            self._pad(target.transpose(1, 2, 0), GREY / 255)
            _to_planes(np.ascontiguousarray(image), target, top, left)
        else:
            channels = cv2.split(image)[:: 1 if pixels.bgr else -1]
            bits = f"i{target.itemsize}"  # OpenCV 4 looks up no float16, but its bit patterns
            tables = pixels.values.astype(target.dtype).view(bits)
            for plane, channel, values in zip(target.view(bits), channels, tables, strict=False):
                self._pad(plane, values[GREY])
                plane[area] = cv2.LUT(channel, values)

    def _pad(self, canvas: np.ndarray, value: float) -> None:
        canvas[: self.top] = canvas[self.top + self.resized[0] :] = value
        canvas[:, : self.left] = canvas[:, self.left + self.resized[1] :] = value

    def to_frame(self, detections: np.ndarray) -> np.ndarray:
        """Move boxes from the canvas to the frame, in place. True for those that lie in it."""
        height, width = self.frame
        boxes = detections[:, :4]
        boxes -= (self.left, self.top) * 2
        boxes *= (width / self.resized[1], height / self.resized[0]) * 2
        np.minimum(np.maximum(boxes, 0), (width, height) * 2, out=boxes)
        return (boxes[:, 2] > boxes[:, 0]) & (boxes[:, 3] > boxes[:, 1])


@kernel
def _to_planes(image: np.ndarray, planes: np.ndarray, top: int, left: int) -> None:
    """Swap BGR to RGB, split into planes and scale, in one pass."""
    height, width = image.shape[:2]
    rows = image.reshape(height, 3 * width)
    for y in range(height):
        row, line = rows[y], top + y
        red, green, blue = planes[0, line, left:], planes[1, line, left:], planes[2, line, left:]
        for x in range(width):  # a division vectorises, and a look-up does not
            red[x] = np.float32(row[3 * x + 2]) / np.float32(255)
            green[x] = np.float32(row[3 * x + 1]) / np.float32(255)
            blue[x] = np.float32(row[3 * x]) / np.float32(255)


class Filters(NamedTuple):
    conf: float
    nms_iou: float
    classes: np.ndarray | None
    limit: int
    voting: bool = False  # whether to average each kept box with those that overlap it
    has_background: bool = False  # as `Family` has it

    def best(self, rows: np.ndarray, most: int) -> np.ndarray:
        """The indices of the rows that pass for their score and class, best first."""
        passing = rows[:, 4] > self.conf
        if self.classes is not None:
            passing &= (rows[:, 5:6] == self.classes).any(axis=1)
        chosen = np.flatnonzero(passing)
        return chosen[np.argsort(-rows[chosen, 4], kind="stable")[:most]]


class Decoded(NamedTuple):
    """The decoded detections of one picture."""

    rows: np.ndarray  # x1, y1, x2, y2, score, class in the canvas's pixels, best first
    shapes: Shapes | None = None
    reached_limit: int = 0  # the model's own limit on boxes if this frame reached it, or else 0


@dataclass(frozen=True)
class Family:
    name: str
    pixels: Preprocessing
    decode: Callable[[Outputs, ModelInfo, ImageSize, Filters], Decoded]
    # The class names of the published weights, with the output width that identifies them.
    published_names: tuple[int, Mapping[int, str]] | None = None
    needs_fp32: bool = False  # 16-bit arithmetic is known to cost it accuracy
    takes_size: bool = False  # an export may take the picture's original size as a second input
    has_background: bool = False  # its last class is the background, except in COCO's weights

    def class_names(self, info: ModelInfo) -> Mapping[int, str]:
        if info.names or not self.published_names:
            return info.names
        size, names = self.published_names
        return names if any(output.shape[2:] == (size,) for output in info.outputs) else {}


def model_error(info: ModelInfo, outputs: Outputs | None, cause: str, fix: str = "") -> EngineError:
    """An error that lists the model's inputs and outputs, to help the user identify it."""
    takes = info.inputs or [Tensor("images", info.input_shape)]
    gives = [Tensor(name, a.shape, a.dtype.name) for name, a in (outputs or {}).items()]
    fix = fix or "If it is of another family, name that with --model-family."
    return EngineError(
        f"{info.file} {cause}. It takes {listed(takes)} and gives "
        f"{listed(gives or info.outputs)}. {fix}"
    )
