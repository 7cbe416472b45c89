"""MOTChallenge's files: rows of boxes, seqinfo.ini, and the list of classes that CVAT adds."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table import Table
from edgetrack.formats.text import UNREADABLE, read_text

if TYPE_CHECKING:
    from tracker import Tracks

MAX_FRAMES = 5_000_000
MAX_BOXES_PER_FRAME = 10_000
CLASS_NUMBERS = range(1, 14)  # in ground truth; 1 is a pedestrian
_COLUMN_ORDER = ("frame", "id", "left", "top", "width", "height", "score")
# What a header may call each column.
NAMES = {
    "frame": "frame|frameid|frameno|framenum|framenumber|frameindex|frameidx",
    "id": "id|trackid|trackerid|objectid|objid|targetid|identity",
    "left": "left|bbleft|bboxleft|x1|xmin",
    "top": "top|bbtop|bboxtop|y1|ymin",
    "width": "width|bbwidth|bboxwidth|w",
    "height": "height|bbheight|bboxheight|h",
    "right": "right|bboxright|x2|xmax",
    "bottom": "bottom|bboxbottom|y2|ymax",
    "centre_x": "cx|xc|xcenter|xcentre|centerx|centrex",
    "centre_y": "cy|yc|ycenter|ycentre|centery|centrey",
    "score": "score|conf|confidence|prob|probability|counts|consider|flag|notignored",
    "class": "class|classid|classname|cls|label|category|categoryid",
    "visibility": "visibility|vis|visibilityratio",
    "x": "x",
    "y": "y",
}
_BOX_LAYOUTS = (
    ("left", "top", "width", "height"),
    ("left", "top", "right", "bottom"),
    ("centre_x", "centre_y", "width", "height"),
    ("x", "y", "width", "height"),
)

_SEQINFO_MAX = {"framerate": 10_000, "seqlength": MAX_FRAMES, "imwidth": 10**6, "imheight": 10**6}
_SEQINFO_ENTRY = re.compile(r"""[\s"']*(\w+)[\s"'=:,;]*([^#;]*)""")

_HEADING = re.compile(r"(class|label|category)?[ _]?(names?)?|classes|labels|categories", re.I)
_COMMENTS = ("#", "//", "```", "sep=")


@dataclass(frozen=True)
class MotRows:
    frames: np.ndarray
    ids: np.ndarray  # -1 where the file has none
    boxes: np.ndarray  # x1, y1, x2, y2
    scores: np.ndarray  # in ground truth, whether the row is evaluated
    class_column: int | None = None  # if a header names one
    standard: bool = True  # whether the columns are in MOTChallenge's order


def format_rows(frame: int, tracks: "Tracks") -> str:
    """One frame's lines, each ended by a newline. `frame` counts from 1."""
    rows = zip(tracks.ids.tolist(), tracks.boxes.tolist(), tracks.scores.tolist(), strict=True)
    return "".join(
        # A very thin box must not round to a size of zero.
        f"{frame},{track_id},{x1:.2f},{y1:.2f},{max(x2 - x1, 0.01):.2f},{max(y2 - y1, 0.01):.2f},"
        f"{score:.3f},-1,-1,-1\n"
        for track_id, (x1, y1, x2, y2), score in rows
    )


def parse_rows(table: Table, length: int | None, *, finite: bool = True) -> MotRows:
    """The rows of a detections, results or ground-truth file. A header may reorder the columns."""
    if not table:
        return MotRows(np.empty(0, int), np.empty(0, int), np.empty((0, 4)), np.empty(0))
    columns = _columns(table)
    frames = table.integers(columns["frame"], "frame")
    table.require(
        frames >= 1, "MOTChallenge frames count from 1. If this file counts from 0, add 1 to each."
    )
    check_frames(table, frames, length)
    ids = table.integers(columns["id"], "ID") if "id" in columns else np.full(len(table), -1)
    scores = np.ones(len(table))
    if "score" in columns:
        scores = table.numbers([columns["score"]], finite=finite)[:, 0]
    standard = all(columns.get(name) == index for index, name in enumerate(_COLUMN_ORDER))
    layout = _box_layout(columns)
    boxes = table.numbers([columns[name] for name in layout], finite=finite)
    with np.errstate(invalid="ignore", over="ignore"):
        if "centre_x" in layout:
            boxes[:, :2] -= boxes[:, 2:] / 2
        if "width" in layout:
            boxes[:, 2:] += boxes[:, :2]
    return MotRows(frames, ids, boxes, scores, columns.get("class"), standard)


def _columns(table: Table) -> dict[str, int]:
    """Each column's index: the standard order, unless the header gives another."""
    found = {name: table.find(names) for name, names in NAMES.items()}
    named = {name: index for name, index in found.items() if index is not None}
    if all(_is_standard_column(name, index) for name, index in named.items()):
        _check_standard_layout(table)
        return named | {name: index for index, name in enumerate(_COLUMN_ORDER[: table.width])}
    if "frame" not in named or not _box_layout(named):
        raise table.error(
            0,
            "the header above this row is not in MOTChallenge's order and does not name a frame "
            f"and a box. Name the columns {', '.join(_COLUMN_ORDER)}.",
        )
    return named


def _is_standard_column(name: str, index: int) -> bool:
    if name in _COLUMN_ORDER:
        return index == _COLUMN_ORDER.index(name)
    return index >= len(_COLUMN_ORDER) or (name, index) in (("x", 2), ("y", 3))


def _check_standard_layout(table: Table) -> None:
    # More than ten unnamed columns suggest decimal commas in a comma-separated file.
    if table.width < 6 or (table.width > 10 and table.header is None):
        raise table.error(
            0,
            f"found {table.width} columns; MOTChallenge rows have 6 to 10, starting "
            f"{', '.join(_COLUMN_ORDER)}. Between commas, numbers need decimal points.",
        )
    if table.header is None and _starts_with_an_index(table):
        raise table.error(0, "the first column seems to number the rows. Save without the index.")


def _starts_with_an_index(table: Table) -> bool:
    """Whether the first column numbers the rows and shifts the known columns by one."""
    if len(table) < 2 or any(table.cells(row)[0] != str(row + 1) for row in range(len(table))):
        return False
    second, third = table.numbers([1, 2], finite=False).T
    if (third == -1).all():  # the IDs of detections
        return bool((second != -1).any())
    if table.width != 10:
        return False
    counts, classes = table.numbers([7, 8], finite=False).T  # of ground truth
    return bool(np.isin(counts, (0, 1)).all() and np.isin(classes, CLASS_NUMBERS).all())


def _box_layout(columns: dict[str, int]) -> tuple[str, ...]:
    return next((layout for layout in _BOX_LAYOUTS if set(layout) <= set(columns)), ())


@dataclass(frozen=True)
class SequenceInfo:
    """The values in seqinfo.ini. Those that are missing are None."""

    frame_rate: float | None = None
    length: int | None = None
    size: tuple[int, int] | None = None  # width, height


def read_sequence_info(folder: Path) -> SequenceInfo:
    path = folder / "seqinfo.ini"
    if not path.exists():
        return SequenceInfo()
    values: dict[str, float] = {}
    for line, text in enumerate(read_text(path, 2**20).split("\n"), start=1):
        entry = _SEQINFO_ENTRY.match(text)
        if entry and (key := entry[1].lower()) in _SEQINFO_MAX:
            where = f"{path}, line {line}: {entry[1]}"
            number = _seqinfo_number(key, entry[2].strip().strip("\"'"), where)
            if values.setdefault(key, number) != number:
                raise InputError(f"{where} is set twice. Remove one of the lines.")
    length, width, height = (int(values.get(k, 0)) for k in ("seqlength", "imwidth", "imheight"))
    size = (width, height) if width and height else None
    return SequenceInfo(values.get("framerate"), length or None, size)


def _seqinfo_number(key: str, text: str, where: str) -> float:
    # 1,050 frames is not 1.05 frames: only the rate may have a fraction.
    pattern = r"\d+([.,]\d+)?" if key == "framerate" else r"\d+(\.00?)?"
    limit = _SEQINFO_MAX[key]
    if re.fullmatch(pattern, text) and 0 < (number := float(text.replace(",", "."))) <= limit:
        return number
    raise InputError(
        f"{where} must be a plain number above 0 and up to {limit}, not {text[:40]!r}."
    )


def read_class_list(path: Path) -> list[str]:
    """Read one class name per line. Order gives the numbers, so ambiguous lines are refused."""
    names: dict[str, str] = {}
    for number, line in enumerate(read_text(path, 2**20).split("\n"), 1):
        name = unicodedata.normalize("NFKC", line).strip(" \t,;").strip("\"'“”‘’").strip()  # noqa: RUF001
        if not name or name.startswith(_COMMENTS) or (not names and _HEADING.fullmatch(name)):
            continue
        where = f"{path}, line {number}"
        if UNREADABLE in name:
            raise InputError(f"{where}: the name is in an unknown code page. Save it as UTF-8.")
        if re.search(r"[\t,;|#]|:(\s|$)|^(\d+[.)]|[-*•]) ", name):
            raise InputError(f"{where}: write one name on each line, with no number or title.")
        if name.casefold() in names:
            raise InputError(f"{where}: {name!r} is listed twice. Give each class its own name.")
        names[name.casefold()] = name
    if not names:
        raise InputError(f"{path} names no class. Write one name on each line, or remove the file.")
    return list(names.values())


def check_frames(
    table: Table, frames: np.ndarray, length: int | None, max_boxes: int = MAX_BOXES_PER_FRAME
) -> None:
    """Refuse rows past the sequence's end, and frames with too many boxes. Frames count from 1."""
    if length is not None:
        table.require(
            frames <= length,
            f"this frame is past the end of the sequence's {length} frames. "
            "Check that the file belongs to this sequence.",
        )
    table.require(
        frames <= MAX_FRAMES,
        f"this frame is over the limit of {MAX_FRAMES}. Give frames' numbers, not their times.",
    )
    table.require(
        np.bincount(frames)[frames] <= max_boxes,
        f"this frame is over the limit of {max_boxes} boxes. Remove those with the lowest scores.",
    )


def by_frame(frames: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    """The rows of each frame that has any, in their given order."""
    order = np.argsort(frames, kind="stable")
    numbers, starts = np.unique(frames[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(rows[order], starts[1:]), strict=False))
