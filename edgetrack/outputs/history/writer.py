"""The thread that writes the history, so that tracking never waits for the disk."""

import errno
import json
import logging
import os
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from edgetrack.counting.shapes import for_source
from edgetrack.drawing.snapshots import as_jpeg
from edgetrack.errors import InputError
from edgetrack.events import Event, camera_track, shape_key
from edgetrack.formats.retention import UNSET_BEFORE_S, Retention
from edgetrack.formats.writing import resolve_links, size_if_same, warn_of_reopening
from edgetrack.outputs.history import database, names
from edgetrack.outputs.history.database import KnownShape, Period
from edgetrack.outputs.history.replacing import Pass
from edgetrack.settings.live import CountingSettings

log = logging.getLogger(__name__)

_SAVE_EVERY_S = 0.2
_SYNC_EVERY_S = 5.0  # also how often a quiet source's span is extended, to spare flash memory
_PRUNE_EVERY_S = 600.0
_PRUNE_BATCH = 2000
_MAX_PENDING = 200_000
_MAX_PENDING_PICTURES = 5000
_TRIES_AT_CLOSE = 2
_DAY_MS = 86_400_000

_UNWATCHED = "SELECT source FROM shapes EXCEPT SELECT source FROM spans"
_WRITTEN = "SELECT from_ms FROM spans UNION SELECT coalesce(min(at_ms), 0) FROM events"
# Runs dated before ?2 or after ?3 had a wrong clock. They expire with a span that was stored after
# them, unless that is over a year before the cutoff ?1, and so is in doubt itself.
_EXPIRED = """({0} >= ?2 AND {0} < ?1 AND {1} <= ?1) OR ({0} < ?2 AND {2}) OR ({0} > ?3 AND {2})"""
_MISDATED = f"""run IN (SELECT run FROM spans WHERE from_ms NOT BETWEEN ?2 AND ?3 AND rowid <
    (SELECT max(+rowid) FROM spans WHERE from_ms >= ?1 - {365 * _DAY_MS} AND to_ms <= ?1))"""
_UPSERTS = {
    "spans": "INSERT INTO spans VALUES (?, ?, ?, ?, ?) ON CONFLICT (from_ms, source, run, shapes) "
    "DO UPDATE SET to_ms = max(to_ms, excluded.to_ms)",
    "heat": "INSERT INTO heat VALUES (?, ?, ?, ?, ?) ON CONFLICT (from_ms, source, run) "
    "DO UPDATE SET to_ms = excluded.to_ms, cells = excluded.cells WHERE excluded.to_ms >= to_ms",
    "paths": "INSERT INTO paths VALUES (?, ?, ?, ?, ?, ?, ?)",
    "backgrounds": "REPLACE INTO backgrounds VALUES (?, ?, ?)",
}


@dataclass(slots=True)
class Entry:
    at_ms: int
    run: str
    event: Event
    occupancy: int | None = None
    picture: np.ndarray | bytes | None = None

    def row(self) -> tuple[Any, ...]:
        event = self.event
        cells = [event["source"], event["type"], shape_key(event)]
        cells += [event.get(key) for key in ("class", "direction", "speed_m_s", "dwell_s")]
        cells = [database.as_text(cell) if isinstance(cell, str) else cell for cell in cells]
        return (self.at_ms, self.run, *cells, self.occupancy, json.dumps(event))


class _Step(NamedTuple):
    """A change to what has been added so far, and not to what comes later."""

    change: Callable[[sqlite3.Connection], None]
    rows: dict[tuple, tuple]  # those that were put before it


