"""One source's state: its focus, its camera motion, its tracker and its counter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from detectors.appearance import Embedder
from detectors.base import Detections, Detector, ImageDetector, Plan
from detectors.camera_motion import CameraChange, CameraMonitor
from detectors.focus.change import GreyFrame
from detectors.focus.detector import Focus
from detectors.home_view import HomeView
from detectors.picture import LazyPicture
from detectors.shapes import Shapes, split_shapes
from edgetrack.classes import class_numbers, is_known_class
from edgetrack.counting.counter import Counter
from edgetrack.counting.shapes import for_source, shapes_of
from edgetrack.drawing.controls import Controls
from edgetrack.events import Event, Load
from edgetrack.pipeline.blur import Blur
from edgetrack.pipeline.ignored import IgnoredAreas
from edgetrack.pipeline.movers import Movers
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.result import Counts, Result
from edgetrack.settings import Settings
from edgetrack.settings.live import CountingSettings
from edgetrack.sources import Frame, Source
from edgetrack.sources.base import PushedSource

_MAX_MISSES = 10_000
# A frame of up to this size is converted to BGR whole. That is as quick as converting its regions,
# and gives a file exactly the tracks of its frames in memory.
_MAX_CONVERTED_PX = 600_000


class Camera:
    """Each frame goes through `plan`, the detector, `track` and `count`, all in frame order.

    `plan` may run ahead of `track`, on another thread, for as long as `can_plan` holds.
    """

    def __init__(
        self,
        source: Source,
        detector: Detector,
        settings: Settings,
        tracker_type: type[CameraTracker],
        open_embedder: Callable[[], Embedder],
        controls: Controls,
        counts: bool,
    ) -> None:
        """`settings.focus` must be on or off, not auto. Without `counts`, nothing is counted."""
        self.source, self.name, self.names = source, source.name, detector.names_for(source.name)
        self._detector, self._settings, self._tracker_type = detector, settings, tracker_type
        origin = source.origin
        self._counter = Counter(settings.shapes, self.name, self.names, origin) if counts else None
        # Factors on the work that focus may spend: for a GPU's spare time, and under overload.
        self.share = self.effort = 1.0
        self.load: Load = "ok"
        self._view_watcher = ViewWatcher()
        self._ignored = IgnoredAreas(settings.ignore, self.name, self.names)
        self._controls = controls
        self._counting = controls.counting  # as it was when this camera last counted
        self._run_classes = settings.classes
        self._layers = settings.draw.model_dump()
        self._movers: Movers | None = None
        self._blurred = class_numbers(settings.blur, self.names) if source.has_pictures else None
        # The classes to track, if they are picked here and not by the detector.
        self._classes = class_numbers(settings.classes, self.names) if self._blurred else None
        self._start_watching()
        self._start_tracking()
        wanted = source.has_pictures and self.tracker.uses_appearance
        self._embedder = open_embedder() if wanted else None
        self._time_s, self._breaks, self._restarted = 0.0, 0, False

    @property
    def can_plan(self) -> bool:
        return self.focus is None or self.focus.can_plan

    def plan(self, frame: Frame) -> Plan:
        """What the detector is to see: the whole picture, some regions, or nothing."""
        if frame.picture and math.prod(frame.picture.size) <= _MAX_CONVERTED_PX:
            frame.picture = LazyPicture(frame.picture.size, frame.picture.image)
        self.tracker.prefetch(frame)
        if self.focus is None:
            self._planned += 1
            whole = (self._planned - 1) % self._settings.detect_every == 0
            return Plan(whole=whole, any_class=bool(self._classes))
        with frame.timer("motion"):
            grey = self._grey(frame)
            known = self.focus.known_objects()
            change = self._camera_change(frame, known.rows, grey)
        effort = self.effort * self.share
        plan = self.focus.plan(grey, frame.time, known, change, frame.timer, effort)
        plan.any_class = bool(self._classes)
        return plan

    def track(self, frame: Frame, found: Detections) -> Result:
        if self.source.add_late_scan:
            self.source.add_late_scan(frame)
        after_break = frame.breaks != self._breaks
        if after_break:  # or an old track could take whoever is in its place now
            self._age_tracks(frame.time)
        self._time_s, self._breaks = frame.time, frame.breaks

        self._ignored.follow(self._counting)
        self._follow_classes()
        shapes, dropped = self._drop_unwanted(frame, found)
        if self.focus:
            found = self.focus.complete(found)
        else:
            found.warp, found.scene_cut = self._camera_change(frame, found.rows)
        started = perf_counter()
        result = self.tracker.track(frame, replace(found, embed=self._embed(frame, found)))
        if self.focus:
            self.focus.note_tracks(self.tracker.core.expected(), self.tracker.core._slots())
        frame.stages.setdefault("track", 1000 * (perf_counter() - started))

        result.after_break, result.alive_ids = after_break, self.tracker.core.alive_ids
        result.warp, result.scene_cut, result.load = found.warp, found.scene_cut, self.load
        result.shapes = self._shapes.update(result, shapes)
        if frame.picture:
            self._prepare_drawing(result, dropped)
            if self._movers:
                grey = getattr(found.plan, "grey", None)
                for_lines = bool(self._counter and for_source(self._counting.lines, self.name))
                with frame.timer("camera_motion"):
                    result.untracked = self._movers.update(
                        result, lambda: grey or self._grey(frame), dropped, for_lines
                    )
            if self._counter:
                result.view = self._view_watcher.update(frame, result, self._counter.settings)
        else:
            result.size = self.source.size[::-1] if self.source.size else (1, 1)
        return result

    def count(self, frame: Frame, result: Result, site_events: Sequence[Event]) -> None:
        """Add `result.counts`. The site's events are numbered among this source's own."""
        self._follow_page()
        if self._counter:
            with frame.timer("count"):
                alive_ids = frozenset() if self._restarted else result.alive_ids
                self._restarted = False
                result.counts = self._counter.update(result, alive_ids, site_events)

    def count_outage(self, until_s: float, site_events: Sequence[Event]) -> Counts | None:
        """The source has given no frame up to this time, so its tracks age and end."""
        self._age_tracks(until_s)
        self._follow_page()
        alive_ids = self.tracker.core.alive_ids
        return self._counter.expire(until_s, alive_ids, site_events) if self._counter else None

    def await_first_frame(self, waited_s: float) -> Counts | None:
        """Counts only if the wait raises an alert."""
        self._follow_page()
        return self._counter.await_first_frame(waited_s) if self._counter else None

    def _follow_page(self) -> None:
        self._counting = self._controls.counting
        if self._counter:
            self._counter.settings = self._counting

    def restart(self) -> None:
        """End every track and start again from ID 1, as when time jumps back. Counts go on."""
        self.close()
        self._start_tracking()
        self._restarted = True

    @property
    def reads_pixels(self) -> bool:
        """Whether tracking looks at the picture, besides the boxes."""
        return bool(self._monitor or self._embedder)

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        sections = self.tracker.summary()
        if self._monitor:
            sections["faults"]["frames_without_camera_motion"] = self._monitor.failures
        return sections | ({"focus": self.focus.summary()} if self.focus else {})

    def close(self) -> None:
        self.tracker.close()
        self._detector.forget(self.name)

    def _start_tracking(self) -> None:
        source, settings = self.source, self._settings
        self.tracker = self._tracker_type(source, self.names, settings)
        self.focus = self._monitor = None
        if settings.focus == "on":
            assert isinstance(self._detector, ImageDetector)
            # A camera's frames can come far apart, and then a lag would cost accuracy.
            is_camera = source.live and not isinstance(source, PushedSource)
            self.focus = Focus(self._detector, settings.conf, lag=0 if is_camera else 1)
        motion, cuts = self.tracker.camera_motion, self.tracker.end_at_cuts
        recorded = source.warps or source.cuts is not None
        if source.has_pictures and (motion or cuts) and not recorded:
            self._monitor = CameraMonitor(motion, cuts)
        self._blur = Blur(self._blurred) if self._blurred else None
        self._shapes, self._predicted, self._planned = _TrackShapes(), frozenset[int](), 0

    def _start_watching(self) -> None:
        """A model also gives the classes that --classes leaves out, to tell which movers those are.

        That costs no inference. Of boxes from elsewhere, it is not known what was left out.
        """
        detector, classes = self._detector, self._settings.classes
        if isinstance(detector, ImageDetector) and not (classes and detector.backend == "function"):
            self._classes = class_numbers(classes, self.names)
            self._movers = Movers(self.names, self._classes or ())

    def _follow_classes(self) -> None:
        """The page may give a camera other classes than those of the run."""
        own = self._counting.classes.get(self.name, ())
        classes = [word for word in own if is_known_class(word, self.names)] or self._run_classes
        if self._movers and classes != self._settings.classes:
            self._settings = self._settings.model_copy(update={"classes": classes})
            self._start_watching()

    def _grey(self, frame: Frame) -> GreyFrame:
        grey = GreyFrame.of(frame.picture)
        return grey._replace(ignored=self._ignored.mask(frame.picture.size[::-1], grey.scale[:2]))

    def _drop_unwanted(self, frame: Frame, found: Detections) -> tuple[Shapes | None, np.ndarray]:
        """Drop the rows that are ignored, left out by --classes, or found only to be blurred.

        Returns the shapes of the remaining rows, and the dropped rows.
        """
        size = frame.picture.size if frame.picture else self.source.size

        def wanted(rows: np.ndarray) -> np.ndarray:
            kept = self._ignored.outside(rows, size and size[::-1])
            if self._classes:
                kept &= (rows[:, 5:6] == self._classes).any(axis=1)
            if self._blur and self._settings.conf is not None:
                kept &= rows[:, 4] >= self._settings.conf
            return kept

        if found.cut_off is not None:
            found.cut_off = found.cut_off[wanted(found.cut_off)]
        if (rows := found.rows) is None:
            return None, np.empty((0, 6))
        kept = wanted(rows)
        found.rows, shapes = split_shapes(rows, None if kept.all() else kept)
        return shapes, np.asarray(rows)[~kept]

    def _camera_change(
        self, frame: Frame, boxes: np.ndarray | None, grey: GreyFrame | None = None
    ) -> CameraChange:
        """The camera's motion since the previous frame, measured outside the objects' `boxes`."""
        if self._monitor is None:
            warps = self.source.warps if self.tracker.camera_motion else None
            cuts = self.source.cuts if self.tracker.end_at_cuts else None
            return CameraChange((warps or {}).get(frame.number), frame.number in (cuts or ()))
        if grey is None or boxes is None:
            with frame.timer("camera_motion"):
                return self._monitor.update(frame.picture.grey(), boxes)
        scale = grey.scale[:2]  # focus has made a small copy already
        warp, cut = self._monitor.update(grey.small, boxes[:, :4] * grey.scale)
        return CameraChange(warp if warp is None else warp * (*scale, 1) / scale[:, None], cut)

    def _embed(self, frame: Frame, found: Detections) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function, so that only the boxes that the tracker asks about are embedded."""
        embedder, boxes, carried = self._embedder, found.rows, found.carried
        if embedder is None or boxes is None or (carried is not None and carried.all()):
            return None

        def embed(rows: np.ndarray) -> np.ndarray:
            return timed_embeddings(embedder, frame, boxes[rows])

        return embed

    def _prepare_drawing(self, result: Result, dropped: np.ndarray) -> None:
        # A skipped frame keeps the last styles, so that no box blinks.
        if result.detections is not None:
            self._predicted = frozenset(result.tracks.ids[result.tracks.detections < 0].tolist())
        result.predicted, result.layers = self._predicted, self._layers
        if self._blur:
            result.blurred = self._blur.update(result, dropped)

    def _age_tracks(self, until_s: float) -> None:
        """Count a miss for each frame that should have come before `until_s`."""
        misses = min(int((until_s - self._time_s) / self.source.period_s) - 1, _MAX_MISSES)
        for time_s in np.linspace(self._time_s, until_s, max(0, misses) + 2)[1:-1].tolist():
            if not self.tracker.core.alive_ids:
                break
            self.tracker.core.update([], time=time_s)
            self._time_s = time_s


