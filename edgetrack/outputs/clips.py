"""A video and a picture for each alert."""

import io
import logging
import re
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from queue import Full, Queue
from typing import NamedTuple

import av
import cv2
import numpy as np

from detectors.picture import ImageSize
from edgetrack.drawing.layers import clean_picture
from edgetrack.drawing.snapshots import alert_picture, as_jpeg
from edgetrack.errors import InputError
from edgetrack.events import Event
from edgetrack.formats.writing import check_writable, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.video import add_h264
from edgetrack.result import Counts, Result
from edgetrack.sources.base import Source, slug
from edgetrack.sources.packets import Packet, detached, write_mp4

log = logging.getLogger(__name__)

CLIP_NAME = re.compile(r"[\w.-]+-[0-9a-f]{16}-[0-9]+\.(mp4|jpg)")  # no other file is deleted
_BEFORE_S = _AFTER_S = 5.0
_SLACK_S = 5.0  # for the time from a packet's arrival to its frame's output
# Where packets cannot be copied, frames of this size are kept, at most this often.
_SIDE_PX, _STEP_S = 800, 0.079
_RATE, _SEGMENT_S = Fraction(12), 0.99
_MAX_WAITING = 16  # clips that wait for the disk


class _Segment:
    """Kept frames. They are encoded only if a clip needs them, and once for all such clips."""

    def __init__(self, size: ImageSize) -> None:
        self.size, self.is_complete = size, False
        self.times_s: list[float] = []
        self.frames: list[np.ndarray] = []  # in I420

    def takes(self, time_s: float) -> bool:
        return not self.is_complete and time_s < self.times_s[0] + _SEGMENT_S

    @cached_property
    def packets(self) -> list[Packet]:
        """They begin with a keyframe, and take the place of the frames."""
        with av.open(file := io.BytesIO(), "w", "mp4") as written:
            stream = add_h264(written, *self.size, _RATE, 1 / _RATE)
            for planes in self.frames:
                written.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))
            written.mux(stream.encode())
        self.frames = []
        # They are read back, because PyAV 15 cannot copy an encoder's parameters.
        with av.open(io.BytesIO(file.getvalue()), "r", "mp4") as read:
            parameters = detached(read.streams.video[0])
            timed = zip(read.demux(), self.times_s, strict=False)
            return [Packet.of(each, parameters, time_s, timed=False) for each, time_s in timed]


class _Clip(NamedTuple):
    name: str
    from_s: float
    to_s: float
    jpeg: bytes
    segments: Sequence[_Segment] = ()
    packets: Iterable[Packet] = ()  # the source's own


class ClipFolder:
    """Writes all sources' clips on one thread. Beyond its size, the oldest are deleted."""

    def __init__(self, folder: Path, max_gb: float) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--clips {folder} is a file. Name a folder.")
        check_writable(folder / "clip.mp4")
        self._folder, self._max_bytes = folder.absolute(), 1e9 * max_gb
        self._waiting: Queue[_Clip | None] = Queue(_MAX_WAITING)
        self._failing = False
        self._thread = threading.Thread(target=self._run, name="clips", daemon=True)
        self._thread.start()

    def put(self, clip: _Clip, wait: bool) -> None:
        try:
            self._waiting.put(clip, wait)
        except Full:
            self._report("alerts come faster than their clips can be written")

    def _run(self) -> None:
        for clip in iter(self._waiting.get, None):
            partial = self._folder / f".{clip.name}"
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically((self._folder / clip.name).with_suffix(".jpg"), clip.jpeg)
                _write(partial, clip)
                partial.replace(self._folder / clip.name)
                self._failing = False
            except (OSError, ValueError, av.FFmpegError) as error:
                self._report(getattr(error, "strerror", None) or str(error))
            with suppress(OSError):
                self._delete_oldest(clip.name)
            del clip  # or its frames would stay in memory until the next alert

    def _report(self, cause: str) -> None:
        if not self._failing:
            log.warning("A clip for %s is lost: %s. Tracking goes on.", self._folder, cause)
        self._failing = True

    def _delete_oldest(self, newest: str) -> None:
        own = [(f, f.stat()) for f in self._folder.iterdir() if CLIP_NAME.fullmatch(f.name)]
        total = 0
        for file, status in sorted(own, key=lambda each: -each[1].st_mtime):
            total += status.st_size
            is_unfinished = file.name.startswith(".")  # a failed write or a killed run left it
            if is_unfinished or (total > self._max_bytes and file.stem != Path(newest).stem):
                file.unlink()

    def close(self) -> None:
        self._waiting.put(None)
        self._thread.join()


