"""The summary file: rewritten whole as the counts change, and at the end."""

import json
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from edgetrack.formats.writing import csv_cell, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.result import Result

VERSION = 1
_EVERY_S = 5.0
_COLUMNS = (
    *("in", "out", "mean_speed_m_s"),
    *("entries", "exits", "occupancy", "mean_dwell_s", "max_dwell_s"),
)


def summary(source: str, result: Result | None) -> dict[str, Any]:
    counts = result.counts if result else None
    return {
        "version": VERSION,
        "source": source,
        "frame": result.frame if result else 0,
        "time": round(result.time, 6) if result else 0.0,
        "size": list(result.image.shape[1::-1]) if result else None,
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
        self._result: Result | None = None
        path.parent.mkdir(parents=True, exist_ok=True)
        self._save()

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        # An edge box's flash memory is spared while nothing happens.
        self._stale |= not self._result or bool(result.counts and result.counts.events)
        self._result = result
        self.idle()

    def idle(self) -> None:
        if self._stale and monotonic() - self._saved > _EVERY_S:
            self._save()

    def _save(self) -> None:
        text = FORMATS[self._path.suffix.lower()](summary(self._source, self._result))
        write_atomically(self._path, text)
        self._saved, self._stale = monotonic(), False

    def close(self) -> None:
        self._save()