def timed_embeddings(embedder: Embedder, frame: Frame, boxes: np.ndarray) -> np.ndarray:
    with frame.timer("appearance"):
        return embedder.embed(frame.picture, boxes)


class ViewWatcher:
    """Watches whether a camera still shows the view that its lines and zones were drawn on.

    Shapes are drawn on the current picture, so a new outline makes that the home view.
    """

    def __init__(self) -> None:
        self._settings: CountingSettings | None = None
        self._outlines: set[tuple] = set()
        self._home: HomeView | None = None

    def update(
        self, frame: Frame, result: Result, settings: CountingSettings
    ) -> tuple[float, ...] | None:
        """The result's `view`."""
        if settings is not self._settings:
            outlines = {tuple(shape.points) for shape in shapes_of(settings, frame.source)}
            if not outlines or settings.when_moved != "pause":
                self._home = None
            elif self._home is None or outlines - self._outlines:
                self._home = HomeView()
            self._settings, self._outlines = settings, outlines
        if self._home is None:
            return None
        boxes = result.tracks.boxes
        if result.detections is not None:
            boxes = np.concatenate((boxes, result.detections[:, :4]))
        with frame.timer("camera_motion"):
            view = self._home.update(frame.picture.grey(), boxes, frame.time)
        return view and tuple(view)


