"""Placing labels so that they hide neither each other nor a nearer object."""

from collections.abc import Iterator, Sequence

import numpy as np

from edgetrack.drawing.colours import Colour
from edgetrack.drawing.text import label_size, put_label, unit

Box = Sequence[int]  # left, top, right, bottom
_FREE, _OBJECT, _LABEL = 0, 1, 2


class Labels:
    """Add the most important first: it gets the best place, and is drawn on top."""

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
        plates = [self._inside(left, top + n * (height + 2), width, height) for n in (0, 1, -1, 2)]
        free = (plate for plate in plates if self._under(plate) < _LABEL)
        self._place(text, next(free, plates[0]), colour)

    def beside(self, texts: Sequence[str], box: Box, colour: Colour) -> None:
        """The first of the texts that has room at its box. Failing that, the last one."""
        text, plate = self._best(texts, box)
        cells = self._cells(box)
        np.maximum(cells, _OBJECT, out=cells)
        self._place(text, plate, colour)

    def draw(self) -> None:
        for text, (left, _, _, bottom), colour in reversed(self._placed):
            put_label(self._picture, text, left, bottom, colour)

    def _best(self, texts: Sequence[str], box: Box) -> tuple[str, Box]:
        tried: list[tuple[int, int, int, str, Box]] = []
        for text in texts:
            for plate in self._around(box, *label_size(text, self._scale)):
                if (under := self._under(plate)) == _FREE:
                    return text, plate
                tried.append((under, len(text), len(tried), text, plate))
        return min(tried)[3:]

    def _around(self, box: Box, width: int, height: int) -> Iterator[Box]:
        left, top, right, bottom = box
        for y in (top - height, bottom):
            yield self._inside(left, y, width, height)
            yield self._inside(right - width, y, width, height)
        if bottom - top > 3 * height and right - left > width:
            yield self._inside(left, top, width, height)

    def _inside(self, left: int, top: int, width: int, height: int) -> Box:
        left = max(0, min(left, self._picture.shape[1] - width))
        top = max(self._top, min(top, self._picture.shape[0] - height))
        return left, top, left + width, top + height

    def _place(self, text: str, plate: Box, colour: Colour) -> None:
        self._cells(plate)[:] = _LABEL
        self._placed.append((text, plate, colour))

    def _under(self, plate: Box) -> int:
        return int(self._cells(plate).max(initial=_FREE))

    def _cells(self, box: Box) -> np.ndarray:
        left, top, right, bottom = (max(0, side) // self._cell for side in box)
        return self._taken[top:bottom, left:right]
