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
)
from edgetrack.formats.sensors.clouds.text import plain_text, read_rows

_HEADER_BYTES = 2**16
_MOST_LZF_RATIO = 88  # three bytes can stand for 264


class _Axis(NamedTuple):
    """Where a point keeps its x, y or z."""

    column: int  # in a line of text
    start: int  # in bytes
    end: int
    dtype: str


class _Layout(NamedTuple):
    points: int
    stride: int  # bytes a point
    axes: list[_Axis]


def from_pcd(data: bytes, path: Path) -> Cloud:
    if b"\0" in data[:4] or b"\n" not in data[:_HEADER_BYTES]:  # UTF-16, or old Macs' line ends
        data = plain_text(data, path)
    header, start = _header(data)
    layout, storage = _layout(header), " ".join(header["DATA"]).lower()
    if layout.points > MAX_POINTS or layout.points * layout.stride > MAX_BYTES:
        raise TooManyPointsError(path)
    if storage == "ascii":
        # Blank lines stand in for the header, so that an error gives the file's own line.
        body = b"\n" * data.count(b"\n", 0, start) + data[start:]
        points = read_rows(body, path, [axis.column for axis in layout.axes]).points
        return Cloud(points[: layout.points], len(points) < layout.points)
    if storage == "binary":
        return _from_binary(memoryview(data)[start:], layout)
    if storage == "binary_compressed":
        return _from_compressed(memoryview(data)[start:], layout)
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


def _layout(header: dict[str, list[str]]) -> _Layout:
    try:
        names = [name.lower() for name in header["FIELDS"]]
        kinds = [kind.lower() for kind in header["TYPE"]]
        sizes = [int(size) for size in header["SIZE"]]
        counts = [int(count) for count in header.get("COUNT", ["1"] * len(names))]
        sides = header.get("POINTS") or header["WIDTH"][:1] + header["HEIGHT"][:1]
        points = math.prod(int(side) for side in sides[:2])
    except KeyError as error:
        raise MalformedError(f"its header has no {error.args[0]}") from None
    except ValueError:
        raise MalformedError("SIZE, COUNT and POINTS must be whole numbers") from None
    if not {"x", "y", "z"} <= set(names):
        raise MalformedError("FIELDS must name x, y and z")
    fields = [names.index(axis) for axis in "xyz"]
    if (
        not len(names) == len(sizes) == len(counts) == len(kinds)
        or points < 0
        or not all(size in (1, 2, 4, 8) for size in sizes)
        or not all(0 < count < 10_000 for count in counts)
        or any(counts[i] > 1 or kinds[i] not in ("f", "i", "u") for i in fields)
        or any(kinds[i] == "f" and sizes[i] < 4 for i in fields)
    ):
        raise MalformedError("FIELDS, SIZE, TYPE, COUNT and POINTS do not fit together")
    starts = [0, *accumulate(size * count for size, count in zip(sizes, counts, strict=True))]
    axes = [
        _Axis(sum(counts[:i]), starts[i], starts[i + 1], f"<{kinds[i]}{sizes[i]}") for i in fields
    ]
    return _Layout(points, starts[-1], axes)


def _from_binary(body: memoryview, layout: _Layout) -> Cloud:
    rows = min(layout.points, len(body) // layout.stride)
    table = np.frombuffer(body, np.uint8)[: rows * layout.stride].reshape(rows, layout.stride)
    values = [table[:, axis.start : axis.end].view(axis.dtype)[:, 0] for axis in layout.axes]
    return Cloud(as_points(*values), rows < layout.points)


def _from_compressed(body: memoryview, layout: _Layout) -> Cloud:
    """Two sizes, then the data field by field, so nothing of a file that breaks off can be used."""
    from edgetrack.formats.sensors.clouds.lzf import decompress

    packed = np.frombuffer(body, np.uint8)[8:][: int.from_bytes(body[:4], "little")]
    count, size = layout.points, layout.points * layout.stride
    possible = size <= _MOST_LZF_RATIO * len(packed)
    if not possible or decompress(packed, plain := np.empty(size, np.uint8)) != size:
        raise MalformedError("its compressed data is damaged or breaks off")
    values = [plain[count * a.start : count * a.end].view(a.dtype) for a in layout.axes]
    return Cloud(as_points(*values), False)
