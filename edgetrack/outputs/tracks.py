"""Files of tracks: MOTChallenge text, CSV, JSON lines and CVAT's XML."""

import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from time import time
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from edgetrack.formats.mot import format_rows
from edgetrack.formats.saved_tracks import VERSION, Note, notes_cell
from edgetrack.formats.writing import FileRotator, LineFile, csv_cell, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.document import printable
from edgetrack.result import Result
from edgetrack.sources import Source

GROUND_COLUMNS = ("ground_x", "ground_y", "ground_speed")
_CSV_COLUMNS = (
    "frame,time,id,class,score,x1,y1,x2,y2,vx,vy,detection,depth,x,y,z,"
    "closing_speed,time_to_contact"
)

_MAX_NOTED_NAMES, _MAX_WAITING_NOTES = 200, 300  # so that a spreadsheet's cell holds the notes
_MISCOUNTED_FRAMES = 2  # a file may state a few frames more than it has


class TracksFile(Output):
    """JSON lines and CSV also get the notes that `edgetrack count` needs to repeat the counts."""

    def __init__(
        self, path: Path, source: Source, rotator: FileRotator | None, extra_columns: Sequence[str]
    ) -> None:
        """`extra_columns` are a CSV's columns after the usual ones."""
        self._suffix, self._extra_columns, self._source = path.suffix.lower(), extra_columns, source
        header = ",".join([_CSV_COLUMNS, *extra_columns, "notes"]) + "\n"
        self._file = LineFile(path, header if self._suffix == ".csv" else "", rotator)
        self._reported: set[int] = set()  # the tracks that have a row and have not ended
        self._start_s: float | None = None
        # For a CSV, which has no row for a frame without tracks:
        self._notes: list[Note] = []  # those that wait for a row
        self._latest: Note = {}  # the latest frame's, even if it says nothing new
        self._size, self._view = (0, 0), tuple[float, ...]()
        self._last_row = ""

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        if self._suffix == ".txt":
            self._file.write(format_rows(result.frame, result.tracks))
            return
        note, starts = self._note(result), self._file.prepare()
        if self._suffix == ".jsonl":
            line = {"frame": note["frame"], "time": note["time"], "tracks": result.track_records()}
            line |= {"version": VERSION, **note, **(self._about(result) if starts else {})}
            self._file.write(json.dumps(line) + "\n")
        else:
            starts &= not any("source" in waiting for waiting in self._notes)
            self._keep_note(note, self._about(result) if starts else {})
            self._file.write(self._csv_rows(result))

    def _note(self, result: Result) -> Note:
        ended = self._reported - result.alive_ids
        self._reported = (self._reported - ended).union(result.camera_tracks.tolist()) - {0}
        note: Note = {"frame": result.frame, "time": round(result.time, 6), "size": result.size}
        occasional = {
            "ended": sorted(ended),
            "break": result.after_break,
            "view": result.view,
            "merged": [number for pair in result.merges for number in pair],
        }
        return note | {key: value for key, value in occasional.items() if value}

    def _about(self, result: Result) -> Note:
        """For the start of each file."""
        source = self._source
        if self._start_s is None:
            self._start_s = source.origin.start_s
            if source.live:  # its time of day is its first frame's, whatever that frame's time
                self._start_s = (self._start_s or round(time(), 3)) - result.time
        about: Note = {"name": source.name, "fps": source.frame_rate, "start_s": self._start_s}
        about |= {"run": source.origin.run, "site_run": source.origin.site_run}
        if len(result.names) <= _MAX_NOTED_NAMES:
            about["names"] = dict(result.names)
        return {"source": about}

    def _keep_note(self, note: Note, about: Note) -> None:
        """In a CSV, the size and the view are noted only when they change."""
        size, view = note.pop("size"), note.pop("view", ())
        note |= {"size": size} if size != self._size or about else {}
        note |= {"view": view} if view != self._view or (view and about) else {}
        if "break" in note and self._latest:  # the gap begins after the frame before
            self._notes.append({key: self._latest[key] for key in ("frame", "time")})
        if about or len(note) > 2:
            self._notes.append(note | about)
        if len(self._notes) > _MAX_WAITING_NOTES:  # a camera that moves over an empty scene
            del self._notes[_MAX_WAITING_NOTES // 2]
        self._size, self._view, self._latest = size, view, note

    def _csv_rows(self, result: Result) -> str:
        rows = []
        for track in result.track_records(shapes=False):
            cells = [result.frame, round(result.time, 6), track["id"], csv_cell(track["class"])]
            cells += [track["score"], *track["box"], *track["velocity"], track["detection"]]
            cells += [track["depth"], *(track["position"] or [None] * 3)]
            cells += [track["closing_speed"], track["time_to_contact"]]
            track["ground_x"], track["ground_y"] = track.get("ground") or (None, None)
            track["filled"] = int(track.get("filled", 0))
            cells += [*map(track.get, self._extra_columns), notes_cell(self._notes)]
            rows.append(",".join("" if cell is None else str(cell) for cell in cells) + "\n")
            self._notes, self._last_row = [], rows[-1]
        return "".join(rows)

    def close(self) -> None:
        """A CSV's last row also gets the notes of the empty frames after it."""
        with closing(self._file):
            if self._last_row and not self._last_row.startswith(f"{self._latest['frame']},"):
                last = {key: self._latest[key] for key in ("frame", "time")}
                joint = "" if self._last_row.endswith(",\n") else "/"
                notes = notes_cell([*self._notes, last])
                self._file.extend_last_line(self._last_row, joint + notes)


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
        self._frames, self._size = result.frame, result.picture.size[::-1]
        ids, boxes = result.tracks.ids.tolist(), result.tracks.boxes
        boxes = boxes.clip(0, self._size * 2) if self._size[0] else boxes
        for number, label, box in zip(ids, result.labels, boxes.tolist(), strict=True):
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
