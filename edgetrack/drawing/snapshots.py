"""Small pictures of events and of the scene."""

from collections.abc import Sequence

import cv2
import numpy as np

from edgetrack.events import Event, camera_track
from edgetrack.result import Result

_EVENT_SIDE_PX = 240
_SCENE_SIDE_PX = 960
_CROP_RADIUS = 0.9  # from the box's centre to the crop's edge, as a share of its longer side
_BOX_COLOUR, _SHAPE_COLOUR = (60, 220, 255), (213, 106, 255)

Corners = Sequence[Sequence[float]]


def close_up(image: np.ndarray, box: Sequence[float], outlines: Sequence[Corners]) -> np.ndarray:
    """A small copy of the box and its surroundings, with the box and these shapes drawn on it."""
    height, width = image.shape[:2]
    x1, y1, x2, y2 = box
    side = max(_EVENT_SIDE_PX / 2, 2 * _CROP_RADIUS * max(x2 - x1, y2 - y1))
    across, down = round(min(side, width)), round(min(side, height))
    left = round(min(max((x1 + x2 - across) / 2, 0), width - across))
    top = round(min(max((y1 + y2 - down) / 2, 0), height - down))
    picture = shrunk(image[top : top + down, left : left + across], _EVENT_SIDE_PX)
    return _marked(picture, (left, top), picture.shape[1] / across, box, outlines)


def alert_picture(image: np.ndarray, result: Result, event: Event) -> np.ndarray:
    """The whole scene, with the alert's object and its shape. `image` is the result's, blurred."""
    picture, box = shrunk(image), box_of(result, camera_track(event))
    scale = picture.shape[1] / image.shape[1]
    return _marked(picture, (0, 0), scale, box, outlines_of(result, event))


def box_of(result: Result, track: int | None) -> list[float]:
    """Empty if the track is not in this frame."""
    return result.tracks.boxes[result.camera_tracks == track].ravel().tolist()


def outlines_of(result: Result, event: Event) -> list[Corners]:
    """The event's line or zone, if it has one."""
    shapes = (getattr(result.counts, f"{kind}s").get(event.get(kind)) for kind in ("line", "zone"))
    return [shape["points"] for shape in shapes if shape]


def _marked(
    picture: np.ndarray,
    origin: tuple[int, int],
    scale: float,
    box: Sequence[float],
    outlines: Sequence[Corners],
) -> np.ndarray:
    def placed(points: Sequence) -> np.ndarray:
        return ((np.reshape(points, (-1, 2)) - origin) * scale).round().astype(np.int32)

    thickness = 1 + len(picture) // 400
    cv2.polylines(picture, list(map(placed, outlines)), True, _SHAPE_COLOUR, thickness, cv2.LINE_AA)
    if box:
        cv2.rectangle(picture, *map(tuple, placed(box).tolist()), _BOX_COLOUR, thickness)
    return picture


def as_jpeg(picture: np.ndarray, quality: int = 75) -> bytes:
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def shrunk(image: np.ndarray, side_px: int = _SCENE_SIDE_PX) -> np.ndarray:
    """A copy whose longer side is at most this long."""
    height, width = image.shape[:2]
    scale = min(1.0, side_px / max(height, width))
    return cv2.resize(image, (max(1, round(scale * width)), max(1, round(scale * height))))
