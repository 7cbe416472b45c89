"""One source's lines, zones and speeds, frame by frame."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from time import time

import numpy as np

from edgetrack.counting import shapes
from edgetrack.counting.alerts import Alerts
from edgetrack.counting.anchors import BORDER_PX, Anchors
from edgetrack.counting.crossings import LineCounter
from edgetrack.counting.riders import Riders
from edgetrack.counting.speed import GroundPlane, Speedometer
from edgetrack.counting.view import ViewOffset
from edgetrack.counting.zones import ZoneCounter
from edgetrack.events import Event, Journal, Origin, Sighting, SiteState
from edgetrack.result import Counts, Figures, Ground, Result, Step
from edgetrack.settings.live import CountingSettings, ShapesInForce


class Counter:
    """Works in the first frame's pixels, so a stream may come back at another size.

    It reads only what a tracks file holds, rounded as it is there, so that saved tracks give
    exactly the counts of their run. Only `unrecognised` needs the pictures.
    """

    def __init__(
        self,
        settings: CountingSettings,
        source: str,
        names: Mapping[int, str],
        origin: Origin | None = None,
    ) -> None:
        # Other settings may take their place, and count from the next frame.
        self.settings = ShapesInForce.model_construct(**dict(settings))
        self._journal = Journal(source, origin or Origin())
        for shape in shapes.shapes_of(settings, source):
            shapes.classes_of(shape, names)
        for rule in shapes.for_source(self.settings.alerts, source):
            shapes.classes_of(rule, names)
        self._shapes, self._alerts = shapes.ShapeCounters(source, names), Alerts(source, names)
        self._ended: dict[int, Sighting] = {}  # the tracks that ended on this frame
        self._riders, self._view = Riders(), ViewOffset(source)
        self._redrawn = 0  # the frames within which new shapes may change the home view
        self._laid_out: ShapesInForce | None = None
        self._ground: GroundPlane | None = None
        self._speedometers: defaultdict[int, Speedometer] = defaultdict(Speedometer)
        self._anchors = Anchors()
        self._size = self._shown_size = (0, 0)  # width and height: the first frame's, the latest's
        self._figures: tuple[dict[str, Figures], dict[str, Figures]] | None = None

    def update(
        self, result: Result, alive_ids: Set[int], site_events: Sequence[Event] = ()
    ) -> Counts:
        """`alive_ids` are the tracks that may yet be reported. With ground points, this also gives
        the result its `ground`.

        Lines and zones follow the source's own tracks, so a change of identity counts nothing.
        """
        size = result.size
        if not self._size[0]:
            self._size = size
        if size != self._shown_size:
            self._shown_size, self._figures = size, None
        events = self._journal.advance(round(result.time, 6), result.frame, result.after_break)
        self._lay_out()
        events += self._journal.set_load(result.load) + self._follow_view(result)
        events += self._end_all_but(alive_ids) + self._journal.tell(site_events)
        sightings = self._sightings(result)
        for seen in sightings:
            events += self._journal.see(seen)
        if self._shapes.counters and not self._view.paused:
            skip_riders = self.settings.riders == "skip"
            events += self._count(self._riders.update(sightings) if skip_riders else sightings)
            for counter in self._shapes.counters:
                if isinstance(counter, ZoneCounter):
                    events += self._journal.events(counter.expire(self._journal.time_s))
                elif result.untracked is not None:
                    events += self._count_untracked(counter, result.untracked)
        speeds = {
            seen.identity or seen.track: seen.speed_m_s
            for seen in sightings
            if seen.speed_m_s is not None
        }
        return self._snapshot(events, speeds, result.site)

    def expire(
        self, time_s: float, alive_ids: Set[int], site_events: Sequence[Event] = ()
    ) -> Counts:
        """Time has passed without a frame, as it does while a camera is away."""
        events = self._journal.advance(round(time_s, 6), None)
        self._lay_out()
        events += self._journal.tell(site_events)
        return self._snapshot(events + self._end_all_but(alive_ids), {})

    def await_first_frame(self, waited_s: float) -> Counts | None:
        """A camera has been away since the start. There are counts only if that raises an alert."""
        self._alerts.set_rules(self.settings, ())
        self._journal.at_s = round(time(), 3)
        events = self._alerts.await_first_frame(self._journal, waited_s)
        unit = self.settings.speed_unit
        return Counts({}, {}, events, {}, unit, (0, 0), self._journal.copy()) if events else None

    def _end_all_but(self, alive_ids: Set[int]) -> list[Event]:
        journal, events, self._ended = self._journal, [], {}
        for track in sorted(journal.lives.keys() - alive_ids):
            self._ended[track] = last = journal.lives[track].last
            events += self._count(self._riders.end(journal.lives[track]))
            events += journal.events(self._shapes.end(last))
            events.append(journal.end(track, "lost"))
            self._speedometers.pop(track, None)
            self._anchors.end(track)
        return events

    def _snapshot(
        self, events: list[Event], speeds: Mapping[int, float], site: SiteState | None = None
    ) -> Counts:
        if self._figures is None or any("line" in each or "zone" in each for each in events):
            self._figures = (
                self._shapes.figures(LineCounter, self._size, self._shown_size),
                self._shapes.figures(ZoneCounter, self._size, self._shown_size),
            )
        events += self._alerts.update(self._journal, events, self._ended)
        unit, journal = self.settings.speed_unit, self._journal.copy()
        return Counts(*self._figures, events, speeds, unit, self._shown_size, journal, site)

    def _lay_out(self) -> None:
        settings, before = self.settings, self._laid_out
        source, size = self._journal.source, self._size
        if settings is before or not size[0]:
            return
        self._laid_out, self._figures = settings, None
        self._redrawn = 2 if self._view.moved_px else 0
        grounds = shapes.for_source(settings.ground, source)
        if before is None or grounds != shapes.for_source(before.ground, source):
            self._ground = None
            self._speedometers.clear()
            for ground in grounds:
                points = shapes.scaled(ground.points, ground.size or size, size)
                self._ground = GroundPlane(points, ground.metres)
                self._ground.report(source)
        self._shapes.set_shapes(settings, size, self._journal.sightings())
        self._alerts.set_rules(settings, self._shapes.counters)

    def _follow_view(self, result: Result) -> list[Event]:
        journal, view = self._journal, self._view
        watched = self._shapes.counters and self.settings.when_moved == "pause"
        view.update(result.view if watched else None, result.size, journal.time_s)
        events = []
        # Shapes that are drawn on a moved picture make it the home view, within a frame.
        if (view.paused and not journal.paused) or (self._redrawn and not view.moved_px):
            for life in journal.lives.values():
                events += self._count(self._riders.end(life))
            for counter in self._shapes.counters:
                counter.interrupt(journal.sightings())
            self._speedometers.clear()
        self._redrawn = max(self._redrawn - 1, 0) if view.moved_px else 0
        return events + journal.set_paused(view.paused)

    def _count(self, sightings: Sequence[Sighting]) -> list[Event]:
        counters, journal = self._shapes.counters, self._journal
        return [event for each in counters for event in journal.events(each.update(sightings))]

    def _count_untracked(self, line: LineCounter, steps: Sequence[Step]) -> list[Event]:
        if line.unrecognised is None:
            line.unrecognised, self._figures = 0, None
        journal, rise = self._journal, 0.5 * (self.settings.anchor == "centre")
        changes: list[Event] = []
        for boxes, ids in steps:
            boxes = self._view.to_home(boxes) * np.tile(np.divide(self._size, self._shown_size), 2)
            changes += line.count_untracked((boxes, ids), rise, journal.time_s)
        return journal.events((None, details) for details in changes)

    def _sightings(self, result: Result) -> list[Sighting]:
        tracks, size, time_s, view = result.tracks, result.size, self._journal.time_s, self._view
        shown, scale = _rounded(tracks.boxes), (self._size[0] / size[0], self._size[1] / size[1])
        boxes = view.to_home(shown)
        if size != self._size:
            boxes, shown = boxes * (scale * 2), shown * (scale * 2)
        # A track with no row among the detections is a mere prediction, unless it rests on a
        # vehicle's LiDAR or was filled in between two detections.
        predicted = (tracks.detections < 0) & (result.motion is None and result.filled is None)
        own_ids = result.camera_tracks.tolist()
        rows = zip(
            own_ids,
            tracks.ids.tolist() if result.site else [None] * len(tracks),
            tracks.classes.tolist(),
            result.labels,
            boxes.tolist(),
            self._speeds_m_s(result, boxes, shown),
            self._anchors.update(
                own_ids, boxes, shown, predicted, time_s, self._size, view, scale[0], self.settings
            ),
            strict=True,
        )
        sightings = []
        for track, identity, class_id, label, box, speed, anchor in rows:
            if identity and not track:  # only other cameras vouch for it so far
                continue
            x, y, spread_x, spread_y, width, height, unseen, margin_px, at_edge = anchor
            seen = Sighting(
                track, class_id, label, time_s, x, y, (spread_x, spread_y), (width, height),
                unseen > 0, margin_px, at_edge > 0, speed, identity, box,
            )  # fmt: skip
            sightings.append(seen)
        return sightings

    def _speeds_m_s(
        self, result: Result, boxes: np.ndarray, shown: np.ndarray
    ) -> list[float | None]:
        """`boxes` are in the home view, and `shown` are the same in this frame's."""
        if result.ground and np.isfinite(result.ground.speeds).any():  # the site's
            return [v if v >= 0 else None for v in _rounded(result.ground.speeds).tolist()]
        if self._ground:
            x1, _, x2, y2 = boxes.T
            places = self._ground.positions_m(np.column_stack(((x1 + x2) / 2, y2)))
            room_px = np.minimum(shown[:, 0], (self._size - shown[:, 2:]).min(axis=1))
            places[(room_px < BORDER_PX) | self._view.paused] = np.nan
        elif result.ranges is not None:
            places = _rounded(result.ranges.positions)[:, ::2]  # across and ahead; y is down
        else:
            return [None] * len(boxes)
        speeds = []
        for track, (x_m, y_m) in zip(result.camera_tracks.tolist(), places.tolist(), strict=True):
            speedometer = self._speedometers[track]
            if math.isfinite(x_m + y_m):
                speedometer.add(self._journal.time_s, x_m, y_m)
            speeds.append(speedometer.speed_m_s(self._journal.time_s))
        if self._ground and not result.site:
            result.ground = Ground(places, np.array(speeds, float))
        return speeds


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float64).round(2)
