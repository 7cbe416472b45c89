"""All cameras of a run, with the detector, the site and the outputs that they share."""

import atexit
import ctypes
import logging
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import Self

from detectors.appearance import Embedder, open_embedder
from detectors.base import Detector, ImageDetector
from detectors.focus.detector import Focus
from edgetrack.board import Tegrastats
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.layers import draw
from edgetrack.errors import InputError
from edgetrack.outputs.base import Timing
from edgetrack.outputs.latency.recorder import Recorder
from edgetrack.outputs.opening import Outputs, UserOutputs
from edgetrack.pipeline.camera import Camera
from edgetrack.pipeline.detector import focus_disabled_reason, own_classes
from edgetrack.pipeline.models import Models
from edgetrack.pipeline.trackers import CameraTracker, chosen_tracker_type
from edgetrack.result import Counts, Result
from edgetrack.settings import Settings
from edgetrack.settings.model import OutputSettings
from edgetrack.sources import Frame, Source, open_sources, set_origins
from edgetrack.sources.base import slug

if TYPE_CHECKING:
    from edgetrack.pipeline.site import VisitCounter

log = logging.getLogger(__name__)

_GPU_BUDGET = 4.0  # as a multiple of one camera's on a CPU


class CameraGroup:
    """Every way of tracking goes through this class. `Run` adds threads to it."""

    def process(self, frames: Sequence[Frame]) -> list[Result]:
        """Track the frames that one or more cameras have of one instant."""
        cameras = [self.cameras[frame.source] for frame in frames]
        plans = [camera.plan(frame) for camera, frame in zip(cameras, frames, strict=True)]
        found = self.models.detect(frames, plans)  # in one call, so that a GPU can batch them
        results = [camera.track(frames[i], found[i]) for i, camera in enumerate(cameras)]
        self.identify_and_count(frames, results)
        for frame, result in zip(frames, results, strict=True):
            self.write(frame, result, self.draw(frame, result))
        return results

    def identify_and_count(self, frames: Sequence[Frame], results: Sequence[Result]) -> None:
        if self.site:
            self.site.identify(frames, results)
        for frame, result in zip(frames, results, strict=True):
            site_events = self.site.take_events() if self.site else ()
            self.cameras[frame.source].count(frame, result, site_events)

    def draw(self, frame: Frame, result: Result) -> np.ndarray | None:
        """The annotated picture, if any output wants it."""
        if not any(output.wants_picture for output in self.outputs.of(frame.source)):
            return None
        with frame.timer("draw"):
            return draw(result, self.recorder.recent(self._label(frame)), self.controls.layers)

    def write(
        self, frame: Frame, result: Result, picture: np.ndarray | None, dropped: int = 0
    ) -> None:
        """`dropped` is how many frames the live sources have dropped so far."""
        if not (outputs := self.outputs.of(frame.source)):
            return
        self._remember(frame.source, result.counts)
        with frame.timer("output"):
            for output in outputs:
                output.write(result, picture)
        timing = self._timing(frame, dropped)._replace(after_outage=result.after_break)
        for output in outputs:
            output.write_timing(timing)

    def count_outage(self, name: str, until_s: float) -> Counts | None:
        """A camera has given no frame up to this time on its clock. Tracks and visits still end."""
        camera, site = self.cameras[name], self.site
        if site is None:
            return camera.count_outage(until_s, ())
        site.advance_without(name, until_s)
        counts = camera.count_outage(until_s, site.take_events())
        return counts and replace(counts, site=site.state())

    def write_counts(self, name: str, counts: Counts) -> None:
        """Counts that have changed without a frame."""
        self._remember(name, counts)
        for output in self.outputs.of(name):
            output.write_counts(counts)

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source] | None = None,
        detector: Detector | None = None,
        *,
        tracker_type: type[CameraTracker] | None = None,
        user: UserOutputs | None = None,
        writes: bool = True,
    ) -> None:
        """Open what the settings name: quick checks first, and files to write only at the end.

        `sources`, `detector` and `tracker_type` replace those of the settings. Without `writes`,
        no output is opened and nothing is counted or timed.
        """
        self.settings = settings
        self.controls = Controls(self._stop_reading, settings.draw.model_dump())
        # Replaced whole when a camera comes or goes, so that other threads can iterate over it.
        self.cameras: dict[str, Camera] = {}
        self.site: VisitCounter | None = None
        self._tracker_type = tracker_type or chosen_tracker_type(settings)
        self._embedder: Embedder | None = None
        self._last_counts: dict[str, Counts] = {}  # by source, in the order of writing
        self._changing, self._pid = threading.RLock(), os.getpid()
        self._resources = ExitStack()
        with self._resources:
            self.sources = list(sources or ())
            self._resources.callback(self._close_sources)
            if sources is None:
                self._open_sources(writes)
            if writes:
                self._set_origins()
            written = settings if writes else OutputSettings()
            self.outputs = Outputs(written, self.sources, self.controls, settings.input_files, user)
            self._resources.callback(self.outputs.close_services)
            if not writes:
                self.controls.counting = settings.shapes
            self.models = self.controls.models = Models(
                settings, self.sources, self._resources, detector
            )
            self.detector = self.models.first  # which gives the run its lanes
            self._open_cameras()
            self.recorder = self._open_recorder(written)
            self._resources.callback(self.outputs.close)
            motion = self._tracker_type.reports_motion
            self.outputs.open(self.recorder if writes else None, motion, settings.refine)
            self._resources.callback(self._end_visits)
            self._resources = self._resources.pop_all()
        # A program may end with the run still open. Threads left inside a library would abort the
        # process, and the files would be left unfinished.
        if writes:
            atexit.register(self.close)

    def add(self, source: Source) -> Camera:
        """Add a camera, also in mid-run. If it is refused, the group stays as it was."""
        with self._changing, ExitStack() as undo:
            if slug(source.name).lower() in (slug(name).lower() for name in self.cameras):
                raise InputError(f"There is a source named {source.name} already. Rename one.")
            set_origins([source], None, self.sources[0].origin.site_run if self.sources else "")
            detector = self.models.add(source)
            if source.size:
                detector.prepare(*source.size)
            camera = undo.enter_context(closing(self._new_camera(source)))
            if self.site:
                self.site.add(camera)
                undo.callback(self.site.remove, source.name)
            self.outputs.add(source)
            undo.pop_all()
            self.cameras = self.cameras | {source.name: camera}
            self.sources = [*self.sources, source]
            self._share_gpu()
            return camera

    def remove(self, name: str) -> None:
        """Remove a camera between its frames. Its tracks end, and its files are finished."""
        with self._changing, ExitStack() as resources:
            camera = resources.enter_context(closing(self._camera_named(name)))
            resources.callback(self._close_source, camera.source)
            self.cameras = {key: each for key, each in self.cameras.items() if each is not camera}
            self.sources = [source for source in self.sources if source is not camera.source]
            self._share_gpu()
            self._last_counts.pop(name, None)
            self.recorder.forget(name)
            self.models.use(camera.source, None)
            if self.site:
                self.site.remove(name)
            self.outputs.remove(name)

    def _camera_named(self, name: str) -> Camera:
        if name not in self.cameras:
            raise InputError(f"This run has no source named {name}.")
        return self.cameras[name]

    def _open_sources(self, writes: bool) -> None:
        self.sources = open_sources(self.settings)

    def _set_origins(self) -> None:
        set_origins(self.sources, self.settings.start_time)

    def _open_cameras(self) -> None:
        settings, beside = self.settings, self._resources.enter_context(ThreadPoolExecutor(1))
        focused = [source for source in self.sources if not self._why_no_focus(source)]
        # Compile for the canvases while the tracker loads.
        for detector, size in {(self.models.of(source), source.size) for source in focused}:
            if isinstance(detector, ImageDetector) and size:
                beside.submit(Focus(detector).prepare, *size)
        self._resources.callback(self._close_cameras)
        for source in self.sources:
            self.cameras[source.name] = self._new_camera(source)
        self._share_gpu()
        if settings.identities:
            from edgetrack.pipeline.site import Site

            self.site = Site(list(self.cameras.values()), settings, self.shared_embedder)

    def _share_gpu(self) -> None:
        """Few cameras use a GPU's spare time. Many each get the work that a CPU would do."""
        if self.detector.batch_size > 1:
            for camera in self.cameras.values():
                camera.share = max(_GPU_BUDGET / len(self.cameras), 1.0)

    def _new_camera(self, source: Source) -> Camera:
        detector, reason = self.models.of(source), self._why_no_focus(source)
        if reason and self.settings.focus == "on" and source.has_pictures:
            log.warning("%s: focus stays off %s.", source.name, reason)
        focus, classes = "off" if reason else "on", own_classes(self.settings, detector.names)
        settings = self.settings.model_copy(update={"focus": focus, "classes": classes})
        kind, counts = self._tracker_type, self.outputs.need_counts
        return Camera(source, detector, settings, kind, self.shared_embedder, self.controls, counts)

    def _why_no_focus(self, source: Source) -> str | None:
        return focus_disabled_reason(self.settings, source, self.models.of(source))

    def shared_embedder(self) -> Embedder:
        if self._embedder is None:
            settings = self.settings
            self._embedder = open_embedder(
                settings.reid, settings.backend, settings.device, settings.reid_scaling
            )
        return self._embedder

    def _open_recorder(self, settings: OutputSettings) -> Recorder:
        """At the end, the cameras and the board add their own sections to its report."""
        live = [source.live for source in self.sources]
        rotator = self.outputs.rotator if any(live) or not live else None
        recorder = Recorder(self.detector.backend, settings.profile, rotator)
        self._resources.callback(recorder.close)
        recorder.lanes, recorder.live = self.detector.lanes, all(live)
        if any(camera.focus for camera in self.cameras.values()):
            # A recording has two frames under way.
            recorder.lanes = min(recorder.lanes, sum(2 - each for each in live))
        self._resources.callback(self._add_summaries, recorder.extra)
        if settings.profile and (board := Tegrastats.start()):
            self._resources.callback(board.close_into, recorder.extra)
        return recorder

    def _add_summaries(self, report: dict[str, Any]) -> None:
        for name, camera in self.cameras.items():
            suffix = f" ({name})" if len(self.cameras) > 1 else ""
            report |= {title + suffix: part for title, part in camera.summary().items()}

    def _timing(self, frame: Frame, dropped: int) -> Timing:
        now = perf_counter()
        paused_ms = 1000 * self.controls.pause_since(frame.captured)
        if paused_ms and frame.stages["output"] > paused_ms:  # it paused on this frame
            frame.stages["output"] -= paused_ms
        delay_ms, finished = 1000 * (now - frame.captured) - paused_ms, now - self.controls.paused_s
        return Timing(frame.number, frame.stages, delay_ms, finished, self._label(frame), dropped)

    def _label(self, frame: Frame) -> str:
        """The latency report names sources only where there are several."""
        return frame.source if len(self.cameras) > 1 else ""

    def _remember(self, name: str, counts: Counts | None) -> None:
        if self.site and counts:
            self._last_counts.pop(name, None)
            self._last_counts[name] = counts

    def _end_visits(self) -> None:
        """Every source gets the site's final figures, and the last one also its final events."""
        written = list(self._last_counts.items())
        if not (written and (site := written[-1][1].site)):
            return
        for name, counts in written:
            journal, last = counts.journal.copy(), name == written[-1][0]
            endings = [
                visit.ending("stopped") for visit in site.in_progress if last and visit.counted
            ]
            final = replace(counts, events=journal.tell(endings), journal=journal, site=site)
            self.write_counts(name, final)

    def _stop_reading(self) -> None:
        """Only a run with threads reads ahead."""

    def _close_source(self, source: Source) -> None:
        source.close()

    def _close_sources(self) -> None:
        for source in self.sources:
            self._close_source(source)

    def _close_cameras(self) -> None:
        with ExitStack() as resources:
            for part in filter(None, (self._embedder, *self.cameras.values())):
                resources.callback(part.close)

    @property
    def forked(self) -> bool:
        return os.getpid() != self._pid

    def close(self) -> None:
        """Finish every output, however the run ended. Later calls do nothing."""
        atexit.unregister(self.close)
        if self.forked:
            # The files belong to the parent. If they are never freed, they are never flushed here.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        else:
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
