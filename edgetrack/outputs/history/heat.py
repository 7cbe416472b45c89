"""Where objects stood: the seconds that they spent in each cell of a grid over the picture."""

import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from edgetrack.events import Sighting
from edgetrack.outputs.history.counts import Query
from edgetrack.outputs.history.database import SPAN_MS

ROWS, COLUMNS = 54, 96  # part of the file's format


class Heat:
    def __init__(self) -> None:
        self._seconds: defaultdict[tuple[int, int], float] = defaultdict(float)

    def add(self, sightings: Iterable[Sighting], size: tuple[int, int], seconds: float) -> None:
        for seen in sightings:
            self._seconds[int(seen.y * ROWS / size[1]), int(seen.x * COLUMNS / size[0])] += seconds

    def packed(self) -> bytes:
        cells = np.zeros((ROWS, COLUMNS), "<f4")
        places = np.array(list(self._seconds), int).reshape(-1, 2)
        rows, columns = places.clip(0, (ROWS - 1, COLUMNS - 1)).T
        np.add.at(cells, (rows, columns), list(self._seconds.values()))
        return zlib.compress(cells.tobytes(), 1)


def read_heat(connection: sqlite3.Connection, source: str, query: Query) -> np.ndarray:
    """The sum over every span that touches the query's range."""
    total = np.zeros((ROWS, COLUMNS))
    rows = connection.execute(
        "SELECT cells FROM heat WHERE from_ms >= ? AND from_ms < ? AND to_ms > ? AND source = ?",
        (query.start_ms - SPAN_MS, query.end_ms, query.start_ms, source),
    )
    for (cells,) in rows:
        try:
            total += np.frombuffer(zlib.decompress(cells), "<f4").reshape(ROWS, COLUMNS)
        except (zlib.error, ValueError):
            raise sqlite3.DatabaseError("a heat map cannot be read") from None
    return total
