"""Tracks as MOTChallenge text, CSV or JSON lines, written as they come."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from edgetrack.formats.mot import format_rows
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile, csv_cell
from edgetrack.outputs.base import Output
from edgetrack.result import Result

VERSION = 1
GROUND_COLUMNS = ("ground_x", "ground_y", "ground_speed")
_CSV_HEADER = (
    "frame,time,id,class,score,x1,y1,x2,y2,vx,vy,detection,depth,x,y,z,"
    "closing_speed,time_to_contact\n"
)


def _json_line(result: Result) -> str:
    line = {"frame": result.frame, "time": round(result.time, 6), "tracks": result.track_records()}
    return json.dumps(line | {"version": VERSION}) + "\n"


def _csv_rows(result: Result, extra_columns: Sequence[str] = ()) -> str:
    rows = []
    for track in result.track_records(shapes=False):
        cells = [result.frame, round(result.time, 6), track["id"], csv_cell(track["class"])]
        cells += [track["score"], *track["box"], *track["velocity"], track["detection"]]
        cells += [track["depth"], *(track["position"] or [None] * 3)]
        cells += [track["closing_speed"], track["time_to_contact"]]
        track["ground_x"], track["ground_y"] = track.get("ground") or (None, None)
        cells += [track.get(column) for column in extra_columns]
        rows.append(",".join("" if cell is None else str(cell) for cell in cells) + "\n")
    return "".join(rows)


FORMATS: dict[str, tuple[str, Callable[[Result], str]]] = {
    ".txt": ("", lambda result: format_rows(result.frame, result.tracks)),
    ".csv": (_CSV_HEADER, _csv_rows),
    ".jsonl": ("", _json_line),
}


class TracksFile(Output):
    def __init__(
        self, path: Path, extra_columns: Sequence[str] = (), rotator: FileRotator | None = None
    ) -> None:
        """`extra_columns` are a CSV's columns after the usual ones."""
        header, self._format = FORMATS[path.suffix.lower()]
        if header:
            header = ",".join([header.rstrip(), *extra_columns]) + "\n"
            self._format = partial(_csv_rows, extra_columns=extra_columns)
        self._file = LineFile(path, header, rotator)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        self._file.write(self._format(result))

    def close(self) -> None:
        self._file.close()
