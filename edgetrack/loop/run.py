"""The frame loop."""

import atexit
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from time import perf_counter
from typing import Any

from detectors.base import Detector
from edgetrack.drawing import draw
from edgetrack.drawing.controls import Controls
from edgetrack.loop import parts
from edgetrack.loop.jobs import Job, Outage
from edgetrack.loop.scheduler import Scheduler
from edgetrack.loop.stage import Stage
from edgetrack.outputs import check_outputs
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source, open_sources


class Run:
    """Opens what the settings name: quick checks first, and files to write only at the end.

    `sources` and `detectors` stand in for those of the settings. Leaving the `with` block closes
    every output, however the run ended.
    """

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source] | None = None,
        detectors: Sequence[Detector] | None = None,
    ) -> None:
        self.settings = settings
        self.controls = Controls(self._stop_reading)
        self._scheduler: Scheduler | None = None
        kind = parts.checked_channel_type(settings)
        with ExitStack() as resources:
            self.sources = sources = sources or open_sources(settings)
            resources.callback(self._close_unread_sources)
            check_outputs(settings, sources)
            self._reporting = parts.open_reporting(settings, sources, resources)
            self._channels = parts.open_channels(kind, settings, sources, detectors, resources)
            if self._reporting:
                self._reporting.start(self._channels[0].detector.names)
            self.recorder = parts.open_recorder(settings, self._channels, resources)
            self._outputs = parts.open_each_output(
                settings, self._channels, self._reporting, self.controls, resources
            )
            self._resources = resources.pop_all()

    def results(self) -> Iterator[Result]:
        """Capture, detection, tracking, drawing and writing each have their own threads."""
        detected = self._start_detecting()
        tracked = self._then("track", self._track, detected)
        drawn = self._then("draw", self._draw, tracked)
        for job in drawn.waiting_with(self._idle):
            if isinstance(job, Job):
                self._write(job)
                self._record(job, dropped=detected.dropped)
                yield job.result
            elif self._reporting and job.counts:
                self._reporting.pass_on(job.index, job.counts)
            detected.release()

    def _detect(self, index: int, frame: Frame, taken_before: int) -> Job:
        channel = self._channels[index]
        if channel.depth:
            channel.depth.begin(frame)
        if taken_before % self.settings.detect_every:
            return Job(index, frame, None)
        return Job(index, frame, channel.detector.detect(frame.image, frame.number, frame.timer))

    def _track(self, job: Job | Outage) -> None:
        channel = self._channels[job.index]
        if isinstance(job, Job):
            job.result = channel.track(job.frame, job.detections)
            if self._reporting:
                with job.frame.timer("count"):
                    self._reporting.count(job.index, job.result, channel.alive_ids)
        else:
            channel.age(job.time_s)
            if self._reporting:
                job.counts = self._reporting.expire(job.index, job.time_s, channel.alive_ids)

    def _draw(self, job: Job | Outage) -> None:
        if isinstance(job, Job) and any(out.wants_picture for out in self._outputs[job.index]):
            with job.frame.timer("draw"):
                job.picture = draw(job.result, self.recorder.recent(), self.controls)

    def _write(self, job: Job) -> None:
        with job.frame.timer("output"):
            for output in self._outputs[job.index]:
                output.write(job.result, job.picture)

    def _record(self, job: Job, dropped: int) -> None:
        frame, now = job.frame, perf_counter()
        paused_ms = 1000 * self.controls.pause_since(frame.captured)
        if paused_ms and frame.stages["output"] > paused_ms:  # it paused on this frame
            frame.stages["output"] -= paused_ms
        delay_ms = 1000 * (now - frame.captured) - paused_ms
        name = job.result.source if len(self.sources) > 1 else ""
        self.recorder.dropped = dropped
        self.recorder.add(frame.number, frame.stages, delay_ms, now - self.controls.paused_s, name)
        if self._reporting:
            self._reporting.record(job.index, frame.stages, delay_ms)

    def _idle(self) -> None:
        for outputs in self._outputs:
            for output in outputs:
                output.idle()

    def _start_detecting(self) -> Scheduler:
        lanes = self._channels[0].detector.lanes
        # Files gain from slack between the stages; for a live source, slack is delay.
        slack = 2 if any(source.live for source in self.sources) else 4
        window = lanes * min(self.settings.detect_every, 4) + slack
        self._scheduler = Scheduler(
            self.sources, self._detect, lanes, window, self.settings.max_frames
        )
        if self.controls.stopped:
            self._scheduler.stop()
        return self._scheduler

    def _then(
        self, name: str, step: Callable[[Job | Outage], None], jobs: Iterable[Job | Outage]
    ) -> Stage[Job | Outage]:
        return self._resources.enter_context(closing(Stage(name, step, jobs)))

    def stop(self) -> None:
        """End the run after the frames under way. Any thread or signal handler may call this."""
        self.controls.stop()

    def _stop_reading(self) -> None:
        if self._scheduler:
            self._scheduler.stop()

    def _close_unread_sources(self) -> None:
        if self._scheduler is None:  # otherwise each reading thread closes its own
            for source in self.sources:
                source.close()

    def __enter__(self) -> "Run":
        # A program may end with `edgetrack.track` half read. Threads left inside a library
        # would abort the process, and the outputs would lose their ends.
        atexit.register(self.__exit__)
        return self

    def __exit__(self, *error: Any) -> None:
        atexit.unregister(self.__exit__)
        with self._resources:
            if self._scheduler:
                self._scheduler.close()
