"""Passing a source's events on: to listeners, and to a file."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from edgetrack.events import Event, Journal
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile
from edgetrack.outputs.base import Output
from edgetrack.result import Counts

Listener = Callable[[Sequence[Event]], None]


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
        try:
            super().close()
        finally:
            self._file.close()
