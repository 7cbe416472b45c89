"""LiDAR scans: KITTI's .bin and .txt, PCL's .pcd, and numpy's .npy."""

import codecs
import io
import math
import os
import re
import warnings
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table import parse_table
from edgetrack.formats.text import read_text

MAX_POINTS = 4_000_000  # a 128-beam LiDAR with two returns gives about half a million
MAX_BYTES = 256 * 2**20

_MAX_LINE = 2**16  # bytes
_DECIMAL = re.compile(r"\d[.,]\d+")

_AXES = ("x", "y", "z")
_PCD_HEADER_BYTES = 2**16
_MAX_LZF_RATIO = 88  # three bytes can stand for 264
_PADDING = "_"  # the name of a PCD field that only pads
_PCD_AXIS_TYPES = ("f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")

_MAX_NPY_COLUMNS = 32
SUFFIXES = (".bin", ".pcd", ".npy", ".txt")


class Cloud(NamedTuple):
    points: np.ndarray  # float32 rows that begin x, y, z; NaN is left in
    truncated: bool  # the file is cut short, and these are its complete points


class TooManyPointsError(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is over the limit of {MAX_POINTS:,} points or {MAX_BYTES >> 20} MB a scan. "
            "Give one sweep in each file, or thin it."
        )


class _MalformedError(ValueError):
    """A scan that cannot be parsed. `read_cloud` adds the file's name to the message."""


def read_cloud(path: str | os.PathLike[str], columns: int = 4) -> Cloud:
    """Read a scan. `columns` is the floats per point in a .bin: 4 for KITTI, 5 for nuScenes."""
    path = Path(path)
    suffix, point_bytes = path.suffix.lower(), 4 * columns
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a scan. Scans end in {', '.join(SUFFIXES)}.")
    limit = min(MAX_BYTES, point_bytes * MAX_POINTS) if suffix == ".bin" else MAX_BYTES
    if not (data := _read_bytes(path, limit)):
        return _empty_cloud()
    if suffix == ".bin":
        rows, rest = divmod(len(data), point_bytes)
        return Cloud(np.frombuffer(data, "<f4", rows * columns).reshape(-1, columns), rest > 0)
    try:
        if suffix == ".txt":
            return _read_text_rows(_plain_text(data, path), path)
        return _read_pcd(data, path) if suffix == ".pcd" else _read_npy(data, path)
    except _MalformedError as error:
        raise InputError(f"{path} is not a readable {suffix} scan: {error}.") from None


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := path.stat().st_size) > limit:
            raise TooManyPointsError(path)
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _empty_cloud() -> Cloud:
    return Cloud(np.empty((0, 3), np.float32), False)


def _as_points(*axes: np.ndarray) -> np.ndarray:
    """Rows of float32 from x, y and z of any type."""
    points = np.empty((len(axes[0]), 3), np.float32)
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is dropped
        for column, values in enumerate(axes):
            points[:, column] = values
    return points


def _plain_text(data: bytes, path: Path) -> bytes:
    """The file's bytes, converted to UTF-8 with LF line ends unless they start as plain ASCII."""
    _check_lines(data, path)
    start = data[:_MAX_LINE]
    if start.isascii() and b"\0" not in start and b"\n" in start:
        return data
    return read_text(path).encode()


def _read_text_rows(data: bytes, path: Path, columns: Sequence[int] | None = None) -> Cloud:
    """`columns` hold x, y and z. By default they are those so named, or else the first three."""
    _check_lines(data, path)
    whole, _, last = data.rpartition(b"\n")
    if not last.strip():
        return Cloud(_parse_points(data, path, columns), False)
    # A last line without a line end may be complete, or may be cut short.
    if len(last[:_MAX_LINE].split()) >= len(whole[-_MAX_LINE:].split(b"\n")[-1].split()):
        try:
            return Cloud(_parse_points(data, path, columns), False)
        except (InputError, _MalformedError):
            if not whole:
                raise
    return Cloud(_parse_points(whole, path, columns), True)


def _check_lines(data: bytes, path: Path) -> None:
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_POINTS:
        raise TooManyPointsError(path)
    # Parsing one enormous line would take many times its size in memory.
    for end in range(_MAX_LINE, len(data), _MAX_LINE):
        if max(data.find(mark, end - _MAX_LINE, end) for mark in b"\n\r") < 0:
            raise _MalformedError("a line is far too long; write each point on its own line")


