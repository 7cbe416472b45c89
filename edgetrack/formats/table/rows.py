"""A table's rows, and their columns as checked arrays."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table.cells import NUMBER
from edgetrack.formats.text import UNREADABLE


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
        """The named columns alone, in this order. Without such a header, the table as it is."""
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
        """One name for one class, however its accents were stored or its letters typed."""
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
        for row in range(len(self)):
            cells = self.cells(row)
            for column in columns:
                cell = cells[column]
                if "," in cell or not NUMBER.fullmatch(cell):
                    found = repr(cell[:40]) if cell else "nothing"
                    return self.error(
                        row,
                        f"column {column + 1} holds {found} where a number belongs. "
                        "Write plain numbers, without units or thousands separators.",
                    )
        return InputError(f"{self.path} holds a value that is not a number.")
