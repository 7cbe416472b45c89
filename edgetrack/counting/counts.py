"""What counting knows after a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from edgetrack.counting.journal import Event, Journal

Figures = dict[str, Any]


@dataclass(frozen=True)
class Counts:
    """A snapshot, safe to keep or to hand to another thread."""

    lines: Mapping[str, Figures]  # by name, as in the summary file
    zones: Mapping[str, Figures]
    events: list[Event]  # of this frame
    speeds: Mapping[int, float]  # metres a second, by track ID, where known
    speed_unit: str  # for the picture
    # For the outputs, which run a few frames behind the counter and must stop where they are.
    size: tuple[int, int] = field(repr=False)  # width and height of the picture of the points
    journal: Journal = field(repr=False)
