"""Between the CTRV tracker's plane and 3D boxes in a camera's axes."""

import numpy as np

from fusion.ctrv.checks import wrapped
from fusion.ctrv.monocular import TO_PLANE
from fusion.ctrv.motion import directions
from fusion.ctrv.tracks import CtrvTracks

CAMERA_HEIGHT_M = 1.65  # KITTI's; for drawing an object that the LiDAR has not seen
AHEAD_YAW = -np.pi / 2

# Width, length and height, by a class's name in lower case. Other classes are not tracked.
SIZES_M = {
    "car": (1.7, 4.0, 1.55),
    "van": (1.9, 5.0, 2.1),
    "truck": (2.2, 6.0, 2.6),
    "bus": (2.5, 11.0, 3.1),
    "tram": (2.5, 16.0, 3.5),
    "train": (2.5, 16.0, 3.5),
    "misc": (1.5, 3.0, 1.8),
    "person": (0.65, 0.8, 1.72),
    "pedestrian": (0.65, 0.8, 1.72),
    "person_sitting": (0.6, 0.8, 1.3),
    "cyclist": (0.6, 1.75, 1.72),
    "bicycle": (0.6, 1.75, 1.1),
    "motorcycle": (0.8, 2.0, 1.2),
}


def other_angle(angles: np.ndarray) -> np.ndarray:
    """KITTI's yaw from a heading in the plane, and the reverse."""
    return wrapped(-angles - np.pi / 2)


def boxes_3d(tracks: CtrvTracks, shapes: np.ndarray) -> np.ndarray:
    """x, y, z, width, length, height and yaw.

    `shapes` is each track's y, its three sizes, and its last seen yaw, for one without a heading.
    """
    yaws = np.where(tracks.headed & tracks.absolute, other_angle(tracks.headings), shapes[:, 4])
    boxes = np.column_stack([tracks.positions @ TO_PLANE.T, shapes[:, 1:4], yaws])
    boxes[:, 1] = shapes[:, 0]
    return boxes


def motion_3d(tracks: CtrvTracks, boxes: np.ndarray) -> np.ndarray:
    """The velocities and then the forecasts, in the camera's axes."""
    velocities = tracks.speeds[:, None] * directions(tracks.headings) @ TO_PLANE.T
    forecasts = boxes[:, :3] + (tracks.forecasts - tracks.positions) @ TO_PLANE.T
    return np.hstack([velocities, forecasts])


def camera_pose(plane_pose: np.ndarray) -> np.ndarray:
    """A 2x3 pose in the plane as a 3x4 one in the camera's axes."""
    turn = TO_PLANE @ plane_pose[:, :2] @ TO_PLANE.T + np.diag([0, 1, 0])
    return np.column_stack([turn, TO_PLANE @ plane_pose[:, 2]])
