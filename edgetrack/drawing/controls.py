"""What the viewer can change while the loop runs."""

from collections.abc import Callable


class Controls:
    def __init__(self, on_stop: Callable[[], None] = lambda: None) -> None:
        self.stopped = False
        self.traces = True
        self.points = True
        self._on_stop = on_stop

    def stop(self) -> None:
        self.stopped = True
        self._on_stop()

    def press(self, key: str) -> None:
        if key == "t":
            self.traces = not self.traces
        elif key == "p":
            self.points = not self.points
