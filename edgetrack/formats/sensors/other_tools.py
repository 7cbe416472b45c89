"""The lens and the LiDAR's pose, as OpenCV, ROS and Autoware write them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from edgetrack.errors import suggestion
from fusion.calibration import Calibration, as_pose, as_projection, as_rotation, as_vector
from fusion.errors import FusionError

# Whether each of the lens models, by OpenCV's and ROS's names, is a fisheye.
_MODELS = {
    "pinhole": False,
    "plumb_bob": False,
    "rational_polynomial": False,
    "fisheye": True,
    "equidistant": True,
}

_MATRIX = ("camera_matrix", "CameraMat", "intrinsic_matrix", "intrinsics", "intrinsic", "K", "mtx")
_DISTORTION = (
    *("distortion_coefficients", "DistCoeff", "dist_coeffs", "distortion_coeffs", "distortion"),
    *("dist_coefs", "dist", "D"),
)
_AUTOWARE = "CameraExtrinsicMat"
_EXTRINSIC = ("extrinsic_matrix", "extrinsics", "extrinsic")
_ROTATION = ("rvec", "R", "rotation_matrix", "rotation_vector", "rotation")
_TRANSLATION = ("tvec", "T", "translation_vector", "translation")
_NAME_IT = (
    "Give a 4x4 matrix as lidar_to_camera if it maps the LiDAR's points to the camera's axes, "
    "or as camera_to_lidar if it is the camera's pose in the LiDAR's axes."
)

_KEYS = ("x", "y", "z", "roll", "pitch", "yaw")
# From a camera_link's axes (x ahead, y left, z up) to the camera's optical ones.
_TO_OPTICAL = np.array([[0.0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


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


class Entries:
    """A file's keys, whatever their case and underscores."""

    def __init__(self, document: Any) -> None:
        pairs = document.items() if isinstance(document, dict) else ()
        self._entries = [(_bare(key), str(key), value) for key, value in pairs if value is not None]

    def find(self, *spellings: str) -> str | None:
        """The one key, as written, that has one of these spellings."""
        wanted = set(map(_bare, spellings))
        keys = [key for bare, key, _ in self._entries if bare in wanted]
        if len(keys) > 1:
            raise FusionError(f"{keys[0]} and {keys[1]} name the same thing. Keep one.")
        return keys[0] if keys else None

    def starting(self, prefix: str) -> str | None:
        return next((key for bare, key, _ in self._entries if bare.startswith(prefix)), None)

    def __getitem__(self, key: str) -> Any:
        """A matrix, which OpenCV and ROS write as its rows, columns and data, comes as its data."""
        value = next(value for _, written, value in self._entries if written == key)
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


def _bare(key: Any) -> str:
    return re.sub(r"[\s_-]", "", str(key).lower())


def has_lens(entries: Entries) -> bool:
    return entries.find(*_MATRIX) is not None


def read_lens(entries: Entries, rectified: bool = False) -> Calibration:
    """Its `lidar_to_camera` starts from the camera's own axes, not yet from a LiDAR's."""
    if not (key := entries.find(*_MATRIX)):
        raise FusionError("the key camera_matrix (or CameraMat, or K) is missing.")
    lens = Calibration(as_projection(entries[key], key), np.eye(4), size=_size(entries))
    if rectified:
        return _rectified(entries, lens)
    numbers = _distortion(entries)
    return replace(lens, distortion=numbers, fisheye=_fisheye(entries))


def _rectified(entries: Entries, lens: Calibration) -> Calibration:
    """ROS's rectified images have a matrix of their own. OpenCV's `undistort` keeps the lens's."""
    if key := entries.find("projection_matrix", "projection", "P"):
        # The last column is the way to a stereo pair's other camera, and the pose is this one's.
        lens = replace(lens, projection=as_projection(entries[key], key)[:, :3])
        if key := entries.find("rectification_matrix", "rectification", "R"):
            turn = np.eye(4)
            turn[:3, :3] = as_rotation(entries[key], key)
            lens = replace(lens, lidar_to_camera=turn)
    return lens


def _distortion(entries: Entries) -> np.ndarray:
    if not (key := entries.find(*_DISTORTION)):
        # A misspelt key must not pass for a perfect lens.
        if other := entries.starting("dist"):
            raise FusionError(f"it has {other[:30]!r}, but distortion_coefficients is missing.")
        return np.zeros(0)
    given = entries[key]
    while isinstance(given, list) and len(given) == 1:
        given = given[0]
    numbers = as_vector(given, key, len(given) if isinstance(given, list) else 5)
    if len(numbers) in (12, 14):  # OpenCV pads its rational model so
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
    """From the LiDAR's axes to the camera's."""
    key = entries.find("lidar_to_camera", "camera_to_lidar", _AUTOWARE, *_EXTRINSIC)
    if key and _bare(key) in ("lidartocamera", "cameratolidar"):
        pose = read_pose(entries[key], key)
        return pose if _bare(key) == "lidartocamera" else np.linalg.inv(pose)
    if key and _bare(key) == _bare(_AUTOWARE):
        pose = np.linalg.inv(as_pose(entries[key], key))
        # Some tools write the inverse under the same key.
        if pose[2, 1] < -0.9 and not _upright(pose):
            raise FusionError(
                f"{key} would lay the LiDAR on its side: it seems inverted. {_NAME_IT}"
            )
        return pose
    if key:
        pose = as_pose(entries[key], key)
    elif (shift := entries.find(*_TRANSLATION)) and (turn := entries.find(*_ROTATION)):
        key, pose = f"{turn} with {shift}", np.eye(4)
        pose[:3, :3], pose[:3, 3] = (
            _rotation(entries[turn], turn),
            as_vector(entries[shift], shift, 3),
        )
    else:
        raise FusionError(
            "the LiDAR's pose is missing. Add the key lidar_to_camera, or name this file as "
            "camera.file in a YAML that has that key (docs/lidar.md)."
        )
    if not _upright(pose):  # as with a stereo pair's R and T, or with the inverse
        raise FusionError(f"{key} does not map an upright LiDAR to the camera. {_NAME_IT}")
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
