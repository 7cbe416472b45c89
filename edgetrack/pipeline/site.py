"""Identities, visitors and the map, from the tracks of every source."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence, Set
from functools import partial
from itertools import count
from time import perf_counter
from typing import Any

import numpy as np

from detectors.appearance import Embedder
from edgetrack.classes import class_groups
from edgetrack.counting.shapes import for_source, scaled
from edgetrack.counting.speed import GroundPlane
from edgetrack.counting.visitors import Visitors
from edgetrack.errors import InputError
from edgetrack.events import Outline, SiteState
from edgetrack.formats.homography import find_homography, read_homography
from edgetrack.pipeline.camera import Camera, timed_embeddings
from edgetrack.result import Ground, Result
from edgetrack.settings import Settings
from edgetrack.settings.live import Ground as GroundPoints
from edgetrack.sources import Frame
from tracker import Identified, SiteTracker, Tracks, View
from tracker.site.homography import apply_homography, checked_homography
from tracker.tracks import as_arrays

log = logging.getLogger(__name__)

_OUTLINE_REACH = 400.0  # there, a pixel covers this many times the ground that it does nearby
_CLOCK_DRIFT = 0.02  # how fast a stream may fall behind, in seconds a second

_TIDY_EVERY_S = 0.5


class Member:
    """A camera of the site: its place on the ground, its clock and its IDs."""

    def __init__(self, camera: Camera, grounds: Sequence[GroundPoints], key: int) -> None:
        self.source = source = camera.source
        self.camera, self.name, self.renumbering = camera, source.name, Renumbering()
        self.key = key  # in the site tracker; never used again, because track IDs start afresh
        self.size: tuple[int, int] | None = None  # width and height of the latest frame
        self._first_size = source.size and source.size[::-1]
        self._ground = next(iter(for_source(grounds, source.name)), None)
        self._matrix = None if self._ground else source.homography
        if not self._ground and source.path and (path := find_homography(source.path)):
            self._matrix = read_homography(path, source.name, self._first_size)
            log.info("%s is placed on the ground by %s", source.name, path)
        self._monotonic_s, self._looped_s = -math.inf, 0.0
        self._time_s, self._offset_s, self._breaks = 0.0, math.inf, 0

    @property
    def calibrated(self) -> bool:
        return self._ground is not None or self._matrix is not None

    def homography(self, size: tuple[int, int]) -> np.ndarray | None:
        """For frames of this size: a camera may come back at another."""
        first = self._first_size = self._first_size or size
        if self._ground:
            points = scaled(self._ground.points, self._ground.size or first, size)
            matrix = GroundPlane(points, self._ground.metres).homography
        elif self._matrix is not None:
            matrix = self._matrix @ np.diag([first[0] / size[0], first[1] / size[1], 1])
        else:
            return None
        return checked_homography(matrix, size, self.name)

    def monotonic_s(self, time_s: float) -> float:
        """The source's own time, made to go on where it runs backwards, as in a looped video."""
        if time_s + self._looped_s < self._monotonic_s:
            self._looped_s = self._monotonic_s + self.source.period_s - time_s
        self._monotonic_s = time_s + self._looped_s
        return self._monotonic_s

    def arrival_s(self, frame: Frame) -> float:
        """On the clock of `perf_counter`, without the network's jitter: the stream's own time, set
        by the frame that came quickest."""
        if frame.breaks != self._breaks or frame.time < self._time_s:
            self._offset_s = math.inf
        drifted_s = self._offset_s + _CLOCK_DRIFT * (frame.time - self._time_s)
        self._offset_s = min(drifted_s, frame.captured - frame.time)
        self._time_s, self._breaks = frame.time, frame.breaks
        return frame.time + self._offset_s


def outline(matrix: np.ndarray, size: tuple[int, int]) -> Outline:
    """The corners of the ground in the picture, cut off below the horizon."""
    corners = np.array([(0, size[1]), size, (size[0], 0), (0, 0)], float)
    room = corners @ matrix[2, :2] + matrix[2, 2] - _OUTLINE_REACH ** (-1 / 3)
    points = []
    for k in range(4):
        if room[k - 1] * room[k] < 0:
            share = room[k - 1] / (room[k - 1] - room[k])
            points.append(corners[k - 1] + share * (corners[k] - corners[k - 1]))
        if room[k] >= 0:
            points.append(corners[k])
    return apply_homography(matrix, np.array(points)).round(2).tolist()


