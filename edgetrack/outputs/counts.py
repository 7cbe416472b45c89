"""The summary file: rewritten whole as the counts change, and at the end."""

import json
from pathlib import Path
from time import monotonic
from typing import Any

from edgetrack.formats.writing import csv_cell, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.result import Counts

VERSION = 1
_EVERY_S = 5.0
_COLUMNS = (
    *("in", "out", "mean_speed_m_s"),
    *("entries", "exits", "occupancy", "mean_dwell_s", "max_dwell_s"),
)


def summary(source: str, counts: Counts | None) -> dict[str, Any]:
    """`counts` is None until the first frame."""
    return {
        "version": VERSION,
        "source": source,
        "frame": counts.journal.frame if counts else 0,
        "time": round(counts.journal.time_s, 6) if counts else 0.0,
        "size": list(counts.size) if counts else None,
        "lines": counts.lines if counts else {},
        "zones": counts.zones if counts else {},
    }


def _json(figures: dict[str, Any]) -> str:
    return json.dumps(figures, indent=2) + "\n"


def _csv(figures: dict[str, Any]) -> str:
    """A row for each shape's total, which has no class, and one for each of its classes."""
    rows = [["source", "kind", "name", "class", *_COLUMNS]]
    for kind in ("line", "zone"):
        for name, shape in figures[f"{kind}s"].items():
            for label, part in [("", shape), *shape["classes"].items()]:
                texts = [csv_cell(text) for text in (figures["source"], kind, name, label)]
                numbers = ["" if part.get(key) is None else str(part[key]) for key in _COLUMNS]
                rows.append(texts + numbers)
    return "".join(",".join(row) + "\n" for row in rows)


FORMATS = {".json": _json, ".csv": _csv}


class SummaryFile(Output):
    def __init__(self, path: Path, source: str) -> None:
        self._path, self._source = path, source
        self._counts: Counts | None = None
        path.parent.mkdir(parents=True, exist_ok=True)
        self._save()

    def count(self, counts: Counts) -> None:
        # An edge box's flash memory is spared while nothing happens.
        self._stale |= self._counts is None or bool(counts.events)
        self._counts = counts
        self.idle()

    def idle(self) -> None:
        if self._stale and monotonic() - self._saved > _EVERY_S:
            self._save()

    def _save(self) -> None:
        text = FORMATS[self._path.suffix.lower()](summary(self._source, self._counts))
        write_atomically(self._path, text)
        self._saved, self._stale = monotonic(), False

    def close(self) -> None:
        self._save()
