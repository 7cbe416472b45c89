"""The cameras of the page: trying, adding, renaming and removing them while the run goes on."""

import logging
import re
import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from time import monotonic, sleep
from typing import TYPE_CHECKING

from edgetrack.errors import InputError
from edgetrack.formats.cameras import CAMERA_NAME, cameras_file, load_cameras, save_cameras
from edgetrack.formats.lessons import lesson_folder
from edgetrack.sources import Frame, Source, open_camera
from edgetrack.sources.base import slug
from edgetrack.sources.live.address import StreamAddress, check_camera_address, is_url
from edgetrack.sources.live.stream import Decoded, Stream, await_streams

if TYPE_CHECKING:
    from edgetrack.pipeline.run import Run

log = logging.getLogger(__name__)

MAX_CAMERAS = 64
_LEAVING_S = 30.0


class CameraSetup:
    """Any thread may call its methods. A change is stored before the call returns."""

    def __init__(self, run: "Run") -> None:
        assert run.settings.history
        self.run, self._settings, self._history = run, run.settings, run.settings.history
        self._file = cameras_file(self._history)
        self._addresses, self._lock = load_cameras(self._file), threading.Lock()

    def open_stored(self, given: Iterable[Source]) -> list[Source]:
        """A camera that is away joins later."""
        taken, sources = {slug(source.name).lower() for source in given}, []
        for name, address in self._addresses.items():
            if slug(name).lower() in taken:
                log.warning("The page's camera %s is left out: a source has its name.", name)
            else:
                sources.append(self._open_or_await(name, address))
        await_streams(sources, may_be_away=True)
        return sources

    def places(self) -> dict[str, str]:
        """Where each camera is, without anything that could be a password."""
        named = self._addresses.items()
        return {name: str(StreamAddress.parse(at)) if is_url(at) else at for name, at in named}

    def test(self, address: str) -> tuple[Frame, float]:
        """A frame and the frame rate. Raises InputError with the reason if there is none."""
        with closing(self._open_working("test", address)) as source:
            return next(source.frames_in_span(threading.Event())), source.frame_rate

    def add(self, name: str, address: str, if_away: bool) -> None:
        """With `if_away`, a camera that gives no picture yet is added too."""
        with self._lock:
            self._check_name(name)
            if len(self._addresses) >= MAX_CAMERAS:
                raise InputError(f"The page adds at most {MAX_CAMERAS} cameras.")
            if self.run.controls.held or self.run.controls.ended:
                raise InputError("A camera cannot be added while a recording is held.")
            self._join((self._open_or_await if if_away else self._open_working)(name, address))
            try:
                self._store(self._addresses | {name: address})
            except OSError:
                self._leave(name)
                raise

    def rename(self, name: str, new: str | None, move_shapes: Callable[[], None]) -> None:
        """Its history and taught model follow it. With None for `new`, it is removed."""
        with self._lock:
            from_page = [source.name for source in self.run.sources if source.from_page]
            if name not in self._addresses or name not in from_page:
                raise InputError(f"{name} was not added on the page. Change it in the settings.")
            if new is not None:
                self._check_name(new, but=name)
            address, now = self._addresses[name], name
            self._leave(name)
            try:
                move_shapes()
                named = ((new if n == name else n, at) for n, at in self._addresses.items())
                self._store({n: at for n, at in named if n})
                assert self.run.outputs.history
                self.run.outputs.history.rename_source(name, new)
                if now := new or "":
                    before, after = (lesson_folder(self._history, slug(n)) for n in (name, now))
                    with suppress(OSError):  # it may never have been taught
                        before.rename(after)
            finally:
                if now:
                    self._join(self._open_or_await(now, address))

    def _check_name(self, name: str, but: str | None = None) -> None:
        if not re.fullmatch(CAMERA_NAME, name) or name != name.strip():
            raise InputError("A name has up to 50 letters, digits, spaces, dots, _ and -.")
        others = {*self.run.cameras, *self._addresses} - {but or ""}
        if slug(name).lower() in (slug(other).lower() for other in others):
            raise InputError(f"There is a camera named {name} already.")

    def _store(self, addresses: dict[str, str]) -> None:
        save_cameras(self._file, addresses)
        self._addresses = addresses

    def _join(self, source: Source) -> None:
        try:
            await_streams([source], may_be_away=True)
            self.run.add(source)
        except BaseException:
            source.close()
            raise

    def _leave(self, name: str) -> None:
        self.run.remove(name)
        deadline = monotonic() + _LEAVING_S
        while self.run.has(name):
            if self.run.controls.stopped or monotonic() > deadline:
                raise InputError("The run is ending or busy, so nothing was stored. Try again.")
            sleep(0.02)

    def _open(self, name: str, address: str) -> Source:
        check_camera_address(address)
        return self._named(open_camera(address, self._settings, from_page=True), name)

    def _named(self, source: Source, name: str) -> Source:
        source.name, source.from_page = name, True
        source.rotate(self._settings.rotate[0] if len(self._settings.rotate) == 1 else 0)
        return source

    def _open_working(self, name: str, address: str) -> Source:
        source, limit_s = self._open(name, address), self._settings.stream.open_timeout_s
        if isinstance(source, Stream) and not source.wait(limit_s + 1):
            source.close()
            raise InputError(f"No picture: {source.problem or f'no answer within {limit_s:g} s'}.")
        return source

    def _open_or_await(self, name: str, address: str) -> Source:
        def once_plugged_in(stream: Stream) -> Generator[Decoded, None, None]:
            with closing(open_camera(address, self._settings)) as device:
                stream.frame_rate = device.frame_rate
                yield from (Decoded(f.picture, f.captured) for f in device.frames(stream.closed))

        check_camera_address(address)
        try:
            return self._open(name, address)
        except InputError:  # a stream waits by itself, but a device must be there to be opened
            return self._named(Stream(name, self._settings.stream, once_plugged_in), name)
