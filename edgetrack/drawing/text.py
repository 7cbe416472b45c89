"""Drawing helpers: sizes and coordinates, text, and labels that avoid hiding each other."""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache

import cv2
import numpy as np

from edgetrack.drawing.colours import INK, WHITE, Colour, text_colour

SUBPIXEL_BITS = 3  # the `shift` of OpenCV's drawing functions
_FAR_PX = 1e5  # coordinates are clipped to this, so that they cannot overflow in OpenCV
_FONT = cv2.FONT_HERSHEY_SIMPLEX
_ASCII_ONLY = cv2.__version__.startswith("4.")  # OpenCV 4 draws ? for every non-ASCII byte
_SYSTEM_FONT_PX = 13  # the size of a system font that matches OpenCV's at a scale of 1
_Part = str | tuple[np.ndarray, int]  # text for OpenCV, or an alpha mask and its baseline row

Box = Sequence[int]  # left, top, right, bottom
_FREE, _OBJECT, _LABEL = 0, 1, 2


def unit(picture: np.ndarray) -> float:
    """The scale for text and lines, relative to a 960-pixel picture."""
    return max(0.8, max(picture.shape[:2]) / 960)


def to_pixels(points: np.ndarray, bits: int = 0) -> np.ndarray:
    """Integer coordinates for OpenCV, in fixed point with `bits` fractional bits."""
    return np.rint(np.clip(points, -_FAR_PX, _FAR_PX) * (1 << bits)).astype(np.int32)


def text_size(text: str, scale: float) -> tuple[int, int]:
    """Width and height in pixels."""
    if text.isascii():
        return _plain_size(text, scale)
    return sum(_width(part, scale) for part in _parts(text, scale)), _plain_size("X", scale)[1]


def put_text(
    picture: np.ndarray, text: str, x: int, baseline: int, colour: Colour, scale: float
) -> None:
    if text.isascii():
        _put_plain(picture, text, x, baseline, colour, scale)
        return
    for part in _parts(text, scale):
        if isinstance(part, str):
            _put_plain(picture, part, x, baseline, colour, scale)
        else:
            _put_mask(picture, part[0], x, baseline - part[1], colour)
        x += _width(part, scale)


def _parts(text: str, scale: float) -> Iterator[_Part]:
    """Split off the non-ASCII words, so that their rendering is cached while numbers change."""
    text = unicodedata.normalize("NFC", text.encode(errors="replace").decode())
    words = text.split(" ")
    unsupported = [index for index, word in enumerate(words) if not all(map(_is_built_in, word))]
    if not unsupported:
        yield text
        return
    from edgetrack.drawing.fonts import rendered, runs_of

    first, after = unsupported[0], unsupported[-1] + 1
    yield " ".join([*words[:first], ""])
    for font, run in runs_of(" ".join(words[first:after])):
        yield rendered(font, run, max(6, round(_SYSTEM_FONT_PX * scale))) if font else run
    yield " ".join(["", *words[after:]])


@lru_cache(maxsize=8192)
def _is_built_in(letter: str) -> bool:
    if letter.isascii() or _ASCII_ONLY:
        return letter.isascii()
    drawn, unknown = np.zeros((2, 32, 32, 3), np.uint8)
    _put_plain(drawn, letter, 8, 22, WHITE, 1.5)
    _put_plain(unknown, "?", 8, 22, WHITE, 1.5)
    return bool((drawn != unknown).any())


def _width(part: _Part, scale: float) -> int:
    if isinstance(part, str):  # measured between bars, as OpenCV may ignore outer spaces
        return _plain_size(f"|{part}|", scale)[0] - _plain_size("||", scale)[0]
    return part[0].shape[1]


def _plain_size(text: str, scale: float) -> tuple[int, int]:
    return cv2.getTextSize(text, _FONT, 0.45 * scale, max(1, round(scale * 0.8)))[0]


def _put_plain(
    picture: np.ndarray, text: str, x: int, baseline: int, colour: Colour, scale: float
) -> None:
    thickness = max(1, round(scale * 0.8))
    cv2.putText(picture, text, (x, baseline), _FONT, 0.45 * scale, colour, thickness, cv2.LINE_AA)


def _put_mask(picture: np.ndarray, alpha: np.ndarray, left: int, top: int, colour: Colour) -> None:
    alpha = alpha[max(0, -top) :, max(0, -left) :]
    patch = picture[max(0, top) :, max(0, left) :][: alpha.shape[0], : alpha.shape[1]]
    alpha = alpha[: patch.shape[0], : patch.shape[1]]
    patch[:] = patch * (1 - alpha) + alpha * colour + 0.5


