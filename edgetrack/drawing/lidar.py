"""What a LiDAR adds to the picture: its points, and panels that show the tracks from above."""

import math

import cv2
import numpy as np

from edgetrack.drawing.boxes3d import BirdsEye
from edgetrack.drawing.colours import INK, MUTED, Colour, track_colour
from edgetrack.drawing.text import put_text, text_size, unit
from edgetrack.result import Motion, Result
from fusion.boxes3d.corners import corners

_RED_AT_M, _BLUE_AT_M = 3.0, 80.0
_MAX_CONTACT_S = 5.0  # a longer time to contact is not shown
_LANE_HALF_WIDTH_M = 1.5  # it is shown only for objects this close to the camera's axis
_MIN_PANEL_PX = 80
_STILL_M_S = 1.0  # A slower track gets no arrow.
# From red for near to blue for far, without the darkest of either.
_PALETTE = cv2.applyColorMap(np.linspace([235], [20], 256).astype(np.uint8), cv2.COLORMAP_TURBO)
_TABLE_HEADER = ("ID", "m/s", "deg", "deg/s")


def _depth_colours(depths_m: np.ndarray) -> np.ndarray:
    ratios = depths_m.clip(_RED_AT_M, _BLUE_AT_M) / _RED_AT_M
    shares = np.log(ratios) / math.log(_BLUE_AT_M / _RED_AT_M)
    return _PALETTE[:, 0].take((255 * shares).astype(np.intp), axis=0)


def draw_points(picture: np.ndarray, result: Result) -> None:
    """Draw the scan. Ground points are single pixels, so that objects are easy to see."""
    if (scan := result.scan) is None:
        return
    (height, width), size = picture.shape[:2], max(1, round(1.3 * unit(picture)))
    x, y = scan.pixels.astype(np.intp).T
    places = y.clip(max=height - size) * width + x.clip(max=width - size)
    # Writing each pixel as one 3-byte value is several times faster.
    pixels, colours = picture.view("V3").reshape(-1), _depth_colours(scan.depths).view("V3")[:, 0]
    for down in range(size):
        for across in range(size):
            part = slice(scan.standing if max(down, across) >= max(1, size // 2) else None)
            pixels.put(places[part] + (down * width + across), colours[part], mode="clip")


def with_birds_eye(picture: np.ndarray, result: Result, points: bool) -> np.ndarray:
    """The picture with the panel on its right, where it hides nothing."""
    height = picture.shape[0]
    if result.ranges is None or not result.birds_eye_m or height < _MIN_PANEL_PX:
        return picture
    width = 2 * round(min(0.4 * height, 0.25 * picture.shape[1]))
    panel = BirdsEye(width, height, result.birds_eye_m, behind_m=0.04 * result.birds_eye_m)
    if calibration := result.calibration:
        edges = [(x, calibration.projection[1, 2]) for x in (0, picture.shape[1])]
        for edge in calibration.unproject(edges, [result.birds_eye_m] * 2):
            panel.line([(0, 0), edge[::2]], (110, 102, 96))
    if points:
        _draw_scan(panel, result, (150, 144, 140))
    columns = result.tracks.ids.tolist(), result.ranges.positions, result.ranges.times_to_contact
    for track_id, (x, _, z), contact_s in zip(*columns, strict=True):
        if math.isfinite(z):
            warns = contact_s < _MAX_CONTACT_S and abs(x) < _LANE_HALF_WIDTH_M
            warning = f"  {contact_s:.1f} s" if warns else ""
            panel.marker((x, z), track_colour(track_id), f"{track_id}{warning}")
    return cv2.hconcat([picture, panel.picture])


def with_motion(picture: np.ndarray, result: Result, motion: Motion, points: bool) -> np.ndarray:
    """The picture with a view from above and a table of speeds on its right."""
    height = picture.shape[0]
    if not result.birds_eye_m or height < _MIN_PANEL_PX:
        return picture
    view = BirdsEye(2 * round(0.4 * height), height, result.birds_eye_m, 0.04 * result.birds_eye_m)
    if points:
        _draw_scan(view, result, (120, 114, 110))
    _draw_tracks(view, motion)
    return cv2.hconcat([picture, view.picture, _motion_table(motion, height, 1.2 * view.scale)])


def _draw_scan(view: BirdsEye, result: Result, colour: Colour) -> None:
    """Draw up to 8000 of the points that are above the ground."""
    if (scan := result.scan) and result.calibration:
        rows = slice(0, scan.standing, 1 + scan.standing // 8000)
        positions = result.calibration.unproject(scan.pixels[rows], scan.depths[rows])
        view.points(positions[:, ::2], colour)


def _draw_tracks(view: BirdsEye, motion: Motion) -> None:
    """Each track's outline and path, and an arrow twice as long as its forecast movement."""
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


def _motion_table(motion: Motion, height: int, scale: float) -> np.ndarray:
    """The nearest tracks that fit, in order of ID."""
    column_px, line_px = 2 * round(23 * scale), round(18 * scale)
    table = np.full((height, 4 * column_px + 2 * round(4 * scale), 3), INK, np.uint8)
    title = "over the ground" if motion.absolute else "relative: no GPS/IMU"
    put_text(table, title, line_px, line_px, MUTED, scale)
    lines = [(_TABLE_HEADER, MUTED)]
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
