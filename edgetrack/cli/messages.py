"""Messages on standard error: advised commands that run as shown, and a stream that never fails."""

import io
import os
import re
import select
import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

_ADVISED = re.compile(r"(?:^|(?<=[:;&] ))(edgetrack(?= [a-z-])|pip(?= (?:un)?install ))")

_DESCRIPTOR = 2
_PATIENCE_S = 1.0
_WITHOUT_WAITING_BYTES = 512  # what a pipe that has room is sure to take


# The commands that messages advise, spelt so that they work in the user's shell.
#
# `make run` and the Jetson's set-up activate no venv. There, `pip` is the system's, and `edgetrack`
# may not be found at all.


def runnable(message: str) -> str:
    return _ADVISED.sub(lambda found: _spelling(found[1]), message)


def _spelling(program: str) -> str:
    own, found = Path(sys.executable).with_name(program), shutil.which(program)
    if not own.exists():
        return program
    spelt = program if found and own.samefile(found) else shlex.quote(str(own))
    in_roots_venv = sys.prefix != sys.base_prefix and not os.access(sys.prefix, os.W_OK)
    return f"sudo {shlex.quote(str(own))}" if program == "pip" and in_roots_venv else spelt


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


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], name_columns: int = 1
) -> None:
    """Names are printed as they are, never as markup, and no figure is cut to fit."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        is_name = index < name_columns
        table.add_column(Text(name), justify="left" if is_name else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(f"{c:.2f}" if isinstance(c, float) else str(c)) for c in row))
    console = Console(width=10_000)
    console.print(Text(title, style="bold"))
    console.print(table)
