"""Lines, zones, their counts, and speeds."""

import cv2
import numpy as np

from edgetrack.counting.speed import FROM_M_S
from edgetrack.drawing.colours import INK, WHITE, Colour
from edgetrack.drawing.text import unit
from edgetrack.drawing.text.labels import Labels
from edgetrack.result import Counts, Figures

_LINE: Colour = (64, 208, 255)
_ZONE: Colour = (255, 205, 90)


def draw_counts(picture: np.ndarray, counts: Counts, labels: Labels) -> None:
    crossed = {event.get("line") for event in counts.events}
    for name, zone in counts.zones.items():
        labels.at(*_draw_zone(picture, name, zone))
    for name, line in counts.lines.items():
        labels.at(*_draw_line(picture, name, line, WHITE if name in crossed else _LINE))


def speed_caption(counts: Counts | None, track_id: int) -> str:
    """What a track's label says of its speed over the ground."""
    if counts is None or track_id not in counts.speeds:
        return ""
    speed = counts.speeds[track_id] * FROM_M_S[counts.speed_unit]
    return f" {speed:.{int(speed < 10)}f} {counts.speed_unit}"


def _draw_line(
    picture: np.ndarray, name: str, line: Figures, colour: Colour
) -> tuple[str, float, float, Colour]:
    """An arrow from its middle points the way that counts as `in`."""
    scale = unit(picture)
    start, end = points = np.array(line["points"])
    along = (end - start) / max(float(np.hypot(*(end - start))), 1e-6)
    middle = (start + end) / 2
    arrow = np.array([middle, middle + 26 * scale * np.array([-along[1], along[0]])])
    for paint, width in ((INK, round(2 * scale) + 2), (colour, round(2 * scale))):
        cv2.line(picture, *_pixels(points), paint, width, cv2.LINE_AA)
        cv2.arrowedLine(picture, *_pixels(arrow), paint, width, cv2.LINE_AA, tipLength=0.35)
    x, y = min(line["points"], key=lambda point: point[1])
    return f"{name}  in {line['in']}  out {line['out']}", x, y - 4 * scale, _LINE


def _draw_zone(picture: np.ndarray, name: str, zone: Figures) -> tuple[str, float, float, Colour]:
    corners = np.array(_pixels(np.array(zone["points"])), np.int32)
    (left, top), (right, bottom) = np.maximum(corners.min(0), 0), np.maximum(corners.max(0), 0)
    patch = picture[top : bottom + 1, left : right + 1]
    if patch.size:
        tinted = cv2.fillPoly(patch.copy(), [corners], _ZONE, offset=(-int(left), -int(top)))
        cv2.addWeighted(patch, 0.84, tinted, 0.16, 0, patch)
    cv2.polylines(picture, [corners], True, _ZONE, round(2 * unit(picture)), cv2.LINE_AA)
    text = f"{name}  now {zone['occupancy']}  total {zone['entries']}"
    if zone["mean_dwell_s"] is not None:
        text += f"  stay {zone['mean_dwell_s']:.1f} s"
    return text, float(left + right) / 2, float(top) - 2, _ZONE


def _pixels(points: np.ndarray) -> list[list[int]]:
    return np.rint(np.clip(points, -30_000, 30_000)).astype(int).tolist()
