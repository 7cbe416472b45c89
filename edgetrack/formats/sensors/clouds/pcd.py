"""PCL's .pcd: ascii, binary and binary_compressed."""

import codecs
import io
import math
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgetrack.formats.sensors.clouds.base import (
    MAX_BYTES,
    MAX_POINTS,
    Cloud,
    MalformedError,
    TooManyPointsError,
    as_points,
    empty_cloud,
    plain_text,
    read_rows,
)

_HEADER_BYTES = 2**16
_MOST_LZF_RATIO = 88  # three bytes can stand for 264
_PADDING = "_"
_AXIS_TYPES = ("f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")


class _Field(NamedTuple):
    name: str
    kind: str  # f, i or u
    size: int  # bytes a value
    values: int


class _Axis(NamedTuple):
    """Where a point keeps its x, y or z."""

    column: int  # in a line of text
    start: int  # in bytes
    end: int
    dtype: str


class _Layout(NamedTuple):
    stride: int  # bytes a point
    columns: int  # words a line
    axes: list[_Axis]


def from_pcd(data: bytes, path: Path) -> Cloud:
    if b"\0" in data[:4] or b"\n" not in data[:_HEADER_BYTES]:  # UTF-16, or old Macs' line ends
        data = plain_text(data, path)
    header, start = _header(data)
    fields, points = _fields(header), _point_count(header)
    layout, storage = _layout(fields), " ".join(header["DATA"]).lower()
    if points > MAX_POINTS or points * layout.stride > MAX_BYTES:
        raise TooManyPointsError(path)
    if storage == "ascii":
        return _from_ascii(data, start, fields, points, path)
    if storage == "binary":
        return _from_binary(memoryview(data)[start:], layout, points)
    if storage == "binary_compressed":
        return _from_compressed(memoryview(data)[start:], fields, points)
    raise MalformedError("DATA must be ascii, binary or binary_compressed")


def _header(data: bytes) -> tuple[dict[str, list[str]], int]:
    """The header's words by key, and where the points start."""
    header: dict[str, list[str]] = {}
    file = io.BytesIO(data[:_HEADER_BYTES])
    for line in file:
        text = line.removeprefix(codecs.BOM_UTF8).decode(errors="replace")
        if words := text.partition("#")[0].split():
            header[words[0].upper()] = words[1:]
        if "DATA" in header:
            return header, file.tell()
    raise MalformedError("its header has no DATA line")


def _whole_numbers(words: list[str], key: str) -> list[int]:
    try:
        return [int(word) for word in words]
    except ValueError:
        raise MalformedError(f"{key} must hold whole numbers") from None


def _point_count(header: dict[str, list[str]]) -> int:
    words = header.get("POINTS", [])[:1]
    if not words and header.get("WIDTH"):
        words = header["WIDTH"][:1] + header.get("HEIGHT", [])[:1]
    if not words:
        raise MalformedError("its header has no POINTS")
    sides = _whole_numbers(words, "POINTS, WIDTH and HEIGHT")
    if min(sides) < 0:
        raise MalformedError("POINTS, WIDTH and HEIGHT cannot be negative")
    return math.prod(sides)


