"""Events: their numbers and common keys, and the tracks and visits that they are about."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timezone
from time import time
from typing import Any, Literal, NamedTuple

VERSION = 1
_LATEST_S = 3e10  # a time of day must have a year of four digits
Event = dict[str, Any]
# Whether a live camera gets its full work, less than that, or too few frames to count by.
Load = Literal["ok", "reduced", "too_slow"]

Waypoint = tuple[float, float, float]  # seconds into the visit, then x and y in metres
Outline = list[list[float]]
MIN_VISIT_S = 1.0  # an object must be in view for this long to count as a visitor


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
    identity: int | None = None  # its ID over the whole site, where there is one
    box: Sequence[float] = ()  # x1, y1, x2, y2
    riding: bool = False  # a person in or on a vehicle


Change = tuple[Sighting | None, dict[str, Any]]  # who, and the event's own keys


class Life(NamedTuple):
    started_s: float
    last: Sighting


class Origin(NamedTuple):
    live: bool = False
    run: str = ""  # the run's ID
    start_s: float | None = None  # the first frame's time of day, in seconds since 1970
    site_run: str = ""  # the same for all sources of a run, though each recording has its own `run`


@dataclass
class Journal:
    source: str
    origin: Origin
    frame: int = 0
    time_s: float = 0.0
    sequence: int = 0
    lives: dict[int, Life] = field(default_factory=dict)
    at_s: float | None = None  # the time of day, if it is known
    first_s: float | None = None  # the first frame's time
    outages: int = 0
    away: bool = False
    gap_s: float = 0.0  # the length of all outages so far
    lost_s: float = -math.inf  # the time of the last frame before the latest outage
    paused: bool = False  # the camera has moved, so lines and zones are not watched
    pauses: int = 0
    paused_s: float = 0.0  # the length of all pauses so far, without their outages
    moved_s: float = -math.inf  # when the latest pause began
    load: Load = "ok"
    overloaded_s: float = -math.inf  # when the latest overload began

    def copy(self) -> "Journal":
        copy = object.__new__(Journal)  # `dataclasses.replace` takes five times as long
        copy.__dict__ = vars(self) | {"lives": dict(self.lives)}
        return copy

    def advance(self, time_s: float, frame: int | None, after_break: bool = False) -> list[Event]:
        """Moves on to a frame, or with None to a time at which the camera is away."""
        before_s, self.time_s = self.time_s, time_s
        if self.first_s is None:  # a recording's own first frame may lie before --start
            self.first_s = time_s if self.origin.live else 0.0
        if self.origin.start_s is not None:
            self.at_s = round(
                min(max(self.origin.start_s + time_s - self.first_s, 0), _LATEST_S), 3
            )
        elif self.origin.live:
            self.at_s = round(time(), 3)
        events = []
        if (frame is None or after_break) and not self.away:
            self.away, self.lost_s, self.outages = True, before_s, self.outages + 1
            events.append(self._gap_event("source_lost", self.lost_s))
        if self.away:
            self.gap_s += time_s - before_s
        elif self.paused:
            self.paused_s += max(time_s - before_s, 0.0)
        if frame is not None:
            self.frame = frame
            if self.away:
                self.away = False
                events.append(self._gap_event("source_returned", self.lost_s))
        return events

    def _gap_event(self, kind: str, since_s: float, **details: Any) -> Event:
        gap_s = round(self.time_s - since_s, 3)
        return self._event(None, {"type": kind, **details, "gap_s": gap_s})

    def set_paused(self, paused: bool) -> list[Event]:
        if paused == self.paused:
            return []
        self.paused = paused
        if paused:
            self.pauses, self.moved_s = self.pauses + 1, self.time_s
        return [self._gap_event("view_moved" if paused else "view_returned", self.moved_s)]

    def set_load(self, load: Load) -> list[Event]:
        before, self.load = self.load, load
        if load == before:
            return []
        if before == "ok":
            self.overloaded_s = self.time_s
        return [self._gap_event("load_changed", self.overloaded_s, load=load)]

    def see(self, seen: Sighting) -> list[Event]:
        """Notes a sighting. A track's first one starts it."""
        life = self.lives.get(seen.track)
        self.lives[seen.track] = Life(life.started_s if life else seen.time_s, seen)
        return [] if life else [self._event(seen, {"type": "track_started"})]

    def sightings(self) -> dict[int, Sighting]:
        """Each track's latest."""
        return {track: life.last for track, life in self.lives.items()}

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

    def tell(self, site_events: Iterable[Event]) -> list[Event]:
        """Events of the whole site, from their own keys."""
        return [
            self._event(None, each | {"site_run": self.origin.site_run}) for each in site_events
        ]

    def _event(self, seen: Sighting | None, details: dict[str, Any]) -> Event:
        self.sequence += 1
        utc = None if self.at_s is None else datetime.fromtimestamp(self.at_s, timezone.utc)
        speed_m_s = seen.speed_m_s if seen else None
        if seen and details["type"] in ("zone_left", "track_ended"):
            details = details | {"outage": seen.time_s <= max(self.lost_s, self.moved_s)}
        if seen and seen.identity:
            details = details | {"track": seen.identity, "camera_track": seen.track}
        return {
            "version": VERSION,
            "type": details["type"],
            "source": self.source,
            "sequence": self.sequence,
            "frame": self.frame,
            "time": round(self.time_s, 6),
            "utc": utc and utc.isoformat(timespec="milliseconds"),
            "track": seen and seen.track,
            "class": seen and seen.label,
            "speed_m_s": None if speed_m_s is None else round(speed_m_s, 3),
            **details,
            "run": self.origin.run,
        }


