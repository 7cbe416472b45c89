"""A track as lines and zones see it."""

from dataclasses import dataclass


@dataclass(slots=True)
class Sighting:
    track: int
    class_id: int
    label: str
    time_s: float
    x: float  # the anchor
    y: float
    margin_px: float
    at_edge: bool  # its box is at the picture's edge, where tracks appear and vanish
    speed_m_s: float | None


def mean(total: float, count: int) -> float | None:
    return round(total / count, 3) if count else None
