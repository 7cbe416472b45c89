"""Tracks as MOTChallenge text, CSV or JSON lines, written as they come."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.formats.mot import format_rows
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile, csv_cell
from edgetrack.outputs.base import Output
from edgetrack.result import Result

VERSION = 1
_RANGE_KEYS = ("depth", "position", "closing_speed", "time_to_contact")
GROUND_COLUMNS = ("ground_x", "ground_y", "ground_speed")
_CSV_HEADER = (
    "frame,time,id,class,score,x1,y1,x2,y2,vx,vy,detection,depth,x,y,z,"
    "closing_speed,time_to_contact\n"
)


def track_records(result: Result, shapes: bool = True) -> list[dict[str, Any]]:
    """The tracks as plain data, with the keys of the JSON lines. `shapes` decodes any masks."""
    tracks = result.tracks
    columns = {
        "id": tracks.ids.tolist(),
        "box": _rounded(tracks.boxes, 2),
        "class": result.labels,
        "score": _rounded(tracks.scores, 3),
        "velocity": _rounded(tracks.velocities, 2),
        "detection": [row if row >= 0 else None for row in tracks.detections.tolist()],
        **_range_columns(result),
        **(result.motion.columns() if result.motion else {}),
        **_site_columns(result),
        **(_shape_columns(result) if shapes else {}),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _range_columns(result: Result) -> dict[str, list[Any]]:
    if result.ranges is None:
        return {key: [None] * len(result.tracks) for key in _RANGE_KEYS}
    return dict(zip(_RANGE_KEYS, map(_known, result.ranges), strict=True))


def _site_columns(result: Result) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    if result.ground:
        columns["ground"], columns["ground_speed"] = map(_known, result.ground)
    if result.site:
        columns["camera_track"] = [track or None for track in result.camera_tracks.tolist()]
    return columns


def _known(values: np.ndarray) -> list[Any]:
    """Rounded, with None for a row that holds a NaN."""
    known = np.isfinite(values if values.ndim == 1 else values.sum(axis=1)).tolist()
    return [value if ok else None for value, ok in zip(_rounded(values, 2), known, strict=True)]


def _shape_columns(result: Result) -> dict[str, list[Any]]:
    """The one key that the model gives, if any."""
    if result.masks is not None:
        return {"mask": [m and [part.tolist() for part in m.outlines()] for m in result.masks]}
    for key, rows in (("keypoints", result.keypoints), ("oriented_box", result.oriented_boxes)):
        if rows is not None:  # pixels, and last a confidence or an angle
            rows = np.concatenate([rows[..., :-1].round(2), rows[..., -1:].round(4)], axis=-1)
            return {key: [row.tolist() if np.isfinite(row).all() else None for row in rows]}
    return {}


def _rounded(values: np.ndarray, digits: int) -> list[Any]:
    return values.astype(np.float64).round(digits).tolist()


def _json_line(result: Result) -> str:
    line = {"frame": result.frame, "time": round(result.time, 6), "tracks": track_records(result)}
    return json.dumps(line | {"version": VERSION}) + "\n"


def _csv_rows(result: Result, further: Sequence[str] = ()) -> str:
    rows = []
    for track in track_records(result, shapes=False):
        cells = [result.frame, round(result.time, 6), track["id"], csv_cell(track["class"])]
        cells += [track["score"], *track["box"], *track["velocity"], track["detection"]]
        cells += [track["depth"], *(track["position"] or [None] * 3)]
        cells += [track["closing_speed"], track["time_to_contact"]]
        track["ground_x"], track["ground_y"] = track.get("ground") or (None, None)
        cells += [track.get(column) for column in further]
        rows.append(",".join("" if cell is None else str(cell) for cell in cells) + "\n")
    return "".join(rows)


FORMATS: dict[str, tuple[str, Callable[[Result], str]]] = {
    ".txt": ("", lambda result: format_rows(result.frame, result.tracks)),
    ".csv": (_CSV_HEADER, _csv_rows),
    ".jsonl": ("", _json_line),
}


class TracksFile(Output):
    def __init__(
        self, path: Path, further: Sequence[str] = (), rotator: FileRotator | None = None
    ) -> None:
        """`further` are a CSV's columns after the usual ones."""
        header, self._format = FORMATS[path.suffix.lower()]
        if header:
            header = ",".join([header.rstrip(), *further]) + "\n"
            self._format = partial(_csv_rows, further=further)
        self._file = LineFile(path, header, rotator)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        self._file.write(self._format(result))

    def close(self) -> None:
        self._file.close()
