"""What the viewer can change while the loop runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter


class Controls:
    def __init__(self, on_stop: Callable[[], None] = lambda: None) -> None:
        self.stopped = False
        self.traces = True
        self.points = True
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
        if key == "t":
            self.traces = not self.traces
        elif key == "p":
            self.points = not self.points
