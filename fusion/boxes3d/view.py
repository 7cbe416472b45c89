"""Kernels for the camera's own motion, and for projecting 3D boxes into its image."""

import math
from typing import Annotated, TypeAlias

import numpy as np

from fusion.boxes3d.corners import NEAR_M
from tracker.common.boxes import Corners
from tracker.common.compiled import helper, kernel
from tracker.common.records import Record, Records
from tracker.spatial.inputs import HEIGHT, LENGTH, WIDTH, YAW, X, Y, Z
from tracker.spatial.motion import MovingBox, wrapped

_MAX_SPEED_M_S = 150.0

Candidates: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]

# Enough for every box of a full frame with every track. Further pairs are dropped.
_MAX_CANDIDATES = 4_000_000
CAMERA_SCORE, CAMERA_CLASS, CAMERA_ROW = 4, 5, 6


class Ego(Record):
    vx: float
    vz: float
    turn: float
    posed: bool  # whether this frame has a pose
    known: bool  # whether `motion` comes from two poses
    pose: Annotated[np.ndarray, float, (3, 4)]
    motion: Annotated[np.ndarray, float, (3, 4)]  # from the previous frame's axes to this one's


@kernel
def follow(egos: Records[Ego], pose: np.ndarray, step_s: float) -> None:
    """Update the ego motion from a pose, empty if unknown. Without two, velocity is held."""
    ego = egos[0]
    before, motion = ego.pose, ego.motion
    ego.known = len(pose) > 0 and ego.posed > 0
    if ego.known:
        for a in range(3):
            for b in range(4):
                motion[a, b] = 0.0
                for k in range(3):
                    motion[a, b] += pose[k, a] * (before[k, b] - (pose[k, 3] if b == 3 else 0.0))
        vx, vz = -motion[0, 3] / step_s, -motion[2, 3] / step_s
        ego.known = math.hypot(vx, vz) < _MAX_SPEED_M_S  # Otherwise the odometry was reset.
        if ego.known:
            ego.vx, ego.vz = vx, vz
    if not ego.known:
        for a in range(3):
            for b in range(4):
                motion[a, b] = a == b
        motion[0, 3], motion[2, 3] = -ego.vx * step_s, -ego.vz * step_s
    ego.posed, ego.turn = len(pose) > 0, math.atan2(motion[0, 2], motion[0, 0])
    for a in range(min(len(pose), 3)):
        for b in range(4):
            before[a, b] = pose[a, b]


@helper
def carry_along(box: MovingBox, ego: Ego) -> None:
    """Transform a box's position, yaw and velocity into the new frame's axes."""
    m, x, y, z = ego.motion, box.x, box.y, box.z
    box.x = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
    box.y = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
    box.z = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
    cos, sin = math.cos(ego.turn), math.sin(ego.turn)
    box.vx, box.vz = cos * box.vx + sin * box.vz, cos * box.vz - sin * box.vx
    box.yaw = wrapped(box.yaw + ego.turn)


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
def around(u: float, v: float, width: float, height: float) -> Corners:
    return u - 0.5 * width, v - 0.5 * height, u + 0.5 * width, v + 0.5 * height


@helper
def clipped(box: Corners, view: View) -> Corners:
    return max(box[0], 0.0), max(box[1], 0.0), min(box[2], view.right), min(box[3], view.bottom)


@helper
def _outline(
    view: View,
    x: float,
    y: float,
    z: float,
    width: float,
    length: float,
    height: float,
    yaw: float,
) -> Corners:
    """The bounding rectangle of a projected 3D box, unclipped. See corners.py for the axes."""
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
    return _outline(view, box.x, box.y, box.z, box.width, box.length, box.height, box.yaw)


@helper
def detection_outline(found: np.ndarray, j: int, view: View) -> Corners:
    x, y, z, yaw = found[j, X], found[j, Y], found[j, Z], found[j, YAW]
    return _outline(view, x, y, z, found[j, WIDTH], found[j, LENGTH], found[j, HEIGHT], yaw)


@helper
def write_box(box: Corners, values: np.ndarray, row: int) -> None:
    """Fill in the image box of a row of FusedTracks."""
    shown = box if visible(box) else (math.nan, math.nan, math.nan, math.nan)
    values[row, 14], values[row, 15], values[row, 16], values[row, 17] = shown


@helper
def empty_candidates(size: int) -> Candidates:
    """Empty arrays for the rows, columns and costs that tracker.common.assignment.solve takes."""
    size = min(size, _MAX_CANDIDATES)
    return np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.float64)
