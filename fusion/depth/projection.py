"""The part of a scan that the camera sees."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion.calibration import Calibration
from fusion.depth import ground
from fusion.errors import FusionError
from tracker.compiled import kernel

STRIPS = 128
U, V, DEPTH, HEIGHT = range(4)
_SECTORS = 32
_NEAREST_M = 0.3
_FARTHEST_M = 1000.0


class ScanView(NamedTuple):
    """The points that land in the image.

    Those that stand above the ground come first. Each of the two parts is sorted into STRIPS
    upright strips of the image, which begin at the rows `starts`.
    """

    table: np.ndarray  # float32 rows of pixel x, pixel y, depth, and height above the ground
    starts: np.ndarray
    size: tuple[int, int]  # the image's height and width

    @property
    def pixels(self) -> np.ndarray:
        return self.table[:, :2]

    @property
    def depths(self) -> np.ndarray:
        return self.table[:, DEPTH]

    @property
    def standing(self) -> int:
        """How many of the points, from the first, are not ground."""
        return int(self.starts[STRIPS])


class Projector:
    """Projects scans into one camera. Any thread may call it."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        pose = calibration.lidar_to_camera
        self._to_pixels = (calibration.projection @ pose).astype(np.float32)
        self._to_level = _level_axes(calibration).astype(np.float32)
        self._lens_z_m = float(calibration.lens_offset_m[2])
        self._distorted, self._widest_ray = calibration.distorted, calibration.widest_ray()

    def __call__(self, points: ArrayLike, size: tuple[int, int]) -> ScanView:
        """`points` has rows that begin x, y, z in the LiDAR's axes; `size` is height and width."""
        cloud, (height, width) = _as_cloud(points), size
        if self._distorted:
            rows, seen = self._through_lens(cloud, height, width)
        else:
            rows, seen = _visible(cloud, self._to_pixels, height, width, self._lens_z_m)
        places, sectors = _levelled(cloud, rows, seen, self._to_level, width)
        angle = 2 * math.atan(width / 2 / self._calibration.projection[0, 0]) / _SECTORS
        heights = ground.heights(places, sectors, _SECTORS, angle)
        return ScanView(*_sorted(seen, heights, width, ground.GROUND_M), (height, width))

    def _through_lens(
        self, cloud: np.ndarray, height: int, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            xyz = self._calibration.to_camera(cloud)
            x, y, z = xyz.T
            ahead = (z > _NEAREST_M) & (z < _FARTHEST_M) & (np.hypot(x, y) < self._widest_ray * z)
            rows = np.flatnonzero(ahead)
            u, v = self._calibration.project(xyz[rows]).T
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        seen = np.column_stack([u, v, z[rows]])[inside]
        return rows[inside].astype(np.int32), seen.astype(np.float32)


def why_unseen(points: ArrayLike, calibration: Calibration) -> str:
    """The likely reason that none of a scan's points lands in the image."""
    cloud = _as_cloud(points)[:, :3]
    cloud = cloud[np.isfinite(cloud).all(axis=1) & cloud.any(axis=1)].astype(np.float64)
    if not len(cloud):
        return "Every point is NaN or zero: check the LiDAR's driver."
    typical = np.median(np.linalg.norm(cloud, axis=1))
    if not _NEAREST_M < typical < _FARTHEST_M:
        return f"A typical point is {typical:.3g} away: scans must be in metres."
    if np.linalg.norm(calibration.lidar_to_camera[:3, 3]) > 2 * typical:
        return "The calibration puts the LiDAR far from the camera: its translation is in metres."
    where = (
        "beside the view" if (calibration.to_camera(cloud)[:, 2] > 0).any() else "behind the camera"
    )
    return (
        f"The calibration puts them all {where}: check that it maps the LiDAR's axes to the "
        "camera's (x right, y down, z ahead) and not the reverse, and that it is this camera's."
    )


def _as_cloud(points: ArrayLike) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            cloud = np.ascontiguousarray(points, np.float32)
    except (TypeError, ValueError):
        raise FusionError("A scan must be an array of numbers, with rows of x, y, z.") from None
    if cloud.size and (cloud.ndim < 2 or cloud.shape[-1] < 3):
        raise FusionError(f"A scan needs rows of x, y, z, not the shape {cloud.shape}.")
    cloud = cloud.reshape(-1, cloud.shape[-1] if cloud.size else 3)
    cloud.flags.writeable = False  # of this view: one compiled kernel then serves every caller
    return cloud


def _level_axes(calibration: Calibration) -> np.ndarray:
    """From the LiDAR's axes to right, ahead and up, around the camera.

    A LiDAR is more often mounted level than a camera, so up is its z, unless that is far from
    the image's up.
    """
    pose = calibration.lidar_to_camera
    up = pose[:3, 2] if pose[1, 2] < -0.5 else np.array([0.0, -1.0, 0.0])
    right = np.cross([0.0, 0.0, 1.0], up)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(up, right), up]) @ pose[:3]