def label_size(text: str, scale: float) -> tuple[int, int]:
    """The size of the rectangle that `put_label` draws."""
    return text_size(text, scale)[0] + 2 * round(4 * scale), round(18 * scale)


def put_label(picture: np.ndarray, text: str, left: int, bottom: int, colour: Colour) -> None:
    """Text on a filled rectangle, moved if needed to stay inside the picture."""
    scale = unit(picture)
    pad = round(4 * scale)
    width, height = label_size(text, scale)
    left = max(0, min(left, picture.shape[1] - width))
    bottom = min(max(bottom, height), picture.shape[0])
    cv2.rectangle(picture, (left, bottom - height), (left + width, bottom), colour, cv2.FILLED)
    put_text(picture, text, left + pad, bottom - pad, text_colour(colour), scale)


def darken(picture: np.ndarray, left: int, top: int, right: int, bottom: int) -> None:
    """A translucent panel."""
    panel = picture[max(0, top) : bottom, max(0, left) : right]
    if panel.size:
        cv2.convertScaleAbs(panel, panel, alpha=0.22, beta=INK[1] * 0.78)


def draw_notice(picture: np.ndarray, text: str) -> np.ndarray:
    """A message across the middle."""
    scale = 1.6 * unit(picture)
    width, height = text_size(text, scale)
    left, middle = (picture.shape[1] - width) // 2, picture.shape[0] // 2
    darken(picture, left - height, middle - 2 * height, left + width + height, middle + height)
    put_text(picture, text, left, middle, WHITE, scale)
    return picture


class Labels:
    """Places labels without overlap. Earlier ones get the best positions and are drawn on top."""

    def __init__(self, picture: np.ndarray, top: int = 0) -> None:
        """The rows above `top` belong to the status bar."""
        self._picture, self._top, self._scale = picture, top, unit(picture)
        self._cell = round(3 * self._scale)
        self._taken = np.zeros([side // self._cell + 1 for side in picture.shape[:2]], np.uint8)
        self._placed: list[tuple[str, Box, Colour]] = []

    def at(self, text: str, middle: float, bottom: float, colour: Colour) -> None:
        """Centred over a point, or as near below or above it as there is room."""
        width, height = label_size(text, self._scale)
        left, top = round(middle - width / 2), round(bottom) - height
        rects = [self._clamped(left, top + n * (height + 2), width, height) for n in (0, 1, -1, 2)]
        free = (rect for rect in rects if self._occupancy(rect) < _LABEL)
        self._place(text, next(free, rects[0]), colour)

    def beside(self, texts: Sequence[str], box: Box, colour: Colour) -> None:
        """Place the first of the texts that fits beside the box, or else the shortest."""
        text, rect = self._best(texts, box)
        cells = self._cells(box)
        np.maximum(cells, _OBJECT, out=cells)
        self._place(text, rect, colour)

    def draw(self) -> None:
        for text, (left, _, _, bottom), colour in reversed(self._placed):
            put_label(self._picture, text, left, bottom, colour)

    def _best(self, texts: Sequence[str], box: Box) -> tuple[str, Box]:
        tried: list[tuple[int, int, int, str, Box]] = []
        for text in texts:
            for rect in self._candidates(box, *label_size(text, self._scale)):
                if (occupancy := self._occupancy(rect)) == _FREE:
                    return text, rect
                tried.append((occupancy, len(text), len(tried), text, rect))
        return min(tried)[3:]

    def _candidates(self, box: Box, width: int, height: int) -> Iterator[Box]:
        left, top, right, bottom = box
        for y in (top - height, bottom):
            yield self._clamped(left, y, width, height)
            yield self._clamped(right - width, y, width, height)
        if bottom - top > 3 * height and right - left > width:
            yield self._clamped(left, top, width, height)

    def _clamped(self, left: int, top: int, width: int, height: int) -> Box:
        left = max(0, min(left, self._picture.shape[1] - width))
        top = max(self._top, min(top, self._picture.shape[0] - height))
        return left, top, left + width, top + height

    def _place(self, text: str, rect: Box, colour: Colour) -> None:
        self._cells(rect)[:] = _LABEL
        self._placed.append((text, rect, colour))

    def _occupancy(self, rect: Box) -> int:
        return int(self._cells(rect).max(initial=_FREE))

    def _cells(self, box: Box) -> np.ndarray:
        left, top, right, bottom = (max(0, side) // self._cell for side in box)
        return self._taken[top:bottom, left:right]
