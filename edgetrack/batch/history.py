"""A batch's history. Each job writes one of its own, and the driver alone copies it into the file.

A table in that file says which rows each video has stored. It changes in the same transaction as
they do, so nothing is lost or counted twice, wherever a batch is stopped.
"""

import logging
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from edgetrack.batch.store import HISTORY
from edgetrack.errors import InputError
from edgetrack.formats.writing import check_writable, lock_output
from edgetrack.outputs.history import database
from edgetrack.outputs.history.names import declare, renamed

log = logging.getLogger(__name__)

# `run` and `source` select the video's rows. `version` tells one result from the next.
_VIDEOS = """CREATE TABLE IF NOT EXISTS batch_videos (
    name TEXT NOT NULL, path TEXT NOT NULL, digest TEXT NOT NULL, start_s REAL,
    version TEXT NOT NULL, run TEXT, source TEXT NOT NULL
)"""
_ROUNDING_MS = 100  # by which the lengths of a video and its converted copy may differ


@contextmanager
def open_history(path: Path, out: Path, names: Sequence[Path]) -> Iterator["BatchHistory"]:
    """The file stays locked against other runs until the batch ends."""
    if "{source}" in str(path):
        raise InputError("--history takes no {source}: one file holds every video.")
    if {*path.resolve().parents} & {out.resolve() / name for name in names}:
        raise InputError(f"--history {path} lies in a video's result. Choose another folder.")
    if not path.is_file():  # only SQLite may open a history
        check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with lock_output(path):
        database.create(path)
        yield BatchHistory(path, names)


class BatchHistory:
    def __init__(self, path: Path, names: Sequence[Path]) -> None:
        self._path, self._stems = path, Counter(name.stem for name in names)

    def store(self, name: Path, video: Path, result: Path, record: dict[str, Any]) -> None:
        """Copy the history in the folder `result`, unless that has been done."""
        # Videos of one name in several folders may be from several cameras.
        source = database.as_text(name.stem if self._stems[name.stem] == 1 else name.as_posix())
        part = result / HISTORY
        entry = {
            "name": database.as_text(name.as_posix()),
            "path": database.as_text(str(video)),
            "digest": record["video"]["digest"],
            "start_s": record.get("start_s"),
            "version": f"{part.stat().st_mtime_ns} {source}",
            "source": source,
        }
        with closing(database.open_for_writing(self._path)) as file:
            with database.translate_errors(self._path):
                file.execute(_VIDEOS)
                stored = "name = :name AND digest = :digest AND version = :version"
                if file.execute(f"SELECT 1 FROM batch_videos WHERE {stored}", entry).fetchone():
                    return
            database.check(part)
            with database.reading(part) as own:
                shapes = [each._replace(source=source) for each in database.known_shapes(own)]
            with database.translate_errors(self._path):
                file.execute("ATTACH ? AS part", (f"{part.absolute().as_uri()}?immutable=1",))
                _replace(file, entry, shapes)


def _replace(
    file: sqlite3.Connection, entry: dict[str, Any], shapes: Sequence[database.KnownShape]
) -> None:
    extent = "SELECT min(run), min(from_ms), max(to_ms) FROM part.spans"
    entry["run"], from_ms, to_ms = file.execute(extent).fetchone()
    with file:
        file.execute("BEGIN")
        for earlier in _earlier_runs(file, entry, from_ms, to_ms):
            for table in ("batch_videos", *_tables_of_runs(file)):
                file.execute(f"DELETE FROM main.{table} WHERE run IS ? AND source = ?", earlier)
        _copy(file, entry["source"])
        declare(file, entry["source"], [each for each in shapes if each.in_use])
        values = ", ".join(f":{column}" for column in entry)
        file.execute(f"INSERT INTO batch_videos ({', '.join(entry)}) VALUES ({values})", entry)


def _earlier_runs(
    file: sqlite3.Connection, entry: dict[str, Any], from_ms: int | None, to_ms: int | None
) -> set[tuple[str, str]]:
    """The runs, with their sources, that have counted what this video shows."""
    # A path that holds a recording of another time, as a memory card's does, keeps both.
    same_video = file.execute(
        "SELECT run, source FROM batch_videos WHERE (name = :name AND digest = :digest) "
        "OR (path = :path AND (digest = :digest OR start_s IS :start_s))",
        entry,
    ).fetchall()
    if entry["start_s"] is None or from_ms is None or to_ms is None:
        return set(same_video)
    others = file.execute(
        "SELECT run, min(from_ms), max(to_ms) FROM main.spans WHERE source = ? GROUP BY run "
        "HAVING min(from_ms) < ? AND max(to_ms) > ?",
        (entry["source"], to_ms - _ROUNDING_MS, from_ms + _ROUNDING_MS),
    ).fetchall()
    earlier = set(same_video)
    for run, first_ms, last_ms in others:
        if (key := (run, entry["source"])) in earlier:
            continue
        is_covered = from_ms - _ROUNDING_MS <= first_ms and last_ms <= to_ms + _ROUNDING_MS
        if not (is_covered or run == entry["run"]):
            raise InputError(
                f"The history holds a longer run of the source {entry['source']!r} at the same "
                "time, which would be counted twice. Choose another --history."
            )
        log.warning("%s replaces an earlier run of the same name and time.", entry["name"])
        earlier.add(key)
    return earlier


def _columns(file: sqlite3.Connection, table: str) -> list[str]:
    return [row[1] for row in file.execute(f"PRAGMA part.table_info({table})").fetchall()]


def _tables_of_runs(file: sqlite3.Connection) -> list[str]:
    """The tables whose rows belong to a run. Pictures are deleted with their events."""
    tables = file.execute("SELECT name FROM part.sqlite_master WHERE type = 'table'").fetchall()
    return [table for (table,) in tables if {"run", "source"} <= {*_columns(file, table)}]


def _copy(file: sqlite3.Connection, source: str) -> None:
    """Copy the rows under the name `source`. The events' IDs follow those that were ever used."""
    used = "SELECT coalesce(max(seq), 0) FROM main.sqlite_sequence WHERE name = 'events'"
    values = {"source": source, "shift": file.execute(used).fetchone()[0]}
    file.create_function("renamed", 1, lambda body: renamed(body, source))
    changes = {
        "events": {"id": "id + :shift", "body": "renamed(body)"},
        "pictures": {"event": "event + :shift"},
    }
    for table in (*_tables_of_runs(file), "pictures", "backgrounds"):
        columns, changed = _columns(file, table), changes.get(table, {}) | {"source": ":source"}
        cells = ", ".join(changed.get(column, column) for column in columns)
        statement = f"REPLACE INTO main.{table} ({', '.join(columns)}) SELECT {cells}"
        file.execute(f"{statement} FROM part.{table}", values)
