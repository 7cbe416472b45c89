"""Hands the cameras' frames to the detector's threads, and gives the results back in order."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from queue import SimpleQueue
from time import perf_counter

import numpy as np

from detectors.base import Detections, Plan
from edgetrack.errors import InputError
from edgetrack.pipeline.camera import Camera
from edgetrack.pipeline.load import LoadMonitor
from edgetrack.result import Counts, Result
from edgetrack.sources import Frame

log = logging.getLogger(__name__)

_READ_AHEAD = 2
_OUTAGE_AFTER_S = 2.0  # or three frames, for a slow camera
_CHECK_EVERY_S = 0.5
_CLOSING_S = 1.0
_SAME_INSTANT_S = 0.005


@dataclass
class Job:
    """A frame, and what the stages have made of it so far."""

    camera: Camera
    frame: Frame
    ends_instant: bool = True  # False if another camera's frame of the same instant comes next
    found: Detections = field(init=False)
    result: Result = field(init=False)
    picture: np.ndarray | None = None


@dataclass
class Outage:
    """Takes the place of a frame while a camera gives none, so that its tracks age and end."""

    camera: Camera
    time_s: float  # what the source's clock would show now
    before_first_frame: bool = False  # then it has no clock, and `time_s` is the time waited
    counts: Counts | None = None


@dataclass
class Removal:
    """Follows the last frame of a camera that is being removed."""

    camera: Camera


Item = Job | Outage | Removal


class _Feed:
    """One camera's frames that wait for a lane."""

    def __init__(self, camera: Camera) -> None:
        self.camera, self.source = camera, camera.source
        self.waiting: deque[Frame] = deque()
        self.stop = threading.Event()
        self.ended = self.removed = False
        self.taken = 0
        self.lost: OSError | None = None  # ends the run only once the other cameras have ended
        self._clock_offset_s = 0.0  # the source's time minus ours
        self._added = perf_counter()
        self._outage_due = self._added + _OUTAGE_AFTER_S if self.source.live else math.inf

    def add(self, frame: Frame) -> None:
        self.waiting.append(frame)
        if self.source.live:
            now = perf_counter()
            self._clock_offset_s = frame.time - now
            self._outage_due = now + max(_OUTAGE_AFTER_S, 3 / self.source.frame_rate)

    @property
    def drained(self) -> bool:
        return self.ended and not self.waiting

    def outage(self) -> Outage | None:
        """One at intervals, for as long as a camera gives no frames."""
        now = perf_counter()
        if self.waiting or now < self._outage_due:
            return None
        self._outage_due = now + _CHECK_EVERY_S
        if not self.taken:
            return Outage(self.camera, now - self._added, before_first_frame=True)
        return Outage(self.camera, now + self._clock_offset_s)


