"""Fitting a frame into the network's input, and boxes back onto the frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from engines.compiled import kernel

_GREY = 114
_UNIT = np.arange(256, dtype=np.float32) / 255
# numba has no float16, so halves are looked up and stored as their bit patterns.
_UNIT_HALF_BITS = _UNIT.astype(np.float16).view(np.uint16)


@dataclass(frozen=True)
class Letterbox:
    """Sizes are (height, width)."""

    frame: tuple[int, int]
    resized: tuple[int, int]
    canvas: tuple[int, int]

    @classmethod
    def fit(
        cls, frame: tuple[int, int], limit: tuple[int, int], stride: int | None = None
    ) -> "Letterbox":
        """Scale `frame` into `limit`. With `stride`, pad only to its next multiple."""
        scale = min(limit[0] / frame[0], limit[1] / frame[1])
        height, width = (max(1, round(side * scale)) for side in frame)
        canvas = (height + -height % stride, width + -width % stride) if stride else limit
        return cls(frame, (height, width), canvas)

    @property
    def top(self) -> int:
        return (self.canvas[0] - self.resized[0]) // 2

    @property
    def left(self) -> int:
        return (self.canvas[1] - self.resized[1]) // 2

    def fill(self, image: np.ndarray, target: np.ndarray) -> None:
        """Write a BGR image into an engine's input for one image: RGB bytes, or planes in 0..1."""
        height, width = self.resized
        if self.frame == (2 * height, 2 * width) and target.dtype == np.float32:
            _halved_to_planes(np.ascontiguousarray(image), target, self.top, self.left)
            return
        if self.resized != self.frame:
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_LINEAR)
        top, left = self.top, self.left
        if target.dtype == np.uint8:
            target[:top] = target[top + height :] = _GREY
            target[:, :left] = target[:, left + width :] = _GREY
            cv2.cvtColor(image, cv2.COLOR_BGR2RGB, target[top : top + height, left : left + width])
        elif target.dtype == np.float16:
            planes = target.view(np.uint16)
            _to_planes(np.ascontiguousarray(image), _UNIT_HALF_BITS, planes, top, left)
        else:
            _to_planes(np.ascontiguousarray(image), _UNIT, target, top, left)

    def to_frame(self, detections: np.ndarray) -> np.ndarray:
        """Move boxes from the canvas to the frame, in place; drop those wholly in the padding."""
        height, width = self.frame
        boxes = detections[:, :4]
        boxes -= (self.left, self.top) * 2
        boxes *= (width / self.resized[1], height / self.resized[0]) * 2
        np.minimum(np.maximum(boxes, 0), (width, height) * 2, out=boxes)
        return detections[(boxes[:, 2] > boxes[:, 0]) & (boxes[:, 3] > boxes[:, 1])]


@kernel
def _pad(planes: np.ndarray, grey: float, top: int, left: int, height: int, width: int) -> None:
    for plane in planes:
        for y in range(len(plane)):
            if not top <= y < top + height:
                row = plane[y]
                for x in range(len(row)):
                    row[x] = grey
        if width < plane.shape[1]:
            plane[:, :left] = plane[:, left + width :] = grey


@kernel
def _halved_to_planes(image: np.ndarray, planes: np.ndarray, top: int, left: int) -> None:
    """What cv2.resize and `_to_planes` give for 720p into 640, in one pass and on one thread."""
    height, width = image.shape[0] // 2, image.shape[1] // 2
    _pad(planes, _UNIT[_GREY], top, left, height, width)
    rows, sums = image.reshape(2 * height, 6 * width), np.empty(6 * width, np.uint16)
    for y in range(height):
        upper, lower = rows[2 * y], rows[2 * y + 1]
        for x in range(6 * width):
            sums[x] = np.uint16(upper[x]) + np.uint16(lower[x])
        red, green, blue = (
            planes[0, top + y, left:],
            planes[1, top + y, left:],
            planes[2, top + y, left:],
        )
        for x in range(width):
            blue[x] = _unit_mean(sums[6 * x], sums[6 * x + 3])
            green[x] = _unit_mean(sums[6 * x + 1], sums[6 * x + 4])
            red[x] = _unit_mean(sums[6 * x + 2], sums[6 * x + 5])


@kernel
def _unit_mean(one_pair: int, other_pair: int) -> np.float32:
    return np.float32(np.int32((one_pair + other_pair + 2) >> 2)) / np.float32(255)


@kernel
def _to_planes(
    image: np.ndarray, values: np.ndarray, planes: np.ndarray, top: int, left: int
) -> None:
    """Pad, swap BGR to RGB, split into planes and scale, in one pass."""
    height, width = image.shape[:2]
    rows = image.reshape(height, 3 * width)
    _pad(planes, values[_GREY], top, left, height, width)
    for y in range(height):
        row = rows[y]
        red, green, blue = (
            planes[0, top + y, left:],
            planes[1, top + y, left:],
            planes[2, top + y, left:],
        )
        if planes.itemsize == 4:  # a division vectorises, and a look-up does not
            for x in range(width):
                red[x] = np.float32(row[3 * x + 2]) / np.float32(255)
                green[x] = np.float32(row[3 * x + 1]) / np.float32(255)
                blue[x] = np.float32(row[3 * x]) / np.float32(255)
        else:
            for x in range(width):
                red[x] = values[row[3 * x + 2]]
                green[x] = values[row[3 * x + 1]]
                blue[x] = values[row[3 * x]]
