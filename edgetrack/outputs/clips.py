"""A video and a picture for each alert."""

import logging
import re
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from queue import Full, Queue
from typing import NamedTuple

import av
import cv2
import numpy as np

from edgetrack.drawing.layers import clean_picture
from edgetrack.drawing.snapshots import alert_picture, as_jpeg
from edgetrack.errors import InputError
from edgetrack.events import Event
from edgetrack.formats.writing import check_writable, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.video import VideoWriter
from edgetrack.result import Counts, Result
from edgetrack.sources.base import Source, slug
from edgetrack.sources.packets import Packet, write_mp4

log = logging.getLogger(__name__)

CLIP_NAME = re.compile(r"[\w.-]+-[0-9a-f]{16}-[0-9]+\.(mp4|jpg)")  # no other file is deleted
_BEFORE_S = _AFTER_S = 5.0
_SLACK_S = 5.0  # for the time from a packet's arrival to its frame's output
# Where packets cannot be copied, frames of this size are kept, at most this often.
_SIDE_PX, _STEP_S = 800, 0.079
_MAX_WAITING = 16  # clips that wait for the disk

Kept = tuple[float, np.ndarray]  # a frame's time, and its pixels in I420


class _Clip(NamedTuple):
    name: str
    from_s: float
    to_s: float
    jpeg: bytes
    frames: Sequence[Kept] = ()
    packets: Iterable[Packet] = ()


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
    if not clip.frames:
        if not (packets := list(clip.packets)):
            raise OSError("the camera had sent no keyframe in time")
        write_mp4(path, packets)
        return
    length_s = clip.frames[-1][0] - clip.frames[0][0]
    with closing(VideoWriter(path, (len(clip.frames) - 1) / length_s if length_s else 1)) as video:
        for time_s, planes in clip.frames:
            video.add(cv2.cvtColor(planes, cv2.COLOR_YUV2BGR_I420), time_s)


class ClipRecorder(Output):
    """One source's. It comes first among the outputs, since it adds `clip` to each alert."""

    def __init__(self, folder: ClipFolder, source: Source, blurs: bool) -> None:
        self._folder, self._source = folder, source
        self._frames: deque[Kept] = deque()
        self._open: deque[_Clip] = deque()  # those that wait for their last seconds
        self._result: Result | None = None
        self._copies = False  # the source has given packets
        self._may_copy = not (blurs or source.rotation)
        if self._may_copy:
            source.keep_packets(_BEFORE_S + _AFTER_S + _SLACK_S)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        if result.picture:
            self._result = result
            if self._may_copy and self._source.has_packets:
                self._frames.clear()
                self._copies = True
            else:
                self._keep(result)
        super().write(result, picture)

    def _keep(self, result: Result) -> None:
        frames = self._frames
        if frames and result.time < frames[-1][0]:
            frames.clear()
        if frames and result.time - frames[-1][0] < _STEP_S:
            return
        scale = min(1.0, _SIDE_PX / max(result.size))
        width, height = (2 * max(1, int(scale * side / 2)) for side in result.size)
        if result.blurred is None:
            small = result.picture.region((0, 0, *result.size), (height, width))
        else:
            small = cv2.resize(clean_picture(result), (width, height))
        frames.append((result.time, cv2.cvtColor(small, cv2.COLOR_BGR2YUV_I420)))
        while frames[0][0] < (self._open[0].from_s if self._open else result.time - _BEFORE_S - 1):
            frames.popleft()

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
        frames = [each for each in self._frames if clip.from_s <= each[0] <= clip.to_s]
        if self._copies and len(frames) < 2:  # a stream's last frame may outlast its connection
            clip = clip._replace(packets=self._source.packets(clip.from_s, clip.to_s))
        else:
            clip = clip._replace(frames=frames)
        self._folder.put(clip, wait=not self._source.live)

    def close(self) -> None:
        while self._open:
            self._finish(self._open.popleft())


def _name(event: Event) -> str:
    """It sorts by source and time. The run and the sequence number make it unique."""
    when = f"{event['utc'][:19].replace(':', '-')}Z" if event["utc"] else f"{event['time']:08.1f}s"
    source, alert = (slug(event[key])[:20] for key in ("source", "alert"))
    return f"{source}-{when}-{alert}-{event['run']:0>16}-{event['sequence']}.mp4"
