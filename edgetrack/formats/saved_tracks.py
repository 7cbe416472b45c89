"""Reading tracks back from the files that a run wrote: JSON lines, CSV and MOTChallenge text.

Besides its tracks, a frame may have a note: what counting needs that the tracks do not show. In
JSON lines, a note's keys stand beside `tracks`. In a CSV, the column `notes` holds them.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode

import numpy as np

from edgetrack.classes import normalise_name
from edgetrack.errors import InputError
from edgetrack.formats import mot
from edgetrack.formats.table import Table, parse_table
from edgetrack.formats.text import text_lines

VERSION = 1
# The columns of a frame's rows. Whatever a file does not have is NaN.
ID, CLASS, DETECTION, CAMERA_TRACK, FILLED, SCORE = range(6)
BOX, GROUND, GROUND_SPEED, POSITION = np.s_[6:10], np.s_[10:12], 12, np.s_[13:16]
WIDTH = 16
_NUMBER_LISTS = ("size", "ended", "view", "merged")
_CHUNK_LINES = 20_000
CHUNK_FRAMES = 100
_DAMAGE = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError
_MAX_VALUE = 1e12

Note = dict[str, Any]


class SavedFrame(NamedTuple):
    number: int
    time_s: float
    rows: np.ndarray
    note: Note


class UnsortedError(Exception):
    """The rows of a table are not in the order of their frames."""


class ClassNumbers:
    """Numbers the classes as they appear. Names that differ only in spelling share a number."""

    def __init__(self) -> None:
        self.names: dict[int, str] = {}
        self.seen: set[int] = set()  # those that the file has, and not only its model
        self._numbers: dict[str, int] = {}
        self._by_spelling: dict[str, int] = {}

    def add(self, name: str, number: int | None = None) -> int:
        if (key := normalise_name(name)) not in self._numbers:
            if number is None or number in self.names:
                number = int(name) if name.isdecimal() and len(name) < 7 else -1
            if number < 0 or number in self.names:
                number = max([10**6, *self.names]) + 1
            self._numbers[key], self.names[number] = number, name
        return self._numbers[key]

    def of_track(self, name: str) -> int:
        if (number := self._by_spelling.get(name)) is None:
            number = self._by_spelling[name] = self.add(name)
            self.seen.add(number)
        return number


def notes_cell(notes: Iterable[Note]) -> str:
    """Notes as one CSV cell. They are written as a URL's query is, which needs no quotes."""

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return quote(json.dumps(value, separators=(",", ":")), safe="")
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else json.dumps(value)

    return "/".join(urlencode({k: text(v) for k, v in note.items()}, safe="%") for note in notes)


def _parse_notes(cell: str) -> list[Note]:
    def value(key: str, text: str) -> Any:
        return json.loads(f"[{text.replace(' ', ',')}]" if key in _NUMBER_LISTS else unquote(text))

    fields = (parse_qsl(part.replace("%", "%25"), True, True) for part in cell.split("/"))
    return [{key: value(key, text) for key, text in pairs} for pairs in fields]


def read_frames(
    path: Path, classes: ClassNumbers, frame_rate: float, sort: bool = False
) -> Iterator[SavedFrame]:
    """The frames that have tracks or a note, in order. Memory does not grow with the file.

    `frame_rate` gives the times where the file has none. After an UnsortedError, call this again
    with `sort`, which reads the file whole.
    """
    lines = text_lines(path)
    first = list(islice(lines, 50))
    lines = chain(first, lines)
    if path.suffix.lower() == ".jsonl" or "".join(first).lstrip().startswith("{"):
        return _json_frames(path, lines, classes)
    tables = _tables(path, lines, None if sort else _CHUNK_LINES)
    return _joined(frame for table in tables for frame in _frames(table, classes, frame_rate, sort))


