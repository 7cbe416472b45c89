"""Tracking from Python."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.errors import InputError, input_errors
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
    if isinstance(source, np.ndarray | Iterator):
        raise InputError(
            "The source is a file, a folder, a camera's number or a URL, not pictures in memory. "
            "For those, give your detector's boxes to tracker.Tracker."
        )
    options = {
        name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in options.items()
    }
    settings = load_settings(config, flags={"source": source, **options})
    with input_errors(), Run(settings) as run:
        yield from run.results()
