"""The camera's own motion from frame to frame, out of its poses."""

import math
from typing import Annotated

import numpy as np

from tracker.common.compiled import helper, kernel
from tracker.common.records import Record, Records
from tracker.spatial.motion import MovingBox, wrapped

MAX_SPEED_M_S = 150.0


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
    """Take in a pose; one with no rows is unknown. Without two, the camera goes straight on."""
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
        ego.known = math.hypot(vx, vz) < MAX_SPEED_M_S  # Else the odometry has started afresh.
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
    """Restate the x, y, z, yaw, vx and vz of a record in the new frame's axes."""
    m, x, y, z = ego.motion, box.x, box.y, box.z
    box.x = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
    box.y = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
    box.z = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
    cos, sin = math.cos(ego.turn), math.sin(ego.turn)
    box.vx, box.vz = cos * box.vx + sin * box.vz, cos * box.vz - sin * box.vx
    box.yaw = wrapped(box.yaw + ego.turn)
