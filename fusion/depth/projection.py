"""The part of a scan that the camera sees, with each point's height above the ground."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion.calibration import Calibration, FusionError
from tracker.common.compiled import helper, kernel

_GROUND_M = 0.2  # a point lower than this is ground: kerbs, grass and noise stay below it
_SLOPE = 0.12  # the steepest rise of the ground, relative to the fitted plane
_RINGS_PER_ROOT_M = 7.0  # rings widen with range, as the gaps between beams do
_RINGS = 112
_EMPTY = 2**63 - 1

U, V, DEPTH, HEIGHT = range(4)
# Three times what KITTI's 64 beams put in the image. More would cost time and add little.
MAX_IN_VIEW = 60_000
_GOLDEN = np.uint32(0.6180339887 * 2**32)
_SECTORS = 32
_BLOCK, _LENS_BLOCK = 512, 16_384  # points
_NEAREST_M = 0.3
_FARTHEST_M = 1000.0
_ZERO = np.float32(0)  # a plain 0 would widen the comparison to 64 bits


class ScanView(NamedTuple):
    """The points that land in the image. Those that stand above the ground come first.

    Of a very dense scan, it holds an even sample of about MAX_IN_VIEW.
    """

    # float32 rows of pixel x, pixel y, depth, and height above the ground. It is stored by
    # columns, so that the kernels' loops vectorise.
    table: np.ndarray
    standing: int  # how many of the points are not ground
    size: tuple[int, int]  # the image's height and width

    @property
    def pixels(self) -> np.ndarray:
        return self.table[:, :2]

    @property
    def depths(self) -> np.ndarray:
        return self.table[:, DEPTH]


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
        find = self._through_lens if self._distorted else self._through_pinhole
        xyz, seen = find(cloud, height, width)
        sectors = _to_level_axes(xyz, self._to_level, seen[U], width)
        angle = 2 * math.atan(width / 2 / self._calibration.projection[0, 0]) / _SECTORS
        heights = _ground_heights(xyz, sectors, _SECTORS, angle)
        columns, standing = _ground_last(seen, heights, _GROUND_M)
        return ScanView(columns.T, standing, (height, width))

    def _through_pinhole(
        self, cloud: np.ndarray, height: int, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points that land in the image as (3, n), and their pixels and depths likewise."""
        marks = _mark_visible(cloud, self._to_pixels, height, width)
        xyz = _marked(cloud, marks, _limit_marks(marks))
        return xyz, _pixels_and_depths(xyz, self._to_pixels, self._lens_z_m)

    def _through_lens(
        self, cloud: np.ndarray, height: int, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same with distortion. It works in blocks, which stay in the processor's cache."""
        starts = range(0, max(len(cloud), 1), _LENS_BLOCK)
        blocks = [self._seen_in(cloud[at : at + _LENS_BLOCK], height, width) for at in starts]
        found = np.concatenate(blocks, axis=1)
        _limit_marks(marks := np.ones(found.shape[1], np.uint8))
        found = found.compress(marks, axis=1)
        return found[:3], found[3:]

    def _seen_in(self, cloud: np.ndarray, height: int, width: int) -> np.ndarray:
        """Rows of x, y, z, pixel x, pixel y and depth, with a column for each point in view."""
        with np.errstate(all="ignore"):
            xyz = self._calibration.to_camera(cloud)
            x, y, z = xyz.T
            unfolded = x * x + y * y < (self._widest_ray * z) ** 2
            rows = np.flatnonzero((z > _NEAREST_M) & (z < _FARTHEST_M) & unfolded)
            u, v = self._calibration.project(xyz[rows]).T
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        rows = rows[inside]
        return np.array([*cloud[rows, :3].T, u[inside], v[inside], z[rows]], np.float32)


def _limit_marks(marks: np.ndarray) -> int:
    """Thin the marks of the points in view, if there are too many, and count what is left."""
    if (count := np.count_nonzero(marks)) > MAX_IN_VIEW:
        _thin(marks, MAX_IN_VIEW / count)
        count = np.count_nonzero(marks)
    return int(count)


def no_points_reason(points: ArrayLike, calibration: Calibration) -> str:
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
    ahead = (calibration.to_camera(cloud)[:, 2] > 0).any()
    where = "beside the view" if ahead else "behind the camera"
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
def _mark_visible(cloud: np.ndarray, matrix: np.ndarray, height: int, width: int) -> np.ndarray:
    """A byte for each point, padded to whole eights: 1 if it lands in the image."""
    marks, block = np.zeros(-(-len(cloud) // 8) * 8, np.uint8), np.empty((4, _BLOCK), np.float32)
    rows, size = _rows(matrix), (np.float32(height), np.float32(width))
    x, y, z = block[0], block[1], block[2]
    for start in range(0, len(cloud), _BLOCK):  # transposed, so that the test vectorises
        points, visible = cloud[start : start + _BLOCK], marks[start : start + _BLOCK]
        _transpose(points, block)
        for i in range(len(points)):
            visible[i] = _in_image(rows, size, x[i], y[i], z[i])
    return marks


@helper
def _transpose(points: np.ndarray, block: np.ndarray) -> None:
    x, y, z, spare = block[0], block[1], block[2], block[3]
    if points.shape[1] == 4:  # the usual scan: copying all of a fixed width vectorises
        flat = points.reshape(-1)
        for i in range(len(flat) // 4):
            x[i], y[i] = flat[4 * i], flat[4 * i + 1]
            z[i], spare[i] = flat[4 * i + 2], flat[4 * i + 3]
    else:
        for i in range(len(points)):
            x[i], y[i], z[i] = points[i, 0], points[i, 1], points[i, 2]


@kernel
def _thin(marks: np.ndarray, share: float) -> None:
    """Keep about this share of the marks, evenly spread.

    Taking every Nth would alias with the order of a LiDAR's beams, and drop whole beams.
    Multiples of the golden ratio alias with no period.
    """
    limit = np.uint32(share * (2**32 - 1))
    for row in range(len(marks)):
        marks[row] &= np.uint32(np.uint32(row) * _GOLDEN) < limit


@kernel
def _marked(cloud: np.ndarray, marks: np.ndarray, count: int) -> np.ndarray:
    """The `count` marked points, as (3, count)."""
    xyz = np.empty((3, count), np.float32)
    x, y, z, taken = xyz[0], xyz[1], xyz[2], np.uint64(0)
    for word, eight in enumerate(marks.view(np.uint64)):
        if eight:
            for step in range(8):
                row = np.uint64(8 * word + step)
                if marks[row]:
                    x[taken], y[taken], z[taken] = cloud[row, 0], cloud[row, 1], cloud[row, 2]
                    taken += np.uint64(1)
    return xyz


@kernel
def _pixels_and_depths(xyz: np.ndarray, matrix: np.ndarray, lens_z_m: float) -> np.ndarray:
    seen, rows = np.empty_like(xyz), _rows(matrix)
    x, y, z, us, vs, depths = xyz[0], xyz[1], xyz[2], seen[U], seen[V], seen[DEPTH]
    for i in range(len(x)):
        u, v, w = _transform(rows, x[i], y[i], z[i])
        us[i], vs[i], depths[i] = u / w, v / w, w - np.float32(lens_z_m)
    return seen


@helper
def _in_image(rows: Any, size: tuple[np.float32, np.float32], x: float, y: float, z: float) -> Any:
    """Whether a point is in the image. NaN fails every test."""
    u, v, w = _transform(rows, x, y, z)
    ahead = (w > np.float32(_NEAREST_M)) & (w < np.float32(_FARTHEST_M))
    return ahead & (u >= _ZERO) & (u < size[1] * w) & (v >= _ZERO) & (v < size[0] * w)


@kernel
def _to_level_axes(xyz: np.ndarray, axes: np.ndarray, us: np.ndarray, width: int) -> np.ndarray:
    """Move the points into level axes, in place, and return each one's sector of the image."""
    x, y, z, rows = xyz[0], xyz[1], xyz[2], _rows(axes)
    for i in range(len(x)):
        x[i], y[i], z[i] = _transform(rows, x[i], y[i], z[i])
    sectors = np.empty(len(x), np.int32)
    for i in range(len(x)):
        sectors[i] = min(int(us[i] * np.float32(_SECTORS / width)), _SECTORS - 1)
    return sectors


@kernel
def _ground_last(seen: np.ndarray, heights: np.ndarray, ground_m: float) -> tuple[np.ndarray, int]:
    """A ScanView's columns, and how many of the points stand above the ground."""
    standing, limit_m = 0, np.float32(ground_m)
    for i in range(len(heights)):
        standing += heights[i] >= limit_m
    columns, above = np.empty((4, len(heights)), np.float32), 0
    for i in range(len(heights)):
        stands = heights[i] >= limit_m
        row = np.uint64(above if stands else standing + i - above)
        above += stands
        columns[U, row], columns[V, row] = seen[U, i], seen[V, i]
        columns[DEPTH, row], columns[HEIGHT, row] = seen[DEPTH, i], heights[i]
    return columns, standing


@kernel
def _ground_heights(xyz: np.ndarray, sectors: np.ndarray, count: int, angle: float) -> np.ndarray:
    """Each point's height in metres above a ground that may slope and bend.

    `xyz` is x, y and up, as (3, n). There are `count` sectors, each `angle` wide.

    The lowest point in each cell of a polar grid is a candidate for the ground. A plane fit removes
    the overall tilt of the road or the sensor. The remainder may rise no faster than a road does,
    so a cell whose lowest point is a car's roof gets its level from the cells around it.
    """
    x, y, up = xyz[0], xyz[1], xyz[2]
    cells, result = np.empty(len(x), np.uint16), np.empty(len(x), np.float32)
    for i in range(len(x)):
        root_m = np.sqrt(np.sqrt(x[i] * x[i] + y[i] * y[i]))
        ring = np.int32(min(root_m * np.float32(_RINGS_PER_ROOT_M), np.float32(_RINGS - 1)))
        cells[i] = ring * count + sectors[i]
    # Millimetres in the high half and the point in the low: a minimum then needs no branch.
    lowest = np.full(_RINGS * count, _EMPTY)
    for i in range(len(x)):
        lowest[cells[i]] = min(lowest[cells[i]], (np.int64(up[i] * np.float32(1000)) << 32) + i)

    occupied, rows, used = np.empty(len(lowest), np.uint32), np.empty(len(lowest), np.uint32), 0
    for cell in range(len(lowest)):
        occupied[used], rows[used] = cell, lowest[cell] & 0xFFFFFFFF
        used += lowest[cell] != _EMPTY
    if used == 0:
        return result
    tilt_x, tilt_y, plane_m = _tilt(xyz, rows[:used])
    for i in range(len(x)):
        result[i] = up[i] - tilt_x * x[i] - tilt_y * y[i]
    level = np.full(len(lowest), np.inf, np.float32)
    for k in range(used):
        level[occupied[k]] = result[rows[k]]
    grid = level.reshape(_RINGS, count)
    first, last = int(occupied[0]) // count, int(occupied[used - 1]) // count
    _drop_reflections(grid, first, last, plane_m)
    _limit_slope(grid, first, last, angle)
    for i in range(len(x)):
        result[i] -= level[cells[i]]
    return result


@helper
def _tilt(xyz: np.ndarray, rows: np.ndarray) -> tuple[np.float32, np.float32, float]:
    """A least-squares plane, refitted several times without the points well above it."""
    a = b = c = 0.0
    for clearance_m in (np.inf, 0.3, 0.2, 0.15):
        n = sx = sy = sz = xx = xy = yy = xz = yz = 0.0
        for row in rows:
            x, y, z = xyz[0, row], xyz[1, row], xyz[2, row]
            above = z - (a * x + b * y + c)
            # Near cells are measured best, and far ones would have too much leverage.
            weight = (-8 * clearance_m < above < clearance_m) / (100.0 + x * x + y * y)
            n, sx, sy, sz = n + weight, sx + weight * x, sy + weight * y, sz + weight * z
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            xz, yz = xz + weight * x * z, yz + weight * y * z
        if n == 0.0:
            break
        xx, xy, yy = xx - sx * sx / n + 0.2 * n, xy - sx * sy / n, yy - sy * sy / n + 0.2 * n
        xz, yz = xz - sx * sz / n, yz - sy * sz / n
        a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
        c = (sz - a * sx - b * sy) / n
    return np.float32(a), np.float32(b), c


@helper
def _drop_reflections(level: np.ndarray, first: int, last: int, plane_m: float) -> None:
    """Drop the cells far below their neighbours, such as reflections in a puddle or a door."""
    count = level.shape[1]
    for ring in range(first, last + 1):
        for sector in range(count):
            here, around, alike = level[ring, sector], 0, 0
            if here > plane_m - 0.25:
                continue
            for other in range(max(ring - 1, 0), min(ring + 2, _RINGS)):
                for beside in range(max(sector - 3, 0), min(sector + 4, count)):
                    around += level[other, beside] < np.inf
                    alike += level[other, beside] < here + 0.25
            if 2 * alike < around:  # in a real dip, the cells around are as low
                level[ring, sector] = np.inf


@helper
def _limit_slope(level: np.ndarray, first: int, last: int, angle: float) -> None:
    """Lower each cell to what its neighbours allow, sweeping outwards and then back."""
    count = level.shape[1]
    for step in range(2 * (last - first) + 1):
        outwards = step <= last - first
        ring = first + step if outwards else 2 * last - first - step
        if step:
            before = ring - 1 if outwards else ring + 1
            rise = np.float32(_SLOPE * (ring + before + 1) / _RINGS_PER_ROOT_M**2)
            for sector in range(count):
                level[ring, sector] = min(level[ring, sector], level[before, sector] + rise)
        rise = np.float32(_SLOPE * angle * ((ring + 0.5) / _RINGS_PER_ROOT_M) ** 2)
        left = right = np.float32(np.inf)
        for sector in range(count):
            left = level[ring, sector] = min(level[ring, sector], left + rise)
            mirrored = count - 1 - sector
            right = level[ring, mirrored] = min(level[ring, mirrored], right + rise)


@helper
def _rows(m: np.ndarray) -> Any:
    """A 3x4 matrix as tuples, which stay in registers."""
    return (
        (m[0, 0], m[0, 1], m[0, 2], m[0, 3]),
        (m[1, 0], m[1, 1], m[1, 2], m[1, 3]),
        (m[2, 0], m[2, 1], m[2, 2], m[2, 3]),
    )


@helper
def _transform(rows: Any, x: float, y: float, z: float) -> tuple[float, float, float]:
    a, b, c = rows
    return (
        a[0] * x + a[1] * y + a[2] * z + a[3],
        b[0] * x + b[1] * y + b[2] * z + b[3],
        c[0] * x + c[1] * y + c[2] * z + c[3],
    )