class MapSquare:
    """The part of the ground where objects mostly are. It moves seldom, so the map stands still."""

    _LEAST_M, _DEVIATIONS, _MEMORY = 10.0, 5.0, 100_000

    def __init__(self) -> None:
        self.square_m = (0.0, 0.0, self._LEAST_M)  # the lower left corner, and the side
        self._mean, self._variance, self._count = np.zeros(2), np.zeros(2), 0

    def add(self, places: np.ndarray) -> None:
        if not len(places := places[np.isfinite(places[:, 0])]):
            return
        self._count = min(self._count + len(places), self._MEMORY)
        share, change = len(places) / max(self._count, len(places)), places.mean(0) - self._mean
        self._variance += share * (places.var(0) + (1 - share) * change**2 - self._variance)
        self._mean += share * change
        side = max(self._DEVIATIONS * math.sqrt(self._variance.max()), self._LEAST_M)
        x, y, shown = self.square_m
        moved = np.abs(self._mean - (x + shown / 2, y + shown / 2)).max() > 0.15 * shown
        if moved or not 0.55 * shown < side <= shown:
            side = math.ceil(1.2 * side)
            x, y = np.round(self._mean - side / 2).tolist()
            self.square_m = x, y, side


class Renumbering:
    """Puts the site's IDs into one source's result."""

    def __init__(self) -> None:
        self._ids: dict[int, int] = {}  # by camera track, as last reported

    def apply(self, result: Result, found: Identified) -> None:
        own, rows, ids = result.tracks, found.rows, found.ids.tolist()
        labels, values = (rows_of(table, rows, 0) for table in as_arrays(own))
        if len(spare := (rows < 0).nonzero()[0]):
            assert result.detections is not None
            detected = result.detections[found.detections[spare]]
            labels[spare, 1], labels[spare, 2] = detected[:, 5], found.detections[spare]
            values[spare, :5] = detected[:, :5]
            values[spare, 7:] = (detected[:, :2] + detected[:, 2:4]) / 2
        result.own_ids, labels[:, 0] = labels[:, 0].copy(), found.ids
        result.tracks = Tracks(labels, values)
        result.ground = Ground(found.places, np.hypot(*found.velocities.T))
        result.ranges = columns_at(result.ranges, rows, np.nan)
        if not result.picture:
            return
        now = dict(zip(result.own_ids.tolist(), ids, strict=True))
        self._ids |= now
        result.traces = {now[track]: path for track, path in result.traces.items() if track in now}
        result.predicted = frozenset(now[track] for track in result.predicted if track in now)
        missed = self._missed(result, set(ids))
        if result.shapes is not None:
            result.shapes = result.shapes.take([*rows, *(len(own) + row for row in missed)])

    def keep_only(self, alive_ids: Set[int]) -> None:
        self._ids = {track: number for track, number in self._ids.items() if track in alive_ids}

    def _missed(self, result: Result, taken: set[int]) -> list[int]:
        """A missed track is drawn under its last ID, unless that is elsewhere in the picture."""
        if result.missed is None:
            return []
        rows = {self._ids.get(track, 0): k for k, track in enumerate(result.missed.ids.tolist())}
        rows = {number: row for number, row in rows.items() if number and number not in taken}
        labels, values = (table[list(rows.values())] for table in as_arrays(result.missed))
        labels[:, 0] = list(rows)
        result.missed = Tracks(labels, values)
        return list(rows.values())


def rows_of(table: np.ndarray, rows: np.ndarray, blank: float) -> np.ndarray:
    """A copy of those rows, with `blank` for -1."""
    return np.concatenate([table, np.full((1, *table.shape[1:]), blank, table.dtype)])[rows]


def columns_at(columns: Any, rows: np.ndarray, blank: float) -> Any:
    """`rows_of` for each array of a named tuple, if there is one."""
    return columns and type(columns)(*(rows_of(column, rows, blank) for column in columns))


