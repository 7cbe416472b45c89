"""One source's events: their numbers, their common keys, and the tracks that are under way."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import Any, NamedTuple

VERSION = 1
Event = dict[str, Any]


@dataclass(slots=True)
class Sighting:
    """A track as lines and zones see it."""

    track: int
    class_id: int
    label: str
    time_s: float
    x: float  # the anchor
    y: float
    spread_px: tuple[float, float]  # how far to either side it may be, if the box is cut short
    size_px: tuple[float, float]  # the box's whole width and height
    predicted: bool  # no sensor found it on this frame
    margin_px: float
    at_edge: bool  # its box is at the picture's edge, where tracks appear and vanish
    speed_m_s: float | None


Change = tuple[Sighting, dict[str, Any]]  # who, and the event's own keys


class Life(NamedTuple):
    started_s: float
    last: Sighting


@dataclass
class Journal:
    source: str
    live: bool
    frame: int = 0
    time_s: float = 0.0
    sequence: int = 0
    lives: dict[int, Life] = field(default_factory=dict)

    def copy(self) -> "Journal":
        return replace(self, lives=dict(self.lives))

    def see(self, seen: Sighting) -> list[Event]:
        """Notes a sighting. A track's first one starts it."""
        life = self.lives.get(seen.track)
        self.lives[seen.track] = Life(life.started_s if life else seen.time_s, seen)
        return [] if life else [self._event(seen, {"type": "track_started"})]

    def end(self, track: int, reason: str) -> Event:
        started_s, last = self.lives.pop(track)
        duration_s = round(last.time_s - started_s, 3)
        details = {"type": "track_ended", "duration_s": duration_s, "reason": reason}
        return self._event(last, details)

    def stop(self) -> list[Event]:
        """The run is over. Whoever is in a zone has not left it."""
        return [self.end(track, "stopped") for track in sorted(self.lives)]

    def events(self, changes: Iterable[Change]) -> list[Event]:
        return [self._event(seen, details) for seen, details in changes]

    def _event(self, seen: Sighting, details: dict[str, Any]) -> Event:
        self.sequence += 1
        # A file's events have no time of day, and are the same on every run.
        utc = datetime.now(timezone.utc).isoformat(timespec="milliseconds") if self.live else None
        return {
            "version": VERSION,
            "type": details["type"],
            "source": self.source,
            "sequence": self.sequence,
            "frame": self.frame,
            "time": round(self.time_s, 6),
            "utc": utc,
            "track": seen.track,
            "class": seen.label,
            "speed_m_s": None if seen.speed_m_s is None else round(seen.speed_m_s, 3),
            **details,
        }
