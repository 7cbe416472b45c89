"""Camera intrinsics and LiDAR extrinsics, in the layouts of OpenCV, ROS and Autoware."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edgetrack.errors import suggestion
from fusion.calibration import (
    Calibration,
    FusionError,
    as_pose,
    as_projection,
    as_rotation,
    as_vector,
)

# Whether each of the lens models, by OpenCV's and ROS's names, is a fisheye.
_IS_FISHEYE = {
    "pinhole": False,
    "plumb_bob": False,
    "rational_polynomial": False,
    "fisheye": True,
    "equidistant": True,
}

# The keys that tools use for each value.
_MATRIX = ("camera_matrix", "CameraMat", "intrinsic_matrix", "intrinsics", "intrinsic", "K", "mtx")
_DISTORTION = (
    *("distortion_coefficients", "DistCoeff", "dist_coeffs", "distortion_coeffs", "distortion"),
    *("dist_coefs", "dist", "D"),
)
_AUTOWARE_KEY = "CameraExtrinsicMat"
_EXTRINSIC = ("extrinsic_matrix", "extrinsics", "extrinsic")
_ROTATION = ("rvec", "R", "rotation_matrix", "rotation_vector", "rotation")
_TRANSLATION = ("tvec", "T", "translation_vector", "translation")
_POSE_FIX = (
    "Give a 4x4 matrix as lidar_to_camera if it maps the LiDAR's points to the camera's axes, "
    "or as camera_to_lidar if it is the camera's pose in the LiDAR's axes."
)

_KitFrames = dict[str, tuple[str, dict[str, Any]]]  # each frame's parent and pose
_SENSOR_KIT_KEYS = ("x", "y", "z", "roll", "pitch", "yaw")
# From a camera_link's axes (x ahead, y left, z up) to the camera's optical ones.
_TO_OPTICAL = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def read_section(data: Any, prefix: str, *known: str) -> dict[str, Any]:
    """A mapping's non-null entries, with lower-case keys. Refuses keys that are not `known`."""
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
    if (word := str(model).lower()) not in _IS_FISHEYE:
        raise FusionError(f"unknown {name} {word[:30]!r}. {suggestion(word, _IS_FISHEYE)}")
    return _IS_FISHEYE[word]


def image_size(sides: Any, name: str) -> tuple[int, int]:
    """Height and width, from a file's width and height."""
    width, height = as_vector(sides, name, 2)
    if min(width, height) < 1:
        raise FusionError(f"{name} must be the images' width and height in pixels.")
    return round(height), round(width)


def make_pose(rotation: ArrayLike, translation: ArrayLike = 0.0) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation, translation
    return pose


def read_pose(data: Any, name: str) -> np.ndarray:
    """From one matrix, or from a translation with a rotation or a quaternion."""
    if isinstance(data, list):
        return as_pose(data, name)
    section = read_section(data, f"{name}.", "rotation", "quaternion", "translation")
    translation = as_vector(required(section, f"{name}.translation"), f"{name}.translation", 3)
    if "quaternion" not in section:
        rotation = as_rotation(required(section, f"{name}.rotation"), f"{name}.rotation")
        return make_pose(rotation, translation)
    if "rotation" in section:
        raise FusionError(f"{name} has both a rotation and a quaternion. Keep one.")
    quaternion = as_vector(section["quaternion"], f"{name}.quaternion", 4)
    if abs(np.linalg.norm(quaternion) - 1) > 0.02:
        raise FusionError(f"{name}.quaternion must be x, y, z, w, of length 1.")

    from scipy.spatial.transform import Rotation

    return make_pose(Rotation.from_quat(quaternion).as_matrix(), translation)