class Scheduler:
    """A thread reads each source, and `lanes` threads plan batches of frames and run `detect`.

    A lane takes frames only when it can start on them, and only while fewer than `window` are
    between there and `release`. That bounds every queue in the loop, and keeps a live source's
    frame as new as it can be. A camera's next frame is taken only once it can be planned.
    """

    def __init__(
        self,
        cameras: Sequence[Camera],
        detect: Callable[[list[Frame], list[Plan]], list[Detections]],
        *,
        lanes: int,
        batch_size: int,
        window: int,
        max_frames: int | None,
        sync_by_timestamp: bool,
        first_frames_first: bool,
    ) -> None:
        """With `sync_by_timestamp`, recordings' frames are taken in the order of their times.

        Otherwise, with `first_frames_first`, no second frame is taken before every camera's first.
        """
        self.dropped, self._load = 0, LoadMonitor()
        self._detect, self._batch_size, self._max_frames = detect, batch_size, max_frames
        self._sync = sync_by_timestamp
        self._first_frames_first = first_frames_first and not sync_by_timestamp
        self._free_places = window
        self._feeds: list[_Feed] = []  # in the order in which they were added
        self._turns: deque[_Feed] = deque()  # in the order in which they are served
        self._instant: list[_Feed] = []  # those whose frame of the current instant is not yet taken
        self._planning: set[Camera] = set()  # those that have yet to plan the frame taken last
        self._ordered: SimpleQueue[Future[list[Item]] | None] = SimpleQueue()
        self._stopped = self._ended = False
        self._error: BaseException | None = None
        lock = threading.RLock()  # re-entrant, because a signal handler may call `stop`
        self._can_start, self._has_room = threading.Condition(lock), threading.Condition(lock)
        self._readers: list[threading.Thread] = []
        with lock:
            for camera in cameras:
                self.add(camera)
        self._lanes = [_thread("lane", self._run_lane) for _ in range(lanes)]

    def __iter__(self) -> Iterator[Item]:
        while (future := self._ordered.get()) is not None:
            yield from future.result()
        lost = (feed.lost for feed in self._feeds if feed.lost and not self._stopped)
        if error := self._error or next(lost, None):
            raise error

    def add(self, camera: Camera) -> None:
        with self._can_start:
            if self._stopped or self._ended:
                raise InputError(f"{camera.name} cannot be added, because the run has ended.")
            self._feeds.append(feed := _Feed(camera))
            self._turns.append(feed)
            self._free_places += self._sync  # a whole instant must fit in the window
            self._readers = [reader for reader in self._readers if reader.is_alive()]
            self._readers.append(_thread("capture", self._read, feed))

    def remove(self, camera: Camera) -> None:
        """Stop reading its source. A `Removal` follows the frames that are under way."""
        with self._can_start:
            for feed in self._feeds:
                if feed.camera is camera:
                    feed.removed = True
                    feed.stop.set()
            self._can_start.notify_all()
            self._has_room.notify_all()

    def tracked(self) -> None:
        """A frame has been tracked, which its camera's next plan may have waited for."""
        with self._can_start:
            self._can_start.notify()

    def release(self) -> None:
        """An item has left the loop."""
        with self._can_start:
            self._free_places += 1
            self._can_start.notify()

    def stop(self) -> None:
        """Take no more frames. Those under way still come out."""
        with self._can_start:
            self._stopped = True
            for feed in self._feeds:
                feed.stop.set()
            self._can_start.notify_all()
            self._has_room.notify_all()

    def close(self) -> None:
        self.stop()
        for lane in self._lanes:
            lane.join()
        deadline = perf_counter() + _CLOSING_S
        for reader in self._readers:  # one that hangs in a dead camera's driver is left behind
            reader.join(max(0.0, deadline - perf_counter()))

    def _read(self, feed: _Feed) -> None:
        try:
            started = perf_counter()
            for frame in feed.source.frames_in_span(feed.stop):
                if not frame.captured:
                    frame.captured = started
                    frame.stages["capture"] = 1000 * (perf_counter() - started)
                if not self._offer(feed, frame):
                    break
                started = perf_counter()
        except BaseException as error:
            with self._can_start:
                if isinstance(error, OSError) and feed.source.live and len(self._feeds) > 1:
                    log.warning("%s The other sources go on.", error)
                    feed.source.connected, feed.source.problem, feed.lost = False, str(error), error
                elif not feed.removed:
                    self._error = self._error or error
        finally:
            with self._can_start:
                feed.ended = True
                self._can_start.notify_all()
            feed.source.close()

    def _offer(self, feed: _Feed, frame: Frame) -> bool:
        """Queue the frame and wait for room for the next. False if no more are wanted."""
        with self._can_start:
            if feed.stop.is_set() or feed.taken == self._max_frames:
                return False
            if feed.source.live:
                self._load.offered(feed.camera, frame.number)
                self.dropped += len(feed.waiting)
                feed.waiting.clear()
            feed.add(frame)
            self._can_start.notify()
            if not feed.source.live and feed.taken + len(feed.waiting) == self._max_frames:
                return False
            self._has_room.wait_for(lambda: len(feed.waiting) < _READ_AHEAD or feed.stop.is_set())
            return True

    def _run_lane(self) -> None:
        while taken := self._take():
            future, items = taken
            try:
                if jobs := [item for item in items if isinstance(item, Job)]:
                    plans = [self._plan(job) for job in jobs]
                    found = self._detect([job.frame for job in jobs], plans)
                    for job, detections in zip(jobs, found, strict=True):
                        job.found = detections
                future.set_result(items)
            except BaseException as error:
                future.set_exception(error)

    def _plan(self, job: Job) -> Plan:
        plan = job.camera.plan(job.frame)
        with self._can_start:
            self._planning.remove(job.camera)
            self._can_start.notify()
        return plan

    def _take(self) -> tuple[Future[list[Item]], list[Item]] | None:
        """Wait for the next batch, and give it its place in the order. None at the end."""
        with self._can_start:
            while not self._finished():
                items: list[Item] = []
                room = min(self._batch_size, self._free_places)
                while len(items) < room and (item := self._next_item()):
                    items.append(item)
                if items:
                    self._free_places -= len(items)
                    future: Future[list[Item]] = Future()
                    self._ordered.put(future)
                    return future, items
                self._can_start.wait(_CHECK_EVERY_S)  # an outage sends no notice
            self._ended = True
            self._ordered.put(None)
            self._can_start.notify_all()
            return None

    def _next_item(self) -> Item | None:
        if not self._instant:
            if leaving := next((feed for feed in self._feeds if feed.removed), None):
                self._feeds.remove(leaving)
                self._turns.remove(leaving)
                self._load.forget(leaving.camera)
                self._free_places -= self._sync
                return Removal(leaving.camera)
            self._instant = self._next_instant() if self._sync else []
        starting = self._first_frames_first and any(
            not (feed.taken or feed.drained) for feed in self._feeds
        )
        for feed in self._instant[:1] if self._sync else self._turns:
            if feed.taken == self._max_frames or (starting and feed.taken):
                continue
            if feed.camera in self._planning or not feed.camera.can_plan:
                continue
            if outage := feed.outage():
                return outage
            if feed.waiting:
                return self._next_job(feed)
        return None

    def _next_job(self, feed: _Feed) -> Job:
        self._turns.remove(feed)
        self._turns.append(feed)  # its turn comes again after all the others'
        feed.taken += 1
        self._planning.add(feed.camera)
        if feed.source.live:
            self._load.taken(feed.camera, perf_counter())
        del self._instant[:1]
        self._has_room.notify_all()
        if self._instant:
            self._can_start.notify()
        return Job(feed.camera, feed.waiting.popleft(), ends_instant=not self._instant)

    def _next_instant(self) -> list[_Feed]:
        """The feeds whose next frames are the earliest. Empty until each has read its next."""
        feeds = [f for f in self._feeds if f.taken != self._max_frames and not f.drained]
        if not feeds or not all(feed.waiting for feed in feeds):
            return []
        first_s = min(feed.waiting[0].time for feed in feeds)
        return [feed for feed in feeds if feed.waiting[0].time - first_s < _SAME_INSTANT_S]

    def _finished(self) -> bool:
        """A run with no camera waits for one to be added."""
        feeds, limit = self._feeds, self._max_frames
        at_limit = any(feed.taken == limit for feed in feeds)  # then no dead camera is waited for
        done = [
            (feed.drained or feed.taken == limit or (at_limit and feed.source.problem is not None))
            and not feed.removed
            for feed in feeds
        ]
        if self._stopped or self._ended:
            return True
        return any(done) and (all(done) or self._error is not None)


def _thread(name: str, target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, name=name, daemon=True)
    thread.start()
    return thread
