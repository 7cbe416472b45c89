"""Terminal output: tables, suggested commands, and a standard error that never fails."""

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

_SUGGESTED_COMMAND = re.compile(r"(?:^|(?<=[:;&] ))(edgetrack(?= [a-z-])|pip(?= (?:un)?install ))")
_WITHOUT_SUDO = "as root; in a container, as a RUN line before the Dockerfile's USER, then rebuild"

_STDERR = 2
_WRITE_TIMEOUT_S = 1.0
_CHUNK_BYTES = 512  # a writable pipe accepts this much without blocking


def runnable(message: str) -> str:
    """Rewrite `pip` and `edgetrack` in a message so that they run in the user's shell.

    `make run` and the Jetson's set-up do not activate the virtual environment, so a bare `pip`
    would be the system's, and `edgetrack` might not be found.
    """
    rewritten = _SUGGESTED_COMMAND.sub(lambda found: _command_for(found[1]), message)
    if "pip" in _SUGGESTED_COMMAND.findall(message) and _needs_root() and not shutil.which("sudo"):
        rewritten = rewritten.replace("sudo apt install", "apt-get update && apt-get install -y")
        return f"{rewritten}  # {_WITHOUT_SUDO}"
    return rewritten


def _command_for(program: str) -> str:
    own, found = Path(sys.executable).with_name(program), shutil.which(program)
    if not own.exists():
        return program
    if program == "pip" and _needs_root():
        return ("sudo " if shutil.which("sudo") else "") + shlex.quote(str(own))
    return program if found and own.samefile(found) else shlex.quote(str(own))


def _needs_root() -> bool:
    """Whether this user cannot install into the virtual environment."""
    return sys.prefix != sys.base_prefix and not os.access(sys.prefix, os.W_OK)


class _SafeStderr(io.RawIOBase):
    """Standard error that drops output rather than block or raise."""

    _stalled = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return _STDERR

    def isatty(self) -> bool:
        return os.isatty(_STDERR)

    def write(self, data: Any) -> int:
        rest = bytes(data)
        with suppress(OSError):
            while rest and self._has_room():
                rest = rest[os.write(_STDERR, rest[:_CHUNK_BYTES]) :]
        return len(data)

    def _has_room(self) -> bool:
        """Wait for a stalled reader only once, and not on every write."""
        timeout_s = 0 if self._stalled else _WRITE_TIMEOUT_S
        self._stalled = not select.select([], [self], [], timeout_s)[1]
        return not self._stalled


def make_stderr_safe() -> None:
    if sys.stderr is not sys.__stderr__ or os.name != "posix":
        return
    if sys.stderr is None:  # closed: the next file opened would take descriptor 2
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)
    encoding = sys.stderr.encoding if sys.stderr else "utf-8"
    sys.stderr = io.TextIOWrapper(_SafeStderr(), encoding, "backslashreplace", line_buffering=True)


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], name_columns: int = 1
) -> None:
    """Print a table to standard output. Cells are never read as markup or truncated."""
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
