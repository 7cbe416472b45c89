"""Text on a picture, sized to it."""

import unicodedata

import cv2
import numpy as np

from edgetrack.drawing.colours import INK, WHITE, Colour, text_colour

_FONT = cv2.FONT_HERSHEY_SIMPLEX
_ASCII_ONLY = cv2.__version__.startswith("4.")  # its font has a ? for every other byte


def unit(picture: np.ndarray) -> float:
    """How much larger than on a 960-pixel picture things should be drawn."""
    return max(0.8, max(picture.shape[:2]) / 960)


def _drawable(text: str) -> str:
    """Without accents, where the font lacks them."""
    if not _ASCII_ONLY or text.isascii():
        return text
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "replace").decode()


def text_size(text: str, scale: float) -> tuple[int, int]:
    """Width and height in pixels."""
    return cv2.getTextSize(_drawable(text), _FONT, 0.45 * scale, max(1, round(scale * 0.8)))[0]


def put_text(
    picture: np.ndarray, text: str, x: int, baseline: int, colour: Colour, scale: float
) -> None:
    text, thickness = _drawable(text), max(1, round(scale * 0.8))
    cv2.putText(picture, text, (x, baseline), _FONT, 0.45 * scale, colour, thickness, cv2.LINE_AA)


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
