"""The history's schema, and opening the file without changing one that is not a history.

Open the file only through SQLite. Closing any other handle on it drops this process's locks.
"""

import errno
import json
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, timezone
from pathlib import Path
from time import time
from typing import Any, NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.writing import resolve_links

VERSION = 3
SPAN_MS = 15 * 60_000  # no span is longer, so spans are found by their start
HEAT_GRID = (54, 96)  # rows and columns of a heat map; part of the file format
MAX_TRACK_MS = 86_400_000  # how far from a time the other events of its tracks are looked for
REPEATED = "_repeated"  # ends the `type` column of an event that another pass has counted already
ZONE_READINGS = ("zone_entered", f"zone_entered{REPEATED}", "zone_left")
_APPLICATION_ID = int.from_bytes(b"EdTr", "big")
_WAIT_S = 3.0
_MAX_CHECKED_BYTES = 128 * 2**20  # checking a larger file would slow every start
TABLES = (  # by the version that added them
    ("events", "pictures", "spans", "heat", "backgrounds", "drawn"),
    ("paths", "seams"),
    ("shapes",),
)
# Times are milliseconds since 1970, UTC.
# The `run` columns differ for every pass over a recording, unlike the `run` in an event's body.
_VERSION_1 = f"""
-- `body` is the event's JSON. The other columns repeat what is searched, and any type may leave
-- those after `type` empty. `occupancy` is that of the event's zone and class after the frame.
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, at_ms INTEGER NOT NULL, run TEXT NOT NULL,
    source TEXT NOT NULL, type TEXT NOT NULL, shape TEXT, class TEXT, direction TEXT,
    speed_m_s REAL, dwell_s REAL, occupancy INTEGER, body TEXT NOT NULL
);
CREATE INDEX events_by_time ON events (at_ms);
CREATE TABLE pictures (
    event INTEGER PRIMARY KEY REFERENCES events ON DELETE CASCADE, jpeg BLOB NOT NULL
);
-- When a source was watched. `shapes` is JSON: the lines and zones, and who was in each zone.
CREATE TABLE spans (
    from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL, run TEXT NOT NULL, source TEXT NOT NULL,
    shapes TEXT NOT NULL, UNIQUE (from_ms, source, run, shapes)
);
-- Where objects stood during a span: seconds in each cell, as deflated little-endian float32.
CREATE TABLE heat (
    from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL, run TEXT NOT NULL, source TEXT NOT NULL,
    cells BLOB NOT NULL, UNIQUE (from_ms, source, run)
);
CREATE TABLE backgrounds (source TEXT PRIMARY KEY, at_ms INTEGER NOT NULL, jpeg BLOB NOT NULL);
CREATE TABLE drawn (id INTEGER PRIMARY KEY CHECK (id = 1), body TEXT NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
"""
_ADDED_IN_VERSION_2 = """
-- Pieces of tracks' paths, none longer than a span. `points` are rows of little-endian float32:
-- milliseconds since `from_ms`, and x and y as shares of the picture.
CREATE TABLE IF NOT EXISTS paths (
    from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL, run TEXT NOT NULL, source TEXT NOT NULL,
    points BLOB NOT NULL, track INTEGER NOT NULL, class TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS paths_by_time ON paths (from_ms);
-- Where `run` takes over from `earlier_run`. `links` is JSON: pairs of earlier and later tracks.
-- An earlier track that was gone by then, but has later events, is paired with its negative.
CREATE TABLE IF NOT EXISTS seams (
    at_ms INTEGER NOT NULL, source TEXT NOT NULL, run TEXT NOT NULL, earlier_run TEXT NOT NULL,
    links TEXT NOT NULL
);
"""
_ADDED_IN_VERSION_3 = """
-- Events and spans refer to a line or zone by its lasting `key`. Here is its present name, which is
-- unique in its source. A source has a row of the kind "source". `in_use` is 0 once it is deleted.
CREATE TABLE shapes (
    source TEXT NOT NULL, kind TEXT NOT NULL, key TEXT NOT NULL, name TEXT NOT NULL,
    in_use INTEGER NOT NULL, PRIMARY KEY (source, key, kind)
);
-- A user's corrections. The other columns keep what was measured.
ALTER TABLE events ADD COLUMN struck INTEGER;
ALTER TABLE events ADD COLUMN new_class TEXT;
"""
# Questions go to the view `shown`: the events with their corrections and their shapes' names.
_SHOWN = """CREATE TEMP VIEW shown AS SELECT id, at_ms, run, source, type, direction, speed_m_s,
    dwell_s, occupancy, body, class AS seen_class, {} AS shape, {} AS class, {} AS struck
    FROM events"""
