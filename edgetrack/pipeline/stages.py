"""Every source's step and the outputs, opened together, and the four stages that use them."""

import atexit
import ctypes
import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

from detectors.base import Detector
from edgetrack.board import Tegrastats
from edgetrack.drawing import draw
from edgetrack.drawing.controls import Controls
from edgetrack.formats.rotation import FileRotator
from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.latency import Recorder
from edgetrack.outputs.opening import check_outputs, open_outputs, rotator_for
from edgetrack.pipeline.detector import open_detectors
from edgetrack.pipeline.jobs import Job, Outage
from edgetrack.pipeline.step import Step
from edgetrack.pipeline.trackers import channel_type
from edgetrack.result import Counts
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source, open_sources
from edgetrack.sources.origins import set_origins

S = TypeVar("S", bound="Stages")


class Stages:
    """Opens what the settings name: quick checks first, and files to write only at the end.

    `sources` and `detectors` stand in for those of the settings. Closing it closes every output,
    however the run ended.
    """

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source] | None = None,
        detectors: Sequence[Detector] | None = None,
    ) -> None:
        self.settings = settings
        self.controls = Controls(self._stop_reading, settings.draw.model_dump())
        self.site: Any = None
        self._written: dict[int, Counts] = {}  # the latest, by source, in the order of writing
        kind, counting = channel_type(settings), settings.counting if settings.reports else None
        with ExitStack() as resources:
            self.sources = sources = sources or open_sources(settings)
            resources.callback(self._close_sources)
            set_origins(sources, settings.start_time)
            check_outputs(settings, sources, settings.input_files)
            rotator = rotator_for(settings, sources)
            open_files = open_outputs(settings, sources, resources, rotator, self.controls)
            detectors = detectors or open_detectors(settings, sources, resources)
            self.steps = [
                resources.enter_context(closing(Step(source, detector, settings, kind, counting)))
                for source, detector in zip(sources, detectors, strict=True)
            ]
            if settings.identities:
                from edgetrack.pipeline.site import Site

                self.site = resources.enter_context(closing(Site(self.steps, settings)))
            self.recorder = self._open_recorder(detectors[0], resources, rotator)
            self.outputs = [self.recorder, *open_files(kind.reports_motion)]
            resources.callback(self._end_visits)
            self._resources = resources.pop_all()
        self._pid = os.getpid()
        # A program may end with the run still open. Threads left inside a library would abort the
        # process, and the outputs would lose their ends.
        atexit.register(self.close)

    def detect(self, index: int, frame: Frame, taken_before: int) -> Job:
        return Job(index, frame, self.steps[index].detect(frame, taken_before))

    def track(self, job: Job | Outage) -> None:
        """With identities, a job is finished only with the last one of its instant."""
        step, site = self.steps[job.index], self.site
        step.count_with(self.controls.counting)
        if isinstance(job, Outage):
            job.counts = site.wait(step, job.time_s) if site else step.wait(job.time_s)
            return
        job.result = step.follow(job.frame, job.detections)
        self._tracked(job.index)
        if site:
            site.add(job)
        else:
            step.count(job.frame, job.result)

    def draw(self, job: Job | Outage) -> None:
        if isinstance(job, Job) and any(output.wants_picture for output in self._outputs_of(job)):
            with job.frame.timer("draw"):
                speed = self.recorder.recent(self._name(job))
                job.picture = draw(job.result, speed, self.controls.layers)

    def write(self, job: Job | Outage, dropped: int = 0) -> None:
        outputs = self._outputs_of(job)
        if self.site and (counts := job.result.counts if isinstance(job, Job) else job.counts):
            self._written.pop(job.index, None)
            self._written[job.index] = counts
        if isinstance(job, Job):
            with job.frame.timer("output"):
                for output in outputs:
                    output.write(job.result, job.picture)
            timing = self._timing(job, dropped)
            for output in outputs:
                output.record(timing)
        elif job.counts:
            for output in outputs:
                output.count(job.counts)

    def _end_visits(self) -> None:
        """Every source gets the site's final figures, and the last one its final events."""
        written = list(self._written.items())
        if not (written and (site := written[-1][1].site)):
            return
        for index, counts in written:
            journal, last = counts.journal.copy(), index == written[-1][0]
            endings = [
                visit.ending("stopped") for visit in site.under_way if last and visit.counted
            ]
            final = replace(counts, events=journal.tell(endings), journal=journal, site=site)
            self.write(Outage(index, journal.time_s, final))

    def _outputs_of(self, job: Job | Outage) -> list[Output]:
        return [out for out in self.outputs if out.source in (None, self.sources[job.index])]

    def _timing(self, job: Job, dropped: int) -> Timing:
        frame, now = job.frame, perf_counter()
        paused_ms = 1000 * self.controls.pause_since(frame.captured)
        if paused_ms and frame.stages["output"] > paused_ms:  # it paused on this frame
            frame.stages["output"] -= paused_ms
        delay_ms, finished = 1000 * (now - frame.captured) - paused_ms, now - self.controls.paused_s
        return Timing(frame.number, frame.stages, delay_ms, finished, self._name(job), dropped)

    def _name(self, job: Job) -> str:
        return job.result.source if len(self.sources) > 1 else ""

    def _open_recorder(
        self, detector: Detector, resources: ExitStack, rotator: FileRotator | None
    ) -> Recorder:
        """At the end, the channels and the board add their own sections to its report."""
        folder = self.settings.profile
        recorder = resources.enter_context(closing(Recorder(detector.backend, folder, rotator)))
        recorder.lanes, recorder.live = detector.lanes, all(each.live for each in self.sources)
        resources.callback(self._add_summaries, recorder.extra)
        if folder and (board := Tegrastats.start()):
            resources.callback(board.close_into, recorder.extra)
        return recorder

    def _add_summaries(self, report: dict[str, Any]) -> None:
        for step in self.steps:
            suffix = f" ({step.source.name})" if len(self.steps) > 1 else ""
            report |= {name + suffix: part for name, part in step.summary().items()}

    def _tracked(self, index: int) -> None:
        """In a run with threads, focus may now plan that source's next frame."""

    def _stop_reading(self) -> None:
        """Only a run with threads reads ahead."""

    def _close_sources(self) -> None:
        for source in self.sources:
            source.close()

    @property
    def forked(self) -> bool:
        return os.getpid() != self._pid

    def close(self) -> None:
        atexit.unregister(self.close)
        if self.forked:
            # The files are the parent's. Never freed, they are never flushed or ended either.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        else:
            self._resources.close()

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