class Entries:
    """A document's entries, looked up without regard to case, spaces, hyphens and underscores."""

    def __init__(self, document: Any) -> None:
        pairs = document.items() if isinstance(document, dict) else ()
        self._values = {str(key): value for key, value in pairs if value is not None}

    def find(self, *spellings: str) -> str | None:
        """The one key, as written, that has one of these spellings."""
        wanted = set(map(_plain, spellings))
        keys = [key for key in self._values if _plain(key) in wanted]
        if len(keys) > 1:
            raise FusionError(f"{keys[0]} and {keys[1]} name the same thing. Keep one.")
        return keys[0] if keys else None

    def find_prefix(self, prefix: str) -> str | None:
        return next((key for key in self._values if _plain(key).startswith(prefix)), None)

    def __getitem__(self, key: str) -> Any:
        """The key's value. For an OpenCV or ROS matrix (rows, cols, data), its data."""
        value = self._values[key]
        if not isinstance(value, dict) or not (data := (matrix := Entries(value)).find("data")):
            return value
        numbers, sides = matrix[data], [matrix.find("rows"), matrix.find("cols")]
        if isinstance(numbers, list) and all(sides):
            rows, cols = as_vector([matrix[side] for side in sides if side], f"{key}'s size", 2)
            if len(numbers) != rows * cols:
                raise FusionError(
                    f"{key} is {rows:g}x{cols:g}, but has {len(numbers)} numbers. Part them with "
                    "commas, and write decimals with a point."
                )
        return numbers


def _plain(key: Any) -> str:
    return re.sub(r"[\s_-]", "", str(key).lower())


def has_lens(entries: Entries) -> bool:
    return entries.find(*_MATRIX) is not None


def read_lens(entries: Entries, rectified: bool = False) -> Calibration:
    """The camera's intrinsics. `lidar_to_camera` holds only the rectification, if any."""
    if not (key := entries.find(*_MATRIX)):
        raise FusionError("the key camera_matrix (or CameraMat, or K) is missing.")
    lens = Calibration(as_projection(entries[key], key), np.eye(4), size=_size(entries))
    if not rectified:
        return replace(lens, distortion=_distortion(entries), fisheye=_fisheye(entries))
    # ROS's rectified images have a matrix of their own. OpenCV's `undistort` keeps the lens's.
    if key := entries.find("projection_matrix", "projection", "P"):
        # Drop the last column, the stereo baseline: the LiDAR's pose is relative to this camera.
        lens = replace(lens, projection=as_projection(entries[key], key)[:, :3])
        if key := entries.find("rectification_matrix", "rectification", "R"):
            lens = replace(lens, lidar_to_camera=make_pose(as_rotation(entries[key], key)))
    return lens


def _distortion(entries: Entries) -> np.ndarray:
    if not (key := entries.find(*_DISTORTION)):
        # A misspelt key must not be read as zero distortion.
        if other := entries.find_prefix("dist"):
            raise FusionError(f"it has {other[:30]!r}, but distortion_coefficients is missing.")
        return np.zeros(0)
    given = entries[key]
    while isinstance(given, list) and len(given) == 1:
        given = given[0]
    numbers = as_vector(given, key, len(given) if isinstance(given, list) else 5)
    if len(numbers) in (12, 14):  # OpenCV pads its rational model with zeros
        if numbers[8:].any():
            raise FusionError(
                f"{key} has thin-prism or tilt terms, which are not supported. Calibrate with "
                "at most 8 coefficients."
            )
        return numbers[:8]
    return numbers


def _fisheye(entries: Entries) -> bool:
    if key := entries.find("fisheye_model", "fisheye"):
        return str(entries[key]).lower() in ("1", "true")
    key = entries.find("distortion_model", "DistModel") or entries.find("camera_model")
    return bool(key and entries[key] and is_fisheye(entries[key], key))


def _size(entries: Entries) -> tuple[int, int] | None:
    width, height = entries.find("image_width", "width"), entries.find("image_height", "height")
    if width and height:
        return image_size([entries[width], entries[height]], f"{width} with {height}")
    key = entries.find("ImageSize", "camera_resolution", "resolution")
    return image_size(entries[key], key) if key else None


