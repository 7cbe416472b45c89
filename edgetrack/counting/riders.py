"""Telling people who ride in or on a vehicle from people on foot.

A rider's box lies where a seat is, off the ground, and moves with the vehicle's. Motion takes a few
frames to show, so a person's sightings are held back while that is in doubt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from edgetrack.classes import normalise_name
from edgetrack.events import Life, Sighting

Box = Sequence[float]  # x1, y1, x2, y2
_PEOPLE = ("person", "pedestrian", "person sitting", "people", "rider")


class _Seat(NamedTuple):
    """Where a rider's box lies in a kind of vehicle's."""

    off_centre: float  # how far the person's middle may be from the vehicle's, in its widths
    overlap: float  # the least share of the person's box that is inside the vehicle's
    top: tuple[float, float]  # the person's top below the vehicle's, in the person's heights
    # The person's bottom above the vehicle's, in the taller one's heights: the least at walking
    # pace, when the person may be pushing it, and at riding pace.
    lift: tuple[float, float]
    riders: float  # how many it carries


_CABIN = _Seat(0.5, 0.85, (-0.15, math.inf), (0.2, 0.2), math.inf)
_SADDLE = _Seat(0.3, 0.2, (-0.8, 0.0), (0.09, -0.03), 1)
_SEATS = {
    **dict.fromkeys(("car", "van", "truck", "bus", "train", "tram"), _CABIN),
    **dict.fromkeys(("bicycle", "bike"), _SADDLE),
    **dict.fromkeys(
        ("motorcycle", "motorbike", "motor", "scooter"),
        _Seat(0.35, 0.2, (-0.8, 0.1), (0.09, -0.03), 3),
    ),
    # KITTI's box includes the rider.
    "cyclist": _Seat(0.25, 0.75, (-0.12, 0.12), (-0.05, -0.05), 1),
}

_TRAVEL = 0.3  # in the person's box sizes: how far the two must move to show whether it is together
_MAX_SLIP = 0.35  # the share of that way by which a rider may move against the vehicle
_MIN_TOGETHER_S = 0.3
_PACES = 0.9, 2.0  # walking and riding, in the person's heights a second
_SLOWED = 0.6  # nobody dismounts without slowing to this share of their pace
_SMOOTHING_S = 0.4  # of the lift, since pedalling moves the feet
_MAX_DOUBT_S = 2.0  # after this, someone who has shown no shared motion is on foot
_FLICKER_S = 0.5  # a seat that does not fit for this long has been left
_UNSEEN_S = 3.0  # a rider who has slowed stays one for this long if the vehicle is not detected
_MAX_HELD = 1000  # reached only if the timestamps stop advancing


@dataclass(slots=True)
class _Pair:
    """A person and a vehicle whose boxes overlap."""

    start: tuple[float, Box, Box]  # the time and both boxes, since the motion was last judged
    seen_s: float
    lift: float
    motion: Literal["unknown", "together", "apart"] = "unknown"
    pace: float = math.inf  # until it is known

    def update(self, time_s: float, person: Box, vehicle: Box) -> None:
        gain = -math.expm1(min(self.seen_s - time_s, 0.0) / _SMOOTHING_S)
        self.lift += gain * (_lift(person, vehicle) - self.lift)
        self.seen_s = time_s
        start_s, old_person, old_vehicle = self.start
        way, slip = [], []
        for axis in (0, 1):
            # A vehicle's two ends move differently as it comes nearer or enters the picture.
            ends = [vehicle[k] - old_vehicle[k] for k in (axis, axis + 2)]
            way.append(_middle(person, axis) - _middle(old_person, axis))
            slip.append(max(min(ends) - way[-1], way[-1] - max(ends), 0.0))
        way_px, slip_px = math.hypot(*way), math.hypot(*slip)
        if max(way_px, slip_px) > _TRAVEL * _size(person) and (
            time_s - start_s > _MIN_TOGETHER_S - 1e-6
        ):
            self.motion = "together" if slip_px < _MAX_SLIP * way_px else "apart"
            self.pace = _pace(old_person, person, time_s - start_s)
            self.start = time_s, person, vehicle


@dataclass(slots=True)
class _Person:
    pairs: dict[int, _Pair] = field(default_factory=dict)  # by the vehicle's track
    held: list[Sighting] = field(default_factory=list)
    vehicle: int | None = None  # the track that this person rides
    seated_s: float = -math.inf  # when a seat last fitted
    seated_box: Box = ()
    pace: float = math.inf  # when last seen moving with that vehicle
    doubted_s: float = math.inf  # when the seat began to fit


class Riders:
    """Sets `riding` on the sightings of one source."""

    def __init__(self) -> None:
        self._people: dict[int, _Person] = {}

    def update(self, sightings: Sequence[Sighting]) -> list[Sighting]:
        """The sightings that can be counted now, with each track's in the order of time."""
        people = [seen for seen in sightings if not seen.predicted and _is_person(seen.label)]
        if not (people or self._people):
            return list(sightings)
        vehicles = {s.track: s for s in sightings if not s.predicted and _seat(s.label)}
        if not (vehicles or self._people):
            return list(sightings)
        seats = self._find_seats(people, list(vehicles.values()))
        ready = []
        for seen in sightings:
            if (person := self._people.get(seen.track)) is None:
                ready.append(seen)
            elif seen.predicted:
                seen.riding = person.vehicle is not None
            else:
                person.held.append(seen)
                decided = _decide(person, seen, seats.get(seen.track), vehicles)
                if decided or len(person.held) > _MAX_HELD:
                    ready += _release(person)
        return ready

    def end(self, life: Life) -> list[Sighting]:
        """What was held back of a track that has ended."""
        if (person := self._people.pop(life.last.track, None)) is None:
            return []
        if person.vehicle is None and person.doubted_s == life.started_s and person.held:
            # Only ever glimpsed in a seat, as a driver is.
            person.vehicle = next((n for n, p in person.pairs.items() if p.motion != "apart"), None)
        life.last.riding = person.vehicle is not None
        return _release(person)

    def _find_seats(self, people: list[Sighting], vehicles: list[Sighting]) -> dict[int, int]:
        """The vehicle's track for each person whose box is in a seat, and does not move apart."""
        fits = []
        for seen, vehicle in product(people, vehicles):
            if seen.box[0] >= vehicle.box[2] or seen.box[2] <= vehicle.box[0]:  # as most are
                continue
            seat = _seat(vehicle.label)
            if not (seat and _lies_in(seat, seen.box, vehicle.box)):
                continue
            pair = self._pair(seen, vehicle)
            lifted = pair.lift > np.interp(pair.pace, _PACES, seat.lift)
            if lifted and pair.motion != "apart":
                order = pair.motion != "together", _off_centre(seen.box, vehicle.box) - pair.lift
                fits.append((order, seen.track, vehicle.track, seat.riders))
        seats: dict[int, int] = {}
        for _, track, vehicle_track, room in sorted(fits):
            if track not in seats and list(seats.values()).count(vehicle_track) < room:
                seats[track] = vehicle_track
        return seats

    def _pair(self, seen: Sighting, vehicle: Sighting) -> _Pair:
        person, now_s = self._people.setdefault(seen.track, _Person()), seen.time_s
        person.pairs = {n: p for n, p in person.pairs.items() if now_s - p.seen_s < _UNSEEN_S}
        if pair := person.pairs.get(vehicle.track):
            pair.update(now_s, seen.box, vehicle.box)
            return pair
        pair = _Pair((now_s, seen.box, vehicle.box), now_s, _lift(seen.box, vehicle.box))
        person.pairs[vehicle.track] = pair
        return pair


