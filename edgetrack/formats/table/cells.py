"""Splitting a line into cells, and telling which of them are numbers."""

import csv
import re

SEPARATORS = (",", ";", "\t", "|", " ")
NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.A)


def find_separator(line: str) -> str:
    return max(SEPARATORS, key=lambda separator: count_numbers(split(line, separator)))


def count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def split(line: str, separator: str) -> list[str]:
    """Without quotes, padding, or empty cells at the end."""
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


def tabbed(line: str, separator: str) -> str:
    """The cells of `split`, joined by tabs. Plain lines take a faster way."""
    if '"' not in line and "\t" not in line:
        if separator == " ":
            return "\t".join(line.split())
        if " " not in line:
            return line.rstrip(separator).replace(separator, "\t")
    return "\t".join(split(line, separator))
