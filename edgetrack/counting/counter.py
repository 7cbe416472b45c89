"""One source's lines, zones and speeds, frame by frame."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import TypeVar

import numpy as np

from edgetrack.counting.counts import Counts, Event, Figures
from edgetrack.counting.lines import LineCounter
from edgetrack.counting.sighting import Sighting
from edgetrack.counting.speed import GroundPlane, Speedometer
from edgetrack.counting.zones import ZoneCounter
from edgetrack.errors import InputError
from edgetrack.loop.detector import class_numbers
from edgetrack.result import Result
from edgetrack.settings.live import CountingSettings, Placed, Shape

log = logging.getLogger(__name__)

VERSION = 1
P = TypeVar("P", bound=Placed)
_MIN_MARGIN_PX = 2.0
_CUT_OFF_PX = 2.0  # a box this close to the border is cut by it, and its anchor is not the object's


@dataclass
class _Tally:
    """A line or a zone at work."""

    counter: LineCounter | ZoneCounter
    points: list[tuple[float, float]]
    classes: list[int] | None


@dataclass
class _Life:
    started_s: float
    last: Sighting


class Counter:
    """Works in the first frame's pixels, so a stream may come back at another size."""

    def __init__(
        self, settings: CountingSettings, source: str, names: Mapping[int, str], live: bool = False
    ) -> None:
        self._settings, self._source, self._live = settings, source, live
        shapes: list[Shape] = [*self._mine(settings.lines), *self._mine(settings.zones)]
        self._shapes = [(shape, _classes(shape, names)) for shape in shapes]
        self._tallies: list[_Tally] = []
        self._ground: GroundPlane | None = None
        self._size = self._shown_size = (0, 0)  # width and height: the first frame's, the latest's
        self._figures: tuple[dict[str, Figures], dict[str, Figures]] = ({}, {})
        self._lives: dict[int, _Life] = {}
        self._speedometers: dict[int, Speedometer] = {}
        self._sequence, self._frame, self._time_s = 0, 0, 0.0

    def update(self, result: Result, alive_ids: Set[int]) -> Counts:
        """`alive_ids` are the tracks that may yet be reported."""
        size = (result.image.shape[1], result.image.shape[0])
        if not self._size[0]:
            self._lay_out(size)
        self._frame, self._time_s = result.frame, result.time
        sightings = self._sightings(result, size)

        events = []
        for track in sorted(self._lives.keys() - alive_ids):
            for tally in self._tallies:
                events += self._events(tally.counter.end(self._lives[track].last))
            events.append(self._end(track, "lost"))
        for seen in sightings:
            if seen.track not in self._lives:
                self._lives[seen.track] = _Life(seen.time_s, seen)
                events += self._events([(seen, {"type": "track_started"})])
            self._lives[seen.track].last = seen
        for tally in self._tallies:
            wanted = [s for s in sightings if not tally.classes or s.class_id in tally.classes]
            events += self._events(tally.counter.update(wanted))

        if events or size != self._shown_size:
            self._shown_size = size
            self._figures = (self._summary(LineCounter), self._summary(ZoneCounter))
        speeds = {seen.track: seen.speed_m_s for seen in sightings if seen.speed_m_s is not None}
        return Counts(*self._figures, events, speeds, self._settings.speed_unit)

    def finish(self) -> list[Event]:
        """The run is over. Whoever is in a zone has not left it."""
        return [self._end(track, "stopped") for track in sorted(self._lives)]

    def _mine(self, placed: Sequence[P]) -> list[P]:
        return [each for each in placed if each.source in (None, self._source)]

    def _lay_out(self, size: tuple[int, int]) -> None:
        self._size = size
        for shape, classes in self._shapes:
            points = _scaled(shape.points, shape.size or size, size)
            counter = (
                LineCounter(shape.name, points)
                if len(points) == 2
                else ZoneCounter(shape.name, points, size)
            )
            self._tallies.append(_Tally(counter, points, classes))
            if (np.max(points, axis=0) <= 1).all() or (
                (np.min(points, axis=0) > size) | (np.max(points, axis=0) < 0)
            ).any():
                message = "%r lies outside the %dx%d picture of %s. Its points are in pixels."
                log.warning(message, shape.name, *size, self._source)
        for ground in self._mine(self._settings.ground):
            points = _scaled(ground.points, ground.size or size, size)
            self._ground = GroundPlane(points, ground.metres)

    def _sightings(self, result: Result, size: tuple[int, int]) -> list[Sighting]:
        tracks, (width, height) = result.tracks, self._size
        boxes = tracks.boxes * ((width / size[0], height / size[1]) * 2)
        rows = zip(
            tracks.ids.tolist(),
            tracks.classes.tolist(),
            result.labels,
            boxes.tolist(),
            self._speeds_m_s(result, boxes),
            strict=True,
        )
        sightings = []
        for track, class_id, label, (x1, y1, x2, y2), speed in rows:
            side_px = math.sqrt(abs((x2 - x1) * (y2 - y1)))
            x, y = (x1 + x2) / 2, y2 if self._settings.anchor == "bottom" else (y1 + y2) / 2
            margin_px = max(_MIN_MARGIN_PX, self._settings.margin * side_px)
            at_edge = min(x1, y1, width - x2, height - y2) < margin_px
            sightings.append(
                Sighting(track, class_id, label, result.time, x, y, margin_px, at_edge, speed)
            )
        return sightings

    def _speeds_m_s(self, result: Result, boxes: np.ndarray) -> list[float | None]:
        if self._ground:
            x1, _, x2, y2 = boxes.T
            places = self._ground.places_m(np.column_stack(((x1 + x2) / 2, y2)))
            room_px = np.min([x1, self._size[0] - x2, self._size[1] - y2], axis=0)
            places[room_px < _CUT_OFF_PX] = np.nan
        elif result.ranges is not None:
            places = result.ranges.positions[:, ::2]  # across and ahead; a camera's y is down
        else:
            return [None] * len(boxes)
        speeds = []
        for track, (x_m, y_m) in zip(result.tracks.ids.tolist(), places.tolist(), strict=True):
            speedometer = self._speedometers.setdefault(track, Speedometer())
            if math.isfinite(x_m + y_m):
                speedometer.add(result.time, x_m, y_m)
            speeds.append(speedometer.speed_m_s(result.time))
        return speeds

    def _end(self, track: int, reason: str) -> Event:
        life = self._lives.pop(track)
        self._speedometers.pop(track, None)
        seen_s = round(life.last.time_s - life.started_s, 3)
        details = {"type": "track_ended", "duration_s": seen_s, "reason": reason}
        return self._events([(life.last, details)])[0]

    def _events(self, changes: Iterable[tuple[Sighting, Figures]]) -> list[Event]:
        events = []
        for seen, details in changes:
            self._sequence += 1
            # A file's events have no time of day, and are the same on every run.
            now = datetime.now(timezone.utc) if self._live else None
            event = {
                "version": VERSION,
                "type": details["type"],
                "source": self._source,
                "sequence": self._sequence,
                "frame": self._frame,
                "time": round(self._time_s, 6),
                "utc": now and now.isoformat(timespec="milliseconds"),
                "track": seen.track,
                "class": seen.label,
                "speed_m_s": None if seen.speed_m_s is None else round(seen.speed_m_s, 3),
            }
            events.append(event | details)
        return events

    def _summary(self, kind: type) -> dict[str, Figures]:
        return {
            tally.counter.name: {
                "points": np.round(_scaled(tally.points, self._size, self._shown_size), 1).tolist(),
                **tally.counter.figures(),
            }
            for tally in self._tallies
            if isinstance(tally.counter, kind)
        }


def _classes(shape: Shape, names: Mapping[int, str]) -> list[int] | None:
    try:
        return class_numbers(shape.classes, names)
    except InputError as error:
        raise InputError(f"In the classes of {shape.name!r}: {error}") from None


def _scaled(
    points: Sequence[tuple[float, float]], size: tuple[int, int], to: tuple[int, int]
) -> list[tuple[float, float]]:
    return [(x * to[0] / size[0], y * to[1] / size[1]) for x, y in points]