_SHOWN_BEFORE_VERSION_3 = _SHOWN.format("shape", "class", "NULL")
_SHOWN_NOW = _SHOWN.format(
    "coalesce((SELECT name FROM shapes WHERE shapes.source = events.source AND key = shape "
    "AND (kind = substr(type, 1, 4) OR type = 'alert')), shape)",
    *("coalesce(new_class, class)", "struck"),
)
_INSERT_EVENT = f"INSERT INTO events VALUES (NULL{', ?' * 13})"


class KnownShape(NamedTuple):
    """A row of `shapes`."""

    source: str
    kind: str
    key: str
    name: str
    in_use: bool


class Period(NamedTuple):
    """A row of `spans` or `heat`, or the start of one of `paths`."""

    from_ms: int
    to_ms: int
    run: str
    source: str
    content: Any


@contextmanager
def translate_errors(path: Path) -> Iterator[None]:
    """Turns SQLite's errors into ones that name the file and the cause."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        text = str(error)
        if "not a database" in text:
            raise _not_a_history(path) from None
        if "locked" in text:
            raise OSError(errno.EBUSY, "another program has locked it", str(path)) from None
        if "is full" in text:
            raise OSError(errno.ENOSPC, "the disk is full", str(path)) from None
        if "I/O error" in text:
            raise OSError(errno.EIO, "the disk is full or failing", str(path)) from None
        if "unable to open" in text or "readonly" in text:
            raise OSError(errno.EACCES, text, str(path)) from None
        raise _damaged(path, text) from None


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that changes nothing, and sees the file as of one moment."""
    if not path.is_file():
        raise InputError(f"There is no history file {path}. A run with --history makes one.")
    file = resolve_links(path)
    if Path(f"{file}-wal").exists() or Path(f"{file}-journal").exists():
        mode = "mode=ro"
    elif os.access(file, os.W_OK) and os.access(file.parent, os.W_OK):
        mode = "mode=rw"  # a read-only connection would leave SQLite's two side files behind
    else:
        mode = "immutable=1"  # no run has it open, and we may not make the side files
    with translate_errors(path), closing(_connect(file, mode)) as connection:
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute(_SHOWN_NOW if version_of(connection) >= 3 else _SHOWN_BEFORE_VERSION_3)
        connection.execute("PRAGMA query_only = ON")
        connection.execute("BEGIN")
        yield connection


def check(path: Path) -> bool:
    """Refuse a damaged, foreign or newer file. Return False for an empty one, which can be used."""
    with reading(path) as connection:
        owner, version, pages = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count")
        )
        size = path.stat().st_size
        if not (owner or version or connection.execute("SELECT 1 FROM sqlite_master").fetchone()):
            if size and not pages:  # SQLite takes a file of one byte for an empty one
                raise _not_a_history(path)
            return False
        if owner != _APPLICATION_ID:
            raise _not_a_history(path)
        if version > VERSION:
            raise InputError(
                f"The history {path} is of version {version}, from a newer edgetrack; this one "
                f"reads version {VERSION}. Upgrade edgetrack."
            )
        for table in (table for tables in TABLES[:version] for table in tables):
            for order in ("ASC", "DESC"):
                connection.execute(f"SELECT * FROM {table} ORDER BY rowid {order} LIMIT 1")
        if size <= _MAX_CHECKED_BYTES:
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise _damaged(path, verdict.splitlines()[-1])
    return True


