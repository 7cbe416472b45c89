"""Identities, visitors and the map, from the tracks of every source."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from edgetrack.classes import class_groups
from edgetrack.counting.visitors import Visitors
from edgetrack.errors import InputError
from edgetrack.pipeline.jobs import Job
from edgetrack.pipeline.placement import MapSquare, cameras_of, outline
from edgetrack.pipeline.step import Step
from edgetrack.result import Counts, Ground, Result
from edgetrack.settings import Settings
from edgetrack.sources import Frame
from edgetrack.visits import Outline, SiteState
from tracker import Identified, SiteTracker, Tracks, View
from tracker.tracks import as_arrays

log = logging.getLogger(__name__)

_TIDY_EVERY_S = 0.5


class Renumbering:
    """Putting the site's IDs into one source's result."""

    def __init__(self) -> None:
        self._ids: dict[int, int] = {}  # by camera track, as last reported

    def apply(self, result: Result, found: Identified) -> None:
        own, rows, ids = result.tracks, found.rows, found.ids.tolist()
        labels, values = (_rows_of(table, rows, 0) for table in as_arrays(own))
        if len(spare := (rows < 0).nonzero()[0]):
            assert result.detections is not None
            detected = result.detections[found.detections[spare]]
            labels[spare, 1], labels[spare, 2] = detected[:, 5], found.detections[spare]
            values[spare, :5] = detected[:, :5]
            values[spare, 7:] = (detected[:, :2] + detected[:, 2:4]) / 2
        result.own_ids, labels[:, 0] = labels[:, 0].copy(), found.ids
        result.tracks = Tracks(labels, values)
        result.ground = Ground(found.places, np.hypot(*found.velocities.T))
        if result.ranges is not None:
            result.ranges = type(result.ranges)(*(_rows_of(c, rows, np.nan) for c in result.ranges))
        if not result.image.size:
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


def _rows_of(table: np.ndarray, rows: np.ndarray, blank: float) -> np.ndarray:
    """A copy of those rows, with `blank` for -1."""
    return np.concatenate([table, np.full((1, *table.shape[1:]), blank, table.dtype)])[rows]


class Site:
    def __init__(self, steps: Sequence[Step], settings: Settings) -> None:
        sources = [step.source for step in steps]
        if any(step.channel.reports_motion for step in steps):
            raise InputError("--identities is for fixed cameras, and the ctrv tracker for a car.")
        self._steps, self._cameras = steps, cameras_of(sources, settings.counting.ground)
        groups = class_groups(settings.groups, steps[0].detector.names)
        chosen = settings.site.model_dump(exclude={"visit_gap_s"})
        self._tracker = SiteTracker(class_groups=groups, **chosen)
        self._renumberings = [Renumbering() for _ in steps]
        self._visitors = Visitors(settings.site.visit_gap_s)
        self._square = MapSquare() if any(each.calibrated for each in self._cameras) else None
        self._outlines: dict[str, Outline] = {}
        self._left_out = frozenset[str]()
        self._shared_clock = len(sources) > 1 and sources[0].live
        self._time_s = self._tidied_s = -math.inf
        self._frames_s = [-math.inf] * len(steps)  # when each source last had a frame
        self._instant: dict[int, tuple[Frame, Result]] = {}
        self._embedder = None
        if any(source.has_pictures for source in sources):
            from detectors.appearance import open_embedder

            reid = settings.reid, settings.backend, settings.device, settings.reid_scaling
            self._embedder = open_embedder(*reid)
        self._say_limits(settings.reid)
        _load_kernels()
        self._opened = perf_counter()

    def add(self, job: Job) -> None:
        """Take a tracked frame. The last of an instant has them all identified and counted."""
        self._instant[job.index] = job.frame, job.result
        if not job.frame.more_at_once:
            self.finish_instant()

    def finish_instant(self) -> None:
        tracked, self._instant = self._instant, {}
        if tracked:
            self.identify(tracked)
        for index, (frame, result) in tracked.items():
            self._steps[index].count(frame, result, self.take_events())

    def identify(self, tracked: Mapping[int, tuple[Frame, Result]]) -> None:
        """Renumber the results that some sources have of one instant, by the sources' indices."""
        started, views, time_s = perf_counter(), {}, self._time_s
        for index, (frame, result) in tracked.items():
            camera = self._cameras[index]
            self._follow_size(index, frame)
            own_s = (
                camera.arrival_s(frame) - self._opened
                if self._shared_clock
                else camera.own_s(frame.time)
            )
            time_s, embed = max(time_s, own_s), self._embed(frame)
            views[index] = View(result.tracks, result.detections, embed, result.carried)
        identified = self._advance(views, time_s)
        for index, found in identified.items():
            result = tracked[index][1]
            self._renumberings[index].apply(result, found)
            step_s, self._frames_s[index] = time_s - self._frames_s[index], time_s
            for row in zip(found.ids.tolist(), result.labels, found.places.tolist(), strict=True):
                self._visitors.see(result.source, *row, time_s, step_s)
        state, spent_ms = self.state(), 1000 * (perf_counter() - started)
        spent_ms -= sum(frame.stages.get("identity_appearance", 0) for frame, _ in tracked.values())
        for frame, result in tracked.values():
            result.site, frame.stages["identities"] = state, spent_ms / len(tracked)
            if embedding_ms := frame.stages.pop("identity_appearance", 0.0):
                frame.stages["appearance"] = frame.stages.get("appearance", 0.0) + embedding_ms

    def wait(self, step: Step, source_s: float) -> Counts | None:
        """A camera is away, and its clock would show this time. Visits end without it."""
        own_s = self._cameras[self._steps.index(step)].own_s
        self._advance({}, perf_counter() - self._opened if self._shared_clock else own_s(source_s))
        counts = step.wait(source_s, self.take_events())
        return counts and replace(counts, site=self.state())

    def take_events(self) -> list[dict[str, Any]]:
        """The own keys of each event since the last call."""
        events, self._visitors.events = self._visitors.events, []
        return events

    def state(self) -> SiteState:
        seen, square_m = self._visitors, self._square.square_m if self._square else None
        visits = seen.visitors, seen.visits, seen.ended_s, tuple(seen.under_way.values())
        ground = self._outlines, square_m, self._left_out
        return SiteState(self._time_s, *visits, seen.latest, *ground)

    def _advance(self, views: Mapping[int, View], time_s: float) -> dict[int, Any]:
        self._time_s = max(time_s, self._time_s)
        identified = self._tracker.update(views, self._time_s)
        self._visitors.expire(self._time_s)
        for gone, kept in self._tracker.merges:
            self._visitors.merge(gone, kept)
        if self._time_s - self._tidied_s >= _TIDY_EVERY_S:
            self._tidied_s = self._time_s
            self._visitors.keep_only(self._tracker.known_ids)
            for step, renumbering in zip(self._steps, self._renumberings, strict=True):
                renumbering.keep_only(step.channel.tracker.alive_ids)
            if self._square and identified:
                self._square.add(np.concatenate([found.places for found in identified.values()]))
            self._report_disagreement()
        return identified

    def _follow_size(self, index: int, frame: Frame) -> None:
        camera = self._cameras[index]
        height, width = frame.image.shape[:2] if frame.image.size else camera.source.size or (1, 1)
        if (size := (width, height)) != camera.size:
            camera.size, matrix = size, camera.homography(size)
            self._tracker.set_camera(index, size, matrix)
            if matrix is not None:
                self._outlines = {**self._outlines, camera.name: outline(matrix, size)}

    def _embed(self, frame: Frame) -> Callable[[np.ndarray], np.ndarray] | None:
        if (embedder := self._embedder) is None or not frame.image.size:
            return None

        def embed(boxes: np.ndarray) -> np.ndarray:
            with frame.timer("identity_appearance"):
                return embedder.embed(frame.image, boxes)

        return embed

    def _report_disagreement(self) -> None:
        known = (each for each in enumerate(self._cameras) if each[1].size and each[1].calibrated)
        out = frozenset(camera.name for k, camera in known if self._tracker.calibration(k).left_out)
        for name in sorted(out - self._left_out):
            log.warning(
                "%s keeps disagreeing with the other cameras about where objects are, so it is "
                "left out of the fusion. Has it, or a camera that it overlaps, been moved? "
                "Calibrate it again, or run 'edgetrack align'.",
                name,
            )
        for name in sorted(self._left_out - out):
            log.info("%s agrees with the other cameras again.", name)
        self._left_out = out

    def _say_limits(self, reid: str | None) -> None:
        if self._embedder is None:
            log.info(
                "With no pictures, an object that leaves every view comes back under a new ID."
            )
        elif reid is None or reid.lower() == "histogram":
            log.info(
                "Returns are matched by colour alone: many get a new ID, and like clothes may be "
                "confused. --reid with a re-identification model does better."
            )
        loose = [camera.name for camera in self._cameras if not camera.calibrated]
        if loose and len(self._cameras) > 1:
            log.warning(
                "Not placed on the ground, and so matched to other cameras %s: %s. If views "
                "overlap, 'edgetrack align' places them.",
                "by appearance alone" if self._embedder else "not at all",
                ", ".join(loose),
            )

    def close(self) -> None:
        if self._embedder:
            self._embedder.close()


def _load_kernels() -> None:
    """Now, so that no live frame waits for the compiler."""
    site = SiteTracker()
    site.set_camera(0, (100, 100), np.eye(3))
    for time_s in (0, 1):
        site.update({0: View([[40, 20, 60, 80, 1, 0, 1]])}, time_s)