def camera_track(event: Event) -> int:
    """The key of the event's track in its source's journal."""
    return event.get("camera_track") or event["track"]


def shape_key(event: Event) -> str | None:
    """What the event's line or zone is known by, whatever it is named later."""
    return event.get("shape_id") or event.get("line") or event.get("zone")


class Visit(NamedTuple):
    """One stay of one identity. Times are on the clock that the sources share."""

    id: int
    label: str
    started_s: float
    seen_s: float
    sources: tuple[str, ...]  # in the order in which they first saw it
    path: tuple[Waypoint, ...] = ()
    place: tuple[float, float] | None = None  # the latest
    in_view_s: float = 0.0  # excludes the gaps between sightings

    @property
    def counted(self) -> bool:
        """Uses the time in view, so that a flickering false detection does not count."""
        return self.in_view_s >= MIN_VISIT_S - 1e-6

    def details(self) -> dict[str, Any]:
        last = [(self.seen_s - self.started_s, *self.place)] if self.place else []
        path = [*self.path, *last] if list(self.path[-1:]) != last else self.path
        return {
            "duration_s": round(self.seen_s - self.started_s, 3),
            "sources": list(self.sources),
            "path": [[round(value, 2) for value in point] for point in path],
        }

    def recent_places(self, seconds: float) -> list[tuple[float, float]]:
        since_s = self.seen_s - self.started_s - seconds
        places = [(x, y) for time_s, x, y in self.path if time_s > since_s]
        return [*places, self.place] if self.place else places

    def event(self, kind: str, **details: Any) -> dict[str, Any]:
        return {"type": kind, "track": self.id, "class": self.label, **details}

    def ending(self, reason: str) -> dict[str, Any]:
        return self.event("visit_ended", **self.details(), reason=reason)


class SiteState(NamedTuple):
    time_s: float
    visitors: int
    visits: int  # includes those in progress
    ended_s: float  # the sum of the ended visits' lengths
    in_progress: tuple[Visit, ...]
    latest: tuple[Visit, ...]  # the most recent visits that have ended
    # For the map: the ground area that each source sees, and the square to show (x, y and side
    # length). The square is None if no source is calibrated.
    outlines: Mapping[str, Outline]
    square_m: tuple[float, float, float] | None
    left_out: frozenset[str]  # sources whose calibration disagrees with the others'

    def in_view(self) -> list[Visit]:
        return [visit for visit in self.in_progress if self.time_s - visit.seen_s < 1.0]

    def totals(self) -> dict[str, Any]:
        open_s = sum(visit.seen_s - visit.started_s for visit in self.in_progress if visit.counted)
        mean_s = round((self.ended_s + open_s) / self.visits, 3) if self.visits else None
        return {
            "visitors": self.visitors,
            "visits": self.visits,
            "present": sum(visit.counted for visit in self.in_view()),
            "mean_visit_s": mean_s,
        }

    def visit_list(self) -> list[dict[str, Any]]:
        visits = [(visit, True) for visit in self.latest]
        visits += [(visit, False) for visit in self.in_progress if visit.counted]
        return [
            {"id": visit.id, "class": visit.label, "start": round(visit.started_s, 3)}
            | {"ended": ended, **visit.details()}
            for visit, ended in visits
        ]
