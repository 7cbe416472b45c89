"""numpy's .npy. np.load would refuse a file cut short, and trust the size that a header claims."""

import io
import math
import warnings
from pathlib import Path

import numpy as np

from edgetrack.formats.sensors.clouds.base import (
    MAX_POINTS,
    Cloud,
    MalformedError,
    TooManyPointsError,
    as_points,
    empty_cloud,
)

_MOST_COLUMNS = 32


def from_npy(data: bytes, path: Path) -> Cloud:
    file = io.BytesIO(data)
    shape, by_columns, dtype = _header(file)
    fields = _fields(dtype)
    if min(shape, default=-1) < 0:
        raise MalformedError(f"its shape is {shape}; save a row for each point")
    if 0 in shape:
        return empty_cloud()
    if not fields and (len(shape) not in (2, 3) or not 3 <= shape[-1] <= _MOST_COLUMNS):
        raise MalformedError(f"its shape is {shape}; save a row of x, y, z for each point")
    width = 1 if fields else shape[-1]
    if (count := math.prod(shape) // width) > MAX_POINTS:
        raise TooManyPointsError(path)

    rows = min(count, (len(data) - file.tell()) // (dtype.itemsize * width))
    values = np.frombuffer(data, dtype, rows * width, file.tell())
    if fields:
        return Cloud(as_points(*(values[field] for field in fields)), rows < count)
    if by_columns and rows < count:
        raise MalformedError("it is stored by columns and breaks off")
    table = values.reshape(rows, width, order="F" if by_columns else "C")
    return Cloud(as_points(*table.T[:3]), rows < count)


def _header(file: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The array's shape, whether it is stored by columns, and its type."""
    npy = np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            old = npy.read_magic(file) == (1, 0)
            return npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    except Exception:  # numpy evaluates the header as a Python literal, which fails in many ways
        raise MalformedError("its header is not numpy's") from None


def _fields(dtype: np.dtype) -> list[str]:
    """The names of x, y and z in an array of records; none for an array of numbers."""
    names = {name.lower(): name for name in dtype.names or ()}
    fields = [names[axis] for axis in "xyz" if axis in names]
    types = [dtype[field] for field in fields] if names else [dtype] * 3
    if dtype.hasobject or len(types) < 3 or any(kind.kind not in "fiu" for kind in types):
        raise MalformedError("save an array of numbers, or one with the fields x, y and z")
    return fields
