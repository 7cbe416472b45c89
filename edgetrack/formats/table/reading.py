"""Finding the table in a text: past blank rows, comments and titles, and under its header."""

import os
import re
from contextlib import suppress
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.table.cells import count_numbers, find_separator, split, tabbed
from edgetrack.formats.table.decimals import with_plain_numbers
from edgetrack.formats.table.header import find_titles, is_header, names_columns, with_header
from edgetrack.formats.table.rows import Table
from edgetrack.formats.text import MAX_BYTES, read_text

MAX_LINES = 6_000_000
MAX_LINE_LENGTH = 65_536
_MAX_TITLE_ROWS = 20
_MAX_HEADER_LINE = 100
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
_COMMENT = re.compile("#|//|%|```")
# A spreadsheet's failed cell, such as #REF!, #N/A or #####, starts a damaged row and no comment.
_FAILED_CELL = re.compile(r'#([A-Z][A-Z/0]*[!?]?|#{2,})"?[,;\t]\s*"?[-\d#]')


def read_table(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> Table:
    """Read a table, leaving out blank rows, comments, and title and header rows above the data.

    A file with no data gives an empty table. Rows of unequal width are refused.
    """
    with suppress(MemoryError):
        return parse_table(read_text(path, max_bytes), Path(path))
    raise InputError(f"{path} is too large for the memory that is free. Split it into parts.")


def parse_table(text: str, path: Path) -> Table:
    """As `read_table`, for text already in memory. `path` names it in messages."""
    lines, texts = _content(path, text)
    start = _first_data_row(texts)
    if start is None:
        if texts and not (len(texts) <= 3 and is_header(texts[-1])):
            raise InputError(
                f"{path}, line {lines[0]}: expected a row of numbers, found {texts[0][:40]!r}. "
                "Check that it is the right file."
            )
        return Table(path, None, 0, [], [])

    above, lines, texts = texts[:start], lines[start:], texts[start:]
    separator = find_separator(texts[0])
    rows = [tabbed(text, separator) for text in texts]
    titles = find_titles(above, separator, _width(rows[0]))
    if names_columns(titles) and separator != " ":
        rows = _with_empty_last_cells(rows, texts, separator, len(titles))
    table = Table(path, None, _width(rows[0]), lines, rows)
    _require_equal_widths(table)
    return with_plain_numbers(with_header(table, titles), separator)


def _content(path: Path, text: str) -> tuple[list[int], list[str]]:
    """The numbers and texts of the lines that are neither blank nor comments."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} is over the limit of {MAX_LINES} lines. Split it into parts.")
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
        if not bare:
            continue
        if bare[0] in "#/%`" and _COMMENT.match(bare) and not _FAILED_CELL.match(bare):
            # numpy.savetxt writes the header as a comment, and it may give the columns' order.
            if number > _MAX_HEADER_LINE or not is_header(bare) or any(map(_is_data, texts)):
                continue
            line = line.lstrip("#/% ")
        elif line[0] == line[-1] == '"' and line.count('"') == 2:
            line = line[1:-1]  # a spreadsheet that expects another separator sees a single cell
        lines.append(number)
        texts.append(line)
    return lines, texts


def _first_data_row(texts: list[str]) -> int | None:
    first = texts[: _MAX_TITLE_ROWS + 1]
    skipped = 1 if first and _counts_columns(first[0]) else 0
    return next((i for i in range(skipped, len(first)) if _is_data(first[i])), None)


def _counts_columns(text: str) -> bool:
    """Whether this is the header that pandas writes for columns without names: 0,1,2..."""
    cells = split(text, find_separator(text))
    names = cells[1:] if cells[:1] == [""] else cells
    return len(names) > 4 and names == [str(n) for n in range(len(names))]


def _is_data(text: str) -> bool:
    """A damaged first row must count as data, so that it is refused and not passed over."""
    cells = split(text, find_separator(text))
    numbers = count_numbers(cells)
    if count_numbers(cells[:1]):
        return numbers == len(cells) or numbers > max(1, len(cells) / 4)
    return numbers > max(3, len(cells) / 2)


def _with_empty_last_cells(
    rows: list[str], texts: list[str], separator: str, width: int
) -> list[str]:
    """Give back the empty cells that ended each line, as far as the header reaches."""
    if texts[0].count(separator) + 1 < width:
        return rows
    return [
        row + "\t" * (min(text.count(separator) + 1, width) - _width(row))
        for row, text in zip(rows, texts, strict=True)
    ]


def _require_equal_widths(table: Table) -> None:
    tabs = table.width - 1
    for index, row in enumerate(table.rows):
        if row.count("\t") != tabs:
            raise table.error(
                index,
                f"found {_width(row)} columns, but line {table.lines[0]} has {table.width}. "
                "Complete or remove the row.",
            )


def _width(row: str) -> int:
    return row.count("\t") + 1
