"""The corners of 3D boxes in a camera's axes, and where they fall in its image. Needs numpy only.

A box is x, y, z of its bottom centre, width, length, height and yaw. As in KITTI, y points down
and a box of yaw 0 heads along x: its heading on the ground (x, z) is (cos yaw, -sin yaw).
"""

import numpy as np

NEAR_M = 0.1
# The bottom ring and then the top ring, each starting with the two front corners.
_ALONG = np.array([1, 1, -1, -1] * 2) / 2
_ACROSS = np.array([1, -1, -1, 1] * 2) / 2
_UP = np.repeat([0, 1], 4)
EDGES = np.array(
    [(ring + k, ring + (k + 1) % 4) for ring in (0, 4) for k in range(4)]
    + [(k, k + 4) for k in range(4)]
)


def corners(boxes: np.ndarray) -> np.ndarray:
    """The eight corners of each box, as (n, 8, 3)."""
    x, y, z, width, length, height, yaw = np.asarray(boxes, float)[:, :7].T[:, :, None]
    along, across, cos, sin = length * _ALONG, width * _ACROSS, np.cos(yaw), np.sin(yaw)
    return np.stack(
        [x + cos * along + sin * across, y - height * _UP, z - sin * along + cos * across], axis=-1
    )


def project_lines(ends: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """Lines (..., 2, 3) in pixels (..., 2, 2), cut off at the camera; NaN if wholly behind it."""
    points = ends @ projection[:, :3].T + projection[:, 3]
    others, depths = points[..., ::-1, :], points[..., 2:]
    with np.errstate(all="ignore"):
        cut = points + (others - points) * (NEAR_M - depths) / (others[..., 2:] - depths)
        points = np.where(depths >= NEAR_M, points, cut)
        ahead = depths.max(axis=-2, keepdims=True) >= NEAR_M
        return np.where(ahead, points[..., :2] / points[..., 2:], np.nan)


def image_boxes(
    boxes: np.ndarray, projection: np.ndarray, image_size: tuple[int, int] | None = None
) -> np.ndarray:
    """The bounding x1, y1, x2, y2 of each projected box, clipped to the image; NaN if unseen."""
    pixels = project_lines(corners(boxes)[:, EDGES], projection).reshape(-1, 2 * len(EDGES), 2)
    bounds = np.hstack([np.fmin.reduce(pixels, axis=1), np.fmax.reduce(pixels, axis=1)])
    if image_size:
        bounds = np.clip(bounds, 0, np.tile(image_size, 2) - 1)
    bounds[~(bounds[:, 2:] > bounds[:, :2]).all(axis=1)] = np.nan
    return bounds
