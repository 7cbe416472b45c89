"""Progress through files: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
from collections.abc import Sequence
from time import monotonic
from typing import Any

from edgetrack.sources import Source

log = logging.getLogger(__name__)
_LOG_EVERY_S = 5.0


class FrameProgress:
    def __init__(self, sources: Sequence[Source], max_frames: int | None) -> None:
        self._files = not any(source.live for source in sources)
        counts = [min(filter(None, (s.frame_count, max_frames)), default=0) for s in sources]
        self._total = sum(counts) if all(counts) else None
        self._done = 0
        self._logged = monotonic()
        self._bar: Any = None

    def __enter__(self) -> "FrameProgress":
        if not self._files:
            log.info("Tracking. Ctrl-C stops.")
        elif sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = (
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                "frames",
                progress.TimeRemainingColumn(elapsed_when_finished=True),
            )
            self._bar = progress.Progress(
                *columns, console=Console(stderr=True), refresh_per_second=2
            )
            self._task = self._bar.add_task("", total=self._total)
            self._bar.start()
        return self

    def advance(self) -> None:
        self._done += 1
        if self._total and self._done > self._total:  # a file's stated count may be wrong
            self._total = self._done
        if self._bar:
            self._bar.update(self._task, completed=self._done, total=self._total)
        elif self._files and monotonic() - self._logged > _LOG_EVERY_S:
            self._logged = monotonic()
            log.info("%d/%s frames", self._done, self._total or "?")

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()
