"""Distinct visitors and their visits, over all sources."""

import math
from collections.abc import Sequence, Set
from typing import Any

from edgetrack.events import MIN_VISIT_S, Visit, Waypoint

_STEP_M = 0.5  # the least distance between the points of a path
_MAX_POINTS = 200
_MAX_ENDED_VISITS = 200  # ended visits that are kept for the counts file


class Visitors:
    """Counts visitors and visits. Each method appends the events that it causes to `events`."""

    def __init__(self, gap_s: float) -> None:
        self._gap_s = gap_s
        self.in_progress: dict[int, Visit] = {}
        self.latest: tuple[Visit, ...] = ()
        self.events: list[dict[str, Any]] = []
        self.visitors = self.visits = 0
        self.ended_s = 0.0
        self._counted: set[int] = set()  # the visitors that may come back

    def see(
        self,
        source: str,
        identity: int,
        label: str,
        place: Sequence[float],
        time_s: float,
        step_s: float = math.inf,
    ) -> None:
        """`step_s` is the time since the source's last frame."""
        before = self.in_progress.get(identity) or Visit(identity, label, time_s, time_s, (source,))
        _, _, started_s, seen_s, sources, path, last, in_view_s = before
        if math.isfinite(place[0]):
            last = place[0], place[1]
            if not path or math.dist(path[-1][1:], last) > _STEP_M:
                path = _thinned((*path, (time_s - started_s, *last)))
        sources = sources if source in sources else (*sources, source)
        in_view_s += min(time_s - seen_s, step_s)
        visit = Visit(identity, label, started_s, time_s, sources, path, last, in_view_s)
        self.in_progress[identity] = visit
        if visit.counted and not before.counted:
            self.visits += 1
            self.visitors += identity not in self._counted
            self._counted.add(identity)
            self.events.append(visit.event("visit_started"))

    def merge(self, gone: int, kept: int) -> None:
        """Join two IDs that proved to be one visitor, and their visits in progress."""
        if gone in self._counted:
            self.visitors -= kept in self._counted
            self._counted ^= {gone} | {kept} - self._counted
        self.latest = tuple(v._replace(id=kept) if v.id == gone else v for v in self.latest)
        visits = [v for identity in (gone, kept) if (v := self.in_progress.pop(identity, None))]
        label = visits[0].label if visits else None
        self.events.append(
            {"type": "identities_merged", "track": kept, "class": label, "merged": gone}
        )
        if len(visits) == 2:
            self.visits -= visits[0].counted and visits[1].counted
            visits = [_joined(*sorted(visits, key=lambda visit: visit.started_s))]
        for visit in visits:
            self.in_progress[kept] = visit._replace(id=kept)

    def expire(self, time_s: float) -> None:
        for visit in list(self.in_progress.values()):
            if time_s - visit.seen_s > (self._gap_s if visit.counted else 2 * MIN_VISIT_S):
                del self.in_progress[visit.id]
                if visit.counted:
                    self.ended_s += visit.seen_s - visit.started_s
                    self.latest = (*self.latest[1 - _MAX_ENDED_VISITS :], visit)
                    self.events.append(visit.ending("left"))

    def keep_only(self, known_ids: Set[int]) -> None:
        self._counted &= known_ids | self.in_progress.keys()


def _thinned(path: tuple[Waypoint, ...]) -> tuple[Waypoint, ...]:
    """Shorten a long path by dropping the points that are closest in time to their neighbours."""
    if len(path) <= _MAX_POINTS:
        return path
    drop = min(range(1, len(path) - 1), key=lambda k: path[k + 1][0] - path[k - 1][0])
    return _thinned(path[:drop] + path[drop + 1 :])


def _joined(first: Visit, second: Visit) -> Visit:
    later_s, last = second.started_s - first.started_s, max(first, second, key=lambda v: v.seen_s)
    path = sorted([*first.path, *((time_s + later_s, x, y) for time_s, x, y in second.path)])
    return last._replace(
        started_s=first.started_s,
        sources=tuple(dict.fromkeys(first.sources + second.sources)),
        path=_thinned(tuple(path)),
        in_view_s=max(first.in_view_s, second.in_view_s),
    )