def create(path: Path) -> None:
    """Makes the file, or brings a history up to this version. Either is one transaction."""
    if path.exists() and not path.is_file():
        raise InputError(f"--history {path}: give the name of an ordinary file.")
    is_new = not (path.exists() and check(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    with translate_errors(path), closing(_connect(path, "mode=rwc")) as connection:
        if is_new:
            # If killed during the switch to WAL, leave no journal: only a writer can roll it back.
            connection.execute("PRAGMA journal_mode = MEMORY")
            connection.execute("PRAGMA journal_mode = WAL")
        _upgrade(connection)


def _upgrade(connection: sqlite3.Connection) -> None:
    if (version := version_of(connection)) == VERSION:
        return
    shapes = known_shapes(connection) if version else []
    steps = (_VERSION_1, _ADDED_IN_VERSION_2, _ADDED_IN_VERSION_3)[version:]
    connection.executescript(f"BEGIN IMMEDIATE; {''.join(steps)} PRAGMA user_version = {VERSION};")
    connection.executemany("INSERT INTO shapes VALUES (?, ?, ?, ?, ?)", shapes)
    connection.execute("COMMIT")


def version_of(connection: sqlite3.Connection) -> int:
    """Only a run upgrades a file; reading changes nothing."""
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def known_shapes(connection: sqlite3.Connection) -> list[KnownShape]:
    """Before version 3, a shape's name was its key, and those of the latest span are in use."""
    if version_of(connection) >= 3:
        return list(map(KnownShape._make, connection.execute("SELECT * FROM shapes")))
    ever, latest = set(), {}
    statement = "SELECT source, shapes FROM spans GROUP BY 1, 2 ORDER BY max(from_ms)"
    for source, text in connection.execute(statement):
        shapes = json.loads(text)
        named = [(source, kind, name) for kind in ("line", "zone") for name in shapes[f"{kind}s"]]
        latest[source] = {(source, "source", ""), *named}
        ever |= latest[source]
    return [KnownShape(*each, each[2], each in latest[each[0]]) for each in sorted(ever)]


def open_for_writing(path: Path) -> sqlite3.Connection:
    with translate_errors(path):
        connection = _connect(path, "mode=rw")
        connection.execute("PRAGMA foreign_keys = ON")
        return connection


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(
        address, timeout=_WAIT_S, isolation_level=None, check_same_thread=False, uri=True
    )


def insert_event(connection: sqlite3.Connection, row: Sequence[Any], jpeg: object) -> None:
    number = connection.execute(_INSERT_EVENT, row).lastrowid
    if jpeg is not None:
        connection.execute("INSERT INTO pictures VALUES (?, ?)", (number, jpeg))


def shift_run(connection: sqlite3.Connection, run: str, step_ms: int) -> None:
    """Move all that a run has stored in time. Call it within a transaction."""
    connection.create_function("with_utc", 2, _with_utc)
    connection.execute(
        "UPDATE events SET at_ms = at_ms + ?1, body = with_utc(body, at_ms + ?1) WHERE run = ?2",
        (step_ms, run),
    )
    for table in ("spans", "heat", "paths"):
        statement = f"UPDATE {table} SET from_ms = from_ms + ?1, to_ms = to_ms + ?1 WHERE run = ?2"
        for shift_ms in (2**60, step_ms - 2**60):  # a detour, so that no two rows share a key
            connection.execute(statement, (shift_ms, run))


def _with_utc(body: str, at_ms: int) -> str:
    utc = datetime.fromtimestamp(at_ms / 1000, timezone.utc).isoformat(timespec="milliseconds")
    return json.dumps(json.loads(body) | {"utc": utc})


def pack_path(points: np.ndarray) -> bytes:
    """`points` are rows of milliseconds, x and y."""
    return np.subtract(points, (points[0, 0], 0, 0)).astype("<f4").tobytes()


def unpack_path(data: bytes, from_ms: int) -> np.ndarray:
    if not data or len(data) % 12:
        raise sqlite3.DatabaseError("a path cannot be read")
    return np.frombuffer(data, "<f4").reshape(-1, 3) + np.array([from_ms, 0, 0], float)


def unpack_heat(data: bytes) -> np.ndarray:
    try:
        return np.frombuffer(zlib.decompress(data), "<f4").reshape(HEAT_GRID)
    except (zlib.error, ValueError):
        raise sqlite3.DatabaseError("a heat map cannot be read") from None


def now_ms() -> int:
    return round(1000 * time())


def as_text(name: str) -> str:
    """Replace the bytes of a file name that are not UTF-8, which SQLite refuses."""
    return name.encode(errors="replace").decode()


def _not_a_history(path: Path) -> InputError:
    return InputError(f"{path} is not an edgetrack history, and is left as it is. Name another.")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"The history {path} is damaged ({cause}), and is left as it is. Move it away to start a "
        "new one; the sqlite3 program's .recover may save its events."
    )
