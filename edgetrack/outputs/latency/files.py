"""The files of a profile folder."""

import json
import math
from pathlib import Path
from typing import Any

from edgetrack.errors import InputError
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile, csv_cell, write_atomically
from edgetrack.outputs.latency.report import profile_page
from edgetrack.outputs.latency.statistics import LATER_STAGES, STAGES, Timings

_REPORTS = ("latency.json", "latency.html")
# Stages that came after release 1 follow its columns, for programs that read those by position.
_FIRST_STAGES = [stage for stage in STAGES if stage not in LATER_STAGES]
_COLUMNS = [
    *("frame", "time_s", "warmup", *(f"{stage}_ms" for stage in _FIRST_STAGES)),
    *("end_to_end_ms", "source", *(f"{stage}_ms" for stage in LATER_STAGES)),
]


class ProfileFolder:
    """An earlier run's files stay until the first frame. Then a `rotator` renames them."""

    def __init__(self, folder: Path, rotator: FileRotator | None = None) -> None:
        self._folder, self._rotator = folder.absolute(), rotator
        self._has_old_reports = any((folder / name).exists() for name in _REPORTS)
        try:
            self._csv = LineFile(folder / "latency.csv", ",".join(_COLUMNS) + "\n", rotator)
        except OSError as error:
            raise InputError(
                f"Cannot write a profile to {folder}: {error.strerror}. Choose another folder."
            ) from None

    def _clear(self) -> None:
        """Remove an earlier run's reports, which would be taken for this run's if it is killed."""
        self._has_old_reports = False
        for name in _REPORTS:
            if self._rotator:
                self._rotator.rotate(self._folder / name)
            (self._folder / name).unlink(missing_ok=True)

    def add_row(
        self,
        frame: int,
        source: str,
        time_s: float,
        warmup: bool,
        stages: dict[str, float],
        end_to_end_ms: float,
    ) -> None:
        if self._has_old_reports:
            self._clear()
        first, last = (
            ",".join([f"{stages[name]:.3f}" if name in stages else "" for name in names])
            for names in (_FIRST_STAGES, LATER_STAGES)
        )
        start = f"{frame},{time_s:.4f},{warmup:d},{first}"
        self._csv.write(f"{start},{end_to_end_ms:.3f},{csv_cell(source)},{last}\n")

    def close(self, summary: dict[str, Any], timings: Timings) -> None:
        self._csv.close()
        if self._has_old_reports:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        summary = strict_json(summary)
        write_atomically(self._folder / "latency.json", json.dumps(summary, indent=2) + "\n")
        write_atomically(self._folder / "latency.html", profile_page(summary, timings))


def strict_json(value: Any) -> Any:
    """Replace NaN with None and numpy's types with Python's, as strict JSON requires."""
    if isinstance(value, dict):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
