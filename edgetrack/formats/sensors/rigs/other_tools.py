"""The lens and the LiDAR's pose, under the keys that OpenCV, ROS and Autoware give them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from edgetrack.formats.sensors.rigs.parts import image_size, is_fisheye, read_pose
from fusion.calibration import Calibration, as_pose, as_projection, as_rotation, as_vector
from fusion.errors import FusionError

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
