"""Images, point clouds, CameraInfo and transforms as arrays and calibrations, without cv_bridge."""

import io
import warnings
from contextlib import suppress
from typing import Any

import cv2
import numpy as np

from edgetrack.ros.messages import BadMessageError
from edgetrack.sources.base import MAX_PIXELS
from edgetrack.sources.pixels import BitDepthConverter, open_picture
from fusion.calibration import Calibration

# PointField's datatype constants.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}

# ROS names a Bayer pattern by its first row, and OpenCV by its second.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2BGR,
    "bggr": cv2.COLOR_BayerRG2BGR,
    "gbrg": cv2.COLOR_BayerGR2BGR,
    "grbg": cv2.COLOR_BayerGB2BGR,
}
_LAYOUTS = {
    "bgr": (3, None),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "bgra": (4, cv2.COLOR_BGRA2BGR),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    "mono": (1, cv2.COLOR_GRAY2BGR),
    **{f"bayer_{pattern}": (1, code) for pattern, code in _BAYER.items()},
}
# Encoding: bytes a sample, samples a pixel, conversion.
_ENCODINGS = {
    **{f"{name}{8 * size}": (size, *rest) for name, rest in _LAYOUTS.items() for size in (1, 2)},
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2BGR_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2BGR_YUY2)),
    "8uc1": (1, *_LAYOUTS["mono"]),
    "8uc3": (1, *_LAYOUTS["bgr"]),
    "8uc4": (1, *_LAYOUTS["bgra"]),
}


def read_transform(transform: Any) -> np.ndarray:
    """A geometry_msgs Transform as a 4x4 matrix."""
    from scipy.spatial.transform import Rotation

    shift, rotation, pose = transform.translation, transform.rotation, np.eye(4)
    quaternion = np.array([rotation.x, rotation.y, rotation.z, rotation.w])
    if not (np.isfinite(quaternion).all() and quaternion.any()):
        raise BadMessageError("the LiDAR's rotation is zero or NaN")
    pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    pose[:3, 3] = shift.x, shift.y, shift.z
    return pose


def read_camera(
    info: Any, rectified: bool, lidar_to_camera: np.ndarray, lens_offset_m: np.ndarray | None = None
) -> Calibration:
    """Convert a CameraInfo. `lens_offset_m`, from a calibration file, replaces P's translation."""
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


def read_cloud(message: Any) -> np.ndarray:
    """Rows of x, y, z as float32, without the points that are not finite."""
    fields = {field.name: field for field in message.fields}
    if not {"x", "y", "z"} <= fields.keys():
        raise BadMessageError(f"it needs the fields x, y and z, and has {list(fields)!s:.80}")
    height, width, point_step = message.height, message.width, message.point_step
    if not height * width:
        return np.empty((0, 3), np.float32)
    row_bytes = width * point_step
    row_step = message.row_step if height > 1 and message.row_step else row_bytes
    if not 0 < row_bytes <= row_step or len(message.data) < row_step * (height - 1) + row_bytes:
        raise BadMessageError(f"{len(message.data)} bytes do not hold {width}x{height} points")

    points = np.empty((height, width, 3), np.float32)
    for axis, field in enumerate(fields[name] for name in "xyz"):
        kind = _TYPES.get(field.datatype)
        if kind is None or field.offset + int(kind[1]) > point_step:
            raise BadMessageError(f"its field {field.name} has a wrong type or offset")
        stored = np.dtype((">" if message.is_bigendian else "<") + kind)
        with np.errstate(over="ignore", invalid="ignore"):
            points[..., axis] = np.ndarray(
                (height, width), stored, message.data, field.offset, (row_step, point_step)
            )
    rows = points.reshape(-1, 3)
    finite = np.isfinite(rows)
    return rows if finite.all() else rows[finite.all(axis=1)]


def read_image(message: Any, levels: BitDepthConverter) -> np.ndarray:
    if (encoding := message.encoding.lower()) not in _ENCODINGS:
        raise BadMessageError(
            f"the encoding {message.encoding!r:.40} is not supported. Publish bgr8, rgb8, mono8, "
            "mono16, yuv422 or a Bayer encoding"
        )
    size, channels, conversion = _ENCODINGS[encoding]
    height, width = message.height, message.width
    _check_size(height, width)
    row_bytes = width * channels * size
    step = message.step or row_bytes
    if step < row_bytes or len(message.data) < step * (height - 1) + row_bytes:
        raise BadMessageError(
            f"{len(message.data)} bytes with a step of {step} do not hold {width}x{height} "
            f"pixels of {encoding}"
        )
    sample = np.dtype(f"{'>' if message.is_bigendian else '<'}u{size}")
    strides = (step, channels * size, size)
    stored = np.ndarray((height, width, channels), sample, message.data, strides=strides)
    image = levels.to_bytes(np.ascontiguousarray(stored, f"u{size}"))
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        raise BadMessageError(f"{encoding} cannot have {width}x{height} pixels") from None


def read_compressed(message: Any, levels: BitDepthConverter) -> np.ndarray:
    damaged = BadMessageError(f"its data ({message.format!r:.40}) is not a JPEG or PNG image")
    try:  # The header alone is read first, so that nothing too large is allocated.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the node says what is wrong, at a limited rate
            with open_picture(io.BytesIO(message.data)) as header:
                size = header.height, header.width
    except Exception:  # Pillow's readers raise errors of many kinds for a damaged header
        raise damaged from None
    _check_size(*size)
    # The calibration describes the pixels as they are stored, so EXIF must not turn them.
    flags = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    with suppress(cv2.error):
        if (image := cv2.imdecode(np.frombuffer(message.data, np.uint8), flags)) is not None:
            return levels.to_bytes(image)
    raise damaged


def _check_size(height: int, width: int) -> None:
    if not 0 < height * width <= MAX_PIXELS:
        raise BadMessageError(f"an image of {width}x{height} is empty or too large")
