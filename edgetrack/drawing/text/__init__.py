"""Text on a picture, sized to it."""

import unicodedata
from collections.abc import Iterator
from functools import lru_cache

import cv2
import numpy as np

from edgetrack.drawing.colours import INK, WHITE, Colour, text_colour

_FONT = cv2.FONT_HERSHEY_SIMPLEX
_ASCII_ONLY = cv2.__version__.startswith("4.")  # its font has a ? for every other byte
_FONT_PX = 13  # of another font, to match OpenCV's at a scale of 1
_Part = str | tuple[np.ndarray, int]  # for OpenCV's font, or ink and the row of its baseline


def unit(picture: np.ndarray) -> float:
    """How much larger than on a 960-pixel picture things should be drawn."""
    return max(0.8, max(picture.shape[:2]) / 960)


def text_size(text: str, scale: float) -> tuple[int, int]:
    """Width and height in pixels."""
    if text.isascii():
        return _plain_size(text, scale)
    return sum(_width(part, scale) for part in _parts(text, scale)), _plain_size("X", scale)[1]


def put_text(
    picture: np.ndarray, text: str, x: int, baseline: int, colour: Colour, scale: float
) -> None:
    if text.isascii():
        return _put_plain(picture, text, x, baseline, colour, scale)
    for part in _parts(text, scale):
        if isinstance(part, str):
            _put_plain(picture, part, x, baseline, colour, scale)
        else:
            _put_ink(picture, part[0], x, baseline - part[1], colour)
        x += _width(part, scale)
    return None


def _parts(text: str, scale: float) -> Iterator[_Part]:
    """A name in another script is rendered once, whatever IDs and counts stand around it."""
    text = unicodedata.normalize("NFC", text.encode(errors="replace").decode())
    words = text.split(" ")
    foreign = [place for place, word in enumerate(words) if not all(map(_is_built_in, word))]
    if not foreign:
        yield text
        return
    from edgetrack.drawing.text.fonts import rendered, runs_of

    first, after = foreign[0], foreign[-1] + 1
    yield " ".join([*words[:first], ""])
    for font, run in runs_of(" ".join(words[first:after])):
        yield rendered(font, run, max(6, round(_FONT_PX * scale))) if font else run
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
    if isinstance(part, str):  # between letters, as spaces at the ends are not always measured
        return _plain_size(f"|{part}|", scale)[0] - _plain_size("||", scale)[0]
    return part[0].shape[1]


def _plain_size(text: str, scale: float) -> tuple[int, int]:
    return cv2.getTextSize(text, _FONT, 0.45 * scale, max(1, round(scale * 0.8)))[0]


def _put_plain(
    picture: np.ndarray, text: str, x: int, baseline: int, colour: Colour, scale: float
) -> None:
    thickness = max(1, round(scale * 0.8))
    cv2.putText(picture, text, (x, baseline), _FONT, 0.45 * scale, colour, thickness, cv2.LINE_AA)


def _put_ink(picture: np.ndarray, ink: np.ndarray, left: int, top: int, colour: Colour) -> None:
    ink = ink[max(0, -top) :, max(0, -left) :]
    patch = picture[max(0, top) :, max(0, left) :][: ink.shape[0], : ink.shape[1]]
    ink = ink[: patch.shape[0], : patch.shape[1]]
    patch[:] = patch * (1 - ink) + ink * colour + 0.5


def label_size(text: str, scale: float) -> tuple[int, int]:
    """Of the plate that `put_label` draws."""
    return text_size(text, scale)[0] + 2 * round(4 * scale), round(18 * scale)


def put_label(picture: np.ndarray, text: str, left: int, bottom: int, colour: Colour) -> None:
    """Text on a plate, moved as far as it takes to stay inside the picture."""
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


def notice(picture: np.ndarray, text: str) -> np.ndarray:
    """A message across the middle."""
    scale = 1.6 * unit(picture)
    width, height = text_size(text, scale)
    left, middle = (picture.shape[1] - width) // 2, picture.shape[0] // 2
    darken(picture, left - height, middle - 2 * height, left + width + height, middle + height)
    put_text(picture, text, left, middle, WHITE, scale)
    return picture
