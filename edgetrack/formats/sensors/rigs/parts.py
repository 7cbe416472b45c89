"""The checked parts that every kind of calibration file is made of."""

from typing import Any

import numpy as np

from edgetrack.errors import suggestion
from fusion.calibration import as_pose, as_rotation, as_vector
from fusion.errors import FusionError

# Whether each of the lens models, by OpenCV's and ROS's names, is a fisheye.
_MODELS = {
    "pinhole": False,
    "plumb_bob": False,
    "rational_polynomial": False,
    "fisheye": True,
    "equidistant": True,
}


def section_of(data: Any, prefix: str, *known: str) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise FusionError(f"{prefix.rstrip('.') or 'the file'} must hold {', '.join(known)}.")
    section = {str(key).strip().lower(): value for key, value in data.items()}
    for key in section:
        if key not in known:
            raise FusionError(f"unknown key {prefix + key[:30]!r}. {suggestion(key, known)}")
    return {key: value for key, value in section.items() if value is not None}


def required(section: dict[str, Any], name: str) -> Any:
    if (value := section.get(name.rpartition(".")[2])) is None:
        raise FusionError(f"the key {name} is missing. Add it.")
    return value


def is_fisheye(model: Any, name: str) -> bool:
    if (word := str(model).lower()) not in _MODELS:
        raise FusionError(f"unknown {name} {word[:30]!r}. {suggestion(word, _MODELS)}")
    return _MODELS[word]


def image_size(sides: Any, name: str) -> tuple[int, int]:
    """Height and width, from a file's width and height."""
    width, height = as_vector(sides, name, 2)
    if min(width, height) < 1:
        raise FusionError(f"{name} must be the images' width and height in pixels.")
    return round(height), round(width)


def read_pose(data: Any, name: str) -> np.ndarray:
    """From one matrix, or from a translation with a rotation or a quaternion."""
    if isinstance(data, list):
        return as_pose(data, name)
    section = section_of(data, f"{name}.", "rotation", "quaternion", "translation")
    pose = np.eye(4)
    pose[:3, 3] = as_vector(required(section, f"{name}.translation"), f"{name}.translation", 3)
    if "quaternion" not in section:
        pose[:3, :3] = as_rotation(required(section, f"{name}.rotation"), f"{name}.rotation")
        return pose
    if "rotation" in section:
        raise FusionError(f"{name} has both a rotation and a quaternion. Keep one.")
    quaternion = as_vector(section["quaternion"], f"{name}.quaternion", 4)
    if abs(np.linalg.norm(quaternion) - 1) > 0.02:
        raise FusionError(f"{name}.quaternion must be x, y, z, w, of length 1.")

    from scipy.spatial.transform import Rotation

    pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    return pose
