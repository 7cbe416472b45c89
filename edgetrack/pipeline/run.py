"""The stages, each on threads of its own."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from time import sleep

from edgetrack.pipeline.jobs import Job, Outage
from edgetrack.pipeline.scheduler import Scheduler
from edgetrack.pipeline.stages import Stages
from edgetrack.pipeline.worker import Worker
from edgetrack.result import Result

log = logging.getLogger(__name__)


class Run(Stages):
    _scheduler: Scheduler | None = None

    def results(self) -> Iterator[Result]:
        """Outputs are written on the caller's thread, because a window needs that."""
        detected = self._start_detecting()
        wanted = self._unless_held(detected)
        tracked = self._resources.enter_context(closing(Worker("track", self.track, wanted)))
        whole = self._whole_instants(tracked)
        drawn = self._resources.enter_context(closing(Worker("draw", self.draw, whole)))
        for job in drawn.waiting_with(self._idle):
            self.write(job, detected.dropped)
            if isinstance(job, Job):
                yield job.result
            detected.release()
        self._linger()

    def _unless_held(self, jobs: Scheduler) -> Iterator[Job | Outage]:
        """Waits before tracking, so that what is drawn on a held frame counts from the next."""
        begun: set[int] = set()
        for job in jobs:
            if len(begun) == len(self.sources):
                self.controls.wait_while_held()
            begun.add(job.index)
            yield job

    def _whole_instants(self, jobs: Iterable[Job | Outage]) -> Iterator[Job | Outage]:
        """Holds a frame back until the site has had the other sources' frames of its instant."""
        held: list[Job | Outage] = []
        for job in jobs:
            held.append(job)
            if not (isinstance(job, Job) and job.frame.more_at_once):
                yield from held
                held = []
        if held and self.site:  # stopped in between
            self.site.finish_instant()
            yield from held

    def _linger(self) -> None:
        def wanted() -> bool:
            return not self.controls.stopped and any(output.lingers for output in self.outputs)

        if any(source.live for source in self.sources) or not wanted():
            return
        self.controls.ended = True
        log.info("The last frame is held. Finish on the page, or Ctrl-C, ends the run.")
        while wanted():
            self._idle()
            sleep(0.1)

    def _tracked(self, index: int) -> None:
        if self._scheduler:
            self._scheduler.tracked(index)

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
        in_step = settings.identities and len(self.sources) > 1 and not self.sources[0].live
        window += len(self.sources) * in_step
        # Focus plans a frame from the tracks of the one before, so timing never changes a plan.
        in_turn = any(step.focus for step in self.steps)
        self._scheduler = Scheduler(
            self.sources,
            self.detect,
            lanes,
            window,
            settings.max_frames,
            in_turn,
            in_step,
            firsts_first=self.controls.held,
        )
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
                self.controls.closed = True
                self._scheduler.close()
        finally:
            super().close()
