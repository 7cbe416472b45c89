"""Files of tracks: MOTChallenge text, CSV, JSON lines and CVAT's XML."""

import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from edgetrack.formats.mot import format_rows
from edgetrack.formats.writing import FileRotator, LineFile, csv_cell, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.document import printable
from edgetrack.result import Result
from edgetrack.sources import Source

VERSION = 1
GROUND_COLUMNS = ("ground_x", "ground_y", "ground_speed")
_CSV_HEADER = (
    "frame,time,id,class,score,x1,y1,x2,y2,vx,vy,detection,depth,x,y,z,"
    "closing_speed,time_to_contact\n"
)

_MISCOUNTED_FRAMES = 2  # a file may state a few frames more than it has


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


@dataclass
class _Track:
    labels: Counter[str] = field(default_factory=Counter)
    # Rows of frame (from 0), x1, y1, x2, y2 and whether the box is only predicted.
    rows: array = field(default_factory=lambda: array("f"))


class CvatFile(Output):
    """The format groups boxes by track, so the file is written at the end."""

    def __init__(self, path: Path, source: Source, rotator: FileRotator | None = None) -> None:
        self._path, self.source, self._rotator = path.absolute(), source, rotator
        self._tracks: defaultdict[int, _Track] = defaultdict(_Track)
        self._frames, self._size = 0, (0, 0)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        tracks, (height, width) = result.tracks, result.image.shape[:2]
        self._frames, self._size = result.frame, (width, height)
        boxes = tracks.boxes.clip(0, self._size * 2) if width else tracks.boxes
        for number, label, box in zip(
            tracks.ids.tolist(), result.labels, boxes.tolist(), strict=True
        ):
            if box[2] > box[0] and box[3] > box[1]:
                track = self._tracks[number]
                track.labels[label] += 1
                track.rows.extend([result.frame - 1, *box, number in result.predicted])

    def close(self) -> None:
        if not self._frames:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._rotator:
            self._rotator.rotate(self._path)
        write_atomically(self._path, self._lines())

    def _lines(self) -> Iterator[str]:
        stated = self.source.frame_count or 0
        frames = stated if stated > self._frames + _MISCOUNTED_FRAMES else self._frames
        labels = {n: printable(t.labels.most_common(1)[0][0]) for n, t in self._tracks.items()}
        listed = "".join(
            f"        <label><name>{escape(name)}</name><type>rectangle</type>"
            "<attributes></attributes></label>\n"
            for name in sorted(set(labels.values()))
        )
        yield (
            '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n'
            f"  <meta>\n    <task>\n      <name>{escape(printable(self.source.name))}</name>\n"
            f"      <size>{frames}</size>\n      <mode>interpolation</mode>\n"
            f"      <start_frame>0</start_frame>\n      <stop_frame>{frames - 1}</stop_frame>\n"
            f"      <labels>\n{listed}      </labels>\n"
            f"      <original_size><width>{self._size[0]}</width><height>{self._size[1]}</height>"
            "</original_size>\n    </task>\n  </meta>\n"
        )
        for number, track in sorted(self._tracks.items()):
            yield f'  <track id="{number}" label={quoteattr(labels[number])} source="auto">\n'
            yield from _boxes(np.reshape(track.rows, (-1, 6)).tolist(), frames)
            yield "  </track>\n"
        yield "</annotations>\n"


def _boxes(rows: list[list[float]], frames: int) -> Iterator[str]:
    """CVAT continues a track after its last box, so each gap starts with an `outside` box."""
    following = [row[0] for row in rows[1:]] + [frames]
    for (frame, x1, y1, x2, y2, predicted), next_frame in zip(rows, following, strict=True):
        for outside in range(1 + (next_frame > frame + 1)):
            yield (
                f'    <box frame="{frame + outside:.0f}" keyframe="1" outside="{outside}" '
                f'occluded="{predicted:.0f}" xtl="{x1:.2f}" ytl="{y1:.2f}" xbr="{x2:.2f}" '
                f'ybr="{y2:.2f}" z_order="0"/>\n'
            )
