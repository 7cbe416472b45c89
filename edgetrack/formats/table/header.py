"""Finding the row that names a table's columns."""

import re
from itertools import product

from edgetrack.formats.table.cells import SEPARATORS, split
from edgetrack.formats.table.rows import Table

_COORDINATE = re.compile(r"(bb(ox)?[_ ]?)?(top|c?y[_ ]?(1|min|c\w*)?|cent(er|re)[_ ]?y|ty|a11)\b")
_INDEX_TITLES = ("", "Unnamed: 0")  # as pandas and R head the rows' numbers


def is_header(text: str) -> bool:
    return any(names_columns(split(text.lstrip("#/% "), mark)) for mark in SEPARATORS)


def names_columns(cells: list[str]) -> bool:
    """Whether these name a frame and a coordinate, as a header does and a sentence does not."""
    names = [cell.lower() for cell in cells]
    return (
        len(names) >= 4
        and any(name.startswith("frame") for name in names)
        and any(map(_COORDINATE.match, names))
    )


def find_titles(above: list[str], separator: str, width: int) -> list[str]:
    """The cells of the row that names the columns. Rows of units or groups may stand beside it."""

    def merit(cells: list[str]) -> tuple[bool, bool, int]:
        return names_columns(cells), len(cells) == width, len(set(cells))

    # numpy.savetxt keeps a header as it is given, whatever it puts between the numbers.
    headers = []
    for text, mark in product(above, SEPARATORS):
        cells = split(text, mark)
        fits = mark == separator and len(cells) == width
        # A name may hold spaces, so more words than columns say nothing.
        if fits or (names_columns(cells) and (mark != " " or len(cells) <= width)):
            headers.append(cells)
    return max(reversed(headers), key=merit, default=[])


def with_header(table: Table, titles: list[str]) -> Table:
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