def _write(path: Path, clip: _Clip) -> None:
    """A stream's last few frames outlast its connection, so the longer of the two is written."""
    packets = list(clip.packets)
    if len(packets) < sum(len(segment.times_s) for segment in clip.segments):
        packets = [packet for segment in clip.segments for packet in segment.packets]
    if not packets:
        raise OSError("the camera had sent no keyframe in time")
    write_mp4(path, packets)


class ClipRecorder(Output):
    """One source's. It comes first among the outputs, since it adds `clip` to each alert."""

    def __init__(self, folder: ClipFolder, source: Source, blurs: bool) -> None:
        self._folder, self._source = folder, source
        self._segments: deque[_Segment] = deque()
        self._open: deque[_Clip] = deque()  # those that wait for their last seconds
        self._result: Result | None = None
        self._may_copy = not (blurs or source.rotation)
        self._copies = self._may_copy and source.live  # it may hold packets, even while it is away
        if self._may_copy:
            source.keep_packets(_BEFORE_S + _AFTER_S + _SLACK_S)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        if result.picture:
            self._result = result
            if self._may_copy and self._source.has_packets:
                self._segments.clear()
                self._copies = True
            else:
                self._keep(result)
        super().write(result, picture)

    def _keep(self, result: Result) -> None:
        segments, scale = self._segments, min(1.0, _SIDE_PX / max(result.size))
        width, height = (2 * max(1, int(scale * side / 2)) for side in result.size)
        step_s = result.time - segments[-1].times_s[-1] if segments else _STEP_S
        if step_s < 0 or (segments and segments[-1].size != (height, width)):
            self.close()  # a clip has one size and one clock
            segments.clear()
        elif step_s < _STEP_S:
            return
        if result.blurred is None:
            small = result.picture.region((0, 0, *result.size), (height, width))
        else:
            small = cv2.resize(clean_picture(result), (width, height))
        if not (segments and segments[-1].takes(result.time)):
            segments.append(_Segment((height, width)))
        segments[-1].times_s.append(result.time)
        segments[-1].frames.append(cv2.cvtColor(small, cv2.COLOR_BGR2YUV_I420))
        needed_from_s = self._open[0].from_s if self._open else result.time - _BEFORE_S
        while len(segments) > 1 and segments[0].times_s[-1] < needed_from_s:
            segments.popleft()

    def write_counts(self, counts: Counts) -> None:
        """The clip of a lost camera shows the last that it saw."""
        for event in counts.events:
            if event["type"] == "alert" and (last := self._result):
                event["clip"] = _name(event)
                jpeg = as_jpeg(alert_picture(clean_picture(last), last, event))
                self._open.append(
                    _Clip(event["clip"], last.time - _BEFORE_S, last.time + _AFTER_S, jpeg)
                )
        while self._open and (counts.journal.away or counts.journal.time_s >= self._open[0].to_s):
            self._finish(self._open.popleft())

    def _finish(self, clip: _Clip) -> None:
        if segments := [each for each in self._segments if each.times_s[-1] >= clip.from_s]:
            segments[-1].is_complete = True  # the other thread reads it from now on
        packets = self._source.packets(clip.from_s, clip.to_s) if self._copies else ()
        self._folder.put(clip._replace(segments=segments, packets=packets), not self._source.live)

    def close(self) -> None:
        while self._open:
            self._finish(self._open.popleft())


def _name(event: Event) -> str:
    """It sorts by source and time. The run and the sequence number make it unique."""
    when = f"{event['utc'][:19].replace(':', '-')}Z" if event["utc"] else f"{event['time']:08.1f}s"
    source, alert = (slug(event[key])[:20] for key in ("source", "alert"))
    return f"{source}-{when}-{alert}-{event['run']:0>16}-{event['sequence']}.mp4"
