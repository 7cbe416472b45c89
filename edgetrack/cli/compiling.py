"""The first run, when numba's cache is empty: a notice, and compiling on a second core."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_NOTICE = "Compiling for this machine; a first run can take a minute"
_NOTICE_DELAY_S = 1.0
_COMPILE_TRACKER = "from tracker import Tracker; Tracker().update(None)"
# The second process. It exits when its standard input closes, even if its parent was killed.
_CHILD_SCRIPT = """
import sys
sys.path[:] = sys.argv[1:]
import os, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
{}
os._exit(0)
"""


@contextmanager
def compile_notice() -> Iterator[None]:
    """Tell the user about compilation that takes more than a moment."""
    from numba.core import event

    from engines.progress import Heartbeat

    heartbeat = Heartbeat(_NOTICE, _NOTICE_DELAY_S)

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            heartbeat.__enter__()

        def on_end(self, _: event.Event) -> None:
            heartbeat.__exit__()

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def compile_tracker_in_background() -> Iterator[None]:
    """Let a second process compile the tracker into the cache, while this one loads the model.

    The tracker's first frame waits for it. If it fails, that frame compiles as it otherwise would.
    """
    from numba.core import event

    from engines.machine import cores
    from tracker.common.compiled import needs_compiling
    from tracker.planar import partial, step

    process = None
    if cores() > 1 and needs_compiling(step.step):
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-c", _CHILD_SCRIPT.format(_COMPILE_TRACKER), *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C must not kill it: the last frame needs it
            )
    if process is None:
        yield
        return

    def wait() -> None:
        if process.poll() is None:
            partial.compile_kernels()
            with event.trigger_event("numba:compile", data={"dispatcher": step.step}):
                process.wait()

    step.before_first_call.append(wait)
    with process:
        try:
            yield
        finally:
            step.before_first_call.remove(wait)
            process.kill()
