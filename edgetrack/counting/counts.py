"""What counting knows after a frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

Event = dict[str, Any]
Figures = dict[str, Any]


@dataclass(frozen=True)
class Counts:
    """A snapshot, safe to keep or to hand to another thread."""

    lines: Mapping[str, Figures]  # by name, as in the summary file
    zones: Mapping[str, Figures]
    events: list[Event]  # of this frame
    speeds: Mapping[int, float]  # metres a second, by track ID, where known
    speed_unit: str  # for the picture
