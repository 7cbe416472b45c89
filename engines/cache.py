"""The cache of exports. Entries are written atomically, even if builds race or are interrupted."""

import hashlib
import logging
import os
import shutil
from collections.abc import Callable
from pathlib import Path

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    """Where exports, engines and downloads are kept. It may not exist yet."""
    if chosen := os.environ.get("EDGETRACK_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgetrack"


def cache_error_message(thing: str, error: OSError) -> str:
    """The message for a cache that is full or read-only."""
    return (
        f"The {thing} cannot be stored in {cache_folder()} ({error.strerror or error}). Set "
        "EDGETRACK_CACHE to a writable folder with room."
    )


def fingerprint(path: Path, *extra: object) -> str:
    """A short key that changes with the file's content and with each of `extra`."""
    digest = hashlib.sha256(repr(extra).encode())
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()[:16]


def cached(name: str, build: Callable[[Path], None]) -> Path:
    """The cache's file `name`. If it is absent, `build` writes it to the path that it is given.

    That path lies in a scratch folder of its own, which the build may also use.
    """
    entry = cache_folder() / name
    if entry.is_file():
        return entry

    from filelock import FileLock, Timeout

    entry.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(f"{entry}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another run to finish %s", entry.name)
        lock.acquire()
    try:
        if not entry.is_file():
            _build_atomically(entry, build)
    finally:
        lock.release()
    return entry


def _build_atomically(entry: Path, build: Callable[[Path], None]) -> None:
    prefix = f"{entry.name}.partial-"
    for leftover in entry.parent.iterdir():
        if leftover.name.startswith(prefix):
            shutil.rmtree(leftover, ignore_errors=True)
    scratch = entry.with_name(f"{prefix}{os.getpid()}")
    scratch.mkdir()
    try:
        draft = scratch / entry.name
        build(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(entry)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
