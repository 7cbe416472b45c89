"""What the viewer can change while the loop runs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter

_KEYS = {"t": ("traces", "forecasts"), "p": ("points",)}  # the layers that each switches


class Controls:
    def __init__(self, on_stop: Callable[[], None], layers: Mapping[str, bool]) -> None:
        self.stopped = False
        self.layers = dict(layers)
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

    def pause_since(self, moment: float) -> float:
        """How much of the latest pause lies after `moment`, in seconds."""
        began, ended = self._last_pause
        return max(0.0, ended - max(began, moment))

    def press(self, key: str) -> None:
        names = _KEYS.get(key, ())
        self.layers |= dict.fromkeys(names, not any(self.layers[name] for name in names))
