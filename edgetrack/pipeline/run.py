"""The stages, each on threads of its own."""

from collections.abc import Iterator
from contextlib import closing

from edgetrack.pipeline.jobs import Job
from edgetrack.pipeline.scheduler import Scheduler
from edgetrack.pipeline.stages import Stages
from edgetrack.pipeline.worker import Worker
from edgetrack.result import Result


class Run(Stages):
    _scheduler: Scheduler | None = None

    def results(self) -> Iterator[Result]:
        """Outputs are written on the caller's thread, because a window needs that."""
        detected = self._start_detecting()
        tracked = self._resources.enter_context(closing(Worker("track", self.track, detected)))
        drawn = self._resources.enter_context(closing(Worker("draw", self.draw, tracked)))
        for job in drawn.waiting_with(self._idle):
            self.write(job, detected.dropped)
            if isinstance(job, Job):
                yield job.result
            detected.release()

    def stop(self) -> None:
        """End the run after the frames under way. Any thread or signal handler may call this."""
        self.controls.stop()

    def _idle(self) -> None:
        for output in self.outputs:
            output.idle()

    def _start_detecting(self) -> Scheduler:
        lanes, settings = self.steps[0].detector.lanes, self.settings
        # Files gain from slack between the stages; for a live source, slack is delay.
        slack = 2 if any(source.live for source in self.sources) else 4
        window = lanes * min(settings.detect_every, 4) + slack
        self._scheduler = Scheduler(self.sources, self.detect, lanes, window, settings.max_frames)
        if self.controls.stopped:
            self._scheduler.stop()
        return self._scheduler

    def _stop_reading(self) -> None:
        if self._scheduler:
            self._scheduler.stop()

    def _close_sources(self) -> None:
        if self._scheduler is None:  # otherwise each reading thread closes its own
            super()._close_sources()

    def close(self) -> None:
        try:
            if self._scheduler and not self.forked:
                self._scheduler.close()
        finally:
            super().close()
