"""Hands the sources' frames to the detector's lanes, and gives the results back in order."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from time import perf_counter

from edgetrack.pipeline.jobs import Job, Outage
from edgetrack.sources import Frame, Source
from edgetrack.sources.base import same_instant

log = logging.getLogger(__name__)

_READ_AHEAD = 2
_OUTAGE_AFTER_S = 2.0  # or three frames, for a slow camera
_CHECK_EVERY_S = 0.5
_CLOSING_S = 1.0


class _Feed:
    """The frames of one source that wait for a lane."""

    def __init__(self, index: int, source: Source) -> None:
        self.index, self.source = index, source
        self.waiting: deque[Frame] = deque()
        self.ended = False
        self.held = False  # until its last frame has been tracked
        self.taken = 0
        self._clock_offset_s = 0.0  # the source's time less ours
        self._outage_due = math.inf

    def add(self, frame: Frame) -> None:
        self.waiting.append(frame)
        if self.source.live:
            now = perf_counter()
            self._clock_offset_s = frame.time - now
            self._outage_due = now + max(_OUTAGE_AFTER_S, 3 / self.source.frame_rate)

    @property
    def yet_to_begin(self) -> bool:
        return not self.taken and (bool(self.waiting) or not self.ended)

    def outage(self) -> Outage | None:
        """Now and then, for as long as a camera that has given frames gives none."""
        now = perf_counter()
        if self.waiting or now < self._outage_due:
            return None
        self._outage_due = now + _CHECK_EVERY_S
        return Outage(self.index, now + self._clock_offset_s)


class Scheduler:
    """A thread reads each source, and `lanes` threads run `work` on the frames, source by source.

    A lane takes a frame only when it can start on it, and only while fewer than `window` frames
    are between there and `release`. That bounds every queue in the loop, and a live source's
    frame is as new as it can be. `work` gets the source's index, the frame, and how many of that
    source's frames were taken before it. With `in_turn`, a source's next frame waits for `tracked`.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        work: Callable[[int, Frame, int], Job],
        lanes: int,
        window: int,
        max_frames: int | None = None,
        in_turn: bool = False,
        in_step: bool = False,
        firsts_first: bool = False,
    ) -> None:
        """With `in_step`, several recordings' frames are taken in the order of their times.

        Otherwise, with `firsts_first`, no second frame is taken before every source's first.
        """
        self._firsts_first = firsts_first and not in_step
        self._in_step, self._due = in_step, list[int]()
        self.dropped, self._in_turn = 0, in_turn
        self._work, self._credit, self._max_frames = work, window, max_frames
        self._feeds = deque(_Feed(index, source) for index, source in enumerate(sources))
        self._ordered: SimpleQueue[Future[Job | Outage] | None] = SimpleQueue()
        self._stop = threading.Event()
        self._error: BaseException | None = None
        self._lost_camera: OSError | None = None  # ends the run only once the others have ended
        lock = threading.RLock()  # re-entrant, as a signal handler may call `stop`
        self._can_start, self._has_room = threading.Condition(lock), threading.Condition(lock)
        self._readers = [_thread("capture", self._read, feed) for feed in self._feeds]
        self._lanes = [_thread("lane", self._run_lane) for _ in range(lanes)]

    def __iter__(self) -> Iterator[Job | Outage]:
        while (future := self._ordered.get()) is not None:
            yield future.result()
        if error := self._error or (None if self._stop.is_set() else self._lost_camera):
            raise error

    def tracked(self, index: int) -> None:
        """The tracker has had this source's latest frame."""
        if self._in_turn:
            with self._can_start:
                next(feed for feed in self._feeds if feed.index == index).held = False
                self._can_start.notify()

    def release(self) -> None:
        """A job or an outage has left the loop."""
        with self._can_start:
            self._credit += 1
            self._can_start.notify()

    def stop(self) -> None:
        """Take no more frames. Those under way still come out."""
        with self._can_start:
            self._stop.set()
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
            for frame in feed.source.frames_in_span(self._stop):
                if not frame.captured:
                    frame.captured = started
                    frame.stages["capture"] = 1000 * (perf_counter() - started)
                if not self._offer(feed, frame):
                    break
                started = perf_counter()
        except BaseException as error:
            if isinstance(error, OSError) and feed.source.live and len(self._feeds) > 1:
                log.warning("%s The other sources go on.", error)
                feed.source.connected, feed.source.problem = False, str(error)
                self._lost_camera = error
            else:
                self._error = self._error or error
        finally:
            with self._can_start:
                feed.ended = True
                self._can_start.notify_all()
            feed.source.close()

    def _offer(self, feed: _Feed, frame: Frame) -> bool:
        """Queue the frame and wait for room for the next. False if no more are wanted."""
        with self._can_start:
            if self._stop.is_set() or feed.taken == self._max_frames:
                return False
            if feed.source.live and feed.waiting:
                feed.waiting.clear()
                self.dropped += 1
            feed.add(frame)
            self._can_start.notify()
            if not feed.source.live and feed.taken + len(feed.waiting) == self._max_frames:
                return False
            self._has_room.wait_for(lambda: len(feed.waiting) < _READ_AHEAD or self._stop.is_set())
            return True

    def _run_lane(self) -> None:
        while taken := self._take():
            future, task = taken
            try:
                future.set_result(task())
            except BaseException as error:
                future.set_exception(error)

    def _take(self) -> tuple[Future[Job | Outage], Callable[[], Job | Outage]] | None:
        """Wait for the next task, and give it its place in the order. None at the end."""
        with self._can_start:
            while not self._finished():
                if self._credit and (task := self._next_task()):
                    self._credit -= 1
                    future: Future[Job | Outage] = Future()
                    self._ordered.put(future)
                    return future, task
                self._can_start.wait(_CHECK_EVERY_S)  # nobody tells us when a camera leaves
            self._ordered.put(None)
            self._can_start.notify_all()
            return None

    def _next_task(self) -> Callable[[], Job | Outage] | None:
        if self._in_step and not self._due:
            self._due = self._next_instant()
        for feed in self._feeds:
            if self._in_step and self._due[:1] != [feed.index]:
                continue
            if feed.held or feed.taken == self._max_frames:
                continue
            if self._firsts_first and feed.taken and any(f.yet_to_begin for f in self._feeds):
                continue
            if outage := feed.outage():
                return lambda: outage
            if feed.waiting:
                self._feeds.remove(feed)
                self._feeds.append(feed)  # its turn comes again after all the others'
                feed.taken, feed.held = feed.taken + 1, self._in_turn
                self._has_room.notify_all()
                if self._in_step:
                    del self._due[0]
                    feed.waiting[0].more_at_once = bool(self._due)
                    self._can_start.notify()
                return partial(self._work, feed.index, feed.waiting.popleft(), feed.taken - 1)
        return None

    def _next_instant(self) -> list[int]:
        """The sources that have a frame of it. None, until each has shown its next frame."""
        feeds = [feed for feed in self._feeds if feed.taken != self._max_frames]
        if not all(feed.waiting or feed.ended for feed in feeds):
            return []
        return same_instant({feed.index: feed.waiting[0].time for feed in feeds if feed.waiting})

    def _finished(self) -> bool:
        drained = [
            (feed.ended and not feed.waiting) or feed.taken == self._max_frames
            for feed in self._feeds
        ]
        if any(feed.taken == self._max_frames for feed in self._feeds):  # wait for no dead camera
            away = [feed.source.problem is not None for feed in self._feeds]
            drained = [any(pair) for pair in zip(drained, away, strict=True)]
        return self._stop.is_set() or all(drained) or (self._error is not None and any(drained))


def _thread(name: str, target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, name=name, daemon=True)
    thread.start()
    return thread
