"""Tables of numbers in text files: any usual separator, with each row's line number kept."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.text import MAX_BYTES, read_text

__all__ = ["Table", "parse_table", "read_table"]

MAX_LINE_LENGTH = 65_536
_MAX_TITLE_ROWS = 20
_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)
_DECIMAL_COMMA = re.compile(r"(?<![^\t])([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)(?![^\t])")
_DECIMAL_POINT = re.compile(r"(?<![^\t])[-+]?\d*\.\d+(?:[eE][-+]?\d+)?(?![^\t])")
# Thousands separators leave no doubt when a different decimal mark follows them.
_GROUPED = re.compile(r"(?<![^\t])([-+]?\d{1,3}([,. '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)(?![^\t])")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})


@dataclass(frozen=True)
class Table:
    """Rows of equal width. Columns and rows count from 0 here, and from 1 in messages."""

    path: Path
    header: list[str] | None  # in lower case, when a row above the data names every column
    width: int
    lines: list[int]  # each row's line in the file
    _rows: list[str]  # fields joined by tabs: a tenth of the memory of a string for each field

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and fields."""
        return zip(self.lines, (row.split("\t") for row in self._rows), strict=True)

    def strings(self, column: int) -> list[str]:
        return [row.split("\t", column + 1)[column] for row in self._rows]

    def numbers(self, columns: Sequence[int] | None = None, *, finite: bool = True) -> np.ndarray:
        """The columns (all by default) as float64, of shape (rows, columns)."""
        columns = list(range(self.width) if columns is None else columns)
        if not self._rows:
            return np.empty((0, len(columns)))
        if columns and max(columns) >= self.width:
            raise self.error(0, f"expected {max(columns) + 1} columns, found {self.width}.")
        try:
            values = np.loadtxt(self._rows, delimiter="\t", usecols=columns, comments=None, ndmin=2)
        except ValueError:
            raise self._first_bad_number(columns) from None
        if finite:
            self.require(
                np.asarray(np.isfinite(values).all(axis=1)), "a value is not a finite number."
            )
        return values

    def integers(self, column: int, name: str) -> np.ndarray:
        """One column of whole numbers, such as frames or IDs."""
        values = self.numbers([column])[:, 0]
        whole = (values == np.round(values)) & (np.abs(values) <= 2**53)
        self.require(whole, f"the {name} in column {column + 1} must be a whole number.")
        return values.astype(np.int64)

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Refuse the first row for which `holds` is false."""
        if not holds.all():
            raise self.error(int(np.argmin(holds)), cause)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def _first_bad_number(self, columns: list[int]) -> InputError:
        for row, (_, fields) in enumerate(self):
            for column in columns:
                field = fields[column]
                if "," in field or not _NUMBER.fullmatch(field):
                    found = repr(field[:40]) if field else "nothing"
                    return self.error(
                        row,
                        f"column {column + 1} holds {found} where a number belongs. "
                        "Write plain numbers, without units or thousands separators.",
                    )
        return InputError(f"{self.path} holds a value that is not a number.")


def read_table(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> Table:
    """Read a table, leaving out blank rows, comments, and title and header rows above the data.

    A file with no data gives an empty table. Rows of unequal width are refused.
    """
    return parse_table(read_text(path, max_bytes), Path(path))


def parse_table(text: str, path: Path) -> Table:
    """As `read_table`, for text already in memory. `path` names it in messages."""
    lines, texts = _content(path, text)
    start = _first_data_row(texts)
    if start is None:
        if texts and not (len(texts) <= 3 and _is_header(texts[-1])):
            raise InputError(
                f"{path}, line {lines[0]}: expected a row of numbers, found {texts[0][:40]!r}. "
                "Check that it is the right file."
            )
        return Table(path, None, 0, [], [])

    separator = _separator(texts[start])
    above = _split(texts[start - 1], separator) if start else []
    lines, rows = lines[start:], [_tabbed(text, separator) for text in texts[start:]]
    width = rows[0].count("\t") + 1
    if separator != " " and len(above) >= 4 and _is_header(texts[start - 1]):
        if len(above) < width:
            raise InputError(
                f"{path}, line {lines[0]}: found {width} columns, but the header names "
                f"{len(above)}. Name every column; between commas, numbers need decimal points."
            )
        if texts[start].count(separator) + 1 >= len(above):
            width = len(above)
            rows = [
                _padded(*pair, separator, width) for pair in zip(rows, texts[start:], strict=True)
            ]
        above = above[:width]
    if len(above) == width and above[0] in ("", "Unnamed: 0"):  # pandas' index column
        above, width, rows = above[1:], width - 1, [row.partition("\t")[2] for row in rows]
    header = [name.lower() for name in above] if len(above) == width else None
    table = Table(path, header, width, lines, rows)
    for index, row in enumerate(rows):
        if (found := row.count("\t") + 1) != width:
            raise table.error(
                index,
                f"found {found} columns, but line {lines[0]} has {width}. "
                "Complete or remove the row.",
            )
    return Table(path, header, width, lines, _with_decimal_points(table, rows))


def _content(path: Path, text: str) -> tuple[list[int], list[str]]:
    """The lines that are neither blank nor comments, and their numbers."""
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    lines: list[int] = []
    texts: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH} characters. "
                "Put each row on its own line."
            )
        bare = line.strip(' \t\f\v,;|"')
        # numpy.savetxt writes the header as a comment, and it may give the columns' order.
        if bare.startswith("#") and not texts and _is_header(bare):
            line = line.lstrip("# ")
        elif not bare or bare.startswith(("#", "//", "%")):
            continue
        lines.append(number)
        texts.append(line)
    return lines, texts


def _first_data_row(texts: list[str]) -> int | None:
    """A damaged first row must count as data, so that it is refused and not passed over."""
    for index, text in enumerate(texts[: _MAX_TITLE_ROWS + 1]):
        fields = _split(text, _separator(text))
        names = fields[1:] if fields[:1] == [""] else fields
        if index == 0 and len(names) > 4 and names == [str(n) for n in range(len(names))]:
            continue  # pandas' default header
        numbers = _count_numbers(fields)
        if _count_numbers(fields[:1]):
            if numbers == len(fields) or numbers > max(1, len(fields) / 4):
                return index
        elif numbers > max(3, len(fields) / 2):
            return index
    return None


def _is_header(text: str) -> bool:
    words = re.findall(r"\w+", text.lower())
    return len(words) >= 4 and any(word.startswith("frame") for word in words[:3])


def _separator(text: str) -> str:
    return max(_SEPARATORS, key=lambda separator: _count_numbers(_split(text, separator)))


def _count_numbers(fields: list[str]) -> int:
    return sum(_NUMBER.fullmatch(field) is not None for field in fields)


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = " ".join(text.split())
    if '"' in text:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        fields = text.split(separator)
    fields = [field.strip().replace("\t", " ") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _tabbed(text: str, separator: str) -> str:
    if '"' not in text and "\t" not in text:
        if separator == " ":
            return "\t".join(text.split())
        if " " not in text and (separator == "," or "." not in text):
            return text.rstrip(separator).replace(separator, "\t")
    row = "\t".join(_split(text, separator))
    return _GROUPED.sub(lambda number: number[1].replace(number[2], "") + number[3], row)


def _padded(row: str, text: str, separator: str, width: int) -> str:
    """Give back the empty cells that ended `text`, as far as the header reaches."""
    return row + "\t" * (min(text.count(separator), width - 1) - row.count("\t"))


def _with_decimal_points(table: Table, rows: list[str]) -> list[str]:
    comma = next((i for i, row in enumerate(rows) if "," in row and _DECIMAL_COMMA.search(row)), -1)
    if comma < 0:
        return rows
    for index, row in enumerate(rows):
        if _DECIMAL_POINT.search(row):
            raise table.error(
                comma,
                f"a number holds a comma while line {table.lines[index]} has a decimal point, so "
                "one may separate thousands. Use one decimal mark and no thousands separators.",
            )
    return [_DECIMAL_COMMA.sub(r"\1.\2", row) for row in rows]
