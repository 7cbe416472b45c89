"""3D tracks in a camera's axes: as boxes on its image, and on the ground seen from above."""

import math
from collections.abc import Mapping

import cv2
import numpy as np
from numpy.typing import ArrayLike

from edgetrack.drawing.colours import INK, MUTED, WHITE, Colour, track_colour
from edgetrack.drawing.text import SUBPIXEL_BITS, put_label, put_text, to_pixels, unit
from fusion.boxes3d.corners import EDGES, corners, image_boxes, project_lines
from tracker.tracks import Tracks3D

__all__ = ["draw_boxes", "draw_from_above"]

_LINES = np.vstack([EDGES, [(0, 5), (1, 4)]])  # The last two cross the front.
_FAR_PX = 1e6
_GROUND_AXES = [0, 2]
_MOVING_M_S = 0.7  # A slower track's speed and forecast are mostly noise.
_GRID: Colour = (66, 60, 56)


class BirdsEye:
    """A canvas with a grid, on which the sensor looks up. Positions are (right, ahead) in metres.

    They are a camera's x and z, at one scale, so `width` decides how far the view reaches sideways.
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

    def points(self, positions_m: ArrayLike, colour: Colour) -> None:
        """A pixel for each place."""
        x, y = self.pixels(np.reshape(positions_m, (-1, 2))).T
        height, width = self.picture.shape[:2]
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        self.picture[y[inside].astype(np.intp), x[inside].astype(np.intp)] = colour

    def line(
        self, positions_m: ArrayLike, colour: Colour, closed: bool = False, width: int = 1
    ) -> None:
        """A path through the places, or with `closed` an outline."""
        path = [self._fixed_point(positions_m).reshape(-1, 2)]
        cv2.polylines(self.picture, path, closed, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)

    def marker(self, place_m: ArrayLike, colour: Colour, label: str) -> None:
        radius = round(5 * self.scale * 2**SUBPIXEL_BITS)
        centre = self._fixed_point(place_m).tolist()
        cv2.circle(self.picture, centre, radius, colour, cv2.FILLED, cv2.LINE_AA, SUBPIXEL_BITS)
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


def draw_boxes(
    picture: np.ndarray, tracks: Tracks3D, projection: np.ndarray, names: Mapping[int, str]
) -> None:
    """Wire frames with a cross on the front, near ones over far ones. `projection` is 3x4."""
    lines = project_lines(corners(tracks.boxes)[:, _LINES], projection)
    outlines = image_boxes(tracks.boxes, projection, (picture.shape[1], picture.shape[0]))
    order = [row for row in np.argsort(-tracks.boxes[:, 2]) if np.isfinite(outlines[row, 0])]
    for row in order:
        colour, width = track_colour(int(tracks.ids[row])), max(1, round(unit(picture)))
        for part, part_width in ((lines[row, :-2], width + 1), (lines[row, -2:], width)):
            ends = part[(np.abs(part) < _FAR_PX).all(axis=(1, 2))]
            fixed = list(np.rint(ends * 2**SUBPIXEL_BITS).astype(np.int32))
            cv2.polylines(picture, fixed, False, colour, part_width, cv2.LINE_AA, SUBPIXEL_BITS)
    for row in order:
        track_id, (left, top, right, _) = int(tracks.ids[row]), outlines[row]
        has_room = right - left > 70 * unit(picture)
        name = names.get(int(tracks.classes[row]), "") if has_room else ""
        label = f"{track_id} {name}".strip()
        put_label(picture, label, int(left), int(top), track_colour(track_id))


def draw_from_above(view: BirdsEye, tracks: Tracks3D, traces: Mapping[int, np.ndarray]) -> None:
    """Each track's trace, footprint, heading (an arrowhead), speed and forecast (a cross)."""
    ids, width = tracks.ids.tolist(), max(1, round(1.5 * view.scale))
    for track_id in (each for each in ids if each in traces):
        view.line(traces[track_id][:, _GROUND_AXES], _dimmed(track_colour(track_id)), width=width)
    arm_m = 4 * view.scale / view.pixels_per_m
    for row, footprint in enumerate(corners(tracks.boxes)[:, :4, _GROUND_AXES]):
        colour, yaw = track_colour(ids[row]), tracks.boxes[row, 6]
        view.line(footprint, colour, closed=True, width=width)
        ahead, front = np.array([math.cos(yaw), -math.sin(yaw)]), footprint[:2].mean(axis=0)
        view.line([footprint[0], front + 2 * arm_m * ahead, footprint[1]], colour)
        label, speed_m_s = str(ids[row]), math.hypot(*tracks.velocities[row, _GROUND_AXES])
        centre = tracks.boxes[row, _GROUND_AXES]
        if speed_m_s >= _MOVING_M_S:
            forecast = tracks.forecasts[row, _GROUND_AXES]
            view.line([centre, forecast], _dimmed(colour))
            for arm in arm_m * np.array([(1, 1), (1, -1)]):
                view.line([forecast - arm, forecast + arm], colour)
            if tracks.boxes[row, 4] > 2.5:  # Smaller objects crowd too closely for long labels.
                label += f": {speed_m_s:.0f} m/s"
        view.text((footprint[:, 0].max() - arm_m, centre[1]), label, colour)


def _dimmed(colour: Colour) -> Colour:
    return colour[0] * 3 // 5, colour[1] * 3 // 5, colour[2] * 3 // 5
