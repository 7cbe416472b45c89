"""Progress through long work: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
from datetime import timedelta
from time import monotonic
from typing import Any

log = logging.getLogger(__name__)
_LOG_EVERY_S = 5.0


class Progress:
    def __init__(self, shown: bool = True) -> None:
        self._shown, self._logged = shown and log.isEnabledFor(logging.INFO), monotonic()
        self._first: tuple[float, float] | None = None  # when, and how much was done by then
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self._shown and sys.stderr.isatty():
            from rich import console, progress

            left = progress.TimeRemainingColumn(elapsed_when_finished=True)
            columns = progress.BarColumn(), "{task.description}", left
            screen = console.Console(stderr=True)
            self._bar = progress.Progress(*columns, console=screen, refresh_per_second=2)
            self._task = self._bar.add_task("", total=None)
            self._bar.start()
        return self

    def show(self, done: float, total: float | None, text: str) -> None:
        if self._bar:
            self._bar.update(self._task, completed=done, total=total, description=text)
            return
        now = monotonic()
        if self._first is None and done:  # leave start-up time out of the estimate
            self._first, self._logged = (now, done), now
        if self._shown and now - self._logged > _LOG_EVERY_S:
            self._logged = now
            if total and self._first and done > self._first[1]:
                pace_s = (now - self._first[0]) / (done - self._first[1])
                text += f", {timedelta(seconds=round(pace_s * (total - done)))} left"
            log.info("%s", text)

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()
