"""A video file's frame rate, its length, and its frames' times."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, median_low

import av

_NO_TIMESTAMPS, _DISCONTINUOUS = 0x80, 0x200  # FFmpeg's AVFMT_NOTIMESTAMPS and AVFMT_TS_DISCONT
_MAX_FPS = 999  # browsers' recordings state 1000, which is only their time base
_SHORTEST_STEP_S = 2e-6  # times are given to the microsecond
_SPLICE_S = 0.5  # a smaller jump is a repeated timestamp, not the start of another clip
_LONGEST_GAP_S = 10.0  # as in FFmpeg, a longer gap in a broadcast format starts a new clip


class Clock:
    """Turns a file's timestamps into times that start at 0 and always increase."""

    def __init__(self, frame_rate: float, container: "av.container.InputContainer") -> None:
        self.step_s = 1 / frame_rate
        self.time_s = -self.step_s
        self._offset_s = -math.inf
        self.offsets_s = [0.0]  # time minus timestamp, for the last two joined clips
        longest_s = max(_LONGEST_GAP_S, 10 * self.step_s)
        self._longest_gap_s = longest_s if timestamps_may_jump(container) else math.inf

    def advance(self, stamp_s: float | None) -> float:
        if stamp_s is None:
            self.time_s += self.step_s
        else:
            # If timestamps restart, repeat or jump, as in joined clips, continue one step later.
            if not _SHORTEST_STEP_S < stamp_s + self._offset_s - self.time_s < self._longest_gap_s:
                before_s, self._offset_s = self._offset_s, self.time_s + self.step_s - stamp_s
                spliced = _SPLICE_S < abs(self._offset_s - before_s) < math.inf
                self.offsets_s[:] = [before_s, self._offset_s] if spliced else [self._offset_s]
            self.time_s = stamp_s + self._offset_s
        return round(self.time_s, 6)


def timestamps_may_jump(container: "av.container.InputContainer") -> bool:
    """Whether the format, like MPEG-TS, allows clips to be joined with their timestamps."""
    return bool(container.format.flags & _DISCONTINUOUS)


def is_raw_stream(container: "av.container.InputContainer") -> bool:
    """Whether it is an elementary stream such as .h264, whose timestamps FFmpeg invents."""
    return bool(container.format.flags & _NO_TIMESTAMPS) or container.format.name.endswith("_pipe")


def constant_rate(video: av.VideoStream) -> float | None:
    """The file's rate, unless there are signs that it varies."""
    average, guessed = video.average_rate, video.guessed_rate
    if average and guessed and average <= _MAX_FPS and abs(average / guessed - 1) < 0.01:
        return float(average)
    return None


def measured_rate(packets: Sequence[av.Packet]) -> float | None:
    """The typical frame rate of these packets, ignoring pauses as in screen recordings."""
    stamps_s = sorted({float(p.pts * p.time_base) for p in packets if p.pts and p.time_base})
    if not (steps_s := [later - earlier for earlier, later in pairwise(stamps_s)]):
        return None
    typical_s = median_low(steps_s)
    rate = 1 / fmean(step_s for step_s in steps_s if abs(step_s / typical_s - 1) < 0.4)
    return round(rate, 3) if rate <= _MAX_FPS else None


def codec_rate(video: av.VideoStream) -> float | None:
    """The frame rate in the codec's header, the only one that a raw stream has."""
    rate = video.codec_context.framerate
    return float(rate) if rate and rate <= _MAX_FPS else None


def duration_s(container: "av.container.InputContainer", video: av.VideoStream) -> float:
    """The video's duration as the file states it, or 0 if unknown."""
    if container.format.name == "asf" and container.streams.audio:
        return 0.0  # it states one length for picture and sound
    if video.duration and video.time_base:
        return float(video.duration * video.time_base)
    start_s = float((video.start_time or 0) * (video.time_base or 0))
    try:  # Matroska
        hours, minutes, seconds = map(float, video.metadata["DURATION"].split(":"))
        end_s = 3600 * hours + 60 * minutes + seconds
    except (KeyError, ValueError):
        end_s = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0.0
    return end_s - start_s if start_s < end_s < math.inf else 0.0
