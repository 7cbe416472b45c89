"""The small pictures that a history keeps."""

from collections.abc import Sequence

import cv2
import numpy as np

_EVENT_SIDE_PX = 240
_BACKGROUND_SIDE_PX = 960
_SURROUNDINGS = 0.9  # from the box's centre to the picture's edge, in its longer side
_QUALITY = 75
_OUTLINE = (60, 220, 255)


def event_picture(image: np.ndarray, box: Sequence[float]) -> np.ndarray:
    """A new picture of the box, outlined, with what is around it."""
    height, width = image.shape[:2]
    x1, y1, x2, y2 = box
    side = max(_EVENT_SIDE_PX / 2, 2 * _SURROUNDINGS * max(x2 - x1, y2 - y1))
    across, down = round(min(side, width)), round(min(side, height))
    left = round(min(max((x1 + x2 - across) / 2, 0), width - across))
    top = round(min(max((y1 + y2 - down) / 2, 0), height - down))
    picture = _shrunk(image[top : top + down, left : left + across], _EVENT_SIDE_PX)
    corners = (np.reshape(box, (2, 2)) - (left, top)) * picture.shape[1] / across
    cv2.rectangle(picture, *map(tuple, corners.round().astype(int).tolist()), _OUTLINE, 1)
    return picture


def background(image: np.ndarray) -> bytes:
    return as_jpeg(_shrunk(image, _BACKGROUND_SIDE_PX))


def as_jpeg(picture: np.ndarray) -> bytes:
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1].tobytes()


def _shrunk(image: np.ndarray, side_px: int) -> np.ndarray:
    height, width = image.shape[:2]
    scale = min(1.0, side_px / max(height, width))
    return cv2.resize(image, (max(1, round(scale * width)), max(1, round(scale * height))))