def _fields(header: dict[str, list[str]]) -> list[_Field]:
    """As in PCL, what the header leaves out is one float32, and old files say COLUMNS."""
    names = [name.lower() for name in header.get("FIELDS") or header.get("COLUMNS", [])]
    if not {"x", "y", "z"} <= set(names):
        raise MalformedError("FIELDS must name x, y and z")
    kinds = [kind.lower() for kind in header.get("TYPE", ["f"] * len(names))]
    sizes = _whole_numbers(header.get("SIZE", ["4"] * len(names)), "SIZE")
    counts = _whole_numbers(header.get("COUNT", ["1"] * len(names)), "COUNT")
    if not len(names) == len(sizes) == len(counts) == len(kinds):
        raise MalformedError("FIELDS, SIZE, TYPE and COUNT differ in length")
    # Where a message lists its fields out of order, PCL steps back with a negative padding,
    # which some versions write as an unsigned number.
    counts = [count - 2**32 if 2**31 <= count < 2**32 else count for count in counts]
    fields = [_Field(*field) for field in zip(names, kinds, sizes, counts, strict=True)]
    for name, kind, size, values in fields:
        if name in ("x", "y", "z"):
            fits = values == 1 and f"{kind}{size}" in _AXIS_TYPES and names.count(name) == 1
        else:
            fits = size >= 0 and (values >= 0 or name == _PADDING) and abs(size * values) < 2**17
        if not fits:
            raise MalformedError(f"the field {name[:30]} cannot have this SIZE, TYPE and COUNT")
    return fields


def _layout(fields: list[_Field]) -> _Layout:
    starts = [0, *accumulate(field.size * field.values for field in fields)]
    columns = [0, *accumulate(max(field.values, 0) for field in fields)]
    found = {
        field.name: _Axis(columns[i], starts[i], starts[i + 1], f"<{field.kind}{field.size}")
        for i, field in enumerate(fields)
    }
    axes = [found[name] for name in "xyz"]
    if not all(axis.start >= 0 and axis.end <= starts[-1] for axis in axes):
        raise MalformedError("its padding puts x, y or z outside the point")
    return _Layout(starts[-1], columns[-1], axes)


def _unpadded(fields: list[_Field]) -> list[_Field]:
    """PCL stores no padding in text or compressed data, though a header may still list it."""
    return [field for field in fields if field.name != _PADDING]


def _from_ascii(data: bytes, start: int, fields: list[_Field], points: int, path: Path) -> Cloud:
    layout, bare = _layout(fields), _layout(_unpadded(fields))
    first_line = data[start : start + _HEADER_BYTES].lstrip().partition(b"\n")[0]
    if first_line and [axis.column for axis in layout.axes] != [axis.column for axis in bare.axes]:
        words = len(first_line.split())
        if words not in (layout.columns, bare.columns):
            raise MalformedError(
                f"a line has {words} values, and the header promises {layout.columns}, or "
                f"{bare.columns} without padding"
            )
        layout = bare if words == bare.columns else layout
    # Blank lines stand in for the header, so that an error gives the file's own line.
    body = b"\n" * data.count(b"\n", 0, start) + data[start:]
    rows = read_rows(body, path, [axis.column for axis in layout.axes]).points
    return Cloud(rows[:points], len(rows) < points)


def _from_binary(body: memoryview, layout: _Layout, points: int) -> Cloud:
    rows = min(points, len(body) // layout.stride)
    table = np.frombuffer(body, np.uint8)[: rows * layout.stride].reshape(rows, layout.stride)
    values = [table[:, axis.start : axis.end].view(axis.dtype)[:, 0] for axis in layout.axes]
    return Cloud(as_points(*values), rows < points)


def _from_compressed(body: memoryview, fields: list[_Field], points: int) -> Cloud:
    """Two sizes, then the data field by field, so nothing of a file that breaks off can be used."""
    from edgetrack.formats.sensors.clouds.lzf import decompress

    if not points:
        return empty_cloud()
    packed = np.frombuffer(body, np.uint8)[8:][: int.from_bytes(body[:4], "little")]
    layout, bare = _layout(fields), _layout(_unpadded(fields))
    if int.from_bytes(body[4:8], "little") == points * bare.stride:
        layout = bare
    size = points * layout.stride
    possible = size <= min(_MOST_LZF_RATIO * len(packed), MAX_BYTES)
    if not possible or decompress(packed, plain := np.empty(size, np.uint8)) != size:
        raise MalformedError("its compressed data is damaged or breaks off")
    values = [plain[points * a.start : points * a.end].view(a.dtype) for a in layout.axes]
    return Cloud(as_points(*values), False)
