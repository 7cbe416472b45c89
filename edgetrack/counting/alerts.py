"""Alerts: one source's rules, tested on its zones, its crossings and its outages."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from edgetrack.counting.crossings import Classes, naming
from edgetrack.counting.shapes import ShapeCounter, for_source, usable_classes
from edgetrack.counting.zones import ZoneCounter
from edgetrack.errors import InputError, suggestion
from edgetrack.events import Change, Event, Journal, Sighting, camera_track, shape_key
from edgetrack.settings.alerts import Rule
from edgetrack.settings.live import ShapesInForce

log = logging.getLogger(__name__)

_CALM_S = 3.0  # a crowd must be gone for this long before the next one is a new occasion
_SETTLE_S = 0.5  # a crowd that lasts less may be one object with two boxes
_UNSEEN_S = 1.0  # a track that has not been seen for longer is no part of a crowd
_TAKE_OVER_S = 3.0  # within this time, a new track in the place of a lost one is the same object

Present = Mapping[int, Sighting]  # by track


@dataclass
class _Occasion:
    """A stay or a crowd."""

    began_s: float
    held_s: float  # when it last held
    last: Sighting
    raised: bool = False


class _Watch:
    """One rule's state. It outlasts changes to the rule, so that nothing is raised twice."""

    rule: Rule
    classes: Classes
    counter: ShapeCounter | None

    def __init__(self) -> None:
        self._stays: dict[int, _Occasion] = {}  # by track
        self._crowd: _Occasion | None = None
        self._outage = 0  # the number of the last one that was raised
        self._has_crossed = False

    def update(
        self, journal: Journal, events: Sequence[Event], present: Present
    ) -> Iterator[Change]:
        if isinstance(zone := self.counter, ZoneCounter):
            watch = self._watch_stays if self.rule.more_than is None else self._watch_crowd
            if not (journal.away or journal.paused):
                yield from watch(zone, journal)
        elif self.counter:
            yield from self._watch_line(self.counter, journal, events, present)
        elif self.rule.lost_for_s is not None:
            gaps_s = [event["gap_s"] for event in events if event["type"] == "source_returned"]
            if journal.away or gaps_s:  # saved tracks show an outage only at its end
                gap_s = gaps_s[0] if gaps_s else journal.time_s - journal.lost_s
                yield from self.watch_outage(journal.outages, gap_s, journal.at_s)

    def watch_outage(self, number: int, gap_s: float, at_s: float | None) -> Iterator[Change]:
        is_long = self.rule.lost_for_s is not None and gap_s >= self.rule.lost_for_s
        if is_long and number != self._outage and self.rule.is_on(at_s):
            self._outage = number
            yield self._alert(None, gap_s=round(gap_s, 3))

    def _watch_line(
        self, line: ShapeCounter, journal: Journal, events: Sequence[Event], present: Present
    ) -> Iterator[Change]:
        rule = self.rule
        for event in events:
            if event["type"] != "line_crossed" or shape_key(event) != line.shape.key:
                continue
            seen, speed_m_s = present[camera_track(event)], event["speed_m_s"]
            if not (self._is_wanted(seen) and rule.direction in (None, event["direction"])):
                continue
            if rule.faster_than is not None:
                if speed_m_s is None and not self._has_crossed:
                    log.warning("The alert %r has no speeds. They need ground points.", rule.name)
                self._has_crossed = True
                if (speed_m_s or 0) <= rule.faster_than:
                    continue
            if rule.is_on(journal.at_s):
                yield self._alert(seen, direction=event["direction"], speed_m_s=speed_m_s)

    def _watch_stays(self, zone: ZoneCounter, journal: Journal) -> Iterator[Change]:
        now_s, occupants = journal.time_s, zone.occupants()
        for track, entered_s in occupants.items():
            seen = journal.lives[track].last
            if seen.predicted or seen.time_s < now_s or not self._is_wanted(seen):
                continue
            if track not in self._stays:
                lost = self._lost_stay(seen, entered_s)
                self._stays[track] = lost or _Occasion(entered_s, now_s, seen)
            stay = self._stays[track]
            stay.held_s, stay.last = now_s, seen
            if zone.is_inside(track) and self._is_due(stay, self.rule.longer_than_s or 0, journal):
                yield self._alert(seen, dwell_s=round(now_s - stay.began_s, 3))
        for track in self._stays.keys() - occupants.keys():
            walked_out = track in journal.lives and not zone.is_suspended(track)
            if walked_out or now_s - self._stays[track].held_s > 2 * _TAKE_OVER_S:
                del self._stays[track]

    def _lost_stay(self, seen: Sighting, entered_s: float) -> _Occasion | None:
        """The stay of a track that was lost where this one appears, as behind a passer-by."""
        for track, stay in self._stays.items():
            is_near = math.hypot(stay.last.x - seen.x, stay.last.y - seen.y) < min(seen.size_px)
            if is_near and 0 < entered_s - stay.held_s < _TAKE_OVER_S:
                return self._stays.pop(track)
        return None

    def _watch_crowd(self, zone: ZoneCounter, journal: Journal) -> Iterator[Change]:
        now_s, crowd = journal.time_s, self._crowd
        latest_last = sorted(zone.occupants().items(), key=lambda each: each[1])
        sightings = (journal.lives[track].last for track, _ in latest_last)
        inside = [s for s in sightings if now_s - s.time_s < _UNSEEN_S and self._is_wanted(s)]
        needed_s = max(self.rule.longer_than_s or 0, _SETTLE_S)
        if len(inside) > (self.rule.more_than or 0):
            self._crowd = crowd = crowd or _Occasion(now_s, now_s, inside[-1])
            crowd.held_s = now_s
            if self._is_due(crowd, needed_s, journal):
                yield self._alert(inside[-1], occupancy=len(inside))
        elif crowd:  # a short gap does not end it
            allowed_s = _CALM_S if crowd.raised else min(needed_s, _CALM_S) / 2
            self._crowd = crowd if now_s - crowd.held_s <= allowed_s else None

    def _is_wanted(self, seen: Sighting) -> bool:
        return not self.classes or seen.class_id in self.classes

    def _is_due(self, occasion: _Occasion, needed_s: float, journal: Journal) -> bool:
        """True once. An occasion that began before the rule's hours is raised when they start."""
        if occasion.raised or journal.time_s - occasion.began_s <= needed_s:
            return False
        occasion.raised = self.rule.is_on(journal.at_s)
        return occasion.raised

    def _alert(self, seen: Sighting | None, **details: object) -> Change:
        place = naming(self.counter.shape) if self.counter else {}
        return seen, {"type": "alert", "alert": self.rule.name, **place, **details}


