"""The interface of outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from edgetrack.result import Counts, Result


class Timing(NamedTuple):
    frame: int
    stages: dict[str, float]  # milliseconds
    end_to_end_ms: float
    finished: float  # perf_counter() after the last output
    source: str = ""  # its name, where there are several
    dropped: int = 0  # frames so far, of all sources
    after_outage: bool = False  # its source had given no frames for a while


class Output:
    """Takes the results of a run. A subclass overrides `write`, and `close` if it needs to.

    It is called in frame order, on the thread that reads the results.
    """

    wants_picture = False  # asked for every frame; nothing is drawn while no output wants it
    keeps_run_open = False  # after the last frame of its recordings

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        """`picture` is the annotated frame, if an output wants it. All of them share it."""
        if result.counts:
            self.write_counts(result.counts)

    def close(self) -> None:
        """Called once, however the run ends."""

    def write_counts(self, counts: Counts) -> None:
        """Counts also change without a frame: while a camera is away, its tracks end."""

    def write_timing(self, timing: Timing) -> None:
        """Called once every output has written the frame."""

    def on_removal(self) -> None:
        """Called before `close` if the source is removed from a run that goes on."""

    def on_idle(self) -> None:
        """Called at intervals while no frame comes."""
