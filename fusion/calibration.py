"""How a LiDAR's points map to a camera's axes and pixels."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tracker.errors import InputError

# Loose enough for a matrix typed with two decimals, tight enough to catch a misplaced number.
_ROTATION_TOLERANCE = 0.02
_MAX_MAGNITUDE = 1e7


class FusionError(InputError):
    """A calibration, a scan or a setting is wrong. The message names the cause and the fix."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """Camera axes are x right, y down and z ahead, in metres.

    For KITTI they are the rectified axes of its labels: `projection` is P2, and `lidar_to_camera`
    is R0_rect times Tr_velo_to_cam. A 3x3 `projection` and a 3x4 pose are padded.
    """

    projection: np.ndarray  # 3x4
    lidar_to_camera: np.ndarray  # 4x4
    # OpenCV's order: k1, k2, p1, p2, k3, k4, k5, k6, or k1 to k4 for a fisheye. Padded to 8.
    distortion: np.ndarray = field(default_factory=lambda: np.zeros(8))
    fisheye: bool = False
    size: tuple[int, int] | None = None  # height and width of the images, if stated
    imu_to_lidar: np.ndarray | None = None  # 4x4

    def __post_init__(self) -> None:
        checked = {
            "projection": as_projection(self.projection, "the camera matrix"),
            "lidar_to_camera": as_pose(self.lidar_to_camera, "lidar_to_camera"),
            "distortion": _as_distortion(self.distortion, self.fisheye),
        }
        if self.imu_to_lidar is not None:
            checked["imu_to_lidar"] = as_pose(self.imu_to_lidar, "imu_to_lidar")
        for name, value in checked.items():
            value.setflags(write=False)
            object.__setattr__(self, name, value)

    @property
    def intrinsics(self) -> np.ndarray:
        return self.projection[:, :3]

    @cached_property
    def lens_offset_m(self) -> np.ndarray:
        """Added to a point in camera axes, it gives the point as seen from the lens."""
        return np.linalg.solve(self.intrinsics, self.projection[:, 3])

    @cached_property
    def distorted(self) -> bool:
        return self.fisheye or bool(self.distortion.any())

    @cached_property
    def _to_rays(self) -> np.ndarray:
        return np.linalg.inv(self.intrinsics[:2, :2]).T

    def to_camera(self, points: ArrayLike) -> np.ndarray:
        """LiDAR points, (..., 3) or with more columns, in camera axes."""
        xyz = np.asarray(points, np.float64)[..., :3]
        return xyz @ self.lidar_to_camera[:3, :3].T + self.lidar_to_camera[:3, 3]

    def project(self, points: ArrayLike) -> np.ndarray:
        """The pixels (..., 2) of points in camera axes; NaN for those not ahead of the lens."""
        seen = np.asarray(points, np.float64) + self.lens_offset_m
        rays = seen[..., :2] / np.where(seen[..., 2:] > 1e-9, seen[..., 2:], np.nan)
        return self._distort(rays) @ self.intrinsics[:2, :2].T + self.intrinsics[:2, 2]

    def unproject(self, pixels: ArrayLike, depths_m: ArrayLike) -> np.ndarray:
        """The points (..., 3) in camera axes that lie behind pixels, with z equal to `depths_m`."""
        centred = np.asarray(pixels, np.float64) - self.intrinsics[:2, 2]
        rays = self._undistort(centred @ self._to_rays)
        offset = self.lens_offset_m
        rays = np.concatenate([rays, np.ones_like(rays[..., :1])], axis=-1)
        return rays * (np.asarray(depths_m, np.float64)[..., None] + offset[2]) - offset

    def turned(self, degrees: ArrayLike) -> "Calibration":
        """A copy with the LiDAR rotated about its origin, by a rotation vector in camera axes."""
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_rotvec(np.radians(degrees)).as_matrix()
        pose = self.lidar_to_camera.copy()
        pose[:3, :3] = turn @ pose[:3, :3]
        return replace(self, lidar_to_camera=pose)

    def resized(self, size: tuple[int, int]) -> "Calibration":
        """A copy for the same view, scaled from the stated size to another height and width."""
        if self.size is None or self.size == size:
            return self
        down, across = size[0] / self.size[0], size[1] / self.size[1]
        scale = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
        return replace(self, projection=scale @ self.projection, size=size)

    def widest_ray(self) -> float:
        """The tangent of the off-axis angle beyond which the distortion is no longer monotonic."""
        if not self.distorted:
            return np.inf
        tangents = np.tan(np.radians(np.arange(0, 89, 0.25)))
        warped = self._distort(np.column_stack([tangents, np.zeros_like(tangents)]))[:, 0]
        folds = np.flatnonzero(~(np.diff(warped) > 0))
        return float(tangents[folds[0] if len(folds) else -1])

    def _distort(self, rays: np.ndarray) -> np.ndarray:
        if not self.distorted:
            return rays
        x, y = rays[..., 0], rays[..., 1]
        r2 = x * x + y * y
        if self.fisheye:
            radius = np.maximum(np.sqrt(r2), 1e-12)
            angle = np.arctan(radius)
            warped = angle * np.polyval([*self.distortion[3::-1], 1], angle**2)
            return rays * (warped / radius)[..., None]
        k1, k2, p1, p2, k3, k4, k5, k6 = self.distortion
        gain = np.polyval([k3, k2, k1, 1], r2) / np.polyval([k6, k5, k4, 1], r2)
        across = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        down = y * gain + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
        return np.stack([across, down], axis=-1)

    def _undistort(self, warped: np.ndarray) -> np.ndarray:
        """Newton's method, with a finite-difference Jacobian."""
        if not self.distorted:
            return warped
        rays, step = warped.copy(), 1e-6
        for _ in range(20):
            here = self._distort(rays)
            if not (np.abs(warped - here) > 1e-9).any():
                break
            a, c = np.moveaxis(self._distort(rays + np.array([step, 0])) - here, -1, 0) / step
            b, d = np.moveaxis(self._distort(rays + np.array([0, step])) - here, -1, 0) / step
            x, y = np.moveaxis(warped - here, -1, 0) / np.maximum(a * d - b * c, 1e-9)
            rays = rays + np.stack([d * x - b * y, a * y - c * x], axis=-1).clip(-1, 1)
        return rays


