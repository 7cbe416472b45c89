"""Passing a source's events on."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from edgetrack.counting.counter import Counter
from edgetrack.counting.counts import Event
from edgetrack.formats.writing import LineFile
from edgetrack.outputs.base import Output
from edgetrack.result import Result

Listener = Callable[[Sequence[Event]], None]


class EventOutput(Output):
    """To a file of JSON lines, if there is one, and to `listeners`, which must never wait."""

    def __init__(self, counter: Counter, path: Path | None, listeners: Sequence[Listener]) -> None:
        self._counter, self._listeners = counter, listeners
        self._file = LineFile(path) if path else None

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        if result.counts and result.counts.events:
            self._pass_on(result.counts.events)

    def _pass_on(self, events: Sequence[Event]) -> None:
        for listener in self._listeners:
            listener(events)
        if self._file:
            self._file.write("".join(json.dumps(event) + "\n" for event in events))

    def close(self) -> None:
        try:
            self._pass_on(self._counter.finish())
        finally:
            if self._file:
                self._file.close()
