"""What the viewer can change while the loop runs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter, sleep
from typing import Any

from edgetrack.settings.live import ShapesInForce

# The layers that each key switches.
_KEYS = {"t": ("traces", "forecasts"), "p": ("points",), "r": ("regions",)}


class Controls:
    def __init__(self, on_stop: Callable[[], None], layers: Mapping[str, bool]) -> None:
        self.stopped = False
        self.closed = False
        self.held = False  # recordings wait on their current frame
        self.ended = False  # they have given their last frame
        self.counting = ShapesInForce()  # in force; replaced whole
        self.layers = dict(layers)
        self.models: Any = None  # the cameras' `Models`, once they are loaded
        self.cameras: Any = None  # the run's `CameraSetup`, if the page may add cameras
        self.paused_s = 0.0  # in all; the latency report leaves it out
        self._last_pause = (0.0, 0.0)
        self._on_stop = on_stop

    def stop(self) -> None:
        self.stopped = True
        self._on_stop()

    @contextmanager
    def pause(self) -> Iterator[None]:
        began = perf_counter()
        yield
        self._last_pause = (began, perf_counter())
        self.paused_s += self.pause_since(began)

    def wait_while_held(self) -> None:
        if self.held:
            with self.pause():
                while self.held and not (self.stopped or self.closed):
                    sleep(0.05)  # a signal handler may stop the run, and can take no lock

    def pause_since(self, moment: float) -> float:
        """How much of the latest pause lies after `moment`, in seconds."""
        began, ended = self._last_pause
        return max(0.0, ended - max(began, moment))

    def press(self, key: str) -> None:
        names = _KEYS.get(key, ())
        self.layers |= dict.fromkeys(names, not any(self.layers[name] for name in names))
