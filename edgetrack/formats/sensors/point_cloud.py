"""LiDAR scans: KITTI's .bin and .txt, PCL's .pcd, and numpy's .npy."""

import os
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.sensors.clouds.base import (
    MAX_BYTES,
    MAX_POINTS,
    Cloud,
    MalformedError,
    TooManyPointsError,
    empty_cloud,
)
from edgetrack.formats.sensors.clouds.npy import from_npy
from edgetrack.formats.sensors.clouds.pcd import from_pcd
from edgetrack.formats.sensors.clouds.text import from_text

__all__ = ["MAX_POINTS", "SUFFIXES", "Cloud", "TooManyPointsError", "read_cloud"]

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
