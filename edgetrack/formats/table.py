"""Tables of numbers in text files: any usual separator, with each row's line number kept."""

import csv
import os
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.text import UNREADABLE, read_text

_SEPARATORS = (",", ";", "\t", "|", " ")
NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)

_COORDINATE = re.compile(r"(bb(ox)?[_ ]?)?(top|c?y[_ ]?(1|min|c\w*)?|cent(er|re)[_ ]?y|ty|a11)\b")
_INDEX_TITLES = ("", "Unnamed: 0")  # the headers that pandas and R give an index column

_MAX_LINES = 6_000_000
_MAX_LINE_LENGTH = 65_536
_MAX_TITLE_ROWS = 20
_MAX_HEADER_LINE = 100
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
_COMMENT = re.compile("#|//|%|```")
# A spreadsheet's error value, such as #REF!, #N/A or #####, starts a damaged row, not a comment.
_FAILED_CELL = re.compile(r'#([A-Z][A-Z/0]*[!?]?|#{2,})"?[,;\t]\s*"?[-\d#]')


@dataclass(frozen=True)
class Table:
    """Rows of equal width. Columns and rows count from 0 here, and from 1 in messages."""

    path: Path
    header: list[str] | None  # each column's name in lower case, letters and digits only
    width: int
    lines: list[int]  # each row's line in the file
    rows: list[str]  # cells joined by tabs: a tenth of the memory of a string for each cell

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, row: int) -> list[str]:
        return self.rows[row].split("\t")

    def find(self, names: str) -> int | None:
        """The first column that the header gives one of these names, separated by "|"."""
        wanted = names.replace("_", "").split("|")
        return next((i for i, name in enumerate(self.header or ()) if name in wanted), None)

    def arranged(self, required: Sequence[str], optional: str = "") -> "Table":
        """Select and order columns by their header names. Unchanged if there is no such header."""
        places = [self.find(names) for names in required]
        found = [place for place in places if place is not None]
        if len(found) < len(required):
            if all(place in (None, usual) for usual, place in enumerate(places)):
                return self
            names = [names.partition("|")[0] for names in required]
            raise self.error(
                0,
                f"the header above this row has an order of its own, and no column "
                f"'{names[places.index(None)]}'. Name the columns {', '.join(names)}.",
            )
        if optional and (last := self.find(optional)) is not None:
            found.append(last)
        pick = itemgetter(*found)
        rows = ["\t".join(pick(row.split("\t"))) for row in self.rows]
        return Table(self.path, None, len(found), self.lines, rows)

    def strings(self, column: int) -> list[str]:
        return [row.split("\t", column + 1)[column] for row in self.rows]

    def class_names(self, column: int) -> list[str]:
        """The column's class names, Unicode-normalised so that equal names compare equal."""
        names = [unicodedata.normalize("NFKC", cell).rstrip(".") for cell in self.strings(column)]
        self.require(np.array([bool(name) for name in names]), "the class is missing.")
        self.require(
            np.array([UNREADABLE not in name for name in names]),
            "the class is in an unknown code page. Save the file as UTF-8.",
        )
        return names

    def numbers(self, columns: Sequence[int] | None = None, *, finite: bool = True) -> np.ndarray:
        """The columns (all by default) as float64, of shape (rows, columns)."""
        columns = list(range(self.width) if columns is None else columns)
        if not self.rows:
            return np.empty((0, len(columns)))
        if columns and max(columns) >= self.width:
            raise self.error(0, f"expected {max(columns) + 1} columns, found {self.width}.")
        try:
            values = np.loadtxt(self.rows, delimiter="\t", usecols=columns, comments=None, ndmin=2)
        except ValueError:
            raise self._first_bad_number(columns) from None
        if finite:
            self.require(np.all(np.isfinite(values), axis=1), "a value is not a finite number.")
        return values

    def integers(self, column: int, name: str) -> np.ndarray:
        """One column of whole numbers, such as frames or IDs."""
        values = self.numbers([column])[:, 0]
        whole = (values == np.round(values)) & (np.abs(values) <= 2**53)
        self.require(whole, f"the {name} in column {column + 1} must be a whole number.")
        return values.astype(np.int64)

    def require(self, valid: np.ndarray, cause: str) -> None:
        """Refuse the first row for which `valid` is false."""
        if not valid.all():
            raise self.error(int(np.argmin(valid)), cause)

    def require_width(self, widths: tuple[int, ...], advice: str) -> None:
        if self.rows and self.width not in widths:
            raise self.error(0, f"found {self.width} columns; {advice}.")

    def require_unique(self, keys: Sequence[np.ndarray], cause: str) -> None:
        """Refuse the first row whose keys all equal those of an earlier row."""
        order = np.lexsort(keys)
        repeats = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
        if repeats.any():
            raise self.error(int(order[1:][repeats].min()), cause)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def _first_bad_number(self, columns: list[int]) -> InputError:
        for row in range(len(self)):
            cells = self.cells(row)
            for column in columns:
                cell = cells[column]
                if "," in cell or not NUMBER.fullmatch(cell):
                    found = repr(cell[:40]) if cell else "nothing"
                    cause = f"column {column + 1} holds {found} where a number belongs"
                    fix = "Write plain numbers, without units or thousands separators."
                    return self.error(row, f"{cause}. {fix}")
        return InputError(f"{self.path} holds a value that is not a number.")


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read a table, leaving out blank rows, comments, and title and header rows above the data.

    A file with no data gives an empty table. Rows of unequal width are refused.
    """
    with suppress(MemoryError):
        return parse_table(read_text(path), Path(path))
    raise InputError(f"{path} is too large for the memory that is free. Split it into parts.")


def parse_table(text: str, path: Path, skipped: int = 0) -> Table:
    """As `read_table`, for text already in memory. `path` names it in messages.

    For a part of a file under the file's header, `skipped` lines lie between the two.
    """
    lines, texts = _content_lines(path, text, skipped)
    start = _first_data_row(texts)
    if start is None:
        if texts and not (len(texts) <= 3 and _is_header(texts[-1])):
            raise InputError(
                f"{path}, line {lines[0]}: expected a row of numbers, found {texts[0][:40]!r}. "
                "Check that it is the right file."
            )
        return Table(path, None, 0, [], [])

    above, lines, texts = texts[:start], lines[start:], texts[start:]
    separator = _find_separator(texts[0])
    rows = [_join_with_tabs(text, separator) for text in texts]
    titles = _find_header(above, separator, _width(rows[0]))
    if _are_column_names(titles) and separator != " ":
        rows = _with_empty_last_cells(rows, texts, separator, len(titles))
    table = Table(path, None, _width(rows[0]), lines, rows)
    tabs = table.width - 1
    for index, row in enumerate(rows):
        if row.count("\t") != tabs:
            found = f"found {_width(row)} columns, but line {lines[0]} has {table.width}"
            raise table.error(index, f"{found}. Complete or remove the row.")
    return _with_plain_numbers(_with_header(table, titles), separator)


def _content_lines(path: Path, text: str, skipped: int) -> tuple[list[int], list[str]]:
    """The numbers and texts of the lines that are neither blank nor comments."""
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path} is over the limit of {_MAX_LINES} lines. Split it into parts.")
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    lines: list[int] = []
    texts: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1 + skipped):
        if len(line) > _MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: longer than the limit of {_MAX_LINE_LENGTH} characters. "
                "Put each row on its own line."
            )
        stripped = line.strip(' \t\f\v,;|"')
        if not stripped:
            continue
        if stripped[0] in "#/%`" and _COMMENT.match(stripped) and not _FAILED_CELL.match(stripped):
            # numpy.savetxt writes the header as a comment, and it may give the columns' order.
            if (
                number - skipped > _MAX_HEADER_LINE
                or not _is_header(stripped)
                or any(map(_is_data, texts))
            ):
                continue
            line = line.lstrip("#/% ")
        elif line[0] == line[-1] == '"' and line.count('"') == 2:
            line = line[1:-1]  # a spreadsheet with another separator quotes the whole row
        lines.append(number)
        texts.append(line)
    return lines, texts


def _first_data_row(texts: list[str]) -> int | None:
    first = texts[: _MAX_TITLE_ROWS + 1]
    skipped = 1 if first and _is_numbered_header(first[0]) else 0
    return next((i for i in range(skipped, len(first)) if _is_data(first[i])), None)


def _is_numbered_header(text: str) -> bool:
    """Whether this is the header that pandas writes for columns without names: 0,1,2..."""
    cells = _split(text, _find_separator(text))
    names = cells[1:] if cells[:1] == [""] else cells
    return len(names) > 4 and names == [str(n) for n in range(len(names))]


def _is_data(text: str) -> bool:
    """A damaged first row must count as data, so that it is refused and not skipped."""
    cells = _split(text, _find_separator(text))
    numbers = _count_numbers(cells)
    if _count_numbers(cells[:1]):
        return numbers == len(cells) or numbers > max(1, len(cells) / 4)
    return numbers > max(3, len(cells) / 2)


def _with_empty_last_cells(
    rows: list[str], texts: list[str], separator: str, width: int
) -> list[str]:
    """Restore each line's trailing empty cells, up to the header's width."""
    if texts[0].count(separator) + 1 < width:
        return rows
    return [
        row + "\t" * (min(text.count(separator) + 1, width) - _width(row))
        for row, text in zip(rows, texts, strict=True)
    ]


def _width(row: str) -> int:
    return row.count("\t") + 1


def _find_separator(line: str) -> str:
    return max(_SEPARATORS, key=lambda separator: _count_numbers(_split(line, separator)))


def _count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def _split(line: str, separator: str) -> list[str]:
    """The line's cells, without quotes, padding, or empty cells at the end."""
    if separator == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().replace("\t", " ") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _join_with_tabs(line: str, separator: str) -> str:
    """The line's cells joined by tabs, with a fast path for lines without quotes."""
    if '"' not in line and "\t" not in line:
        if separator == " ":
            return "\t".join(line.split())
        if " " not in line:
            return line.rstrip(separator).replace(separator, "\t")
    return "\t".join(_split(line, separator))


