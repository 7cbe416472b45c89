"""How speeds at a line, and stays in a zone, were spread."""

import sqlite3
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from edgetrack.outputs.history.reading.query import Query

_FIGURES = (("line", "line_crossed", "speed_m_s"), ("zone", "zone_left", "dwell_s"))


class Distribution(NamedTuple):
    values: np.ndarray  # rising
    counts: np.ndarray

    def percentile(self, percent: float) -> float:
        """The least value that this share does not exceed."""
        so_far = self.counts.cumsum()
        return float(self.values[np.searchsorted(100 * so_far, percent * so_far[-1])])


def read_distributions(
    connection: sqlite3.Connection, query: Query
) -> dict[tuple[str, str, str], Distribution]:
    found = {}
    for kind, happened, column in _FIGURES:
        condition, values = replace(query, types=(happened,), direction=None).where()
        rows = connection.execute(
            f"SELECT source, shape, round({column}, 2), count(*) FROM events "
            f"WHERE {condition} AND {column} IS NOT NULL GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
            values,
        )
        for (source, name), group in groupby(rows, lambda row: row[:2]):
            found[source, kind, name] = Distribution(*np.array([row[2:] for row in group]).T)
    return found
