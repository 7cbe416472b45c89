"""Boxes, labels, traces and forecasts."""

import cv2
import numpy as np

from edgetrack.drawing.colours import track_colour
from edgetrack.drawing.depth import distances
from edgetrack.drawing.text import put_label, unit
from edgetrack.result import Result

_SUBPIXEL_BITS = 3
_FAR_PX = 1e5  # OpenCV's coordinates overflow far beyond any picture


def _pixels(points: np.ndarray, bits: int = 0) -> np.ndarray:
    return np.rint(np.clip(points, -_FAR_PX, _FAR_PX) * (1 << bits)).astype(np.int32)


def draw_traces(picture: np.ndarray, result: Result) -> None:
    """Where each track has been, thinning with age, and a cross where it is heading."""
    scale = unit(picture)
    thick = max(1, round(2 * scale))
    forecasts = _pixels(result.tracks.forecasts).tolist()
    for track_id, forecast in zip(result.tracks.ids.tolist(), forecasts, strict=True):
        colour = track_colour(track_id)
        points = _pixels(result.traces.get(track_id, np.empty((0, 2))), _SUBPIXEL_BITS)
        middle = len(points) // 2
        for part, width in ((points[: middle + 1], max(1, thick // 2)), (points[middle:], thick)):
            if len(part) > 1:
                cv2.polylines(picture, [part], False, colour, width, cv2.LINE_AA, _SUBPIXEL_BITS)
        size = round(9 * scale)
        cv2.drawMarker(picture, forecast, colour, cv2.MARKER_TILTED_CROSS, size, thick, cv2.LINE_AA)


def draw_boxes(picture: np.ndarray, result: Result) -> None:
    """A box that is only predicted is drawn thin. Labels go on top of every box."""
    tracks = result.tracks
    thick = max(2, round(2 * unit(picture)))
    ids, boxes = tracks.ids.tolist(), _pixels(tracks.boxes).tolist()
    hidden = (tracks.detections < 0) & (result.detections is not None)
    for track_id, box, thin in zip(ids, boxes, hidden.tolist(), strict=True):
        cv2.rectangle(picture, box[:2], box[2:], track_colour(track_id), 1 if thin else thick)
    figures = result.motion.captions() if result.motion else distances(result)
    labels = [name + figure for name, figure in zip(result.labels, figures, strict=True)]
    for track_id, box, label in zip(ids, boxes, labels, strict=True):
        put_label(
            picture, f"{track_id} {label}", box[0] - thick // 2, box[1], track_colour(track_id)
        )
