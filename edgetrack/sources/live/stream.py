"""A live source that keeps only the newest frame, and reconnects for as long as the run lasts."""

import logging
import random
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from time import perf_counter
from weakref import WeakValueDictionary

from detectors.picture import Picture, lazy_image
from edgetrack.errors import InputError, redact
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import Frame, Source

log = logging.getLogger(__name__)

_MAX_LOGINS = 3  # refused in a row, before logins are paused
CLOSING_S = 1.0  # how long a connection may take to close
_FIRST_BACKOFF_S = 0.25
_STABLE_AFTER_S = 5.0  # a connection that lasts this long resets the back-off
_MAX_DRIFT_S = 1.0  # between a camera's timestamps and our clock
_BREAK_S = 1.0  # a gap this long, and over three frame periods, is a break in the input
_STARTUP_WAIT_S = 1.0
_POLL_S = 0.1


class LoginRefusedError(OSError):
    tries = 1  # the number of logins that the camera refused in this attempt

    def __init__(self) -> None:
        super().__init__("the user name or password was refused")


@dataclass
class _Attempts:
    works: bool = False
    refused: int = 0
    in_progress: int = 0
    refused_at: float = 0.0

    def allow(self, pause_s: float) -> bool:
        if self.works or self.refused + self.in_progress < _MAX_LOGINS:
            return True
        return not self.in_progress and perf_counter() - self.refused_at >= pause_s


_login_lock = threading.Lock()
_accounts: WeakValueDictionary[str, _Attempts] = WeakValueDictionary()


class _LoginLimiter:
    """Limits one stream's refused logins, so that the camera does not lock the account.

    The channels of a recorder share an account, and so share the limit.
    """

    def __init__(self, account: str | None, pause_s: float) -> None:
        self.pause_s, self._own, self._trying = pause_s, _Attempts(), False
        with _login_lock:
            self._shared = _accounts.setdefault(account, _Attempts()) if account else _Attempts()

    @property
    def paused(self) -> bool:
        return max(self._own.refused, self._shared.refused) >= _MAX_LOGINS

    def begin(self) -> bool:
        """Whether a login may start now. If so, call `accepted` or `failed` afterwards."""
        with _login_lock:
            self._trying = self._own.allow(self.pause_s) and self._shared.allow(self.pause_s)
            self._shared.in_progress += self._trying
            return self._trying

    def accepted(self) -> None:
        with _login_lock:
            self._end_attempt()
            for tries in (self._own, self._shared):
                tries.works, tries.refused = True, 0

    def failed(self, error: Exception | None) -> None:
        with _login_lock:
            self._end_attempt()
            if not isinstance(error, LoginRefusedError):
                return
            if self._own.works:  # it worked before, so the password has changed for all channels
                self._own.works = self._shared.works = False
            for tries in (self._own, self._shared):
                if not tries.works:
                    tries.refused, tries.refused_at = tries.refused + error.tries, perf_counter()

    def _end_attempt(self) -> None:
        self._shared.in_progress -= self._trying
        self._trying = False


@dataclass
class Decoded:
    """A picture as it comes from a connection."""

    picture: Picture
    stamp_s: float | None = None  # the camera's own time, where it has one
    decode_ms: float = 0.0

    def frame(self, number: int, time_s: float, breaks: int = 0) -> Frame:
        captured, stages = perf_counter() - self.decode_ms / 1000, {"capture": self.decode_ms}
        return Frame(number, time_s, lazy_image(self.picture), captured, stages, breaks=breaks)


# Opens one connection and yields its pictures. On a failure or a timeout it raises OSError, whose
# message must not contain the address. It may set the stream's `frame_rate` and `live`.
Connect = Callable[["Stream"], Generator[Decoded, None, None]]


