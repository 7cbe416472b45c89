"""The pictures that sources give: made on demand, held as a decoder's planes, or turned."""

import threading
from collections.abc import Callable, Sequence
from functools import cache

import cv2
import numpy as np

from detectors.picture import ImageSize, Picture

# The shares of red and blue in luma, by the number of the colour matrix in ITU-T H.273.
_LUMA_SHARES = {
    **dict.fromkeys((2, 5, 6), (0.299, 0.114)),  # BT.601, also where none is stated
    1: (0.2126, 0.0722),  # BT.709
    9: (0.2627, 0.0593),  # BT.2020
}


class LazyPicture(Picture):
    """Calls `make` for the BGR image when it is first needed, which for many frames is never."""

    def __init__(self, size: ImageSize, make: Callable[[], np.ndarray]) -> None:
        self.size, self._lock = size, threading.Lock()
        self._make: Callable[[], np.ndarray] | None = make

    def image(self) -> np.ndarray:
        with self._lock:
            if self._make:
                self._image, self._make = self._make(), None
            return self._image


@cache
def yuv_to_bgr(matrix: int, full_range: bool) -> np.ndarray | None:
    """The affine map from Y, U, V to B, G, R. None for a colour matrix that is not known here."""
    if matrix not in _LUMA_SHARES:
        return None
    red, blue = _LUMA_SHARES[matrix]
    luma = np.array([blue, 1 - red - blue, red])
    forward = np.array(
        [luma, ((1, 0, 0) - luma) / (2 - 2 * blue), ((0, 0, 1) - luma) / (2 - 2 * red)]
    )
    black, spans = (0, (255, 255, 255)) if full_range else (16, (219, 224, 224))
    backward = np.linalg.inv(forward) * 255 / spans
    return np.column_stack([backward, -backward @ (black, 128, 128)])


class YuvPicture(LazyPicture):
    """A decoder's 8-bit planes. Brightness costs nothing, and a region only its own pixels."""

    def __init__(
        self,
        planes: Sequence[np.ndarray],
        colours: np.ndarray,
        make: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """`planes` are Y, U and V, or Y and a two-channel UV. `colours` is from `yuv_to_bgr`."""
        (self._luma, *self._chroma), self.colours = planes, colours
        self._luma.flags.writeable = False  # the decoder predicts later frames from it
        height, width = self._luma.shape
        super().__init__((height, width), make or (lambda: _to_bgr(planes, colours)))

    def grey(self) -> np.ndarray:
        return self._luma

    def region(self, box: Sequence[int], size: ImageSize | None = None) -> np.ndarray:
        x1, y1, x2, y2 = box
        luma = self._luma[y1:y2, x1:x2]
        if not luma.size:
            return np.empty((*luma.shape, 3), np.uint8)
        height, width = size or luma.shape
        # Widen the box to whole chroma samples.
        down, across = (
            round(a / b) for a, b in zip(self.size, self._chroma[0].shape, strict=False)
        )
        top, left, bottom, right = y1 // down, x1 // across, -(-y2 // down), -(-x2 // across)
        chroma = [plane[top:bottom, left:right] for plane in self._chroma]
        if height * width < luma.size:
            return _to_bgr(
                [cv2.resize(luma, (width, height)), *chroma], self.colours, cv2.INTER_LINEAR
            )
        wider = self._luma[top * down : bottom * down, left * across : right * across]
        x, y = x1 % across, y1 % down
        part = Picture(_to_bgr([wider, *chroma], self.colours))
        return part.region((x, y, x + luma.shape[1], y + luma.shape[0]), size)


def _to_bgr(
    planes: Sequence[np.ndarray], colours: np.ndarray, scaling: int = cv2.INTER_NEAREST_EXACT
) -> np.ndarray:
    """At the size of the luma plane. By default chroma samples are repeated, as FFmpeg does."""
    luma, *chroma = planes
    chroma = [cv2.resize(plane, luma.shape[::-1], interpolation=scaling) for plane in chroma]
    return cv2.transform(cv2.merge([luma, *chroma]), colours)


class TurnedPicture(LazyPicture):
    """Another picture, first transposed and then mirrored. Only what is asked for is turned."""

    def __init__(self, stored: Picture, transposed: bool, flip_x: bool, flip_y: bool) -> None:
        self._stored, self._turn = stored, (turn := (transposed, flip_x, flip_y))
        size = stored.size[::-1] if transposed else stored.size
        super().__init__(size, lambda: turn_pixels(stored.image(), *turn))

    def grey(self) -> np.ndarray:
        return turn_pixels(self._stored.grey(), *self._turn)

    def region(self, box: Sequence[int], size: ImageSize | None = None) -> np.ndarray:
        (height, width), (transposed, flip_x, flip_y) = self.size, self._turn
        x1, y1, x2, y2 = box[0], box[1], min(box[2], width), min(box[3], height)
        if x2 <= x1 or y2 <= y1:
            return np.empty((max(y2 - y1, 0), max(x2 - x1, 0), 3), np.uint8)
        if flip_x:
            x1, x2 = width - x2, width - x1
        if flip_y:
            y1, y2 = height - y2, height - y1
        if transposed:
            x1, y1, x2, y2, size = y1, x1, y2, x2, size and size[::-1]
        return turn_pixels(self._stored.region((x1, y1, x2, y2), size), *self._turn)


def turn_pixels(pixels: np.ndarray, transposed: bool, flip_x: bool, flip_y: bool) -> np.ndarray:
    if transposed:
        pixels = cv2.transpose(pixels)
    return (
        cv2.flip(pixels, -1 if flip_x and flip_y else int(flip_x)) if flip_x or flip_y else pixels
    )