class _TrackShapes:
    """Gives each track the keypoints, mask or oriented box of its detection.

    A track that is only predicted keeps its latest shape, which moves with its box.
    """

    def __init__(self) -> None:
        self._shapes: Shapes | None = None
        self._rows: dict[int, int] = {}  # of the last frame's tracks, by ID
        self._centres = np.empty((0, 2))

    def update(self, result: Result, detected: Shapes | None) -> Shapes | None:
        """A row for each track, and then for each missed one. `detected` has one a detection."""
        if detected is None and self._shapes is not None:
            detected = self._shapes.take([])
        if detected is None:
            return None
        parts = [tracks for tracks in (result.tracks, result.missed) if tracks is not None]
        ids = [track_id for tracks in parts for track_id in tracks.ids.tolist()]
        boxes = np.concatenate([tracks.boxes for tracks in parts])
        centres, rows = (boxes[:, :2] + boxes[:, 2:]) / 2, np.full(len(ids), -1)
        if result.detections is not None:
            rows[: len(result.tracks)] = result.tracks.detections
        carried = [i for i in np.flatnonzero(rows < 0) if ids[i] in self._rows]
        if carried and self._shapes is not None:
            before = [self._rows[ids[i]] for i in carried]
            shifts = centres[carried] - self._centres[before]
            height, width = result.picture.size
            moved = self._shapes.take(before).mapped(np.ones(2), shifts, (height, width))
            rows[carried] = len(detected) + np.arange(len(carried))
            detected = detected.followed_by(moved)
        self._shapes, self._centres = detected.take(rows), centres
        self._rows = {track_id: row for row, track_id in enumerate(ids)}
        return self._shapes
