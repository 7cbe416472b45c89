"""Fitting a frame into the network's input, and boxes back onto the frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from detectors.yolo.compiled import kernel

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
def _to_planes(
    image: np.ndarray, values: np.ndarray, planes: np.ndarray, top: int, left: int
) -> None:
    """Pad, swap BGR to RGB, split into planes and scale, in one pass."""
    height, width = image.shape[:2]
    for plane in planes:
        plane[:top] = plane[top + height :] = values[_GREY]
        plane[:, :left] = plane[:, left + width :] = values[_GREY]
    for y in range(height):
        row = image[y]
        red, green, blue = (
            planes[0, top + y, left:],
            planes[1, top + y, left:],
            planes[2, top + y, left:],
        )
        for x in range(width):
            red[x] = values[row[x, 2]]
            green[x] = values[row[x, 1]]
            blue[x] = values[row[x, 0]]
