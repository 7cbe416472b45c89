"""The frame loop."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from detectors.base import Detector
from edgetrack.board.tegrastats import Tegrastats
from edgetrack.drawing import draw
from edgetrack.drawing.controls import Controls
from edgetrack.latency import Recorder
from edgetrack.loop.detector import open_detectors
from edgetrack.loop.parts import channel_type, open_reporting
from edgetrack.loop.scheduler import Scheduler
from edgetrack.loop.stage import Stage
from edgetrack.outputs import Output, check_outputs, open_outputs
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources import Frame, Source, open_sources


@dataclass
class _Job:
    """A frame on its way through the loop."""

    index: int  # of its source
    frame: Frame
    detections: np.ndarray | None
    result: Result = field(init=False)
    picture: np.ndarray | None = None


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
        self._scheduler: Scheduler[_Job] | None = None
        channel = channel_type(settings)
        with ExitStack() as resources:
            self.sources = sources or open_sources(settings)
            resources.callback(self._close_unread_sources)
            check_outputs(settings, self.sources)
            self._reporting = open_reporting(settings, self.sources, resources)
            detectors = detectors or open_detectors(settings, self.sources, resources)
            pairs = zip(self.sources, detectors, strict=True)
            self.channels = [
                resources.enter_context(closing(channel(*pair, settings))) for pair in pairs
            ]
            if self._reporting:
                self._reporting.start(detectors[0].names)

            self.recorder = Recorder(detectors[0].backend, settings.profile)
            self.recorder.lanes = detectors[0].lanes
            resources.enter_context(closing(self.recorder))
            resources.callback(self._summarise)
            if settings.profile and (board := Tegrastats.start()):
                resources.callback(board.close_into, self.recorder.extra)
            self._outputs: list[list[Output]] = [
                open_outputs(settings, source, self.controls, resources) for source in self.sources
            ]
            for index, outputs in enumerate(self._outputs):
                outputs += self._reporting.outputs(index) if self._reporting else []
            self._resources = resources.pop_all()

    def results(self) -> Iterator[Result]:
        """Capture, detection, tracking, drawing and writing each have their own threads."""
        detected = self._start_detecting()
        tracked = self._then("track", self._track, detected)
        drawn = self._then("draw", self._draw, tracked)
        for job in drawn.waiting_with(self._idle):
            with job.frame.timer("output"):
                for output in self._outputs[job.index]:
                    output.write(job.result, job.picture)
            self._record(job, dropped=detected.dropped)
            yield job.result
            detected.release()

    def _detect(self, index: int, frame: Frame, taken_before: int) -> _Job:
        if depth := self.channels[index].depth:
            depth.begin(frame)
        if taken_before % self.settings.detect_every:
            return _Job(index, frame, None)
        detector = self.channels[index].detector
        return _Job(index, frame, detector.detect(frame.image, frame.number, frame.timer))

    def _track(self, job: _Job) -> None:
        job.result = self.channels[job.index].track(job.frame, job.detections)
        if self._reporting:
            with job.frame.timer("count"):
                self._reporting.count(job.index, job.result, self.channels[job.index].alive_ids)

    def _draw(self, job: _Job) -> None:
        if any(output.wants_picture for output in self._outputs[job.index]):
            with job.frame.timer("draw"):
                job.picture = draw(job.result, self.recorder.recent(), self.controls)

    def _record(self, job: _Job, dropped: int) -> None:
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

    def _start_detecting(self) -> Scheduler[_Job]:
        lanes = self.recorder.lanes
        # Files gain from slack between the stages; for a live source, slack is delay.
        slack = 2 if any(source.live for source in self.sources) else 4
        window = lanes * min(self.settings.detect_every, 4) + slack
        self._scheduler = Scheduler(
            self.sources, self._detect, lanes, window, self.settings.max_frames
        )
        if self.controls.stopped:
            self._scheduler.stop()
        return self._scheduler

    def _then(self, name: str, step: Callable[[_Job], None], jobs: Iterable[_Job]) -> Stage[_Job]:
        return self._resources.enter_context(closing(Stage(name, step, jobs)))

    def stop(self) -> None:
        """End the run after the frames under way. Any thread or signal handler may call this."""
        self.controls.stop()

    def _stop_reading(self) -> None:
        if self._scheduler:
            self._scheduler.stop()

    def _summarise(self) -> None:
        for channel in self.channels:
            for section, figures in channel.summary().items():
                suffix = f" ({channel.source.name})" if len(self.channels) > 1 else ""
                self.recorder.extra[section + suffix] = figures

    def _close_unread_sources(self) -> None:
        if self._scheduler is None:  # otherwise each reading thread closes its own
            for source in self.sources:
                source.close()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *error: Any) -> None:
        with self._resources:
            if self._scheduler:
                self._scheduler.close()
