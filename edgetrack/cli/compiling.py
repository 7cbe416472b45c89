"""Telling the user that numba is compiling, which it does when its cache lacks a kernel."""

from collections.abc import Iterator
from contextlib import contextmanager

_NOTICE = "Compiling for this machine; a first run can take a minute"
_QUIET_S = 1.0


@contextmanager
def compile_notice() -> Iterator[None]:
    from numba.core import event

    from engines.progress import Heartbeat

    heartbeat = Heartbeat(_NOTICE, _QUIET_S)

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            heartbeat.__enter__()

        def on_end(self, _: event.Event) -> None:
            heartbeat.__exit__()

    with event.install_listener("numba:compile", Listener()):
        yield
