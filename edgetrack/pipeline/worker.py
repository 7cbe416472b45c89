"""One stage of the loop, on a thread of its own."""

import threading
from collections.abc import Callable, Iterable, Iterator
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    """Runs `step` on each item as it comes and passes it on. An error is passed on in its place.

    The queue needs no limit of its own: the scheduler's window bounds the frames in the loop.
    """

    def __init__(self, name: str, step: Callable[[T], None], items: Iterable[T]) -> None:
        self._done: SimpleQueue[T | None] = SimpleQueue()
        self._error: BaseException | None = None
        self._thread = threading.Thread(
            target=self._run, args=(step, items), name=name, daemon=True
        )
        self._thread.start()

    def _run(self, step: Callable[[T], None], items: Iterable[T]) -> None:
        try:
            for item in items:
                step(item)
                self._done.put(item)
        except BaseException as error:
            self._error = error
        finally:
            self._done.put(None)

    def __iter__(self) -> Iterator[T]:
        return self.waiting_with(lambda: None)

    def waiting_with(self, idle: Callable[[], None]) -> Iterator[T]:
        """The items, with a call to `idle` ten times a second while none comes."""
        while True:
            try:
                item = self._done.get(timeout=0.1)
            except Empty:
                idle()
                continue
            if item is None:
                break
            yield item
        if self._error:
            raise self._error

    def close(self) -> None:
        self._thread.join()
