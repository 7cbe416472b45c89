"""A video file's frame rate, its length, and its frames' times."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, median_low

import av

_UNSTAMPED, _SPLICEABLE = 0x80, 0x200  # FFmpeg's AVFMT_NOTIMESTAMPS and AVFMT_TS_DISCONT
_FASTEST_FPS = 999  # browsers' recordings state 1000, which is only their clock
_SHORTEST_STEP_S = 2e-6  # times are given to the microsecond
_SPLICE_S = 0.5  # a smaller step back is a repeated stamp
_LONGEST_GAP_S = 10.0  # in a broadcast format a longer one is a splice, as FFmpeg has it


class Clock:
    """Turns a file's stamps into times that start at 0 and always advance."""

    def __init__(self, frame_rate: float, container: "av.container.InputContainer") -> None:
        self.step_s = 1 / frame_rate
        self.time_s = -self.step_s
        self._offset_s = -math.inf
        self.offsets_s = [0.0]  # from stamps to times, in the last two of any joined clips
        longest_s = max(_LONGEST_GAP_S, 10 * self.step_s)
        self._longest_gap_s = longest_s if may_jump(container) else math.inf

    def advance(self, stamp_s: float | None) -> float:
        if stamp_s is None:
            self.time_s += self.step_s
        else:
            # Stamps that restart, repeat or leap, as in joined clips, go on from where we are.
            if not _SHORTEST_STEP_S < stamp_s + self._offset_s - self.time_s < self._longest_gap_s:
                before_s, self._offset_s = self._offset_s, self.time_s + self.step_s - stamp_s
                spliced = _SPLICE_S < abs(self._offset_s - before_s) < math.inf
                self.offsets_s[:] = [before_s, self._offset_s] if spliced else [self._offset_s]
            self.time_s = stamp_s + self._offset_s
        return round(self.time_s, 6)


def may_jump(container: "av.container.InputContainer") -> bool:
    """Broadcast formats can be joined end to end, stamps and all."""
    return bool(container.format.flags & _SPLICEABLE)


def is_bare(container: "av.container.InputContainer") -> bool:
    """A stream such as .h264, whose stamps FFmpeg makes up."""
    return bool(container.format.flags & _UNSTAMPED) or container.format.name.endswith("_pipe")


def steady_rate(video: av.VideoStream) -> float | None:
    """The file's rate, unless there are signs that it varies."""
    average, guessed = video.average_rate, video.guessed_rate
    if average and guessed and average <= _FASTEST_FPS and abs(average / guessed - 1) < 0.01:
        return float(average)
    return None


def usual_rate(packets: Sequence[av.Packet]) -> float | None:
    """The rate while frames do come. An average would count a screen recording's pauses."""
    stamps_s = sorted({float(p.pts * p.time_base) for p in packets if p.pts and p.time_base})
    if not (steps_s := [later - earlier for earlier, later in pairwise(stamps_s)]):
        return None
    typical_s = median_low(steps_s)
    rate = 1 / fmean(step_s for step_s in steps_s if abs(step_s / typical_s - 1) < 0.4)
    return round(rate, 3) if rate <= _FASTEST_FPS else None


def coded_rate(video: av.VideoStream) -> float | None:
    """The rate that the encoder noted, which is all that a bare stream has."""
    rate = video.codec_context.framerate
    return float(rate) if rate and rate <= _FASTEST_FPS else None


def duration_s(container: "av.container.InputContainer", video: av.VideoStream) -> float:
    """How long the file says that its pictures last, or 0."""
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
