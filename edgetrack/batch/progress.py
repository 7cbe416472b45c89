"""Progress through a batch: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic

from rich import progress
from rich.console import Console

from edgetrack.batch.worker import Job

log = logging.getLogger(__name__)
_LOG_EVERY_S = 10.0
_READ_EVERY_S = 0.5


class BatchProgress:
    def __init__(self, videos: int) -> None:
        self._videos = videos
        self._logged = self._read = monotonic()
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            "{task.description}",
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            refresh_per_second=2,
        )
        self._task = self._bar.add_task(f"0/{videos} videos", total=videos)
        self._on_terminal = sys.stderr.isatty()

    def __enter__(self) -> "BatchProgress":
        if self._on_terminal:
            self._bar.start()
        return self

    def show(self, ended: int, running: Iterable[Job]) -> None:
        if monotonic() - self._read < _READ_EVERY_S and ended < self._videos:
            return
        done = float(ended)
        for job in running:
            with suppress(OSError, ValueError):  # not started yet, or being rewritten
                done += float(job.progress_file.read_text())
        self._read = monotonic()
        text = f"{ended}/{self._videos} videos"
        self._bar.update(self._task, completed=done, description=text)
        if not self._on_terminal and self._read - self._logged > _LOG_EVERY_S:
            self._logged = self._read
            log.info("%s, %.0f %%", text, 100 * done / self._videos)

    def __exit__(self, *error: object) -> None:
        if self._on_terminal:
            self._bar.stop()