def _decide(
    person: _Person, seen: Sighting, seat: int | None, vehicles: dict[int, Sighting]
) -> bool:
    """Update whether the person rides, and return whether that is certain enough to count."""
    now_s = seen.time_s
    if seat is not None:
        person.seated_s, person.seated_box = now_s, seen.box
        person.doubted_s = min(person.doubted_s, now_s)
        if (pair := person.pairs[seat]).motion == "together":
            person.vehicle, person.pace = seat, pair.pace
        elif person.vehicle is not None:  # its track may have a new ID
            person.vehicle = seat
        return person.vehicle is not None or now_s - person.doubted_s > _MAX_DOUBT_S
    if person.vehicle is None:
        if now_s - person.seated_s > _FLICKER_S:
            person.doubted_s = math.inf
        return not 0 <= now_s - person.doubted_s <= _MAX_DOUBT_S
    if (vehicle := vehicles.get(person.vehicle)) is None:
        then = next((s for s in reversed(person.held) if now_s - s.time_s >= _FLICKER_S), None)
        if then and _pace(then.box, seen.box, now_s - then.time_s) > _SLOWED * person.pace:
            person.seated_s, person.seated_box = now_s, seen.box
            return True
        if now_s - person.seated_s <= _UNSEEN_S:
            return False
    elif _overlap(seen.box, vehicle.box) and _way_px(person.seated_box, seen.box) < _TRAVEL * _size(
        seen.box
    ):
        person.seated_s = now_s  # waiting, with a foot on the ground
        return True
    elif now_s - person.seated_s <= 2 * _FLICKER_S:
        return False
    person.vehicle, person.doubted_s = None, math.inf
    return True


def _release(person: _Person) -> list[Sighting]:
    held, person.held = person.held, []
    for seen in held:
        seen.riding = person.vehicle is not None
    return held


@lru_cache(1024)
def _seat(label: str) -> _Seat | None:
    return _SEATS.get(normalise_name(label))


@lru_cache(1024)
def _is_person(label: str) -> bool:
    return normalise_name(label) in _PEOPLE


def _lies_in(seat: _Seat, person: Box, vehicle: Box) -> bool:
    top = (person[1] - vehicle[1]) / max(person[3] - person[1], 1.0)
    return (
        _off_centre(person, vehicle) <= seat.off_centre
        and _overlap(person, vehicle) >= seat.overlap
        and seat.top[0] <= top <= seat.top[1]
    )


def _off_centre(person: Box, vehicle: Box) -> float:
    width = max(vehicle[2] - vehicle[0], person[2] - person[0], 1.0)
    return abs(_middle(person, 0) - _middle(vehicle, 0)) / width


def _overlap(person: Box, vehicle: Box) -> float:
    across, down = (min(person[k + 2], vehicle[k + 2]) - max(person[k], vehicle[k]) for k in (0, 1))
    return max(across, 0.0) * max(down, 0.0) / _size(person) ** 2


def _lift(person: Box, vehicle: Box) -> float:
    return (vehicle[3] - person[3]) / max(person[3] - person[1], vehicle[3] - vehicle[1], 1.0)


def _way_px(before: Box, now: Box) -> float:
    return math.hypot(*(_middle(now, axis) - _middle(before, axis) for axis in (0, 1)))


def _pace(before: Box, now: Box, seconds: float) -> float:
    return _way_px(before, now) / (max(now[3] - now[1], 1.0) * seconds)


def _middle(box: Box, axis: int) -> float:
    return (box[axis] + box[axis + 2]) / 2


def _size(box: Box) -> float:
    return math.sqrt(max(box[2] - box[0], 1.0) * max(box[3] - box[1], 1.0))
