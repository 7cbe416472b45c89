"""Finding the table in a text: past blank rows, comments and titles, and under its header."""

import os
import re
from itertools import product
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.table.cells import SEPARATORS, count_numbers, find_separator, split, tabbed
from edgetrack.formats.table.decimals import with_plain_numbers
from edgetrack.formats.table.rows import Table
from edgetrack.formats.text import MAX_BYTES, read_text

MAX_LINES = 6_000_000
MAX_LINE_LENGTH = 65_536
_MAX_TITLE_ROWS = 20
_MAX_HEADER_LINE = 100
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
# A spreadsheet's failed cell, such as #REF!, #N/A or #####, starts a damaged row and no comment.
_FAILED_CELL = re.compile(r'#([A-Z][A-Z/0]*[!?]?|#{2,})"?[,;\t]\s*"?[-\d#]')
_COORDINATE = re.compile(r"(bb(ox)?[_ ]?)?(top|c?y[_ ]?(1|min|c\w*)?|cent(er|re)[_ ]?y|ty|a11)\b")
_INDEX_TITLES = ("", "Unnamed: 0")  # as pandas and R head the rows' numbers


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

    above, lines, texts = texts[:start], lines[start:], texts[start:]
    separator = find_separator(texts[0])
    rows = [tabbed(text, separator) for text in texts]
    titles = _titles(above, separator, _width(rows[0]))
    if _names_columns(titles) and separator != " ":
        rows = _with_empty_last_cells(rows, texts, separator, len(titles))
    table = Table(path, None, _width(rows[0]), lines, rows)
    _require_equal_widths(table)
    return with_plain_numbers(_headed(table, titles), separator)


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
        if bare.startswith(("#", "//", "%", "```")) and not _FAILED_CELL.match(bare):
            # numpy.savetxt writes the header as a comment, and it may give the columns' order.
            if number > _MAX_HEADER_LINE or not _is_header(bare) or any(map(_is_data, texts)):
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


def _is_header(text: str) -> bool:
    return any(_names_columns(split(text.lstrip("#/% "), mark)) for mark in SEPARATORS)


def _names_columns(cells: list[str]) -> bool:
    """Whether these name a frame and a coordinate, as a header does and a sentence does not."""
    names = [cell.lower() for cell in cells]
    return (
        len(names) >= 4
        and any(name.startswith("frame") for name in names)
        and any(map(_COORDINATE.match, names))
    )


def _titles(above: list[str], separator: str, width: int) -> list[str]:
    """The cells of the row that names the columns. Rows of units or groups may stand beside it."""

    def merit(cells: list[str]) -> tuple[bool, bool, int]:
        return _names_columns(cells), len(cells) == width, len(set(cells))

    # numpy.savetxt keeps a header as it is given, whatever it puts between the numbers.
    headers = []
    for text, mark in product(above, SEPARATORS):
        cells = split(text, mark)
        fits = mark == separator and len(cells) == width
        # A name may hold spaces, so more words than columns say nothing.
        if fits or (_names_columns(cells) and (mark != " " or len(cells) <= width)):
            headers.append(cells)
    return max(reversed(headers), key=merit, default=[])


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
    for index, row in enumerate(table.rows):
        if _width(row) != table.width:
            raise table.error(
                index,
                f"found {_width(row)} columns, but line {table.lines[0]} has {table.width}. "
                "Complete or remove the row.",
            )


def _headed(table: Table, titles: list[str]) -> Table:
    """The table with its header, and without a column that only numbers the rows."""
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


def _width(row: str) -> int:
    return row.count("\t") + 1
