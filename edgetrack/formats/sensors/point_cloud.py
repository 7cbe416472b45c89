"""LiDAR scans: KITTI's .bin and .txt, PCL's .pcd, and numpy's .npy."""

import io
import math
import os
import warnings
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.sensors.clouds.base import (
    MAX_BYTES,
    MAX_POINTS,
    Cloud,
    MalformedError,
    TooManyPointsError,
    as_points,
    empty_cloud,
    from_text,
)
from edgetrack.formats.sensors.clouds.pcd import from_pcd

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


_READERS = {".pcd": from_pcd, ".npy": from_npy, ".txt": from_text}
SUFFIXES = (".bin", *_READERS)


def read_cloud(path: str | os.PathLike[str], columns: int = 4) -> Cloud:
    """`columns` is the number of floats a point in a .bin file: 4 for KITTI, 5 for nuScenes."""
    path = Path(path)
    suffix, point_bytes = path.suffix.lower(), 4 * columns
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a scan. Scans end in {', '.join(SUFFIXES)}.")
    limit = min(MAX_BYTES, point_bytes * MAX_POINTS) if suffix == ".bin" else MAX_BYTES
    if not (data := _read_bytes(path, limit)):
        return empty_cloud()
    if suffix == ".bin":
        rows, rest = divmod(len(data), point_bytes)
        return Cloud(np.frombuffer(data, "<f4", rows * columns).reshape(-1, columns), rest > 0)
    try:
        return _READERS[suffix](data, path)
    except MalformedError as error:
        raise InputError(f"{path} is not a readable {suffix} scan: {error}.") from None


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := path.stat().st_size) > limit:
            raise TooManyPointsError(path)
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
