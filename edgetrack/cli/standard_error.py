"""Standard error that drops what it cannot write, so that a log never stops a run."""

import io
import os
import select
import sys
from contextlib import suppress
from typing import Any

_DESCRIPTOR = 2
_PATIENCE_S = 1.0
_WITHOUT_WAITING_BYTES = 512  # what a pipe that has room is sure to take


class _Forgiving(io.RawIOBase):
    _stalled = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return _DESCRIPTOR

    def isatty(self) -> bool:
        return os.isatty(_DESCRIPTOR)

    def write(self, data: Any) -> int:
        rest = bytes(data)
        with suppress(OSError):
            while rest and self._has_room():
                rest = rest[os.write(_DESCRIPTOR, rest[:_WITHOUT_WAITING_BYTES]) :]
        return len(data)

    def _has_room(self) -> bool:
        """A reader that has stopped reading is waited for once."""
        self._stalled = not select.select([], [self], [], 0 if self._stalled else _PATIENCE_S)[1]
        return not self._stalled


def forgive_standard_error() -> None:
    if sys.stderr is not sys.__stderr__ or os.name != "posix":
        return
    if sys.stderr is None:  # it was closed, and the next file to be opened would get its messages
        os.dup2(os.open(os.devnull, os.O_WRONLY), _DESCRIPTOR)
    encoding = sys.stderr.encoding if sys.stderr else "utf-8"
    sys.stderr = io.TextIOWrapper(_Forgiving(), encoding, "backslashreplace", line_buffering=True)
