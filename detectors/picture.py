"""A frame's pixels, which are converted to BGR only as far as something asks for them."""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import cv2
import numpy as np

ImageSize = tuple[int, int]  # height, width
Planes = Sequence[np.ndarray]
Make = Callable[[], np.ndarray]

# The shares of red and blue in luma, by the number of the colour matrix in ITU-T H.273: BT.709,
# BT.2020 and BT.601, which is also taken where none is stated.
_LUMA_SHARES = {1: (0.2126, 0.0722), 9: (0.2627, 0.0593)} | dict.fromkeys((2, 5, 6), (0.299, 0.114))


class Picture:
    """Holds a BGR image. Its subclasses convert or turn a decoder's pixels on demand.

    Any thread may call any method, and no result depends on which calls came before.
    """

    size: ImageSize

    def __init__(self, image: np.ndarray) -> None:
        self._image, self.size = image, (image.shape[0], image.shape[1])

    def __bool__(self) -> bool:
        """False for a frame that comes as boxes alone."""
        return min(self.size) > 0

    def image(self) -> np.ndarray:
        """The whole picture in BGR. Every call gives the same array."""
        return self._image

    def grey(self) -> np.ndarray:
        """The brightness at full size. Do not write to it."""
        return cv2.cvtColor(self.image(), cv2.COLOR_BGR2GRAY)

    def region(self, box: Sequence[int], size: ImageSize | None = None) -> np.ndarray:
        """The BGR pixels of x1, y1, x2, y2, scaled linearly to `size`. Do not write to them."""
        x1, y1, x2, y2 = box
        part = self.image()[y1:y2, x1:x2]
        return part if size in (None, part.shape[:2]) else cv2.resize(part, (size[1], size[0]))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain picture, because a decoder's buffers cannot be pickled."""
        return Picture, (self.image(),)


class LazyPicture(Picture):
    """Calls `make` for the BGR image when it is first needed, which for many frames is never."""

    def __init__(self, size: ImageSize, make: Make) -> None:
        self.size, self._lock = size, threading.Lock()
        self._make: Make | None = make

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
    forward = [luma, ((1, 0, 0) - luma) / (2 - 2 * blue), ((0, 0, 1) - luma) / (2 - 2 * red)]
    black, spans = (0, (255, 255, 255)) if full_range else (16, (219, 224, 224))
    backward = np.linalg.inv(forward) * 255 / spans
    return np.column_stack([backward, -backward @ (black, 128, 128)])


class YuvPicture(LazyPicture):
    """A decoder's 8-bit planes. Brightness costs nothing, and a region only its own pixels."""

    def __init__(self, planes: Planes, colours: np.ndarray, make: Make | None = None) -> None:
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
        # Widen the box to whole chroma samples.
        down, across = np.rint(np.divide(self.size, self._chroma[0].shape[:2])).astype(int).tolist()
        top, left, bottom, right = y1 // down, x1 // across, -(-y2 // down), -(-x2 // across)
        chroma = [plane[top:bottom, left:right] for plane in self._chroma]
        if size and size[0] * size[1] < luma.size:
            return _to_bgr([cv2.resize(luma, size[::-1]), *chroma], self.colours, cv2.INTER_LINEAR)
        wider = self._luma[top * down : bottom * down, left * across : right * across]
        part, x, y = Picture(_to_bgr([wider, *chroma], self.colours)), x1 % across, y1 % down
        return part.region((x, y, x + luma.shape[1], y + luma.shape[0]), size)


def _to_bgr(planes: Planes, colours: np.ndarray, mode: int = cv2.INTER_NEAREST_EXACT) -> np.ndarray:
    """At the size of the luma plane. By default chroma samples are repeated, as FFmpeg does."""
    luma, *chroma = planes
    chroma = [cv2.resize(plane, luma.shape[::-1], interpolation=mode) for plane in chroma]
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
        x1, x2 = (width - x2, width - min(x1, width)) if flip_x else (x1, x2)
        y1, y2 = (height - y2, height - min(y1, height)) if flip_y else (y1, y2)
        if transposed:
            x1, y1, x2, y2, size = y1, x1, y2, x2, size and size[::-1]
        return turn_pixels(self._stored.region((x1, y1, x2, y2), size), *self._turn)


def turn_pixels(pixels: np.ndarray, transposed: bool, flip_x: bool, flip_y: bool) -> np.ndarray:
    if not pixels.size:  # for which OpenCV would give None
        return pixels.swapaxes(0, 1) if transposed else pixels
    pixels = cv2.transpose(pixels) if transposed else pixels
    mode = -1 if flip_x and flip_y else int(flip_x)
    return cv2.flip(pixels, mode) if flip_x or flip_y else pixels


def lazy_image(picture: Picture) -> np.ndarray:
    """For an `ImageField`, which type checkers know as the array that it reads as."""
    return cast(np.ndarray, picture)


class ImageField:
    """A dataclass's field that takes an array or a `Picture`, and reads as the BGR array.

    The owner's `picture` gives the size, or a part, without converting the whole.
    """

    def __get__(self, owner: Any, kind: type | None = None) -> np.ndarray:
        if owner is None:
            raise AttributeError("image")  # so that a subclass's field gets no default
        return owner.picture.image()

    def __set__(self, owner: Any, image: np.ndarray | Picture) -> None:
        owner.picture = image if isinstance(image, Picture) else Picture(image)