class VisitCounter:
    """Counts the visitors in results that have their identities already."""

    def __init__(self, visit_gap_s: float, ground: SiteState | None = None) -> None:
        """`ground` says what the map shows."""
        self._visitors, self._time_s = Visitors(visit_gap_s), -math.inf
        self._last_frames_s: dict[str, float] = {}
        self._outlines = ground.outlines if ground else {}
        self._square_m = ground.square_m if ground else None
        self._left_out = frozenset[str]()

    def add(self, camera: Camera) -> None:
        """Start on another camera."""

    def remove(self, name: str) -> None:
        self._last_frames_s.pop(name, None)

    def identify(self, frames: Sequence[Frame], results: Sequence[Result]) -> None:
        """Take the results that some cameras have of one instant."""
        merges = [pair for result in results for pair in result.merges]
        self._advance_visits(max(frame.time for frame in frames), merges)
        self._count_visits(results)

    def advance_without(self, name: str, source_s: float) -> None:
        """A camera is away, and its clock would show this time. Visits end without it."""
        self._advance_visits(source_s, ())

    def take_events(self) -> list[dict[str, Any]]:
        """The site's events since the last call, without the keys that all events share."""
        events, self._visitors.events = self._visitors.events, []
        return events

    def state(self) -> SiteState:
        seen = self._visitors
        visits = seen.visitors, seen.visits, seen.ended_s, tuple(seen.in_progress.values())
        ground = self._outlines, self._square_m, self._left_out
        return SiteState(self._time_s, *visits, seen.latest, *ground)

    def _advance_visits(self, time_s: float, merges: Sequence[tuple[int, int]]) -> None:
        # Rounded as in the files of tracks, so that those give the same visits.
        self._time_s = max(round(time_s, 6), self._time_s)
        self._visitors.expire(self._time_s)
        for gone, kept in merges:
            self._visitors.merge(gone, kept)

    def _count_visits(self, results: Sequence[Result]) -> None:
        time_s = self._time_s
        for result in results:
            step_s = time_s - self._last_frames_s.get(result.source, -math.inf)
            self._last_frames_s[result.source], ids = time_s, result.tracks.ids.tolist()
            places = result.ground.places if result.ground else np.full((len(ids), 2), np.nan)
            for row in zip(ids, result.labels, places.round(2).tolist(), strict=True):
                self._visitors.see(result.source, *row, time_s, step_s)
        state = self.state()
        for result in results:
            result.site = state