class Alerts:
    def __init__(self, source: str, names: Mapping[int, str]) -> None:
        self._source, self._names = source, names
        self._watches: dict[str, _Watch] = {}

    def set_rules(self, settings: ShapesInForce, counters: Sequence[ShapeCounter]) -> None:
        """A rule whose line or zone this source does not have raises nothing."""
        before, self._watches = self._watches, {}
        for rule in for_source(settings.alerts, self._source):
            old, shape = before.get(rule.name), settings.shape_for(rule, self._source)
            same_place = old and (old.rule.zone, old.rule.line) == (rule.zone, rule.line)
            watch = self._watches[rule.name] = old if old and same_place else _Watch()
            watch.rule, watch.classes = rule, usable_classes(rule, self._names)
            watch.counter = next((each for each in counters if each.shape is shape), None)

    def update(self, journal: Journal, events: Sequence[Event], ended: Present) -> list[Event]:
        """The alerts that follow from a frame's `events`. Some tracks count only as they end."""
        if not (watches := self._watches.values()):
            return []
        present = {**ended, **journal.sightings()} if events else {}
        return journal.events(
            each for one in watches for each in one.update(journal, events, present)
        )

    def await_first_frame(self, journal: Journal, waited_s: float) -> list[Event]:
        watches, at_s = self._watches.values(), journal.at_s
        return journal.events(
            each for one in watches for each in one.watch_outage(-1, waited_s, at_s)
        )


def check_rule(rule: Rule, settings: ShapesInForce, undated: Sequence[str]) -> None:
    """Refuse a rule that could raise nothing. `undated` are the sources with no time of day."""
    if (wanted := rule.zone or rule.line) and not settings.shape_for(rule, rule.source):
        kind = "zone" if rule.zone else "line"
        shapes = getattr(settings, f"{kind}s")
        names = [
            shape.name for shape in (for_source(shapes, rule.source) if rule.source else shapes)
        ]
        hint = suggestion(wanted, names) if names else f"There is no {kind}."
        raise InputError(f"The alert {rule.name!r} names the unknown {kind} {wanted!r}. {hint}")
    for source in undated if rule.hours else ():
        if rule.source in (None, source):
            raise InputError(
                f"The alert {rule.name!r} has hours, but {source} has no time of day. Give "
                "--start-time."
            )
