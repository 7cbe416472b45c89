"""Immutable snapshots of a site's visitors, which any thread may keep."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Waypoint = tuple[float, float, float]  # seconds into the visit, then x and y in metres
Outline = list[list[float]]
MIN_VISIT_S = 1.0  # an object must be in view for this long to count as a visitor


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
        return {
            "visitors": self.visitors,
            "visits": self.visits,
            "present": sum(visit.counted for visit in self.in_view()),
            "mean_visit_s": round((self.ended_s + open_s) / self.visits, 3)
            if self.visits
            else None,
        }

    def visit_list(self) -> list[dict[str, Any]]:
        visits = [(visit, True) for visit in self.latest]
        visits += [(visit, False) for visit in self.in_progress if visit.counted]
        return [
            {"id": visit.id, "class": visit.label, "start": round(visit.started_s, 3)}
            | {"ended": ended, **visit.details()}
            for visit, ended in visits
        ]