def _parse_points(data: bytes, path: Path, columns: Sequence[int] | None) -> np.ndarray:
    """Try numpy's fast parser first. The table reader handles every other form."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file with no rows
            file, wanted = io.BytesIO(data), columns or range(3)
            rows = np.loadtxt(file, usecols=wanted, comments=None, ndmin=2, encoding="ascii")
    except ValueError:
        rows = _from_table(data, path, columns)
    return _as_points(*rows.reshape(-1, 3).T)


def _from_table(data: bytes, path: Path, columns: Sequence[int] | None) -> np.ndarray:
    text = re.sub("\r+\n?", "\n", data.decode(errors="replace")).rstrip("\x1a")
    table = parse_table(text, path)
    # A short row with a damaged number looks like a title. Refuse it instead of skipping it.
    titles = table.lines[0] - 1 if len(table) else 0
    for place, title in enumerate(text.split("\n", titles)[:titles], 1):
        if not title.startswith("#") and len(_DECIMAL.findall(title)) >= max(table.width - 1, 2):
            raise _MalformedError(f"line {place} holds something that is not a number")
    names = table.header or []
    named = [names.index(axis) for axis in "xyz" if axis in names]
    return table.numbers(columns or (named if len(named) == 3 else range(3)), finite=False)


class _PcdField(NamedTuple):
    name: str
    kind: str  # f, i or u
    size: int  # bytes per value
    values: int


def _read_pcd(data: bytes, path: Path) -> Cloud:
    if b"\0" in data[:4] or b"\n" not in data[:_PCD_HEADER_BYTES]:  # UTF-16, or old Macs' line ends
        data = _plain_text(data, path)
    header, start = _pcd_header(data)
    fields, points = _pcd_fields(header), _pcd_point_count(header)
    record, storage = _pcd_record(fields), " ".join(header["DATA"]).lower()
    if points > MAX_POINTS or points * record.itemsize > MAX_BYTES:
        raise TooManyPointsError(path)
    if storage == "ascii":
        return _pcd_ascii(data, start, fields, points, path)
    if storage == "binary":
        rows = min(points, (len(data) - start) // record.itemsize)
        values = np.frombuffer(data, record, rows, start)
        return Cloud(_as_points(*(values[axis] for axis in _AXES)), rows < points)
    if storage == "binary_compressed":
        return _pcd_compressed(memoryview(data)[start:], fields, points)
    raise _MalformedError("DATA must be ascii, binary or binary_compressed")


def _pcd_header(data: bytes) -> tuple[dict[str, list[str]], int]:
    """The header's words by key, and where the points start."""
    header: dict[str, list[str]] = {}
    file = io.BytesIO(data[:_PCD_HEADER_BYTES])
    for line in file:
        text = line.removeprefix(codecs.BOM_UTF8).decode(errors="replace")
        if words := text.partition("#")[0].split():
            header[words[0].upper()] = words[1:]
        if "DATA" in header:
            return header, file.tell()
    raise _MalformedError("its header has no DATA line")


def _whole_numbers(words: list[str], key: str) -> list[int]:
    try:
        return [int(word) for word in words]
    except ValueError:
        raise _MalformedError(f"{key} must hold whole numbers") from None


def _pcd_point_count(header: dict[str, list[str]]) -> int:
    words = header.get("POINTS", [])[:1]
    if not words and header.get("WIDTH"):
        words = header["WIDTH"][:1] + header.get("HEIGHT", [])[:1]
    if not words:
        raise _MalformedError("its header has no POINTS")
    sides = _whole_numbers(words, "POINTS, WIDTH and HEIGHT")
    if min(sides) < 0:
        raise _MalformedError("POINTS, WIDTH and HEIGHT cannot be negative")
    return math.prod(sides)


def _pcd_fields(header: dict[str, list[str]]) -> list[_PcdField]:
    """As in PCL, a field defaults to one float32, and old files write COLUMNS for FIELDS."""
    names = [name.lower() for name in header.get("FIELDS") or header.get("COLUMNS", [])]
    if not set(_AXES) <= set(names):
        raise _MalformedError("FIELDS must name x, y and z")
    kinds = [kind.lower() for kind in header.get("TYPE", ["f"] * len(names))]
    sizes = _whole_numbers(header.get("SIZE", ["4"] * len(names)), "SIZE")
    counts = _whole_numbers(header.get("COUNT", ["1"] * len(names)), "COUNT")
    if not len(names) == len(sizes) == len(counts) == len(kinds):
        raise _MalformedError("FIELDS, SIZE, TYPE and COUNT differ in length")
    # Where a message lists its fields out of order, PCL steps back with a negative padding,
    # which some versions write as an unsigned number.
    counts = [count - 2**32 if 2**31 <= count < 2**32 else count for count in counts]
    fields = [_PcdField(*field) for field in zip(names, kinds, sizes, counts, strict=True)]
    for name, kind, size, values in fields:
        if name in _AXES:
            fits = values == 1 and f"{kind}{size}" in _PCD_AXIS_TYPES and names.count(name) == 1
        else:
            fits = size >= 0 and (values >= 0 or name == _PADDING) and abs(size * values) < 2**17
        if not fits:
            raise _MalformedError(f"the field {name[:30]} cannot have this SIZE, TYPE and COUNT")
    return fields


def _unpadded(fields: list[_PcdField]) -> list[_PcdField]:
    """PCL stores no padding in text or compressed data, though a header may still list it."""
    return [field for field in fields if field.name != _PADDING]