class Writer:
    """What cannot be stored, as on a full disk, waits in memory and is tried again."""

    def __init__(self, path: Path, keep_days: float | None = None) -> None:
        self.path = path.absolute()
        self._retention = Retention(keep_days, "history_days") if keep_days else None
        self._pruning = False  # more batches of expired events are to follow
        self._connection: sqlite3.Connection | None = None
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._entries: deque[Entry | _Step] = deque()
        self._rows: dict[tuple, tuple] = {}  # by table and key; a later one replaces an earlier
        self._unsaved_entries: list[Entry | _Step] = []
        self._unsaved_rows: dict[tuple, tuple] = {}
        self._passes: dict[str, Pass] = {}  # by run: those that replace earlier ones
        self._ended_runs: deque[str] = deque()
        self._problem: Exception | None = None
        self._dropped = 0
        self.stored = 0  # events and other changes that readers can see, of this run
        self._declared: dict[str, list[KnownShape]] = {}  # by source
        # What a user has corrected of stays in progress: by run, zone and track.
        self.corrections: dict[tuple, tuple[bool | None, str | None]] = {}
        self._recordings_ms: dict[str, int] = {}  # each recording's latest time, by source
        self._sync_due = self._prune_due = 0.0
        self._open()
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        """Why events cannot be written at present, or None."""
        return _cause(problem) if (problem := self._problem) else None

    def add(self, entry: Entry) -> None:
        self._entries.append(entry)

    def put_span(self, span: Period, recorded: bool = False) -> None:
        if recorded:
            self._recordings_ms = self._recordings_ms | {span.source: span.to_ms}
        self._put(("spans", span.from_ms, span.run, span.source, span.content), span)

    def put_heat(self, heat: Period) -> None:
        self._put(("heat", heat.from_ms, heat.run, heat.source), heat)

    def put_path(self, path: Period, track: int, label: str) -> None:
        if len(self._unsaved_rows) < _MAX_PENDING:
            self._put(("paths", *path[:4], track), (*path, track, database.as_text(label)))

    def begin_pass(self, first: Period, period_ms: int) -> None:
        """From now on, the spans of this one's run replace what other runs stored for them."""
        self._passes[first.run] = Pass(first, period_ms)

    def end_pass(self, run: str) -> None:
        """Call after the run's last event."""
        if run in self._passes:
            self._ended_runs.append(run)

    def shift_run(self, run: str, step_ms: int) -> None:
        """Move all that the run has added so far by a step of the clock."""
        self._step(lambda connection: database.shift_run(connection, run, step_ms))

    def declare(self, source: str, counting: CountingSettings) -> None:
        """Note a source and its shapes' names, so that it shows even if it gives no frame."""
        named = [("source", "", "")] + [
            (kind, shape.key, shape.name)
            for kind, shapes in (("line", counting.lines), ("zone", counting.zones))
            for shape in for_source(shapes, source)
        ]
        source = database.as_text(source)
        shapes = [KnownShape(source, *each, in_use=True) for each in named]
        if shapes != self._declared.get(source):
            self._declared[source] = shapes
            self._step(partial(names.declare, source=source, shapes=shapes))

    def rename_source(self, old: str, new: str | None) -> None:
        """Call after its last event. None stands for its removal."""
        self._declared.pop(old, None)
        self._step(partial(names.rename_source, old=old, new=new))

    def _step(self, change: Callable[[sqlite3.Connection], None]) -> None:
        with self._lock:
            self._entries.append(_Step(change, self._rows))
            self._rows = {}

    def put_background(self, source: str, at_ms: int, jpeg: bytes) -> None:
        self._put(("backgrounds", source), (source, at_ms, jpeg))

    def _put(self, key: tuple, row: tuple) -> None:
        with self._lock:
            self._rows[key] = row

    def _open(self) -> sqlite3.Connection:
        database.create(self.path)
        connection = database.open_for_writing(self.path)
        self._connection, self._identity = connection, os.stat(self.path)
        with database.translate_errors(self.path):
            # The ID of the last event from before this run.
            self.earlier_id = connection.execute("SELECT max(id) FROM events").fetchone()[0] or 0
        for source, shapes in list(self._declared.items()):  # a new file does not know them
            self._step(partial(names.declare, source=source, shapes=shapes))
        return connection

    def _reopened(self) -> sqlite3.Connection:
        """A new file takes the place of one that was moved, removed or emptied."""
        if self._connection is None:
            return self._open()
        if size := size_if_same(self.path, self._identity):
            return self._connection
        if size == 0:
            resolve_links(self.path).unlink()
        with suppress(sqlite3.Error):  # the WAL was not moved, and holds the last events
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._connection.close()
        self._connection = None
        if not self.path.exists():
            for ending in ("-wal", "-shm"):
                Path(f"{resolve_links(self.path)}{ending}").unlink(missing_ok=True)
        warn_of_reopening(self.path)
        return self._open()

    def _run(self) -> None:
        while not self._closing.wait(_SAVE_EVERY_S):
            self._try_to_save(sync=monotonic() >= self._sync_due)

    def _try_to_save(self, sync: bool) -> None:
        ended = list(self._ended_runs)  # read first, so that all their events are collected
        self._collect()
        try:
            is_due = self._unsaved_entries or ended or (sync and self._unsaved_rows)
            if not is_due and self._connection and size_if_same(self.path, self._identity):
                return
            with database.translate_errors(self.path):
                self._save(self._reopened(), sync, ended)
        except (OSError, InputError) as error:
            if self._problem is None and not self._closing.is_set():
                message = "Cannot write to the history %s: %s. Tracking goes on, and events wait."
                log.warning(message, self.path, _cause(error))
            self._problem = error
        else:
            if self._problem:
                log.info("The history %s is written again.", self.path)
            for _ in ended:
                del self._passes[self._ended_runs.popleft()]
            self.stored += len(self._unsaved_entries)
            self._problem, self._unsaved_entries, self._unsaved_rows = None, [], {}

    def _collect(self) -> None:
        with self._lock:
            queued, rows, self._rows = len(self._entries), self._rows, {}
        for _ in range(queued):
            entry, waiting = self._entries.popleft(), len(self._unsaved_entries)
            if isinstance(entry, _Step):
                self._unsaved_entries.append(entry._replace(rows=self._unsaved_rows | entry.rows))
                self._unsaved_rows = {}
                continue
            if isinstance(entry.picture, np.ndarray):
                room = waiting < _MAX_PENDING_PICTURES or not self._problem
                entry.picture = as_jpeg(entry.picture) if room else None
            if waiting < _MAX_PENDING:
                self._unsaved_entries.append(entry)
                continue
            if not self._dropped:
                log.warning("%d events wait for the history. Further ones are lost.", waiting)
            self._dropped += 1
        self._unsaved_rows |= rows

    def _save(self, connection: sqlite3.Connection, sync: bool, ended: Sequence[str]) -> None:
        """All or nothing, so that a second try stores nothing twice."""
        connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            stepped = any(isinstance(entry, _Step) for entry in self._unsaved_entries)
            self._upsert(connection, {} if stepped else self._unsaved_rows)
            for entry in self._unsaved_entries:
                if isinstance(entry, _Step):
                    self._upsert(connection, entry.rows)
                    entry.change(connection)
                    continue
                row = (*entry.row(), *self._correction(entry))
                database.insert_event(connection, row, entry.picture)
            self._upsert(connection, self._unsaved_rows if stepped else {})
            if self._retention and monotonic() >= self._prune_due:
                self._pruning = self._prune(connection, self._retention)
                self._prune_due = 0.0 if self._pruning else monotonic() + _PRUNE_EVERY_S
            for run in ended:
                self._passes[run].join_edges(connection)
        if sync:
            self._sync_due = monotonic() + _SYNC_EVERY_S

    def _correction(self, entry: Entry) -> tuple[bool | None, str | None]:
        if self.corrections and entry.event["type"] == "zone_left":
            stay = entry.run, shape_key(entry.event), camera_track(entry.event)
            return self.corrections.pop(stay, (None, None))
        return None, None

    def _upsert(self, connection: sqlite3.Connection, rows: dict[tuple, tuple]) -> None:
        for (table, *_), row in rows.items():
            if table == "spans" and (replacing := self._passes.get(row[2])):
                replacing.replace(connection, Period(*row))
            connection.execute(_UPSERTS[table], row)

    def _prune(self, connection: sqlite3.Connection, retention: Retention) -> bool:
        """Delete expired rows; True if more are left. A recording's age goes by its own time."""
        cutoff_s = retention.cutoff_s([at_ms / 1000 for (at_ms,) in connection.execute(_WRITTEN)])
        own_ms = (at_ms - 1000 * retention.keep_s for at_ms in self._recordings_ms.values())
        cutoff_ms, unset_ms = min([1000 * cutoff_s, *own_ms]), 1000 * UNSET_BEFORE_S
        limits = cutoff_ms, unset_ms if cutoff_ms > unset_ms else 0, database.now_ms() + _DAY_MS
        events = "FROM events WHERE " + _EXPIRED.format("at_ms", "at_ms", _MISDATED)
        if not self._pruning:
            count = f"SELECT count(*), (SELECT count(*) FROM events) {events}"
            retention.warn_if_most("stored events", *connection.execute(count, limits).fetchone())
        statement = f"DELETE FROM events WHERE id IN (SELECT id {events} LIMIT {_PRUNE_BATCH})"
        if connection.execute(statement, limits).rowcount == _PRUNE_BATCH:
            return True
        periods = _EXPIRED.format("from_ms", "to_ms", _MISDATED)
        for table in ("heat", "paths", "spans"):  # the spans last, since they date the others
            connection.execute(f"DELETE FROM {table} WHERE {periods}", limits)
        connection.execute("DELETE FROM seams WHERE at_ms < ?", limits[:1])
        unused = f"at_ms < ? - {database.SPAN_MS} OR source NOT IN (SELECT source FROM spans)"
        connection.execute(f"DELETE FROM backgrounds WHERE {unused}", limits[:1])
        for (source,) in connection.execute(_UNWATCHED).fetchall():
            if source not in self._declared:
                connection.execute("DELETE FROM shapes WHERE source = ?", (source,))
        return False

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for _ in range(_TRIES_AT_CLOSE):
            self._prune_due = 0.0
            self._try_to_save(sync=True)
        if self._connection:
            self._connection.close()
        if self._problem or self._dropped:
            lost = self._dropped + sum(isinstance(each, Entry) for each in self._unsaved_entries)
            cause = _cause(self._problem) if self._problem else "it could not be written for long"
            message = f"{cause}, so {lost} events were not stored. What it held is kept."
            raise OSError(errno.EIO, message, str(self.path))


def _cause(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).rstrip(".")
