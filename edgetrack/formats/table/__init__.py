"""Tables of numbers in text files: any usual separator, with each row's line number kept."""

from edgetrack.formats.table.reading import parse_table, read_table
from edgetrack.formats.table.rows import Table

__all__ = ["Table", "parse_table", "read_table"]
