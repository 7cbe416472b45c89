"""A batch's folders: finding the videos, and publishing each result with an atomic rename."""

import json
import logging
import os
import shutil
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock, Timeout

from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically
from edgetrack.settings import Settings
from edgetrack.sources.images import VIDEO_SUFFIXES
from engines.cache import fingerprint

log = logging.getLogger(__name__)

RECORD = "result.json"
HISTORY = "history.db"  # in a result, for a batch with --history

_FORMAT = "edgetrack-batch"
_VERSION = 1


def find_videos(folder: Path, out: Path) -> list[Path]:
    """The videos at any depth, relative to `folder`. Hidden files and results are left out."""
    if not folder.is_dir():
        cause = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. Give a folder of videos.")
    if folder.resolve() == out.resolve():
        raise InputError(f"--out {out} is the folder of the videos. Choose another folder.")

    found: list[Path] = []
    seen = {folder.resolve(), out.resolve()}
    for top, folders, files in os.walk(folder, onerror=_warn_unreadable, followlinks=True):
        here = Path(top)
        if _is_video(here.name) and RECORD in files:  # another batch's annotated video
            folders.clear()
            continue
        found += [(here / name).relative_to(folder) for name in files if _is_video(name)]
        names, folders[:] = sorted(folders), []
        for name in names:
            if not name.startswith(".") and (real := (here / name).resolve()) not in seen:
                seen.add(real)  # links may form a loop
                folders.append(name)
    if not found:
        raise InputError(
            f"{folder} holds no videos (.mp4, .mkv, .mov, .avi, ...). For a folder of images, "
            f"use: edgetrack --source {folder}"
        )
    return sorted(found)


def _is_video(name: str) -> bool:
    return not name.startswith(".") and Path(name).suffix.lower() in VIDEO_SUFFIXES


def _warn_unreadable(error: OSError) -> None:
    """Only warn, because a disk's top folder has a lost+found that only root may read."""
    log.warning("The folder %s is left out: %s.", error.filename, error.strerror)


def stamp(video: Path) -> list[int]:
    """Size and times that change on any write. A tool can reset the mtime, but not the ctime."""
    status = video.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


class Store:
    """The output folder, locked so that only this process can publish results in it."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder, self._identity = folder.absolute(), identity
        self._drafts = self.folder / ".edgetrack-drafts"
        self._lock = FileLock(self.folder / ".edgetrack-lock")

    def __enter__(self) -> "Store":
        if "{source}" in str(self.folder):
            raise InputError("--out takes no {source}: each video gets a folder of its own in it.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
            shutil.rmtree(self._drafts, ignore_errors=True)  # left by a run that was killed
            self._drafts.mkdir(exist_ok=True)
        except Timeout:
            raise InputError(
                f"Another batch is writing to {self.folder}. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            self._lock.release()
            raise InputError(
                f"Cannot write to the folder {self.folder}: {error.strerror}. Choose another --out."
            ) from None
        return self

    def __exit__(self, *error: object) -> None:
        shutil.rmtree(self._drafts, ignore_errors=True)
        self._lock.release()

    def record(self, name: Path) -> dict[str, Any] | None:
        """The record of an earlier result, if any. Raises if other files are in its place."""
        self._finish_replacing(name)
        target = self.folder / name
        if not os.path.lexists(target) or (target.is_dir() and not any(target.iterdir())):
            return None
        with suppress(OSError, ValueError, RecursionError):
            record = json.loads((target / RECORD).read_bytes())
            if _is_valid_record(record):
                return record
        raise InputError(f"{target} is in the way, and is no result of this release. Move it.")

    def is_finished(self, name: Path, video: Path, with_history: bool = False) -> bool:
        record = self.record(name)
        if record is None or not _same_recipe(record["made_with"], self._identity):
            return False
        if with_history and HISTORY not in record["files"]:
            return False
        for file, size in record["files"].items():
            path = self.folder / name / file
            if not path.is_file() or path.stat().st_size != size:
                return False
        recorded, now = record["video"], stamp(video)
        if recorded["stamp"] != now:
            if recorded["stamp"][0] != now[0] or recorded["digest"] != fingerprint(video):
                return False
            # Only copied or touched, so the next run need not hash it again.
            recorded["stamp"] = now
            _write_record(self.folder / name, record)
        return True

    def new_draft(self) -> Path:
        draft = self._drafts / uuid4().hex
        draft.mkdir()
        return draft

    def publish(self, name: Path, draft: Path, facts: dict[str, Any]) -> None:
        target, earlier = self.folder / name, self.record(name)
        files = {file.name: file.stat().st_size for file in sorted(draft.iterdir())}
        header = {"format": _FORMAT, "version": _VERSION, "files": files}
        _write_record(draft, header | facts | {"made_with": self._identity})
        target.parent.mkdir(parents=True, exist_ok=True)
        if earlier:
            _copy_user_files(target, draft, ours={RECORD, *files, *earlier["files"]})
        try:
            if target.exists():
                target.rename(self._backup_path(name))
            draft.rename(target)
        finally:
            self._finish_replacing(name)

    def _backup_path(self, name: Path) -> Path:
        """Where an old result is kept between the two renames that replace it."""
        return self.folder / f".edgetrack-replaced-{sha256(bytes(name)).hexdigest()[:16]}"

    def _finish_replacing(self, name: Path) -> None:
        """Drops the old result, or puts it back if the new one never took its place."""
        backup, target = self._backup_path(name), self.folder / name
        if not backup.exists():
            return
        if target.exists():
            dropped = backup.rename(self._drafts / uuid4().hex)  # no half-deleted result remains
            shutil.rmtree(dropped, ignore_errors=True)
        else:
            backup.rename(target)


def _same_recipe(recorded: Any, now: dict[str, Any]) -> bool:
    try:
        return recorded == now or _with_current_defaults(recorded) == _with_current_defaults(now)
    except (ValueError, LookupError, TypeError):
        return False


def _with_current_defaults(identity: dict[str, Any]) -> dict[str, Any]:
    """Fill in defaults for the settings that an earlier release lacked, at any nesting level.

    The `depth` section is ignored: a batch has no LiDAR, so it cannot change a result.
    """
    settings = Settings.model_validate(identity["settings"] | {"depth": {}})
    return identity | {"settings": settings.model_dump(mode="json")}


def _is_valid_record(record: Any) -> bool:
    match record:
        case {"files": dict(), "made_with": _, "video": {"digest": str(), "stamp": [int(), *_]}}:
            return (record.get("format"), record.get("version")) == (_FORMAT, _VERSION)
    return False


def _copy_user_files(old: Path, new: Path, ours: set[str]) -> None:
    """Copy the files that the user has added to a result's folder."""
    for path in old.iterdir():
        if path.name in ours:
            continue
        if path.is_dir() and not path.is_symlink():
            shutil.copytree(path, new / path.name, symlinks=True)
        else:
            shutil.copy2(path, new / path.name, follow_symlinks=False)


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    write_atomically(folder / RECORD, json.dumps(record, indent=2) + "\n")