def _is_header(text: str) -> bool:
    return any(_are_column_names(_split(text.lstrip("#/% "), mark)) for mark in _SEPARATORS)


def _are_column_names(cells: list[str]) -> bool:
    """Whether the cells name a frame and a coordinate, which tells a header from a title."""
    names = [cell.lower() for cell in cells]
    return (
        len(names) >= 4
        and any(name.startswith("frame") for name in names)
        and any(map(_COORDINATE.match, names))
    )


def _find_header(above: list[str], separator: str, width: int) -> list[str]:
    """The column names, chosen from the lines above the data, which may also hold units."""

    def rank(cells: list[str]) -> tuple[bool, bool, int]:
        return _are_column_names(cells), len(cells) == width, len(set(cells))

    # numpy.savetxt writes a header verbatim, so its separator may differ from the data's.
    headers = []
    for text, mark in product(above, _SEPARATORS):
        cells = _split(text, mark)
        fits = mark == separator and len(cells) == width
        # Names may contain spaces, so splitting at spaces must not give more cells than columns.
        if fits or (_are_column_names(cells) and (mark != " " or len(cells) <= width)):
            headers.append(cells)
    return max(reversed(headers), key=rank, default=[])


def _with_header(table: Table, titles: list[str]) -> Table:
    """Attach the header, and drop an index column."""
    if not titles:
        return table
    rows, unnamed = table.rows, table.width - len(titles)
    # MOTChallenge's last three columns are -1, and often go unnamed.
    if unnamed > 0 and not (unnamed in (2, 3) and all(r.endswith("\t-1\t-1\t-1") for r in rows)):
        raise table.error(
            0,
            f"found {table.width} columns, but the header names {len(titles)}. Name every column, "
            "an index too. Between commas, numbers need decimal points.",
        )
    titles = (titles + [""] * unnamed)[: table.width]
    if titles[0] in _INDEX_TITLES:
        titles, rows = titles[1:], [row.partition("\t")[2] for row in rows]
    header = [re.sub(r"[(\[][^()\[\]]*[)\]]|[\W_]", "", title.lower()) for title in titles]
    return Table(table.path, header, len(header), table.lines, rows)