def _pcd_record(fields: list[_PcdField]) -> np.dtype:
    """A point's bytes as a record, in which only x, y and z have names."""
    *starts, stride = accumulate((field.size * field.values for field in fields), initial=0)
    names = [field.name for field in fields]
    axes = [names.index(axis) for axis in _AXES]
    if not all(0 <= starts[i] <= stride - fields[i].size for i in axes):
        raise _MalformedError("its padding puts x, y or z outside the point")
    types, offsets = [f"<{fields[i].kind}{fields[i].size}" for i in axes], [starts[i] for i in axes]
    return np.dtype({"names": _AXES, "formats": types, "offsets": offsets, "itemsize": stride})


def _pcd_columns(fields: list[_PcdField]) -> tuple[list[int], int]:
    """The columns of x, y and z in a line of text, and the number of its values."""
    *starts, width = accumulate((max(field.values, 0) for field in fields), initial=0)
    names = [field.name for field in fields]
    return [starts[names.index(axis)] for axis in _AXES], width


def _pcd_ascii(data: bytes, start: int, fields: list[_PcdField], points: int, path: Path) -> Cloud:
    columns, width = _pcd_columns(fields)
    compact_columns, compact_width = _pcd_columns(_unpadded(fields))
    first_line = data[start : start + _PCD_HEADER_BYTES].lstrip().partition(b"\n")[0]
    if first_line and columns != compact_columns:
        words = len(first_line.split())
        if words not in (width, compact_width):
            raise _MalformedError(
                f"a line has {words} values, and the header promises {width}, or "
                f"{compact_width} without padding"
            )
        columns = compact_columns if words == compact_width else columns
    # Blank lines stand in for the header, so that an error gives the file's own line.
    body = b"\n" * data.count(b"\n", 0, start) + data[start:]
    rows = _read_text_rows(body, path, columns).points
    return Cloud(rows[:points], len(rows) < points)


def _pcd_compressed(body: memoryview, fields: list[_PcdField], points: int) -> Cloud:
    """Two sizes, then the data field by field, so a truncated file has no usable points."""
    from edgetrack.formats.sensors.lzf import decompress

    if not points:
        return _empty_cloud()
    packed = np.frombuffer(body, np.uint8)[8:][: int.from_bytes(body[:4], "little")]
    record: Any = _pcd_record(_unpadded(fields))
    if int.from_bytes(body[4:8], "little") != points * record.itemsize:
        record = _pcd_record(fields)
    size = points * record.itemsize
    possible = size <= min(_MAX_LZF_RATIO * len(packed), MAX_BYTES)
    if not possible or decompress(packed, plain := np.empty(size, np.uint8)) != size:
        raise _MalformedError("its compressed data is damaged or breaks off")
    axes = record.fields.values()
    values = [np.frombuffer(plain, dtype, points, points * start) for dtype, start in axes]
    return Cloud(_as_points(*values), False)


def _read_npy(data: bytes, path: Path) -> Cloud:
    file = io.BytesIO(data)
    shape, column_major, dtype = _npy_header(file)
    fields = _npy_fields(dtype)
    if min(shape, default=-1) < 0:
        raise _MalformedError(f"its shape is {shape}; save a row for each point")
    if 0 in shape:
        return _empty_cloud()
    if not fields and (len(shape) not in (2, 3) or not 3 <= shape[-1] <= _MAX_NPY_COLUMNS):
        raise _MalformedError(f"its shape is {shape}; save a row of x, y, z for each point")
    width = 1 if fields else shape[-1]
    if (count := math.prod(shape) // width) > MAX_POINTS:
        raise TooManyPointsError(path)

    rows = min(count, (len(data) - file.tell()) // (dtype.itemsize * width))
    values = np.frombuffer(data, dtype, rows * width, file.tell())
    if fields:
        return Cloud(_as_points(*(values[field] for field in fields)), rows < count)
    if column_major and rows < count:
        raise _MalformedError("it is stored by columns and breaks off")
    table = values.reshape(rows, width, order="F" if column_major else "C")
    return Cloud(_as_points(*table.T[:3]), rows < count)


def _npy_header(file: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The array's shape, whether it is stored by columns, and its type."""
    npy = np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            old = npy.read_magic(file) == (1, 0)
            return npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    except Exception:  # numpy evaluates the header as a Python literal, which fails in many ways
        raise _MalformedError("its header is not numpy's") from None


def _npy_fields(dtype: np.dtype) -> list[str]:
    """The names of x, y and z in an array of records; none for an array of numbers."""
    names = {name.lower(): name for name in dtype.names or ()}
    fields = [names[axis] for axis in "xyz" if axis in names]
    types = [dtype[field] for field in fields] if names else [dtype] * 3
    if dtype.hasobject or len(types) < 3 or any(kind.kind not in "fiu" for kind in types):
        raise _MalformedError("save an array of numbers, or one with the fields x, y and z")
    return fields
