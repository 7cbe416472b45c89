"""What the frame loop asks of an output."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from edgetrack.result import Counts, Result
    from edgetrack.sources import Source


class Timing(NamedTuple):
    frame: int
    stages: dict[str, float]  # milliseconds
    end_to_end_ms: float
    finished: float  # perf_counter() after the last output
    source: str = ""  # its name, where there are several
    dropped: int = 0  # frames so far, of all sources


class Output:
    """Called in frame order, from the thread that reads the results. Each overrides its share."""

    source: Source | None = None  # whose results it takes; None for those of all sources
    wants_picture = False  # asked for every frame; nothing is drawn while no output wants it
    lingers = False  # keeps the run open after the last frame of its recordings

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        """`picture` is the annotated frame. It is shared with the other outputs."""
        if result.counts:
            self.count(result.counts)

    def count(self, counts: Counts) -> None:
        """Counts also change while a camera is away, as its tracks end."""

    def record(self, timing: Timing) -> None:
        """Called once every output has written the frame."""

    def idle(self) -> None:
        """Called now and then while no frame comes."""

    def close(self) -> None:
        """Finish what was written."""