class Stream(Source):
    """Starts reading as soon as it is created, so that no frames queue while the model loads."""

    live = True

    def __init__(
        self, name: str, settings: StreamSettings, connect: Connect, account: str | None = None
    ) -> None:
        """Streams with the same `account` log in with the same name and password."""
        self.name, self.settings, self._connect = name, settings, connect
        self._error_name = name  # for errors; `name` may be replaced by the user's own
        self.connected, self.reconnections = False, 0
        self.closed = threading.Event()
        self._changed = threading.Condition()
        self._newest: Frame | None = None
        self._ended = False
        self._count = self._breaks = 0
        self._time_s = self._arrived = 0.0
        self._offset_s: float | None = None
        self._login = _LoginLimiter(account, settings.login_pause_s)
        self._thread = threading.Thread(target=self._keep_reading, name="stream", daemon=True)
        self._thread.start()

    def require_picture(self) -> None:
        limit_s = self.settings.open_timeout_s
        if not self.wait(limit_s):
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
                frame.number -= origin[0]
                frame.time = round(frame.time - origin[1], 6)
                yield frame
            elif ended and problem:
                raise OSError(f"{self._error_name} broke off: {problem}.")
            elif ended:
                return
            if problem != reported and self.live:
                reported = problem
                if problem == self._login_problem:
                    log.warning("%s: %s.", self.name, problem)
                elif problem:
                    log.warning("%s: %s. Trying again until it is back.", self.name, problem)
                else:
                    log.info("%s is back.", self.name)

    def _keep_reading(self) -> None:
        backoff_s = _FIRST_BACKOFF_S
        while self._wait_for_login():
            started, count, problem = perf_counter(), self._count, None
            try:
                self._read()
                self._login.failed(None)
            except Exception as error:  # whatever a camera sends, the run goes on
                self._login.failed(error)
                problem = redact(str(error)).rstrip(".") or type(error).__name__
                if isinstance(error, LoginRefusedError) and self._login.paused:
                    problem = self._login_problem
            with self._changed:
                self.connected, self._ended = False, not self.live
                self.problem = problem or ("the stream ended" if self.live else None)
                self._changed.notify_all()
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
                with self._changed:
                    self.problem = self._login_problem
                    self._changed.notify_all()
            self.closed.wait(_POLL_S)
        return False

    @property
    def _login_problem(self) -> str:
        pause_s = self.settings.login_pause_s
        pause = f"{pause_s / 60:g} minutes" if pause_s >= 120 else f"{pause_s:g} s"
        return (
            f"the user name or password was refused {_MAX_LOGINS} times. Cameras lock an account "
            f"after a few failures, so it is now tried only every {pause}"
        )

    def _read(self) -> None:
        self._offset_s = None
        with closing(self._connect(self)) as pictures:
            for picture in pictures:
                self._login.accepted()
                with self._changed:
                    self._accept(picture)
                    self._changed.notify_all()
                    if not self.live:  # a file on a web server loses no frame
                        self._changed.wait_for(lambda: not self._newest or self.closed.is_set())
                if self.closed.is_set():
                    return

    def _accept(self, decoded: Decoded) -> None:
        now = perf_counter()
        if self._count and self.live:
            self.reconnections += not self.connected
            paused = now - self._arrived > max(_BREAK_S, 3 / self.frame_rate)
            self._breaks += paused or not self.connected
        self._count += 1
        self._time_s, self._arrived = self._time_of(decoded.stamp_s, now), now
        self._newest = decoded.frame(self._count, self._time_s, self._breaks)
        self.size = self.size or decoded.picture.size
        self.connected, self.problem = True, None

    def _time_of(self, stamp_s: float | None, now: float) -> float:
        """Use the camera's timestamps, which have no network jitter, and our clock if they jump."""
        if stamp_s is None:
            time_s = now if self.live else self._time_s + 1 / self.frame_rate
        else:
            if self._offset_s is None or (
                self.live and abs(stamp_s + self._offset_s - now) > _MAX_DRIFT_S
            ):
                self._offset_s = now - stamp_s
            time_s = stamp_s + self._offset_s
        return max(time_s, self._time_s + 1e-3)

    def close(self) -> None:
        self.closed.set()
        with self._changed:
            self._changed.notify_all()
        if self.connected:  # a connection attempt in progress is left to time out
            self._thread.join(CLOSING_S)


def await_streams(sources: Sequence[Source]) -> None:
    """Wait for first pictures. A single stream must give one; one of several may join later."""
    streams = [source for source in sources if isinstance(source, Stream)]
    deadline = perf_counter() + _STARTUP_WAIT_S  # to learn the frame rates of those that answer
    for stream in streams:
        if len(sources) > 1 or stream.settings.wait:
            stream.wait(deadline - perf_counter())
        else:
            stream.require_picture()
