"""Progress of the slow steps that happen once: downloads, exports and compiling."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

log = logging.getLogger(__name__)
_EVERY_S = 5.0


class Heartbeat:
    """Logs "still working" lines during its `with` blocks, at growing intervals.

    The blocks may nest and repeat, and their time adds up. Nothing is logged for the first
    `quiet_s`. The first line is `task`, if one is given.
    """

    def __init__(self, task: str = "", quiet_s: float = _EVERY_S) -> None:
        self._task, self._due_s = task, quiet_s
        self._lock = threading.Lock()
        self._depth, self._spent_s = 0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._origin = time.monotonic() - self._spent_s
                self._ended = threading.Event()
                self._thread = threading.Thread(target=self._beat, name="heartbeat", daemon=True)
                self._thread.start()
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._spent_s = time.monotonic() - self._origin
                self._ended.set()
                self._thread.join()

    def _beat(self) -> None:
        while not self._ended.wait(self._origin + self._due_s - time.monotonic()):
            spent_s = time.monotonic() - self._origin
            log.info(f"{self._task} ..." if self._task else f"Still working ({spent_s:.0f} s) ...")
            self._task, self._due_s = "", spent_s + max(_EVERY_S, spent_s / 10)


@contextmanager
def log_progress(task: str) -> Iterator[None]:
    """Log a task's start and end. In between, show a timer on a terminal, or else log lines."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    log.info("%s ...", task)
    started = time.monotonic()
    console = Console(stderr=True)
    quiet = not (console.is_terminal and log.isEnabledFor(logging.INFO))
    columns = BarColumn(), TimeElapsedColumn()
    with (
        Progress(*columns, console=console, transient=True, disable=quiet) as progress,
        Heartbeat(quiet_s=_EVERY_S) if quiet else nullcontext(),
    ):
        progress.add_task("", total=None)
        yield
    log.info("Done in %.0f s.", time.monotonic() - started)
