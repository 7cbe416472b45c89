"""Overload: noticing that live cameras outrun the machine, doing less, and saying so.

The steps are fewer and smaller inferences, for idle cameras first, and then fewer frames.
"""

import logging
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from edgetrack.events import Load
from edgetrack.pipeline.camera import Camera

log = logging.getLogger(__name__)

_WINDOW_S, _WINDOWS = 1.0, 6  # The effort follows each window; the verdict follows the last few.
MIN_EFFORT = 0.3
# The shares of dropped frames above which the effort falls, and below which it recovers.
_FALL_ABOVE, _RISE_BELOW, _RISE = 0.1, 0.03, 1.08
# A camera is overloaded while its share of the full work is below the first, until it is above the
# second. That share is its effort times the share of its frames that are tracked.
_OVERLOADED_BELOW, _RECOVERED_ABOVE = 0.7, 0.9
MIN_COUNTING_FPS = 4.0  # At lower rates, tracks break and crossings are lost.
_MIN_SKIPPING_FPS = 20.0  # A slower camera has too few reference frames to track by.
_ADVICE = (
    "Use fewer cameras, their sub-streams, or a smaller --imgsz. `edgetrack capacity SOURCE` "
    "measures how many fit."
)


class _Window(NamedTuple):
    seconds: float
    sent: int  # by the camera
    tracked: int
    work: float  # the share of the full work that was done


@dataclass
class _Tally:
    """One camera's frames in the current window, and its last windows."""

    number: int
    sent: int = 0
    offered: int = 0  # fewer than were sent, if some were not decoded
    tracked: int = 0
    windows: deque[_Window] = field(default_factory=lambda: deque(maxlen=_WINDOWS))


class LoadMonitor:
    """Sets the live cameras' `effort` and `load`. Call it from one thread at a time."""

    def __init__(self) -> None:
        self.effort, self._dropped = 1.0, 0.0
        self._tallies: dict[Camera, _Tally] = {}
        self._window_start_s: float | None = None

    def offered(self, camera: Camera, number: int) -> None:
        """The camera's frame of this number waits to be tracked."""
        tally = self._tallies.setdefault(camera, _Tally(number - 1))
        tally.sent += max(number - tally.number, 1)
        tally.number, tally.offered = number, tally.offered + 1

    def taken(self, camera: Camera, now_s: float) -> None:
        """Its waiting frame will be tracked."""
        self._tallies[camera].tracked += 1
        if self._window_start_s is None:
            self._window_start_s = now_s
        elif now_s - self._window_start_s >= _WINDOW_S:
            self._end_window(now_s - self._window_start_s)
            self._window_start_s = now_s

    def forget(self, camera: Camera) -> None:
        self._tallies.pop(camera, None)

    def _end_window(self, seconds: float) -> None:
        tallies = self._tallies.values()
        # The newest frame of each camera may still be waiting, and is not lost.
        lost = sum(max(tally.offered - tally.tracked - 1, 0) for tally in tallies)
        dropped = lost / max(sum(tally.offered for tally in tallies), 1)
        exhausted = self.effort == MIN_EFFORT
        lasting, self._dropped = min(dropped, self._dropped), dropped  # One stall is no overload.
        if lasting > _FALL_ABOVE:
            self.effort = max(self.effort * max(1 - lasting, 0.6), MIN_EFFORT)
        elif dropped < _RISE_BELOW:
            self.effort = min(self.effort * _RISE, 1.0)

        changed: dict[Load, list[Camera]] = {}
        for camera, tally in self._tallies.items():
            if not tally.offered:  # An outage is no overload.
                continue
            source, idle = camera.source, bool(camera.focus and camera.focus.idle)
            wanted = tally.offered if source.may_skip else tally.sent
            work = min((tally.tracked + 1) / wanted, 1) * (camera.effort if camera.focus else 1)
            tally.windows.append(_Window(seconds, tally.sent, tally.tracked, work))
            tally.sent = tally.offered = tally.tracked = 0
            camera.effort = self.effort
            source.may_skip = idle or (exhausted and source.frame_rate >= _MIN_SKIPPING_FPS)
            before, camera.load = camera.load, _verdict(tally.windows, camera.load)
            if camera.load != before and (before, camera.load) != ("too_slow", "reduced"):
                changed.setdefault(camera.load, []).append(camera)
        for load, cameras in changed.items():
            self._report(load, cameras)

    def _report(self, load: Load, cameras: list[Camera]) -> None:
        names = ", ".join(camera.name for camera in cameras)
        if load == "ok":
            log.info("The machine keeps up with %s again.", names)
            return
        windows = [window for camera in cameras for window in self._tallies[camera].windows]
        seconds, sent, tracked, _ = map(sum, zip(*windows, strict=True))
        result = (
            "That is too seldom to count by."
            if load == "too_slow"
            else "Tracks and counts may be less accurate."
        )
        if any(camera.focus for camera in cameras):
            result = f"The network does {self.effort:.0%} of its usual work. {result}"
        log.warning(
            "Overload: the machine tracks %.1f of %.1f frames a second from %s. %s %s",
            *(tracked / seconds, sent / seconds, names, result, _ADVICE),
        )


def _verdict(windows: deque[_Window], before: Load) -> Load:
    """By the median window, so that one stall, such as a pause or a compilation, is no overload."""
    if len(windows) < _WINDOWS:
        return before
    work = sorted(window.work for window in windows)[_WINDOWS // 2]
    if work >= (_OVERLOADED_BELOW if before == "ok" else _RECOVERED_ABOVE):
        return "ok"
    seconds, sent, tracked, _ = map(sum, zip(*windows, strict=True))
    enough_fps = MIN_COUNTING_FPS * (1.25 if before == "too_slow" else 1)
    return "too_slow" if tracked < min(enough_fps * seconds, 0.7 * sent) else "reduced"