def _json_frames(path: Path, lines: Iterable[str], classes: ClassNumbers) -> Iterator[SavedFrame]:
    """Many lines are parsed at once, and then one by one if that fails, to name the bad one."""
    last, numbered = 0, (each for each in enumerate(lines, 1) if not each[1].isspace())
    while chunk := list(islice(numbered, CHUNK_FRAMES)):
        try:
            frames = _parse_lines([line for _, line in chunk], last, classes)
        except _DAMAGE:
            for line_number, line in chunk:
                try:
                    last = _parse_lines([line], last, classes)[0].number
                except InputError as error:
                    raise InputError(f"{path}, line {line_number}: {error}.") from None
                except _DAMAGE:
                    raise InputError(
                        f"{path}, line {line_number}: this is not a frame of tracks, as --tracks "
                        f"writes it: {line.strip()[:40]!r}"
                    ) from None
            raise
        last = frames[-1].number
        yield from frames


def _parse_lines(lines: list[str], last: int, classes: ClassNumbers) -> list[SavedFrame]:
    """`last` is the number of the frame before them."""
    notes, starts, repeated = list(map(json.loads, lines)), [0], False
    cells: list[Any] = []
    for note in notes:
        tracks = note.pop("tracks")
        if note.get("version", VERSION) > VERSION:
            raise InputError("it is from a newer edgetrack. Upgrade edgetrack")
        _check_note(note, classes)
        if note["frame"] <= last:
            raise InputError(f"frame {note['frame']} follows frame {last}. Give one run's tracks")
        for track in tracks:
            cells += _json_row(track, classes)
        repeated |= len({track["id"] for track in tracks}) < len(tracks)
        starts.append(starts[-1] + len(tracks))
        last = note["frame"]
    rows = np.array(cells, np.float64).reshape(starts[-1], WIDTH)
    if repeated or not _valid(rows).all():
        raise InputError("each track needs a box and an ID of its own")
    return [
        SavedFrame(note["frame"], note["time"], rows[start:end], note)
        for note, (start, end) in zip(notes, pairwise(starts), strict=True)
    ]


def _json_row(track: dict[str, Any], classes: ClassNumbers) -> tuple[Any, ...]:
    """numpy turns None into NaN."""
    get, nan = track.get, math.nan
    detection = 0 if "turn_rate" in track else get("detection", 0)  # ctrv may rest on its LiDAR
    x1, y1, x2, y2 = track["box"]
    ground_x, ground_y = get("ground") or (nan, nan)
    x, y, z = get("position") or (nan, nan, nan)
    return (
        track["id"], classes.of_track(track["class"]), -1 if detection is None else detection,
        get("camera_track", nan) or 0, get("filled", nan), get("score", 1), x1, y1, x2, y2,
        ground_x, ground_y, get("ground_speed", nan), x, y, z,
    )  # fmt: skip


def _check_note(note: Note, classes: ClassNumbers) -> None:
    """Raises ValueError or the like for a damaged note, and takes the model's classes from it."""
    source = note.get("source", {})
    numbers = [note["time"], *(n for key in _NUMBER_LISTS for n in note.get(key) or ())]
    numbers += [source.get("fps", 1), source.get("start_s") or 0]
    texts = [source.get(key, "") for key in ("name", "run", "site_run")]
    size, frame = note.get("size", (1, 1)), note["frame"]
    if not (
        all(abs(number) < _MAX_VALUE for number in numbers)
        and all(isinstance(text, str) for text in texts)
        and (isinstance(frame, int) and frame >= 1)
        and (len(size) == 2 and all(isinstance(side, int) and side > 0 for side in size))
        and source.get("fps", 1) > 0
        and len(note.get("merged", ())) % 2 == 0
    ):
        raise ValueError(note)
    for number, name in source.get("names", {}).items():
        classes.add(name, int(number))


def _valid(rows: np.ndarray) -> np.ndarray:
    ids = rows[:, ID]
    return (np.abs(rows[:, BOX]) < 1e7).all(axis=1) & (ids >= 0) & (ids < 2**53) & (ids % 1 == 0)


def _tables(path: Path, lines: Iterator[str], chunk_lines: int | None) -> Iterator[Table]:
    """The file in parts, each read under the file's own header."""
    header: list[str] = []
    skipped = 0
    while chunk := list(islice(lines, chunk_lines)):
        table = parse_table("".join(header + chunk), path, skipped)
        if table and not (header or skipped):
            header = chunk[: table.lines[0] - 1]
            skipped -= len(header)
        skipped += len(chunk)
        if table:
            yield table