def _cell_pattern(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\t]){pattern}(?![^\t])")


_DECIMAL_COMMA = _cell_pattern(r"([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)")
_DECIMAL_POINT = _cell_pattern(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")
# A point or a comma separates thousands for certain only when the other one follows it.
_WITH_THOUSANDS = _cell_pattern(
    r"(?P<whole>[-+]?\d{1,3}(?P<mark>[,. '])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+|(?<=[ ']\d{3}))"
)
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][.,]\d{3}")
_DECIMAL_FIX = "Use one decimal mark and no thousands separators."


def _with_plain_numbers(table: Table, separator: str) -> Table:
    """The same table with decimal points, and without thousands separators."""
    rows = [
        _without_thousands(row) if "," in row or " " in row or "'" in row else row
        for row in table.rows
    ]
    comma = _first_with(rows, ",", _DECIMAL_COMMA)
    if comma is None:
        if separator in ";\t":  # the separators of locales in which 1.036 means 1036
            _refuse_ambiguous(table, rows, ".", _DECIMAL_POINT)
        return replace(table, rows=rows)
    if (point := _first_with(rows, ".", _DECIMAL_POINT)) is not None:
        raise table.error(
            comma,
            f"a number holds a comma while line {table.lines[point]} has a decimal point, so one "
            f"may separate thousands. {_DECIMAL_FIX}",
        )
    _refuse_ambiguous(table, rows, ",", _DECIMAL_COMMA)
    return replace(table, rows=[_DECIMAL_COMMA.sub(r"\1.\2", row) for row in rows])


def _without_thousands(row: str) -> str:
    return _WITH_THOUSANDS.sub(lambda n: n["whole"].replace(n["mark"], "") + n["fraction"], row)


def _first_with(rows: list[str], mark: str, number: re.Pattern[str]) -> int | None:
    return next((i for i, row in enumerate(rows) if mark in row and number.search(row)), None)


def _refuse_ambiguous(table: Table, rows: list[str], mark: str, number: re.Pattern[str]) -> None:
    """Refuse numbers such as 1,036, unless one such as 0,94 shows a decimal mark."""
    error = None
    for index, row in enumerate(rows):
        for found in number.finditer(row) if mark in row else ():
            if not _AMBIGUOUS_NUMBER.fullmatch(found[0]):
                return
            if error is None and not found[0].endswith("000"):
                cause = f"{found[0]} may be a fraction or thousands. {_DECIMAL_FIX}"
                error = table.error(index, cause)
    if error:
        raise error