def as_projection(values: Any, name: str) -> np.ndarray:
    """A checked 3x4 projection from 9 or 12 numbers. Error messages call it `name`."""
    matrix = _numbers(values, name, (9, 12)).reshape(3, -1)
    if matrix.shape[1] == 3:
        matrix = np.column_stack([matrix, np.zeros(3)])
    lower = matrix[[1, 2, 2, 2], [0, 0, 1, 2]]
    if min(matrix[0, 0], matrix[1, 1]) < 1 or not np.allclose(lower, (0, 0, 0, 1), atol=1e-6):
        raise FusionError(
            f"{name} is not a camera's matrix. Write it row by row: fx 0 cx, 0 fy cy, 0 0 1, "
            "with focal lengths in pixels."
        )
    return matrix


def as_rotation(values: Any, name: str) -> np.ndarray:
    matrix = _numbers(values, name, (9,)).reshape(3, 3)
    if np.abs(matrix @ matrix.T - np.eye(3)).max() > _ROTATION_TOLERANCE:
        raise FusionError(
            f"{name} does not hold a rotation: its rows must be of length 1 and at right angles. "
            "Check the numbers, and write them row by row."
        )
    if np.linalg.det(matrix) < 0:
        raise FusionError(f"{name} mirrors the scene. Check the sign of each axis.")
    return matrix


def as_pose(values: Any, name: str) -> np.ndarray:
    """A checked 4x4 rigid transform from 12 or 16 numbers."""
    rows = _numbers(values, name, (12, 16)).reshape(-1, 4)
    if len(rows) == 4 and not np.allclose(rows[3], (0, 0, 0, 1), atol=1e-6):
        raise FusionError(f"{name} must end in the row 0 0 0 1. Write it row by row.")
    as_rotation(rows[:3, :3], name)
    return np.vstack([rows[:3], (0, 0, 0, 1)])


def as_vector(values: Any, name: str, length: int) -> np.ndarray:
    return _numbers(values, name, (length,))


def _as_distortion(values: Any, fisheye: bool) -> np.ndarray:
    numbers = _numbers(() if values is None else values, "distortion", (0, 4, 5, 8))
    if fisheye and numbers[4:].any():
        raise FusionError("distortion has too many numbers: a fisheye has 4.")
    return np.pad(numbers, (0, 8 - len(numbers)))


def _numbers(values: Any, name: str, counts: tuple[int, ...]) -> np.ndarray:
    try:
        numbers = np.array(values, np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        raise FusionError(f"{name} must hold numbers only, in rows of equal length.") from None
    if len(numbers) not in counts:
        wanted = " or ".join(str(count) for count in counts if count)
        raise FusionError(f"{name} has {len(numbers)} numbers; it needs {wanted}.")
    if not (np.abs(numbers) < _MAX_MAGNITUDE).all():
        raise FusionError(f"{name} holds a number that is not finite, or is far too large.")
    return numbers
