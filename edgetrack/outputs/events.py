"""What counting gives: events for listeners and a file, and the file of counts."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from time import monotonic
from typing import Any

from edgetrack.events import Event, Journal, Origin
from edgetrack.formats.writing import FileRotator, LineFile, csv_cell, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.result import Counts

Listener = Callable[[Sequence[Event]], None]

VERSION = 1
_EVERY_S = 5.0
_COLUMNS = (
    *("in", "out", "mean_speed_m_s"),
    *("entries", "exits", "occupancy", "mean_dwell_s", "max_dwell_s"),
)
_SITE_COLUMNS = ("visitors", "visits", "present", "mean_visit_s")


class EventSender(Output):
    def __init__(self, listeners: Sequence[Listener] = ()) -> None:
        self._listeners = listeners
        self._journal: Journal | None = None

    def write_counts(self, counts: Counts) -> None:
        self._journal = counts.journal
        self._send(counts.events)

    def _send(self, events: Sequence[Event]) -> None:
        for listener in self._listeners if events else ():
            listener(events)

    def close(self) -> None:
        """Ends the tracks of the last frame that came here, not of the last that was counted."""
        if self._journal:
            self._send(self._journal.copy().stop())


class EventFile(EventSender):
    """A line of JSON for each event."""

    def __init__(self, path: Path, rotator: FileRotator | None = None) -> None:
        super().__init__()
        self._file = LineFile(path, rotator=rotator)

    def _send(self, events: Sequence[Event]) -> None:
        try:  # also without events, because the file starts and rolls over with the frames
            self._file.write("".join(json.dumps(event) + "\n" for event in events))
        except OSError:
            self._journal = None  # the closing events might fit, and would follow a gap
            raise

    def close(self) -> None:
        with closing(self._file):
            super().close()


def summary(source: str, counts: Counts | None) -> dict[str, Any]:
    """`counts` is None until the first frame."""
    journal = counts.journal if counts else Journal(source, Origin())
    return {
        "version": VERSION,
        "source": source,
        "frame": journal.frame,
        "time": round(journal.time_s, 6),
        "size": list(counts.size) if counts else None,
        "lines": counts.lines if counts else {},
        "zones": counts.zones if counts else {},
        "outages": journal.outages,
        "gap_s": round(journal.gap_s, 3),
        "paused": journal.paused,
        "pauses": journal.pauses,
        "paused_s": round(journal.paused_s, 3),
        "load": journal.load,
        **({"site": counts.site.totals()} if counts and counts.site else {}),
    }


def _csv(figures: dict[str, Any]) -> str:
    """A row for each shape's total, which has no class, and one for each of its classes."""
    rows = [
        {"kind": kind, "name": name, "class": label, **part}
        for kind in ("line", "zone")
        for name, shape in figures[f"{kind}s"].items()
        for label, part in [("", shape), *shape["classes"].items()]
    ]
    columns = ["source", "kind", "name", "class", *_COLUMNS, "gap_s"]
    if site := figures.get("site"):
        rows, columns = [*rows, {"kind": "site", **site}], [*columns, *_SITE_COLUMNS]
    columns += ["paused_s"] * bool(figures["pauses"])
    columns += ["unrecognised"] * any("unrecognised" in row for row in rows)
    return csv_text(columns, (figures | row for row in rows))


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Safe to open in a spreadsheet. A value that is missing or None leaves its cell empty."""
    return csv_line(columns) + "".join(csv_line(map(row.get, columns)) for row in rows)


def csv_line(values: Iterable[Any]) -> str:
    cells = (csv_cell(value) if isinstance(value, str) else value for value in values)
    return ",".join("" if cell is None else str(cell) for cell in cells) + "\n"


class SummaryFile(Output):
    """What the path held stays until the first frame. Then a `rotator` sets it aside."""

    def __init__(self, path: Path, source: str, rotator: FileRotator | None) -> None:
        self._path, self._source = path.absolute(), source
        self._counts: Counts | None = None
        self._saved, self._stale = monotonic(), False
        self._holds_earlier, self._rotator = path.is_file(), rotator
        if not self._holds_earlier:
            self._begin()

    def _begin(self) -> None:
        if self._rotator:
            self._rotator.rotate(self._path, copy=True)
        self._holds_earlier = False
        self._save()

    def write_counts(self, counts: Counts) -> None:
        # An edge box's flash memory is spared while nothing happens.
        unwatched = counts.journal.away or counts.journal.paused
        self._stale |= self._counts is None or bool(counts.events) or unwatched
        if self._counts and self._counts.site and counts.site:  # another source had the event
            self._stale |= self._counts.site.totals() != counts.site.totals()
        self._counts = counts
        if self._holds_earlier:
            self._begin()
        self.on_idle()

    def on_idle(self) -> None:
        if self._holds_earlier or monotonic() - self._saved <= _EVERY_S:
            return
        if self._stale or not (self._path.exists() and self._path.stat().st_size == self._size):
            self._save()

    def _save(self) -> None:
        figures = summary(self._source, self._counts)
        if self._counts and self._counts.site:
            figures["site"]["latest_visits"] = self._counts.site.visit_list()
        is_csv = self._path.suffix.lower() == ".csv"
        text = _csv(figures) if is_csv else json.dumps(figures, indent=2) + "\n"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._path, text)
        self._saved, self._stale, self._size = monotonic(), False, self._path.stat().st_size

    def close(self) -> None:
        if not self._holds_earlier:
            self._save()