class Site(VisitCounter):
    """Also finds the identities."""

    def __init__(
        self, cameras: Sequence[Camera], settings: Settings, open_embedder: Callable[[], Embedder]
    ) -> None:
        if any(camera.tracker.reports_motion for camera in cameras):
            raise InputError("--identities is for fixed cameras, and the ctrv tracker for a car.")
        super().__init__(settings.site.visit_gap_s)
        groups = class_groups(settings.groups, cameras[0].names if cameras else {})
        chosen = settings.site.model_dump(exclude={"visit_gap_s"})
        self._tracker = SiteTracker(class_groups=groups, **chosen)
        self._grounds, self._keys = settings.counting.ground, count()
        # Replaced whole when a camera comes or goes, which another thread may cause.
        self._members: dict[str, Member] = {}
        self._square: MapSquare | None = None
        self._tracker_s = self._tidied_s = -math.inf
        self._origin_s: float | None = None  # of the cameras' shared clock, on `perf_counter`
        for camera in cameras:
            self.add(camera)
        no_pictures = cameras and not any(camera.source.has_pictures for camera in cameras)
        self._embedder = None if no_pictures else open_embedder()
        self._log_limits(settings.reid)
        _load_kernels()

    def add(self, camera: Camera) -> None:
        sources = [camera.source, *(member.source for member in self._members.values())]
        if len({source.live for source in sources}) > 1:
            raise InputError(
                "--identities needs its sources on one clock. Give only cameras, or only "
                "recordings that start together."
            )
        if len(sources) > 1 and any(ground.source is None for ground in self._grounds):
            raise InputError(
                "With --identities, each source needs ground points of its own. Give each entry "
                "of counting.ground a source, or let 'edgetrack align' write them."
            )
        member = Member(camera, self._grounds, next(self._keys))
        if member.calibrated and self._square is None:
            self._square = MapSquare()
            self._square_m = self._square.square_m
        # From the second live camera on, frames are timed by their arrival.
        if member.key and camera.source.live and self._origin_s is None:
            self._origin_s = perf_counter() - max(self._time_s, 0)
        self._members = self._members | {camera.name: member}

    def remove(self, name: str) -> None:
        super().remove(name)
        self._members = {key: each for key, each in self._members.items() if key != name}
        self._outlines = {key: each for key, each in self._outlines.items() if key != name}

    def identify(self, frames: Sequence[Frame], results: Sequence[Result]) -> None:
        """Put the site's IDs into the results that some cameras have of one instant."""
        started, views, time_s = perf_counter(), {}, self._tracker_s
        members = [self._members[frame.source] for frame in frames]
        embedded_ms = _appearance_ms(frames)
        for member, frame, result in zip(members, frames, results, strict=True):
            self._update_size(member, result.size)
            if self._origin_s is None:
                time_s = max(time_s, member.monotonic_s(frame.time))
            else:
                time_s = max(time_s, member.arrival_s(frame) - self._origin_s)
            embedder = self._embedder if frame.picture else None
            embed = partial(timed_embeddings, embedder, frame) if embedder else None
            views[member.key] = View(result.tracks, result.detections, embed, result.carried)
        identified = self._advance(views, time_s)
        for member, result in zip(members, results, strict=True):
            member.renumbering.apply(result, identified[member.key])
        results[0].merges = list(self._tracker.merges)
        self._count_visits(results)
        spent_ms = 1000 * (perf_counter() - started) - (_appearance_ms(frames) - embedded_ms)
        for frame in frames:
            frame.stages["identities"] = spent_ms / len(frames)

    def advance_without(self, name: str, source_s: float) -> None:
        if self._origin_s is None:
            self._advance({}, self._members[name].monotonic_s(source_s))
        else:
            self._advance({}, perf_counter() - self._origin_s)

    def _advance(self, views: Mapping[int, View], time_s: float) -> dict[int, Any]:
        self._tracker_s = max(time_s, self._tracker_s)
        identified = self._tracker.update(views, self._tracker_s)
        self._advance_visits(self._tracker_s, self._tracker.merges)
        if self._tracker_s - self._tidied_s >= _TIDY_EVERY_S:
            self._tidied_s = self._tracker_s
            self._visitors.keep_only(self._tracker.known_ids)
            for member in self._members.values():
                member.renumbering.keep_only(member.camera.tracker.core.alive_ids)
            if self._square and identified:
                self._square.add(np.concatenate([found.places for found in identified.values()]))
                self._square_m = self._square.square_m
            self._report_disagreement()
        return identified

    def _update_size(self, member: Member, size: tuple[int, int]) -> None:
        if size != member.size:
            member.size, matrix = size, member.homography(size)
            self._tracker.set_camera(member.key, size, matrix)
            if matrix is not None:
                self._outlines = {**self._outlines, member.name: outline(matrix, size)}

    def _report_disagreement(self) -> None:
        known = (each for each in self._members.values() if each.size and each.calibrated)
        out = frozenset(each.name for each in known if self._tracker.calibration(each.key).left_out)
        for name in sorted(out - self._left_out):
            log.warning(
                "%s keeps disagreeing with the other cameras about where objects are, so it is "
                "left out of the fusion. Has it, or a camera that it overlaps, been moved? "
                "Calibrate it again, or run 'edgetrack align'.",
                name,
            )
        for name in sorted((self._left_out - out) & self._members.keys()):
            log.info("%s agrees with the other cameras again.", name)
        self._left_out = out

    def _log_limits(self, reid: str | None) -> None:
        if self._embedder is None:
            log.info(
                "With no pictures, an object that leaves every view comes back under a new ID."
            )
        elif reid is None or reid.lower() == "histogram":
            log.info(
                "Returns are matched by colour alone: many get a new ID, and similar clothes may "
                "be confused. --reid with a re-identification model does better."
            )
        unplaced = [name for name, member in self._members.items() if not member.calibrated]
        if unplaced and len(self._members) > 1:
            log.warning(
                "Not placed on the ground, and so matched to other cameras %s: %s. If views "
                "overlap, 'edgetrack align' places them.",
                "by appearance alone" if self._embedder else "not at all",
                ", ".join(unplaced),
            )


def _appearance_ms(frames: Sequence[Frame]) -> float:
    return sum(frame.stages.get("appearance", 0.0) for frame in frames)


def _load_kernels() -> None:
    """Now, so that no live frame waits for the compiler."""
    site = SiteTracker()
    site.set_camera(0, (100, 100), np.eye(3))
    for time_s in (0, 1):
        site.update({0: View([[40, 20, 60, 80, 1, 0, 1]])}, time_s)
