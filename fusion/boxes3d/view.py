"""Kernels for projecting 3D boxes into the camera's image."""

import math
from typing import Annotated

import numpy as np

from fusion.boxes3d.corners import NEAR_M
from tracker.common.boxes import Corners
from tracker.common.compiled import helper
from tracker.common.records import Record
from tracker.spatial.inputs import HEIGHT, LENGTH, WIDTH, YAW, X, Y, Z
from tracker.spatial.motion import MovingBox


class View(Record):
    right: float
    bottom: float
    projection: Annotated[np.ndarray, float, (3, 4)]


@helper
def visible(box: Corners) -> bool:
    return box[2] - box[0] >= 1 and box[3] - box[1] >= 1


@helper
def centred(box: Corners) -> Corners:
    """Centre x, centre y, width and height."""
    return 0.5 * (box[0] + box[2]), 0.5 * (box[1] + box[3]), box[2] - box[0], box[3] - box[1]


@helper
def around(box: Corners, view: View) -> Corners:
    """The inverse of `centred`, clipped to the image."""
    u, v, width, height = box
    return clipped((u - 0.5 * width, v - 0.5 * height, u + 0.5 * width, v + 0.5 * height), view)


@helper
def clipped(box: Corners, view: View) -> Corners:
    return max(box[0], 0.0), max(box[1], 0.0), min(box[2], view.right), min(box[3], view.bottom)


@helper
def _outline(view: View, box: tuple[float, ...]) -> Corners:
    """The bounding rectangle of a projected 3D box, unclipped. See corners.py for the axes."""
    x, y, z, width, length, height, yaw = box
    p, cos, sin = view.projection, math.cos(yaw), math.sin(yaw)
    x1, y1, x2, y2, farthest = math.inf, math.inf, -math.inf, -math.inf, -math.inf
    for corner in range(8):
        along, across = length * ((corner & 1) - 0.5), width * ((corner >> 1 & 1) - 0.5)
        cx, cy = x + cos * along + sin * across, y - height * (corner >> 2)
        cz = z - sin * along + cos * across
        # A corner behind the camera is brought just ahead of it, far outside the image.
        farthest, cz = max(farthest, cz), max(cz, NEAR_M)
        depth = max(p[2, 0] * cx + p[2, 1] * cy + p[2, 2] * cz + p[2, 3], 0.5 * NEAR_M)
        u = (p[0, 0] * cx + p[0, 1] * cy + p[0, 2] * cz + p[0, 3]) / depth
        v = (p[1, 0] * cx + p[1, 1] * cy + p[1, 2] * cz + p[1, 3]) / depth
        x1, y1, x2, y2 = min(x1, u), min(y1, v), max(x2, u), max(y2, v)
    return (x1, y1, x2, y2) if farthest > NEAR_M else (0.0, 0.0, 0.0, 0.0)


@helper
def track_outline(box: MovingBox, view: View) -> Corners:
    return _outline(view, (box.x, box.y, box.z, box.width, box.length, box.height, box.yaw))


@helper
def detection_outline(found: np.ndarray, j: int, view: View) -> Corners:
    x, y, z, yaw = found[j, X], found[j, Y], found[j, Z], found[j, YAW]
    return _outline(view, (x, y, z, found[j, WIDTH], found[j, LENGTH], found[j, HEIGHT], yaw))