def read_lidar_pose(entries: Entries) -> np.ndarray:
    """The transform from LiDAR coordinates to camera coordinates."""
    key = entries.find("lidar_to_camera", "camera_to_lidar", _AUTOWARE_KEY, *_EXTRINSIC)
    if key and _plain(key) in ("lidartocamera", "cameratolidar"):
        pose = read_pose(entries[key], key)
        return pose if _plain(key) == "lidartocamera" else np.linalg.inv(pose)
    if key and _plain(key) == _plain(_AUTOWARE_KEY):
        pose = np.linalg.inv(as_pose(entries[key], key))
        # Some tools write the inverse under the same key.
        if pose[2, 1] < -0.9 and not _upright(pose):
            raise FusionError(
                f"{key} would lay the LiDAR on its side: it seems inverted. {_POSE_FIX}"
            )
        return pose
    if key:
        pose = as_pose(entries[key], key)
    elif (tvec := entries.find(*_TRANSLATION)) and (rvec := entries.find(*_ROTATION)):
        key = f"{rvec} with {tvec}"
        pose = make_pose(_rotation(entries[rvec], rvec), as_vector(entries[tvec], tvec, 3))
    else:
        raise FusionError(
            "the LiDAR's pose is missing. Add the key lidar_to_camera, or name this file as "
            "camera.file in a YAML that has that key (docs/lidar.md)."
        )
    if not _upright(pose):  # as with a stereo pair's R and T, or with the inverse
        raise FusionError(f"{key} does not map an upright LiDAR to the camera. {_POSE_FIX}")
    return pose


def _upright(lidar_to_camera: np.ndarray) -> bool:
    """Whether the LiDAR's z is within 60 degrees of the image's up."""
    return bool(lidar_to_camera[1, 2] < -0.5)


def _rotation(values: Any, name: str) -> np.ndarray:
    """A matrix, or the rotation vector that OpenCV's solvePnP gives."""
    from scipy.spatial.transform import Rotation

    try:
        return Rotation.from_rotvec(as_vector(values, name, 3)).as_matrix()
    except FusionError:
        return as_rotation(values, name)


def sensor_kit_frames(document: Any) -> _KitFrames:
    """Each frame's parent and pose in an Autoware sensor kit. Empty for other files."""
    parents = document.items() if isinstance(document, dict) else ()
    return {
        str(child): (str(parent), pose)
        for parent, children in parents
        if isinstance(children, dict)
        for child, pose in children.items()
        if isinstance(pose, dict) and "yaw" in pose
    }


def sensor_kit_pose(document: Any, lidar: str, camera: str) -> np.ndarray:
    """The transform from the frame `lidar` to the optical axes of the frame `camera`."""
    frames = sensor_kit_frames(document)
    lidar_root, from_lidar = _pose_in_root(frames, lidar)
    root, from_camera = _pose_in_root(frames, camera)
    if lidar_root != root:
        raise FusionError(f"no chain of frames joins {lidar!r} and {camera!r}.")
    pose = np.linalg.solve(from_camera, from_lidar)
    return pose if "optical" in camera else _TO_OPTICAL @ pose


def _pose_in_root(frames: _KitFrames, name: str) -> tuple[str, np.ndarray]:
    """The root of a frame's tree, and the frame's pose relative to that root."""
    from scipy.spatial.transform import Rotation

    known = [*frames, *(parent for parent, _ in frames.values())]
    if name not in known:
        raise FusionError(f"there is no frame {name[:60]!r}. {suggestion(name, known)}")
    pose = np.eye(4)
    for _ in range(len(frames) + 1):
        if name not in frames:
            return name, pose
        parent, given = frames[name]
        if missing := [key for key in _SENSOR_KIT_KEYS if given.get(key) is None]:
            raise FusionError(f"the frame {name!r} has no {missing[0]}.")
        values = as_vector([given[key] for key in _SENSOR_KIT_KEYS], name, 6)
        if np.abs(values[3:]).max() > 2 * np.pi + 0.01:
            raise FusionError(f"the angles of {name!r} must be in radians.")
        step = make_pose(Rotation.from_euler("xyz", values[3:]).as_matrix(), values[:3])
        name, pose = parent, step @ pose
    raise FusionError(f"the frame {name!r} is its own ancestor.")
