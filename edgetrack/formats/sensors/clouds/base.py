"""What the readers of scans share: their result, limits and errors, and points written as text."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table import parse_table
from edgetrack.formats.text import read_text

MAX_POINTS = 4_000_000  # a 128-beam LiDAR with two returns gives about half a million
MAX_BYTES = 256 * 2**20

_LONGEST_LINE = 2**16
_DECIMAL = re.compile(r"\d[.,]\d+")


class Cloud(NamedTuple):
    points: np.ndarray  # float32 rows that begin x, y, z; NaN is left in
    truncated: bool  # the file breaks off, and these are the whole points before that


class TooManyPointsError(InputError):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is over the limit of {MAX_POINTS:,} points or {MAX_BYTES >> 20} MB a scan. "
            "Give one sweep in each file, or thin it."
        )


class MalformedError(ValueError):
    """Its message is the cause alone: `read_cloud` adds the file's name."""


def empty_cloud() -> Cloud:
    return Cloud(np.empty((0, 3), np.float32), False)


def as_points(*axes: np.ndarray) -> np.ndarray:
    """Rows of float32 from x, y and z of any type."""
    points = np.empty((len(axes[0]), 3), np.float32)
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is dropped
        for column, values in enumerate(axes):
            points[:, column] = values
    return points


def from_text(data: bytes, path: Path) -> Cloud:
    return read_rows(plain_text(data, path), path)


def plain_text(data: bytes, path: Path) -> bytes:
    """The file's bytes, converted to UTF-8 with "\\n" line ends if they are not nearly that."""
    _check_lines(data, path)
    start = data[:_LONGEST_LINE]
    if start.isascii() and b"\0" not in start and b"\n" in start:
        return data
    return read_text(path).encode()


def read_rows(data: bytes, path: Path, columns: Sequence[int] | None = None) -> Cloud:
    """`columns` hold x, y and z. By default they are those so named, or else the first three."""
    _check_lines(data, path)
    whole, _, last = data.rpartition(b"\n")
    if not last.strip():
        return Cloud(_points(data, path, columns), False)
    # A last line without a line end may have been saved so, or may break off.
    if len(last[:_LONGEST_LINE].split()) >= len(whole[-_LONGEST_LINE:].split(b"\n")[-1].split()):
        try:
            return Cloud(_points(data, path, columns), False)
        except (InputError, MalformedError):
            if not whole:
                raise
    return Cloud(_points(whole, path, columns), True)


def _check_lines(data: bytes, path: Path) -> None:
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_POINTS:
        raise TooManyPointsError(path)
    # Parsing one enormous line would take many times its size in memory.
    for end in range(_LONGEST_LINE, len(data), _LONGEST_LINE):
        if max(data.find(mark, end - _LONGEST_LINE, end) for mark in b"\n\r") < 0:
            raise MalformedError("a line is far too long; write each point on its own line")


def _points(data: bytes, path: Path, columns: Sequence[int] | None) -> np.ndarray:
    """numpy reads plain rows quickly. The table reader knows every other form."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file with no rows
            file, wanted = io.BytesIO(data), columns or range(3)
            rows = np.loadtxt(file, usecols=wanted, comments=None, ndmin=2, encoding="ascii")
    except ValueError:
        rows = _from_table(data, path, columns)
    return as_points(*rows.reshape(-1, 3).T)


def _from_table(data: bytes, path: Path, columns: Sequence[int] | None) -> np.ndarray:
    text = re.sub("\r+\n?", "\n", data.decode(errors="replace")).rstrip("\x1a")
    table = parse_table(text, path)
    # A row this short can pass for a title once one of its numbers is damaged.
    titles = table.lines[0] - 1 if len(table) else 0
    for place, title in enumerate(text.split("\n", titles)[:titles], 1):
        if not title.startswith("#") and len(_DECIMAL.findall(title)) >= max(table.width - 1, 2):
            raise MalformedError(f"line {place} holds something that is not a number")
    names = table.header or []
    named = [names.index(axis) for axis in "xyz" if axis in names]
    return table.numbers(columns or (named if len(named) == 3 else range(3)), finite=False)
