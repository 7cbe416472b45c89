"""3D tracks in a camera's axes: as boxes on its image, and from above."""

import math
from collections.abc import Mapping

import cv2
import numpy as np

from edgetrack.drawing.birds_eye import BirdsEye
from edgetrack.drawing.colours import Colour, track_colour
from edgetrack.drawing.text import SUBPIXEL_BITS, put_label, unit
from fusion.boxes3d.corners import EDGES, corners, image_boxes, project_lines
from tracker.tracks import Tracks3D

__all__ = ["draw_boxes", "draw_from_above"]

_LINES = np.vstack([EDGES, [(0, 5), (1, 4)]])  # The last two cross the front.
_FAR_PX = 1e6
_GROUND_AXES = [0, 2]
_MOVING_M_S = 0.7  # A slower track's speed and forecast are mostly noise.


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
    for track_id in ids:
        if track_id in traces:
            view.line(
                traces[track_id][:, _GROUND_AXES], _dimmed(track_colour(track_id)), width=width
            )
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
