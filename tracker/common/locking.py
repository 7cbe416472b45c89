"""Locks that allow one call at a time on each tracker.

The kernels release the GIL and check no bounds, so two calls at once would corrupt memory.
"""

import copy
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from tracker.errors import TrackerError

F = TypeVar("F", bound=Callable[..., Any])


class Locked:
    """The base of a tracker, whose public methods are marked `reads` or `writes`.

    A call from a second thread waits for the first to end. A copy has a lock of its own.
    """

    def __init__(self) -> None:
        self._lock, self._writing = threading.RLock(), False

    def __getstate__(self) -> dict[str, Any]:
        # Copied here, because pickle reads the state after the lock has been released.
        with self._lock:
            state = {name: value for name, value in vars(self).items() if name != "_lock"}
            return copy.deepcopy(state, {id(self): self})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Locked.__init__(self)

    def _call_unlocked(self, callback: Callable[..., Any], *arguments: Any) -> Any:
        """Run a user's callback without the lock, from a `writes` method and between two kernels.

        The callback may wait for another thread that uses this tracker, so holding the lock could
        deadlock. Meanwhile any thread may read, and none may write.
        """
        self._lock.release()
        try:
            return callback(*arguments)
        finally:
            self._lock.acquire()


def reads(method: F) -> F:
    """Mark a method of a Locked that leaves it unchanged."""

    @wraps(method)
    def locked(self: Locked, *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)

    return cast(F, locked)


def writes(method: F) -> F:
    """Mark a method of a Locked that changes it. One such method cannot call another."""

    @wraps(method)
    def locked(self: Locked, *arguments: Any, **options: Any) -> Any:
        with self._lock:
            if self._writing:
                raise TrackerError(
                    f"{method.__name__} was called while this tracker was in the middle of a "
                    "frame: let that call return first, or give each thread a tracker of its own"
                )
            try:
                self._writing = True
                return method(self, *arguments, **options)
            finally:
                self._writing = False

    return cast(F, locked)
