"""The panel beside a `ctrv` picture: the tracks from above, and a table of their motion."""

import math

import cv2
import numpy as np

from edgetrack.drawing.colours import INK, MUTED, Colour, track_colour
from edgetrack.drawing.maps.birds_eye import BirdsEye
from edgetrack.drawing.text import put_text, text_size
from edgetrack.result import Motion, Result
from fusion.boxes3d.corners import corners

_SMALLEST_PANEL_PX = 80
_POINTS: Colour = (120, 114, 110)
_STILL_M_S = 1.0  # A slower track gets no arrow.
_HEADER = ("ID", "m/s", "deg", "deg/s")


def with_motion(picture: np.ndarray, result: Result, motion: Motion, points: bool) -> np.ndarray:
    height = picture.shape[0]
    if not result.birds_eye_m or height < _SMALLEST_PANEL_PX:
        return picture
    view = BirdsEye(2 * round(0.4 * height), height, result.birds_eye_m, 0.04 * result.birds_eye_m)
    if points and (scan := result.scan) and result.calibration:
        every = slice(0, scan.standing, 1 + scan.standing // 8000)
        places = result.calibration.unproject(scan.pixels[every], scan.depths[every])
        view.points(places[:, ::2], _POINTS)
    _draw_tracks(view, motion)
    return cv2.hconcat([picture, view.picture, _table(motion, height, 1.2 * view.scale)])


def _draw_tracks(view: BirdsEye, motion: Motion) -> None:
    """An outline, the path so far, and an arrow for two forecasts' worth of travel."""
    tracks = motion.in_space
    outlines, places = corners(tracks.boxes)[:, :4, ::2], tracks.boxes[:, [0, 2]]
    for row, track_id in enumerate(tracks.ids.tolist()):
        colour = track_colour(track_id)
        view.line(motion.paths[track_id][:, ::2], colour)
        view.line(outlines[row], colour, closed=True, width=max(1, round(2 * view.scale)))
        if motion.speeds[row] > _STILL_M_S:
            travel = 2 * (tracks.forecasts[row, ::2] - places[row])
            tip, back = places[row] + travel, -travel / max(float(np.hypot(*travel)), 1e-6)
            side = 0.6 * back[::-1] * (1, -1)
            view.line([places[row], tip, tip + back + side, tip, tip + back - side], colour)
        view.text(places[row] + (0.5, 0), str(track_id), colour)


def _table(motion: Motion, height: int, scale: float) -> np.ndarray:
    """The nearest tracks that fit, in order of ID."""
    column_px, line_px = 2 * round(23 * scale), round(18 * scale)
    table = np.full((height, 4 * column_px + 2 * round(4 * scale), 3), INK, np.uint8)
    title = "over the ground" if motion.absolute else "relative: no GPS/IMU"
    put_text(table, title, line_px, line_px, MUTED, scale)
    lines = [(_HEADER, MUTED)]
    for row in np.sort(np.argsort(motion.in_space.boxes[:, 2])[: height // line_px - 2]):
        track_id = int(motion.in_space.ids[row])
        heading, turn = (_degrees(a[row]) for a in (motion.headings, motion.turn_rates))
        cells = str(track_id), f"{motion.speeds[row]:.1f}", heading, turn
        lines.append((cells, track_colour(track_id)))
    for number, (cells, colour) in enumerate(lines, 2):
        for column, text in enumerate(cells, 1):
            left = column * column_px - text_size(text, scale)[0]
            put_text(table, text, left, number * line_px, colour, scale)
    return table


def _degrees(angle: float) -> str:
    return str(round(math.degrees(angle))) if math.isfinite(angle) else "-"
