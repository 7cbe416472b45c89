"""CameraInfo and transforms as a calibration."""

from typing import Any

import numpy as np

from edgetrack.ros.messages import BadMessageError
from fusion.calibration import Calibration


def read_transform(transform: Any) -> np.ndarray:
    """A geometry_msgs Transform as a 4x4 matrix."""
    from scipy.spatial.transform import Rotation

    shift, turn, pose = transform.translation, transform.rotation, np.eye(4)
    quaternion = np.array([turn.x, turn.y, turn.z, turn.w])
    if not (np.isfinite(quaternion).all() and quaternion.any()):
        raise BadMessageError("the LiDAR's rotation is zero or NaN")
    pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    pose[:3, 3] = shift.x, shift.y, shift.z
    return pose


def read_camera(
    info: Any, rectified: bool, lidar_to_camera: np.ndarray, lens_offset_m: np.ndarray | None = None
) -> Calibration:
    """`lens_offset_m` is a calibration file's, which knows where its own axes have their origin."""
    if not info.k[0] > 0 and not (rectified and info.p[0] > 0):
        raise BadMessageError("the camera is not calibrated (K is zero)")
    if not np.isfinite(info.p if rectified else info.k).all():
        raise BadMessageError("the camera's matrix holds NaN or infinity")
    projection, distortion = np.zeros((3, 4)), [] if rectified else list(info.d)
    if rectified:
        projection[:] = np.reshape(info.p, (3, 4))
    else:
        projection[:, :3] = np.reshape(info.k, (3, 3))
    if lens_offset_m is not None:
        projection[:, 3] = projection[:, :3] @ lens_offset_m
    size, region = (info.height, info.width), info.roi
    if region.height and region.width:
        size = (region.height, region.width)
        projection[:2] -= np.outer((region.x_offset, region.y_offset), projection[2])
    # Binning needs nothing: a calibration is scaled from its size to the image's.
    return Calibration(
        projection,
        lidar_to_camera,
        np.array(distortion),
        fisheye=not rectified and info.distortion_model in {"equidistant", "fisheye"},
        size=size if all(size) else None,
    )