def _frames(
    table: Table, classes: ClassNumbers, frame_rate: float, sort: bool
) -> Iterator[SavedFrame]:
    column = table.find("notes")
    notes = [] if column is None else _table_notes(table, column, classes)
    numbers, times, rows = _table_rows(table, classes, frame_rate)
    if not sort and (np.diff(numbers) < 0).any():
        raise UnsortedError
    order = np.argsort(numbers, kind="stable")
    numbers, times, rows = numbers[order], times[order], rows[order]
    starts = np.flatnonzero(np.diff(numbers, prepend=0)).tolist()
    frames = [
        SavedFrame(int(numbers[start]), float(times[start]), rows[start:end], {})
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False)
    ]
    frames += [SavedFrame(note["frame"], note["time"], rows[:0], note) for note in notes]
    yield from sorted(frames, key=lambda frame: frame.number)


def _table_notes(table: Table, column: int, classes: ClassNumbers) -> list[Note]:
    notes = []
    for row, cell in enumerate(table.strings(column)):
        try:
            for note in _parse_notes(cell) if cell else ():
                _check_note(note, classes)
                notes.append(note)
        except _DAMAGE:
            raise table.error(row, "the notes are damaged. Empty that column.") from None
    return notes


def _table_rows(
    table: Table, classes: ClassNumbers, frame_rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's frame number and time, and the rows."""

    def optional(names: str, missing: float = math.nan, empty: float = math.nan) -> np.ndarray:
        if (column := table.find(names)) is None:
            return np.full(len(table), missing)
        cells = [cell or str(empty) for cell in table.strings(column)]
        return replace(table, width=1, rows=cells).numbers(finite=False)[:, 0]

    parsed = mot.parse_rows(table, None)
    table.require(parsed.ids >= 0, "this row has no track ID, so the file holds only detections.")
    rows = np.full((len(table), WIDTH), np.nan)
    rows[:, ID], rows[:, SCORE], rows[:, BOX] = parsed.ids, parsed.scores, parsed.boxes
    table.require(_valid(rows), "the box is out of range.")
    table.require_unique([parsed.frames, parsed.ids], "this frame has the ID twice.")
    labels = ["person"] * len(table)  # as in MOTChallenge
    if parsed.class_column is not None and table.find(mot.NAMES["visibility"]) is None:
        labels = table.class_names(parsed.class_column)
    # A leading ' only keeps a spreadsheet from taking the name for a formula.
    labels = [name[1:] if name[:2] in ("'=", "'+", "'-", "'@") else name for name in labels]
    rows[:, CLASS] = list(map(classes.of_track, labels))
    rows[:, DETECTION] = optional("detection", 0, -1) if table.find("turn_rate") is None else 0
    rows[:, CAMERA_TRACK], rows[:, FILLED] = optional("camera_track", empty=0), optional("filled")
    rows[:, GROUND] = np.column_stack([optional("ground_x"), optional("ground_y")])
    rows[:, GROUND_SPEED] = optional("ground_speed")
    if table.find("depth") is not None:
        rows[:, POSITION] = np.column_stack([optional(axis) for axis in "xyz"])
    column = table.find("time")
    times = (parsed.frames - 1) / frame_rate if column is None else table.numbers([column])[:, 0]
    table.require(np.abs(times) < _MAX_VALUE, "the time is out of range.")
    return parsed.frames, times, rows


def _joined(frames: Iterable[SavedFrame]) -> Iterator[SavedFrame]:
    """A frame's rows may lie in two parts of the file, and its note comes apart from them."""
    held = None
    for frame in frames:
        if held and frame.number < held.number:
            raise UnsortedError
        if held and frame.number == held.number:
            rows = np.vstack([held.rows, frame.rows])
            frame = held._replace(rows=rows, note=held.note | frame.note)
        elif held:
            yield held
        held = frame
    if held:
        yield held
