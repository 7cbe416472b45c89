"""One source's lines, zones and speeds, frame by frame."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set

import numpy as np

from edgetrack.counting import shapes
from edgetrack.counting.crossings import LineCounter, OcclusionEstimator, ZoneCounter
from edgetrack.counting.speed import GroundPlane, Speedometer
from edgetrack.events import Event, Journal, Origin, Sighting, SiteState
from edgetrack.result import Counts, Figures, Ground, Result
from edgetrack.settings.live import CountingSettings

_MIN_MARGIN_PX = 2.0


class Counter:
    """Works in the first frame's pixels, so a stream may come back at another size.

    It reads only what a tracks file holds, rounded as it is there, so that saved tracks give
    exactly the counts of their run.
    """

    def __init__(
        self,
        settings: CountingSettings,
        source: str,
        names: Mapping[int, str],
        origin: Origin | None = None,
    ) -> None:
        self.settings = settings  # others may take their place, and count from the next frame
        self._journal = Journal(source, origin or Origin())
        for shape in shapes.shapes_of(settings, source):
            shapes.classes_of(shape, names)
        self._shapes = shapes.ShapeCounters(source, names)
        self._laid_out: CountingSettings | None = None
        self._ground: GroundPlane | None = None
        self._speedometers: defaultdict[int, Speedometer] = defaultdict(Speedometer)
        self._extents: dict[int, tuple[OcclusionEstimator, OcclusionEstimator]] = defaultdict(
            lambda: (OcclusionEstimator(), OcclusionEstimator())
        )
        self._size = self._shown_size = (0, 0)  # width and height: the first frame's, the latest's
        self._figures: tuple[dict[str, Figures], dict[str, Figures]] | None = None

    def update(
        self,
        result: Result,
        alive_ids: Set[int],
        site_events: Sequence[Event] = (),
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
        events += self._lay_out() + self._end_all_but(alive_ids) + self._journal.tell(site_events)
        sightings = self._sightings(result, size)
        for seen in sightings:
            events += self._journal.see(seen)
        for counter in self._shapes.counters:
            events += self._journal.events(counter.update(sightings))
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
        events += self._lay_out() + self._journal.tell(site_events)
        return self._snapshot(events + self._end_all_but(alive_ids), {})

    def _end_all_but(self, alive_ids: Set[int]) -> list[Event]:
        journal, events = self._journal, []
        for track in sorted(journal.lives.keys() - alive_ids):
            for counter in self._shapes.counters:
                events += journal.events(counter.end(journal.lives[track].last))
            events.append(journal.end(track, "lost"))
            self._speedometers.pop(track, None)
            self._extents.pop(track, None)
        return events

    def _snapshot(
        self, events: list[Event], speeds: Mapping[int, float], site: SiteState | None = None
    ) -> Counts:
        if events or self._figures is None:
            self._figures = (
                self._shapes.figures(LineCounter, self._size, self._shown_size),
                self._shapes.figures(ZoneCounter, self._size, self._shown_size),
            )
        unit, journal = self.settings.speed_unit, self._journal.copy()
        return Counts(*self._figures, events, speeds, unit, self._shown_size, journal, site)

    def _lay_out(self) -> list[Event]:
        settings, journal, size = self.settings, self._journal, self._size
        if settings is self._laid_out or not size[0]:
            return []
        self._laid_out, self._figures = settings, None
        for ground in shapes.for_source(settings.ground, journal.source):
            points = shapes.scaled(ground.points, ground.size or size, size)
            self._ground = GroundPlane(points, ground.metres)
        present = [life.last for life in journal.lives.values()]
        return journal.events(self._shapes.set_shapes(settings, size, present))

    def _sightings(self, result: Result, size: tuple[int, int]) -> list[Sighting]:
        tracks, (width, height), time_s = result.tracks, self._size, self._journal.time_s
        boxes = _rounded(tracks.boxes) * ((width / size[0], height / size[1]) * 2)
        rows = zip(
            result.camera_tracks.tolist(),
            tracks.ids.tolist() if result.site else [None] * len(tracks),
            tracks.classes.tolist(),
            result.labels,
            boxes.tolist(),
            # A vehicle's tracks may rest on the LiDAR alone, with no row among the detections.
            ((tracks.detections < 0) & (result.motion is None)).tolist(),
            self._speeds_m_s(result, boxes),
            strict=True,
        )
        sightings = []
        for track, identity, class_id, label, (x1, y1, x2, y2), predicted, speed in rows:
            if identity and not track:  # only other cameras vouch for it so far
                continue
            lost_x = lost_y = 0.0
            if not predicted:
                across, down = self._extents[track]
                # What the picture's edge cuts off is not looked for: the anchor is as it is seen.
                lost_x = across.update(x1, x2, y2 - y1, time_s)
                lost_x *= min(x1, width - x2) >= shapes.BORDER_PX
                lost_y = down.update(y1, y2, x2 - x1, time_s)
                lost_y *= min(y1, height - y2) >= shapes.BORDER_PX
            whole = max(x2 - x1, 1.0) + lost_x, max(y2 - y1, 1.0) + lost_y
            y = y2 + lost_y / 2 if self.settings.anchor == "bottom" else (y1 + y2) / 2
            margin_px = max(_MIN_MARGIN_PX, self.settings.margin * math.sqrt(whole[0] * whole[1]))
            at_edge = min(x1, y1, width - x2, height - y2) < margin_px
            place = (x1 + x2) / 2, y, (lost_x / 2, lost_y / 2), whole, predicted
            sightings.append(
                Sighting(
                    track, class_id, label, time_s, *place, margin_px, at_edge, speed, identity
                )
            )
        return sightings

    def _speeds_m_s(self, result: Result, boxes: np.ndarray) -> list[float | None]:
        if result.ground and np.isfinite(result.ground.speeds).any():  # the site's
            return [v if v >= 0 else None for v in _rounded(result.ground.speeds).tolist()]
        if self._ground:
            x1, _, x2, y2 = boxes.T
            places = self._ground.positions_m(np.column_stack(((x1 + x2) / 2, y2)))
            room_px = np.min([x1, self._size[0] - x2, self._size[1] - y2], axis=0)
            places[room_px < shapes.BORDER_PX] = np.nan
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
