"""MOTChallenge text: frame, id, left, top, width, height, score, and up to three more columns."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edgetrack.formats.table import Table

__all__ = ["MotRows", "format_rows", "parse_rows"]

_ORDER = ("frame", "id", "left", "top", "width", "height", "score")
_ALIASES = {
    "frame": "frame frameid frameno framenumber frameindex frameidx",
    "id": "id trackid trackerid objectid identity",
    "left": "left bbleft bboxleft x1 xmin",
    "top": "top bbtop bboxtop y1 ymin",
    "width": "width bbwidth bboxwidth w",
    "height": "height bbheight bboxheight h",
    "right": "right x2 xmax",
    "bottom": "bottom y2 ymax",
    "centre_x": "cx xc xcenter xcentre centerx centrex",
    "centre_y": "cy yc ycenter ycentre centery centrey",
    "score": "score conf confidence",
    "class": "class classid classname cls label category",
    "x": "x",
    "y": "y",
}


class ReportedTracks(Protocol):
    @property
    def ids(self) -> np.ndarray: ...
    @property
    def boxes(self) -> np.ndarray: ...
    @property
    def scores(self) -> np.ndarray: ...


@dataclass(frozen=True)
class MotRows:
    frames: np.ndarray
    ids: np.ndarray  # -1 where the file has none
    boxes: np.ndarray  # x1, y1, x2, y2
    scores: np.ndarray  # in ground truth, whether the row counts
    class_column: int | None = None  # where a header gives the file a layout of its own


def format_rows(frame: int, tracks: ReportedTracks) -> str:
    """One frame's lines, each ended by a newline. `frame` counts from 1."""
    rows = zip(tracks.ids.tolist(), tracks.boxes.tolist(), tracks.scores.tolist(), strict=True)
    return "".join(
        # A sliver of a box must not round to no size at all.
        f"{frame},{track_id},{x1:.2f},{y1:.2f},{max(x2 - x1, 0.01):.2f},{max(y2 - y1, 0.01):.2f},"
        f"{score:.3f},-1,-1,-1\n"
        for track_id, (x1, y1, x2, y2), score in rows
    )


def parse_rows(table: Table, *, finite: bool = True) -> MotRows:
    """The rows of a detections, results or ground-truth file. A header may reorder the columns."""
    if not table:
        return MotRows(np.empty(0, int), np.empty(0, int), np.empty((0, 4)), np.empty(0))
    columns = _named_columns(table) or _standard_columns(table)
    frames = table.integers(columns["frame"], "frame")
    table.require(
        frames >= 1, "MOTChallenge frames count from 1. If this file counts from 0, add 1 to each."
    )
    ids = table.integers(columns["id"], "ID") if "id" in columns else np.full(len(table), -1)
    scores = np.ones(len(table))
    if "score" in columns:
        scores = table.numbers([columns["score"]], finite=finite)[:, 0]

    layout = _box_layout(columns)
    assert layout is not None
    boxes = table.numbers([columns[name] for name in layout], finite=finite)
    with np.errstate(invalid="ignore", over="ignore"):
        if "centre_x" in layout:
            boxes[:, :2] -= boxes[:, 2:] / 2
        if "width" in layout:
            boxes[:, 2:] += boxes[:, :2]
    return MotRows(frames, ids, boxes, scores, columns.get("class"))


def _box_layout(columns: dict[str, int]) -> tuple[str, ...] | None:
    layouts = (
        ("left", "top", "width", "height"),
        ("left", "top", "right", "bottom"),
        ("centre_x", "centre_y", "width", "height"),
        ("x", "y", "width", "height"),
    )
    return next((layout for layout in layouts if set(layout) <= set(columns)), None)


def _named_columns(table: Table) -> dict[str, int] | None:
    meanings = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
    columns: dict[str, int] = {}
    for index, title in enumerate(table.header or []):
        if name := meanings.get(re.sub(r"\(.*\)|[\W_]", "", title)):
            columns.setdefault(name, index)
    standard = all(columns.get(name, index) == index for index, name in enumerate(_ORDER))
    if standard and not {"right", "bottom", "centre_x", "centre_y"} & set(columns):
        return None
    if "frame" not in columns or _box_layout(columns) is None:
        raise table.error(
            0,
            "the header above this row is not in MOTChallenge's order and does not name a frame "
            f"and a box. Name the columns {', '.join(_ORDER)}.",
        )
    return columns


def _standard_columns(table: Table) -> dict[str, int]:
    # More columns than ten, unnamed, are what decimal commas look like between commas.
    if table.width < 6 or (table.width > 10 and table.header is None):
        raise table.error(
            0,
            f"found {table.width} columns; MOTChallenge rows have 6 to 10, starting "
            f"{', '.join(_ORDER)}. Between commas, numbers need decimal points.",
        )
    return {name: index for index, name in enumerate(_ORDER[: table.width])}
