"""Passing a source's events on."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from edgetrack.events import Event, Journal
from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import LineFile
from edgetrack.outputs.base import Output
from edgetrack.result import Counts

Listener = Callable[[Sequence[Event]], None]


class EventOutput(Output):
    """To a file of JSON lines, if there is one, and to `listeners`, which must never wait."""

    def __init__(
        self, path: Path | None, listeners: Sequence[Listener], rotator: FileRotator | None = None
    ) -> None:
        self._listeners = listeners
        self._file = LineFile(path, rotator=rotator) if path else None
        self._journal: Journal | None = None

    def count(self, counts: Counts) -> None:
        self._journal = counts.journal
        self._pass_on(counts.events)

    def _pass_on(self, events: Sequence[Event]) -> None:
        for listener in self._listeners if events else ():
            listener(events)
        if self._file:  # also without events, as the file starts and rolls over with the frames
            try:
                self._file.write("".join(json.dumps(event) + "\n" for event in events))
            except OSError:
                self._close_file()  # a later, shorter write might fit, and would leave a gap
                raise

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def close(self) -> None:
        """Ends the tracks of the last frame that came here, not of the last that was counted."""
        try:
            if self._journal:
                self._pass_on(self._journal.copy().stop())
        finally:
            self._close_file()
