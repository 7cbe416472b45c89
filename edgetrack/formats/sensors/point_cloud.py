"""LiDAR scans: KITTI's .bin and .txt, PCL's .pcd, and numpy's .npy."""

import io
import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgetrack.errors import InputError

__all__ = ["MAX_POINTS", "SUFFIXES", "Cloud", "read_cloud"]

MAX_POINTS = 4_000_000  # a 128-beam LiDAR with two returns gives about half a million
MAX_BYTES = 256 * 2**20
SUFFIXES = (".bin", ".pcd", ".npy", ".txt")
_HEADER_BYTES = 2**16


class Cloud(NamedTuple):
    points: np.ndarray  # float32 rows that begin x, y, z; NaN is left in
    truncated: bool  # the file breaks off, and these are the whole points before that


class TooManyPointsError(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is over the limit of {MAX_POINTS:,} points or {MAX_BYTES >> 20} MB a scan. "
            "Give one sweep in each file, or thin it."
        )


class _MalformedError(ValueError):
    pass


def read_cloud(path: str | os.PathLike[str], columns: int = 4) -> Cloud:
    """`columns` is the number of floats a point in a .bin file: 4 for KITTI, 5 for nuScenes."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a scan. Scans end in {', '.join(SUFFIXES)}.")
    limit = min(MAX_BYTES, 4 * columns * MAX_POINTS) if suffix == ".bin" else MAX_BYTES
    try:
        if path.stat().st_size > limit:
            raise TooManyPointsError(path)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not data:
        return Cloud(np.empty((0, 3), np.float32), False)
    try:
        if suffix == ".bin":
            rows, rest = divmod(len(data), 4 * columns)
            return Cloud(np.frombuffer(data, "<f4", rows * columns).reshape(-1, columns), rest > 0)
        if suffix == ".txt":
            return _from_text(data, path, [0, 1, 2], None)
        return _from_pcd(data, path) if suffix == ".pcd" else _from_npy(data, path)
    except _MalformedError as error:
        raise InputError(f"{path} is not a readable {suffix} scan: {error}.") from None


def _xyz(*columns: np.ndarray) -> np.ndarray:
    points = np.empty((len(columns[0]), 3), np.float32)
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is dropped
        for axis, column in enumerate(columns):
            points[:, axis] = column
    return points


def _from_text(data: bytes, path: Path, columns: list[int], count: int | None) -> Cloud:
    lines = data.count(b"\n")
    if lines > MAX_POINTS:
        raise TooManyPointsError(path)
    whole, _, last = data.rpartition(b"\n")
    # With no line end, the last number may have lost digits, unless the count says it is whole.
    cut = bool(last.strip()) and (lines + 1 != count or len(last.split()) <= max(columns))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file with no rows
            text = io.StringIO((whole if cut else data).decode("utf-8-sig"))
            rows = np.loadtxt(text, usecols=columns, ndmin=2).reshape(-1, 3)[:count]
    except ValueError as error:
        raise _MalformedError(str(error)[:100].rstrip(".")) from None
    return Cloud(_xyz(*rows.T), cut or len(rows) < (count or 0))


def _from_npy(data: bytes, path: Path) -> Cloud:
    """np.load would refuse a file cut short, and trust the size that a header claims."""
    file, npy = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, by_columns, dtype = header(file)
    except Exception:  # numpy evaluates the header as a Python literal, which fails in many ways
        raise _MalformedError("its header is not numpy's") from None
    named = {name.lower(): name for name in dtype.names or ()}
    kinds = [dtype[named[axis]] for axis in "xyz" if axis in named] if named else [dtype] * 3
    if dtype.hasobject or len(kinds) < 3 or any(kind.kind not in "fiu" for kind in kinds):
        raise _MalformedError("save an array of numbers, or one with the fields x, y and z")
    if min(shape, default=-1) < 0:
        raise _MalformedError(f"its shape is {shape}; save a row for each point")
    if 0 in shape:
        return Cloud(np.empty((0, 3), np.float32), False)
    if not named and (len(shape) not in (2, 3) or not 3 <= shape[-1] <= 32):
        raise _MalformedError(f"its shape is {shape}; save a row of x, y, z for each point")
    width = 1 if named else shape[-1]
    if (count := math.prod(shape) // width) > MAX_POINTS:
        raise TooManyPointsError(path)
    rows = min(count, (len(data) - file.tell()) // (dtype.itemsize * width))
    values = np.frombuffer(data, dtype, rows * width, file.tell())
    if named:
        return Cloud(_xyz(*(values[named[axis]] for axis in "xyz")), rows < count)
    if by_columns and rows < count:
        raise _MalformedError("it is stored by columns and breaks off")
    table = values.reshape(rows, width, order="F" if by_columns else "C")
    return Cloud(_xyz(*table.T[:3]), rows < count)


def _from_pcd(data: bytes, path: Path) -> Cloud:
    header, start = _pcd_header(data)
    try:
        names = [name.lower() for name in header["FIELDS"]]
        sizes = [int(size) for size in header["SIZE"]]
        counts = [int(count) for count in header.get("COUNT", ["1"] * len(names))]
        kinds = [kind.lower() for kind in header["TYPE"]]
        sides = header["POINTS"][:1] if "POINTS" in header else header["WIDTH"] + header["HEIGHT"]
        count = math.prod(int(side) for side in sides)
    except KeyError as error:
        raise _MalformedError(f"its header has no {error.args[0]}") from None
    except ValueError:
        raise _MalformedError("SIZE, COUNT and POINTS must be whole numbers") from None
    if not {"x", "y", "z"} <= set(names):
        raise _MalformedError("FIELDS must name x, y and z")
    fields = [names.index(axis) for axis in "xyz"]
    if (
        not len(names) == len(sizes) == len(counts) == len(kinds)
        or count < 0
        or not all(size in (1, 2, 4, 8) for size in sizes)
        or not all(0 < repeats < 10_000 for repeats in counts)
        or any(counts[i] > 1 or kinds[i] not in ("f", "i", "u") for i in fields)
        or any(kinds[i] == "f" and sizes[i] < 4 for i in fields)
    ):
        raise _MalformedError("FIELDS, SIZE, TYPE, COUNT and POINTS do not fit together")
    offsets = np.cumsum([0, *np.multiply(sizes, counts)]).tolist()
    if count > MAX_POINTS or count * offsets[-1] > MAX_BYTES:
        raise TooManyPointsError(path)

    storage, stride = " ".join(header["DATA"]).lower(), offsets[-1]
    if storage == "ascii":
        return _from_text(data[start:], path, [sum(counts[:i]) for i in fields], count)
    types = {i: f"<{kinds[i]}{sizes[i]}" for i in fields}
    if storage == "binary":
        rows = min(count, (len(data) - start) // stride)
        table = np.frombuffer(data, np.uint8, rows * stride, start).reshape(rows, stride)
        axes = [table[:, offsets[i] : offsets[i + 1]].view(types[i])[:, 0] for i in fields]
        return Cloud(_xyz(*axes), rows < count)
    if storage != "binary_compressed":
        raise _MalformedError("DATA must be ascii, binary or binary_compressed")

    from edgetrack.formats.sensors.lzf import decompress

    # Stored field by field, so nothing of a file that breaks off can be used.
    plain = np.empty(count * stride, np.uint8)
    packed = data[start + 8 :][: int.from_bytes(data[start : start + 4], "little")]
    if decompress(np.frombuffer(packed, np.uint8), plain) != len(plain):
        raise _MalformedError("its compressed data is damaged or breaks off")
    axes = [plain[count * offsets[i] : count * offsets[i + 1]].view(types[i]) for i in fields]
    return Cloud(_xyz(*axes), False)


def _pcd_header(data: bytes) -> tuple[dict[str, list[str]], int]:
    """The header's words by key, and where the points start."""
    header: dict[str, list[str]] = {}
    file = io.BytesIO(data[:_HEADER_BYTES])
    for line in file:
        if words := line.decode("utf-8-sig", errors="replace").partition("#")[0].split():
            header[words[0].upper()] = words[1:]
        if "DATA" in header:
            return header, file.tell()
    raise _MalformedError("its header has no DATA line")
