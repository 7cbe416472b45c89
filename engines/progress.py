"""Progress of the slow steps that happen once: downloads and exports."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def working(task: str) -> Iterator[None]:
    """Log the task's start and end, with a running clock between them on a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    log.info("%s ...", task)
    started = time.monotonic()
    console = Console(stderr=True)
    quiet = not (console.is_terminal and log.isEnabledFor(logging.INFO))
    columns = BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=quiet) as progress:
        progress.add_task("", total=None)
        yield
    log.info("Done in %.0f s.", time.monotonic() - started)
