"""A live source that keeps only the newest frame, and reconnects for as long as the run lasts."""

import logging
import math
import random
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from detectors.picture import Picture, lazy_image
from edgetrack.errors import InputError, redact
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import Frame, Source

if TYPE_CHECKING:
    from edgetrack.sources.packets import Packet, PacketBuffer

log = logging.getLogger(__name__)

_MAX_LOGINS = 3  # refused in a row, before logins are paused
CLOSING_S = 1.0  # how long a connection may take to close
_FIRST_BACKOFF_S = 0.25
_STABLE_AFTER_S = 5.0  # a connection that lasts this long resets the back-off
_MAX_DRIFT_S = 1.0  # between a camera's timestamps and our clock
_BREAK_S = 1.0  # a gap this long, and over three frame periods, is a break in the input
_STARTUP_WAIT_S = 1.0
_POLL_S = 0.1
_PACE_SECONDS = 8  # from which a camera's pace is learnt
_FROZEN_AFTER_S = 10.0
KEY_FRAME_WAIT_S = 120.0
_AWAITS_KEY_FRAME = "its data flows, but the picture has to wait for a key frame"
_FROZEN = "its picture is frozen: even the noise repeats. Restart the camera or its recorder"


class LoginRefusedError(OSError):
    tries = 1  # the number of logins that the camera refused in this attempt

    def __init__(self) -> None:
        super().__init__("the user name or password was refused")


@dataclass
class _Logins:
    """Counts refused logins, so that a camera does not lock the account."""

    works: bool = False
    refused: int = 0
    in_progress: int = 0
    refused_at: float = 0.0

    def allow(self, pause_s: float) -> bool:
        if self.works or self.refused + self.in_progress < _MAX_LOGINS:
            return True
        return not self.in_progress and perf_counter() - self.refused_at >= pause_s


_login_lock = threading.Lock()
_accounts: WeakValueDictionary[str, _Logins] = WeakValueDictionary()


class _LoginLimiter:
    """Limits one stream's logins. The channels of a recorder share an account, and its limit."""

    def __init__(self, account: str | None, pause_s: float) -> None:
        self.pause_s, self._own, self._trying = pause_s, _Logins(), False
        with _login_lock:
            self._shared = _accounts.setdefault(account, _Logins()) if account else _Logins()

    @property
    def paused(self) -> bool:
        return max(self._own.refused, self._shared.refused) >= _MAX_LOGINS

    def begin(self) -> bool:
        """Whether a login may start now. If so, call `end` afterwards."""
        with _login_lock:
            self._trying = self._own.allow(self.pause_s) and self._shared.allow(self.pause_s)
            self._shared.in_progress += self._trying
            return self._trying

    def end(self, accepted: bool = False, refusals: int = 0) -> None:
        with _login_lock:
            self._shared.in_progress -= self._trying
            self._trying = False
            if refusals and self._own.works:  # so the password has changed, for all channels
                self._own.works = self._shared.works = False
            for logins in (self._own, self._shared):
                if accepted:
                    logins.works, logins.refused = True, 0
                elif refusals and not logins.works:
                    logins.refused, logins.refused_at = logins.refused + refusals, perf_counter()


class Decoded(NamedTuple):
    """A picture as it comes from a connection."""

    picture: Picture
    arrived: float  # perf_counter() before it was decoded
    stamp_s: float | None = None  # the camera's own time, where it has one
    is_key: bool = False  # known to be encoded without the pictures before it
    skipped: int = 0  # the camera's frames just before it that were not decoded


# Opens one connection and yields its pictures. On a failure or a timeout it raises OSError, whose
# message must not contain the address. It may set the stream's `frame_rate`, `live` and `ends`.
Connect = Callable[["Stream"], Generator[Decoded, None, None]]


class CameraClock:
    """Turns one connection's timestamps, which have no network jitter, into times on our clock.

    A camera may send fewer frames than it stamps, as at night, so its pace is learnt too.
    """

    def __init__(self) -> None:
        self._time_s, self._pace, self._last = 0.0, 1.0, (math.inf, 0.0)
        # For each second of ours, the stamp and arrival of the frame that was delayed least.
        self._promptest: deque[tuple[float, float]] = deque(maxlen=_PACE_SECONDS)
        self._second: list[tuple[float, float]] = []

    def advance(self, stamp_s: float, arrived: float) -> float:
        step_s, gap_s = (stamp_s - self._last[0]) * self._pace, arrived - self._last[1]
        if not -_MAX_DRIFT_S < step_s < gap_s + _MAX_DRIFT_S:  # the first stamp, or a jump
            step_s = gap_s
        if self._second and arrived - self._second[0][1] >= 1:
            self._learn()
        self._last = stamp_s, arrived
        self._second.append(self._last)
        lead_s = self._time_s + step_s - arrived
        self._time_s = arrived + min(max(lead_s, -_MAX_DRIFT_S), _MAX_DRIFT_S)
        return self._time_s

    def _learn(self) -> None:
        stamp_s, arrived = min(self._second, key=lambda each: each[1] - each[0] * self._pace)
        self._promptest.append((stamp_s, arrived))
        self._second = []
        paces = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(self._promptest) if b[0] > a[0]]
        if len(paces) >= _PACE_SECONDS / 2:
            pace = median(paces)
            # Stamps that keep pace stay exact. For others, the lag is made up by 2 % a second.
            lag_s = arrived - self._time_s + (self._last[0] - stamp_s) * self._pace
            self._pace = pace * (1 + lag_s / 50) if abs(pace - 1) > 0.02 else 1


