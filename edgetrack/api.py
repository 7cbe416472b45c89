"""Tracking from Python."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edgetrack.errors import input_errors
from edgetrack.loop.run import Run
from edgetrack.result import Result
from edgetrack.settings import load_settings


def track(
    source: Any = None, *, config: str | Path | None = None, **options: Any
) -> Iterator[Result]:
    """Track `source` and yield a Result for each frame, in order. Nothing accumulates.

    Options are the command line's flags and the settings, such as `model="yolov8n.pt"`,
    `classes=["person"]`, `max_age=10` or `tracks="out.csv"`. No window opens unless `show=True`.
    Leaving the loop closes every output. Bad input raises InputError.
    """
    settings = load_settings(config, flags={"source": source, **options})
    with input_errors(), Run(settings) as run:
        yield from run.results()
