"""Autoware's sensor_kit_calibration.yaml: under each parent frame, the poses of its children."""

from typing import Any

import numpy as np

from edgetrack.errors import suggestion
from fusion.calibration import as_vector
from fusion.errors import FusionError

_KEYS = ("x", "y", "z", "roll", "pitch", "yaw")
# From a camera_link's axes (x ahead, y left, z up) to the camera's optical ones.
_TO_OPTICAL = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def kit_frames(document: Any) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each frame's parent and pose. Another kind of file has none."""
    parents = document.items() if isinstance(document, dict) else ()
    return {
        str(child): (str(parent), pose)
        for parent, children in parents
        if isinstance(children, dict)
        for child, pose in children.items()
        if isinstance(pose, dict) and "yaw" in pose
    }


def kit_pose(document: Any, lidar: str, camera: str) -> np.ndarray:
    """From the frame `lidar` to the optical axes of the frame `camera`."""
    frames = kit_frames(document)
    (lidar_root, from_lidar), (root, from_camera) = _rooted(frames, lidar), _rooted(frames, camera)
    if lidar_root != root:
        raise FusionError(f"no chain of frames joins {lidar!r} and {camera!r}.")
    pose = np.linalg.solve(from_camera, from_lidar)
    return pose if "optical" in camera else _TO_OPTICAL @ pose


def _rooted(frames: dict[str, tuple[str, dict[str, Any]]], name: str) -> tuple[str, np.ndarray]:
    """A frame's first ancestor, and the frame's pose in it."""
    from scipy.spatial.transform import Rotation

    known = [*frames, *(parent for parent, _ in frames.values())]
    if name not in known:
        raise FusionError(
            f"there is no frame {name[:60]!r}. {suggestion(name, dict.fromkeys(known))}"
        )
    pose = np.eye(4)
    for _ in range(len(frames) + 1):
        if name not in frames:
            return name, pose
        parent, given = frames[name]
        if missing := [key for key in _KEYS if given.get(key) is None]:
            raise FusionError(f"the frame {name!r} has no {missing[0]}.")
        values, step = as_vector([given[key] for key in _KEYS], name, 6), np.eye(4)
        if np.abs(values[3:]).max() > 2 * np.pi + 0.01:
            raise FusionError(f"the angles of {name!r} must be in radians.")
        step[:3, 3], step[:3, :3] = values[:3], Rotation.from_euler("xyz", values[3:]).as_matrix()
        name, pose = parent, step @ pose
    raise FusionError(f"the frame {name!r} is its own ancestor.")
