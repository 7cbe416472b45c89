"""Decimal commas and thousands separators: read where the file leaves no doubt, else refused."""

import re
from dataclasses import replace

from edgetrack.formats.table.rows import Table


def _cell(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\t]){pattern}(?![^\t])")


_WITH_COMMA = _cell(r"([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)")
_WITH_POINT = _cell(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")
# A point or a comma separates thousands for certain only when the other one follows it.
_GROUPED = _cell(
    r"(?P<whole>[-+]?\d{1,3}(?P<mark>[,. '])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+|(?<=[ ']\d{3}))"
)
_PERHAPS_THOUSANDS = re.compile(r"[-+]?[1-9][.,]\d{3}")
_FIX = "Use one decimal mark and no thousands separators."


def with_plain_numbers(table: Table, separator: str) -> Table:
    """The same table with decimal points, and without thousands separators."""
    rows = [
        _ungrouped(row) if "," in row or " " in row or "'" in row else row for row in table.rows
    ]
    comma = _first_with(rows, ",", _WITH_COMMA)
    if comma is None:
        if separator in ";\t":  # how spreadsheets save where 1.036 is a thousand and more
            _refuse_if_perhaps_thousands(table, rows, ".", _WITH_POINT)
        return replace(table, rows=rows)
    if (point := _first_with(rows, ".", _WITH_POINT)) is not None:
        raise table.error(
            comma,
            f"a number holds a comma while line {table.lines[point]} has a decimal point, so one "
            f"may separate thousands. {_FIX}",
        )
    _refuse_if_perhaps_thousands(table, rows, ",", _WITH_COMMA)
    return replace(table, rows=[_WITH_COMMA.sub(r"\1.\2", row) for row in rows])


def _ungrouped(row: str) -> str:
    return _GROUPED.sub(lambda n: n["whole"].replace(n["mark"], "") + n["fraction"], row)


def _first_with(rows: list[str], mark: str, number: re.Pattern[str]) -> int | None:
    return next((i for i, row in enumerate(rows) if mark in row and number.search(row)), None)


def _refuse_if_perhaps_thousands(
    table: Table, rows: list[str], mark: str, number: re.Pattern[str]
) -> None:
    """One number such as 0,94 or 12,5 anywhere in the file shows that the mark is decimal."""
    doubt = None
    for index, row in enumerate(rows):
        for found in number.finditer(row) if mark in row else ():
            if not _PERHAPS_THOUSANDS.fullmatch(found[0]):
                return
            if doubt is None and not found[0].endswith("000"):
                doubt = table.error(index, f"{found[0]} may be a fraction or thousands. {_FIX}")
    if doubt:
        raise doubt
