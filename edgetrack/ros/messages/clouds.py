"""PointCloud2 as an array."""

from typing import Any

import numpy as np

from edgetrack.ros.messages import BadMessageError

# PointField's datatype constants.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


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
