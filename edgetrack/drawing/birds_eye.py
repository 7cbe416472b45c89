"""The ground seen from above, with the sensor looking up the picture."""

import cv2
import numpy as np
from numpy.typing import ArrayLike

from edgetrack.drawing.colours import INK, MUTED, WHITE, Colour
from edgetrack.drawing.text import SUBPIXEL_BITS, put_text, to_pixels

_GRID: Colour = (66, 60, 56)


class BirdsEye:
    """A canvas with a grid. Positions are (right, ahead) in metres: a camera's x and z.

    Both axes have the same scale, so `width` decides how far the view reaches to the sides.
    """

    def __init__(self, width: int, height: int, ahead_m: float = 50, behind_m: float = 3) -> None:
        self.picture = np.empty((height, width, 3), np.uint8)
        cv2.rectangle(self.picture, (0, 0), (width, height), INK, cv2.FILLED)
        self.pixels_per_m = height / (ahead_m + behind_m)
        self.scale = max(0.7, height / 640)  # of text and lines
        self._origin = np.array([width / 2, ahead_m * self.pixels_per_m])
        self._draw_grid(ahead_m, behind_m)

    def pixels(self, positions_m: ArrayLike) -> np.ndarray:
        """(..., 2) places as (..., 2) pixels."""
        scales = self.pixels_per_m, -self.pixels_per_m
        return np.asarray(positions_m, np.float64) * scales + self._origin

    def points(self, positions_m: ArrayLike, colours: Colour | np.ndarray = MUTED) -> None:
        """A pixel for each place, in one colour or in a colour each."""
        x, y = self.pixels(np.reshape(positions_m, (-1, 2))).T
        height, width = self.picture.shape[:2]
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        shown = colours[inside] if isinstance(colours, np.ndarray) else colours
        self.picture[y[inside].astype(np.intp), x[inside].astype(np.intp)] = shown

    def line(
        self, positions_m: ArrayLike, colour: Colour, closed: bool = False, width: int = 1
    ) -> None:
        """A path through the places, or with `closed` an outline."""
        path = [self._fixed_point(positions_m).reshape(-1, 2)]
        cv2.polylines(self.picture, path, closed, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)

    def marker(self, place_m: ArrayLike, colour: Colour, label: str = "") -> None:
        radius = round(5 * self.scale * 2**SUBPIXEL_BITS)
        centre = self._fixed_point(place_m).tolist()
        cv2.circle(self.picture, centre, radius, colour, cv2.FILLED, cv2.LINE_AA, SUBPIXEL_BITS)
        if label:
            self.text(place_m, label, colour)

    def text(self, place_m: ArrayLike, text: str, colour: Colour = WHITE) -> None:
        """Write text to the right of a position."""
        x, y = (self._fixed_point(place_m) >> SUBPIXEL_BITS).tolist()
        gap = round(4 * self.scale)
        put_text(self.picture, text, x + 2 * gap, y + gap, colour, self.scale)

    def _fixed_point(self, positions_m: ArrayLike) -> np.ndarray:
        return to_pixels(np.nan_to_num(self.pixels(positions_m), nan=np.inf), SUBPIXEL_BITS)

    def _draw_grid(self, ahead_m: float, behind_m: float) -> None:
        height, width = self.picture.shape[:2]
        steps = (unit * 10**power for power in range(-1, 9) for unit in (1, 2, 5))
        step_m = next(step for step in steps if step >= (ahead_m + behind_m) / 9)
        step_px, (middle, zero) = step_m * self.pixels_per_m, self._origin
        for count in range(-int(middle / step_px), int(middle / step_px) + 1):
            x = round(middle + count * step_px)
            cv2.line(self.picture, (x, 0), (x, height), _GRID)
        for count in range(-int(behind_m / step_m), int(ahead_m / step_m) + 1):
            y = round(zero - count * step_px)
            cv2.line(self.picture, (0, y), (width, y), _GRID)
            if count and y > 14 * self.scale:
                put_text(self.picture, f"{count * step_m:g} m", 3, y - 3, MUTED, self.scale)
        sensor = np.array([(0, -7), (5, 5), (-5, 5)]) * self.scale + self._origin
        cv2.fillConvexPoly(self.picture, np.rint(sensor).astype(np.int32), WHITE, cv2.LINE_AA)
