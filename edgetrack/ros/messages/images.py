"""Image and CompressedImage as BGR bytes, without cv_bridge."""

import io
import warnings
from typing import Any

import cv2
import numpy as np

from edgetrack.ros.messages import BadMessageError
from edgetrack.sources.base import MAX_PIXELS
from edgetrack.sources.image_file import open_picture
from edgetrack.sources.pixels import Levels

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


def read_image(message: Any, levels: Levels) -> np.ndarray:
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


def read_compressed(message: Any, levels: Levels) -> np.ndarray:
    damaged = BadMessageError(f"its data ({message.format!r:.40}) is not a JPEG or PNG image")
    if (size := _stated_size(message.data)) is None:
        raise damaged
    _check_size(*size)
    # The calibration describes the pixels as they are stored, so EXIF must not turn them.
    flags = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = cv2.imdecode(np.frombuffer(message.data, np.uint8), flags)
    except cv2.error:
        raise damaged from None
    if image is None:
        raise damaged
    return levels.to_bytes(image)


def _stated_size(data: bytes) -> tuple[int, int] | None:
    """Height and width from the header alone, before anything of that size is allocated."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the node says what is wrong, at a limited rate
            with open_picture(io.BytesIO(data)) as heading:
                return heading.height, heading.width
    except Exception:  # Pillow's readers raise errors of many kinds for a damaged header
        return None


def _check_size(height: int, width: int) -> None:
    if not 0 < height * width <= MAX_PIXELS:
        raise BadMessageError(f"an image of {width}x{height} is empty or too large")