@kernel
def _visible(
    cloud: np.ndarray, matrix: np.ndarray, height: int, width: int, lens_z_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that land in the image, and their pixel and depth. NaN fails every test."""
    rows, seen = np.empty(len(cloud), np.int32), np.empty((len(cloud), 3), np.float32)
    ux, uy, uz, u0 = matrix[0, 0], matrix[0, 1], matrix[0, 2], matrix[0, 3]
    vx, vy, vz, v0 = matrix[1, 0], matrix[1, 1], matrix[1, 2], matrix[1, 3]
    wx, wy, wz, w0 = matrix[2, 0], matrix[2, 1], matrix[2, 2], matrix[2, 3]
    right, bottom, lens = np.float32(width), np.float32(height), np.float32(lens_z_m)
    count = np.uint64(0)
    for row in range(len(cloud)):
        x, y, z = cloud[row, 0], cloud[row, 1], cloud[row, 2]
        w = wx * x + wy * y + wz * z + w0
        if not w > np.float32(_NEAREST_M):
            continue
        u = ux * x + uy * y + uz * z + u0
        if not 0 <= u < right * w:
            continue
        v = vx * x + vy * y + vz * z + v0
        if 0 <= v < bottom * w and w < np.float32(_FARTHEST_M):
            rows[count] = row
            seen[count, U], seen[count, V], seen[count, DEPTH] = u / w, v / w, w - lens
            count += np.uint64(1)
    return rows[:count], seen[:count]


@kernel
def _levelled(
    cloud: np.ndarray, rows: np.ndarray, seen: np.ndarray, axes: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    places, sectors = np.empty((len(rows), 3), np.float32), np.empty(len(rows), np.int32)
    per_pixel = np.float32(_SECTORS / width)
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        x, y, z = cloud[row, 0], cloud[row, 1], cloud[row, 2]
        for k in range(3):
            places[i, k] = axes[k, 0] * x + axes[k, 1] * y + axes[k, 2] * z + axes[k, 3]
        sectors[i] = min(np.int32(seen[i, U] * per_pixel), _SECTORS - 1)
    return places, sectors


@kernel
def _sorted(
    seen: np.ndarray, heights: np.ndarray, width: int, ground_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort by strip, with the ground last."""
    keys, starts = np.empty(len(seen), np.uint16), np.zeros(2 * STRIPS + 1, np.uint32)
    per_pixel = np.float32(STRIPS / width)
    for i in range(len(seen)):
        strip = min(np.int32(seen[i, U] * per_pixel), STRIPS - 1)
        keys[i] = strip if heights[i] >= ground_m else strip + STRIPS
    for key in keys:
        starts[key + 1] += 1
    for key in range(2 * STRIPS):
        starts[key + 1] += starts[key]
    table, free = np.empty((len(seen), 4), np.float32), starts.copy()
    for i in range(len(seen)):
        row = free[keys[i]]
        free[keys[i]] = row + 1
        table[row, U], table[row, V] = seen[i, U], seen[i, V]
        table[row, DEPTH], table[row, HEIGHT] = seen[i, DEPTH], heights[i]
    return table, starts
