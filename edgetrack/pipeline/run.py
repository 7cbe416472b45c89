"""A group of cameras that reads its own sources, with each stage on threads of its own."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from queue import Empty, SimpleQueue
from time import sleep

from edgetrack.pipeline.camera import Camera
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.scheduler import Item, Job, Outage, Removal, Scheduler
from edgetrack.pipeline.setup import CameraSetup
from edgetrack.result import Result
from edgetrack.sources import Source

log = logging.getLogger(__name__)

_IDLE_EVERY_S = 0.1


class Run(CameraGroup):
    """Makes the calls of `CameraGroup.process`, but for several frames at a time."""

    _scheduler: Scheduler | None = None
    _setup: CameraSetup | None = None

    def _open_sources(self, writes: bool) -> None:
        """With a page and a history, the cameras that were added on the page come too."""
        settings = self.settings
        if not (writes and settings.starts_without_source):
            super()._open_sources(writes)
        only_recordings = settings.server.hold or settings.detections
        if writes and settings.serve and settings.history and not only_recordings:
            self._setup = CameraSetup(self)
            self.sources += self._setup.open_stored(self.sources)
            if not self.sources:
                log.info(
                    "There is no camera yet. Add one on the page, or name a source, such as demo."
                )

    def results(self) -> Iterator[Result]:
        """Outputs are written on the caller's thread, because a window needs that."""
        detected = self._start_detecting()
        self.controls.cameras = self._setup
        tracked = self._resources.enter_context(closing(_Stage("track", self._track(detected))))
        drawn = self._resources.enter_context(closing(_Stage("draw", self._draw(tracked.items()))))
        for item in drawn.items(self.outputs.idle):
            if isinstance(item, Job):
                self.write(item.frame, item.result, item.picture, detected.dropped)
                yield item.result
            elif isinstance(item, Removal):
                super().remove(item.camera.name)
            elif item.counts:
                self.write_counts(item.camera.name, item.counts)
            detected.release()
        self._hold_last_frame()

    def _track(self, scheduler: Scheduler) -> Iterator[Item]:
        """A frame is passed on together with the other cameras' frames of its instant."""
        instant: list[Job] = []
        started: set[str] = set()
        for item in scheduler:
            # Wait before tracking, so that a line drawn on a held frame counts from the next one.
            if self.controls.held and started >= self.cameras.keys():
                self.controls.wait_while_held()
            started.add(item.camera.name)
            if isinstance(item, Job):
                item.result = item.camera.track(item.frame, item.found)
                scheduler.tracked()
                instant.append(item)
                if item.ends_instant:
                    yield from self._counted(instant)
                    instant = []
                continue
            if isinstance(item, Outage) and item.before_first_frame:
                item.counts = item.camera.await_first_frame(item.time_s)
            elif isinstance(item, Outage):
                item.counts = self.count_outage(item.camera.name, item.time_s)
            yield item
        if instant:  # the run was stopped in the middle of one
            yield from self._counted(instant)

    def _counted(self, jobs: list[Job]) -> list[Job]:
        self.identify_and_count([job.frame for job in jobs], [job.result for job in jobs])
        return jobs

    def _draw(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            if isinstance(item, Job):
                item.picture = self.draw(item.frame, item.result)
            yield item

    def add(self, source: Source) -> Camera:
        """Any thread may call this."""
        with self._changing:
            camera = super().add(source)
            try:
                if self._scheduler:
                    self._scheduler.add(camera)
            except BaseException:
                super().remove(camera.name)
                raise
            return camera

    def remove(self, name: str) -> None:
        """Any thread may call this. The camera leaves `cameras` once its last frame is written."""
        with self._changing:
            if self._scheduler:
                self._scheduler.remove(self._camera_named(name))
            else:
                super().remove(name)

    def has(self, name: str) -> bool:
        """False only once a camera that is being removed has finished its outputs."""
        with self._changing:
            return name in self.cameras

    def stop(self) -> None:
        """End the run after the frames under way. Any thread or signal handler may call this."""
        self.controls.stop()

    def written_paths(self) -> list[Path]:
        return self.outputs.paths()

    def _start_detecting(self) -> Scheduler:
        settings, lanes, batch_size = self.settings, self.detector.lanes, self.detector.batch_size
        with self._changing:
            live = any(source.live for source in self.sources) or not self.sources
            # Files gain from slack between the stages; for a live source, slack is delay.
            slack = 2 if live else 4
            self._scheduler = Scheduler(
                list(self.cameras.values()),
                self.models.detect,
                lanes=lanes,
                batch_size=batch_size,
                window=lanes * batch_size * min(settings.detect_every, 4) + slack,
                max_frames=settings.max_frames,
                sync_by_timestamp=settings.identities and not live,
                first_frames_first=self.controls.held,
            )
        if self.controls.stopped:
            self._scheduler.stop()
        return self._scheduler

    def _hold_last_frame(self) -> None:
        def wanted() -> bool:
            return not self.controls.stopped and self.outputs.keep_run_open

        if any(source.live for source in self.sources) or not wanted():
            return
        self.controls.ended = True
        log.info("The last frame is held. Finish on the page, or Ctrl-C, ends the run.")
        while wanted():
            self.outputs.idle()
            sleep(_IDLE_EVERY_S)

    def _stop_reading(self) -> None:
        if self._scheduler:
            self._scheduler.stop()

    def _close_source(self, source: Source) -> None:
        if self._scheduler is None:  # otherwise the thread that reads it closes it
            source.close()

    def close(self) -> None:
        try:
            if self._scheduler and not self.forked:
                self.controls.closed = True
                self._scheduler.close()
        finally:
            super().close()


class _Stage:
    """Runs a generator on a thread of its own. An error is passed on after the items before it.

    The queue needs no limit, because the scheduler's window bounds the frames in the loop.
    """

    def __init__(self, name: str, items: Iterable[Item]) -> None:
        self._done: SimpleQueue[Item | BaseException | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(items,), name=name, daemon=True)
        self._thread.start()

    def _run(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                self._done.put(item)
            self._done.put(None)
        except BaseException as error:
            self._done.put(error)

    def items(self, on_idle: Callable[[], None] = lambda: None) -> Iterator[Item]:
        """`on_idle` is called at intervals while no item comes."""
        while True:
            try:
                item = self._done.get(timeout=_IDLE_EVERY_S)
            except Empty:
                on_idle()
                continue
            if item is None:
                return
            if isinstance(item, BaseException):
                raise item
            yield item

    def close(self) -> None:
        self._thread.join()