class FreezeWatch:
    """Notices a camera that repeats one picture.

    A still scene differs from it by the sensor's noise, and a generated picture by having no grain.
    Encoders repeat a still picture exactly between key frames, so those are what is compared.
    """

    def __init__(self) -> None:
        self.frozen, self._due, self._since = False, 0.0, 0.0
        self._rows = np.empty(0)

    def look(self, decoded: Decoded, now: float) -> None:
        if now < self._due + (0 if decoded.is_key else KEY_FRAME_WAIT_S):
            return
        grey, self._due = decoded.picture.grey(), now + random.uniform(0.5, 1)
        before, self._rows = self._rows, grey[:: 1 + len(grey) // 32].astype(np.int16)
        bends = abs(np.diff(self._rows, n=2))
        grain = (bends > 2) & (bends < 12) & (bends != np.roll(bends, 1, 0))  # unlike stripes
        change = self._rows - before if before.shape == self._rows.shape else self._rows
        # Allow for the encoder's rounding, and for the digits of a clock.
        is_same = (np.diff(change, n=2)[grain] == 0).sum() > 0.9 * grain.sum()
        if not is_same or (abs(change) > 24).mean() > 1e-3 or grain.sum() < 0.1 * grain.size:
            self._since = now
        self.frozen = now - self._since >= _FROZEN_AFTER_S


class Stream(Source):
    """Starts reading as soon as it is created, so that no frames queue while the model loads."""

    live = True
    ends = False  # with its connection, although it is live
    last_still: Picture | None = None  # the latest that was decoded, of a camera that sends JPEG
    buffer: "PacketBuffer | None" = None
    _origin_s = 0.0  # the first frame's time on our clock

    def __init__(
        self,
        name: str,
        settings: StreamSettings,
        connect: Connect,
        account: str | None = None,
        from_page: bool = False,
    ) -> None:
        """Streams with the same `account` log in with the same name and password."""
        self.name, self.settings, self._connect = name, settings, connect
        self.from_page = from_page
        self._error_name = name  # for errors; `name` may be replaced by the user's own
        self.connected, self.first_picture_s = False, settings.open_timeout_s
        self.closed = threading.Event()
        self._changed = threading.Condition()
        self._newest: Frame | None = None
        self._ended = False
        self._count = self._breaks = 0
        self._time_s = self._arrived = 0.0
        self._clock, self._freeze = CameraClock(), FreezeWatch()
        self._login = _LoginLimiter(account, settings.login_pause_s)
        self._thread = threading.Thread(target=self._keep_reading, name="stream", daemon=True)
        self._thread.start()

    def rotate(self, degrees: int) -> None:
        with self._changed:  # the first picture may be setting `size` at this moment
            super().rotate(degrees)

    def require_picture(self) -> None:
        limit_s = self.settings.open_timeout_s
        if not self.wait(limit_s) and self.problem == _AWAITS_KEY_FRAME:
            log.warning("%s: %s.", self._error_name, self.problem)
            with self._changed:
                self._changed.wait_for(lambda: self.problem != _AWAITS_KEY_FRAME)
        if not self._count:
            raise InputError(
                f"Cannot open the stream {self._error_name}: "
                f"{self.problem or f'no picture within {limit_s:g} s'}. Check the address and "
                "the camera, or wait for it with --set stream.wait=true."
            )

    def wait(self, timeout_s: float) -> bool:
        """Wait for the first connection attempt or the timeout. Returns whether a picture came."""
        with self._changed:
            self._changed.wait_for(lambda: self._count or self.problem, max(0.0, timeout_s))
            return self._count > 0

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        origin, reported = None, None
        while not stop.is_set():
            with self._changed:
                self._changed.wait_for(lambda: self._newest or self._ended, _POLL_S)
                frame, self._newest, ended, problem = self._newest, None, self._ended, self.problem
                self._changed.notify_all()
            if frame:
                origin = origin or (frame.number - 1, frame.time)
                frame.number, self._origin_s = frame.number - origin[0], origin[1]
                frame.time = round(frame.time - origin[1], 6)
                yield frame
            elif ended and problem:
                raise OSError(f"{self._error_name} broke off: {problem}.")
            elif ended:
                return
            if problem != reported and self.live and not ended:
                reported = problem
                if problem in (self._login_problem, _AWAITS_KEY_FRAME, _FROZEN):
                    log.warning("%s: %s.", self.name, problem)
                elif problem:
                    log.warning("%s: %s. Trying again until it is back.", self.name, problem)
                else:
                    log.info("%s is back.", self.name)

    def keep_packets(self, seconds: float) -> None:
        from edgetrack.sources.packets import PacketBuffer

        self.buffer = PacketBuffer(seconds) if self.live else None

    def packets(self, from_s: float, to_s: float) -> "list[Packet]":
        origin_s = self._origin_s
        return self.buffer.between(from_s + origin_s, to_s + origin_s) if self.buffer else []

    def _keep_reading(self) -> None:
        backoff_s = _FIRST_BACKOFF_S
        while self._wait_for_login():
            started, count, problem, refusals = perf_counter(), self._count, None, 0
            try:
                self._read()
            except Exception as error:  # whatever a camera sends, the run goes on
                problem = redact(str(error)).rstrip(".") or type(error).__name__
                refusals = error.tries if isinstance(error, LoginRefusedError) else 0
            self._login.end(refusals=refusals)
            if refusals and self._login.paused:
                problem = self._login_problem
            with self._changed:
                self.connected, self._ended = False, self.ends or not self.live
                self._report(problem or (None if self._ended else "the stream ended"))
            if self._ended:
                return
            if self._count > count and self._arrived - started > _STABLE_AFTER_S:
                backoff_s = _FIRST_BACKOFF_S
            # Add jitter, so that the cameras of one recorder do not all reconnect at once.
            self.closed.wait(min(backoff_s, self.settings.max_backoff_s) * random.uniform(0.8, 1))
            backoff_s = min(2 * backoff_s, self.settings.max_backoff_s)

    def _wait_for_login(self) -> bool:
        """Wait until a login is allowed. Returns False if the stream is closed first."""
        while not self.closed.is_set():
            if self._login.begin():
                return True
            if self._login.paused:
                self._report(self._login_problem)
            self.closed.wait(_POLL_S)
        return False

    def _report(self, problem: str | None) -> None:
        with self._changed:
            self.problem = problem
            self._changed.notify_all()

    def take_as_recording(self) -> None:
        """Called by a connection that turns out to be a file on a web server."""
        if self.from_page:
            raise OSError("it is a recording, and the page adds only cameras")
        self.live = False

    def await_key_frame(self) -> None:
        """Called by a connection that gets data, and no picture yet."""
        self._login.end(accepted=True)
        self.first_picture_s = KEY_FRAME_WAIT_S
        self._report(_AWAITS_KEY_FRAME)

    @property
    def _login_problem(self) -> str:
        pause_s = self.settings.login_pause_s
        pause = f"{pause_s / 60:g} minutes" if pause_s >= 120 else f"{pause_s:g} s"
        return (
            f"the user name or password was refused {_MAX_LOGINS} times. Cameras lock an account "
            f"after a few failures, so it is now tried only every {pause}"
        )

    def _read(self) -> None:
        self._clock = CameraClock()
        with closing(self._connect(self)) as pictures:
            for decoded in pictures:
                self._login.end(accepted=True)
                if self.live:
                    self._freeze.look(decoded, perf_counter())
                with self._changed:
                    self._accept(decoded)
                    if not self.live:  # a file on a web server loses no frame
                        self._changed.wait_for(lambda: not self._newest or self.closed.is_set())
                if self.closed.is_set():
                    return

    def _accept(self, decoded: Decoded) -> None:
        now, arrived, stamp_s = perf_counter(), decoded.arrived, decoded.stamp_s
        if self._count and self.live:
            self.reconnections += not self.connected
            paused = now - self._arrived > max(_BREAK_S, 3 / self.frame_rate)
            self._breaks += paused or not self.connected
        if not self.live:
            time_s = self._time_s + 1 / self.frame_rate if stamp_s is None else stamp_s
        else:
            time_s = arrived if stamp_s is None else self._clock.advance(stamp_s, arrived)
        self._time_s = max(time_s, self._time_s + 1e-3) if self._count else time_s
        self._count, self._arrived = self._count + 1 + decoded.skipped * self.live, now
        image = lazy_image(decoded.picture)
        self._newest = frame = Frame(self._count, self._time_s, image, breaks=self._breaks)
        if self.live:
            frame.captured, frame.stages["capture"] = arrived, 1000 * (now - arrived)
        self.size, self.connected = self.size or self.turned(decoded.picture).size, True
        self._report(_FROZEN if self._freeze.frozen else None)

    def close(self) -> None:
        self.closed.set()
        with self._changed:
            self._changed.notify_all()
        if self.connected:  # a connection attempt in progress is left to time out
            self._thread.join(CLOSING_S)


def await_streams(sources: Sequence[Source], may_be_away: bool = False) -> None:
    """Wait for first pictures. A single stream must give one; one of several may join later."""
    streams = [source for source in sources if isinstance(source, Stream)]
    deadline = perf_counter() + _STARTUP_WAIT_S  # to learn the frame rates of those that answer
    for stream in streams:
        if may_be_away or len(sources) > 1 or stream.settings.wait:
            stream.wait(deadline - perf_counter())
        else:
            stream.require_picture()
