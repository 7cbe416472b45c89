"""Keeping the names of sources and shapes up to date. Call these within a transaction."""

import json
import sqlite3
from collections.abc import Sequence
from itertools import chain, count

from edgetrack.outputs.history.database import TABLES, KnownShape


def declare(connection: sqlite3.Connection, source: str, shapes: Sequence[KnownShape]) -> None:
    """Note what is in use in a source. A deleted shape whose name is taken gets another."""
    rows = connection.execute(
        "SELECT * FROM shapes WHERE source = ? ORDER BY rowid DESC", (source,)
    )
    keys, taken = {each[1:3] for each in shapes}, {(each.kind, each.name) for each in shapes}
    deleted = []
    for old in (old for old in map(KnownShape._make, rows.fetchall()) if old[1:3] not in keys):
        endings = chain(["", " (earlier)"], (f" (earlier {number})" for number in count(2)))
        name = next(old.name + end for end in endings if (old.kind, old.name + end) not in taken)
        taken.add((old.kind, name))
        deleted.append(old._replace(name=name, in_use=False))
    connection.executemany("REPLACE INTO shapes VALUES (?, ?, ?, ?, ?)", [*deleted[::-1], *shapes])
    if deleted:
        forget_unwatched(connection, source)


def forget_unwatched(connection: sqlite3.Connection, source: str) -> None:
    """Drop the deleted shapes of which the history holds nothing."""
    spans = connection.execute("SELECT DISTINCT shapes FROM spans WHERE source = ?", (source,))
    all_shapes = [json.loads(text) for (text,) in spans]
    statement = "SELECT source, kind, key FROM shapes WHERE source = ? AND key != '' AND NOT in_use"
    for row in connection.execute(statement, (source,)).fetchall():
        if not any(row[2] in shapes[f"{row[1]}s"] for shapes in all_shapes):
            connection.execute("DELETE FROM shapes WHERE (source, kind, key) = (?, ?, ?)", row)


def rename_source(connection: sqlite3.Connection, old: str, new: str | None) -> None:
    """With None, the source was removed. Its data stays, but is not missed from then on."""
    if new is None:
        connection.execute("UPDATE shapes SET in_use = 0 WHERE source = ?", (old,))
        return
    connection.create_function("renamed", 1, lambda body: renamed(body, new))
    connection.execute("UPDATE events SET body = renamed(body) WHERE source = ?", (old,))
    for table in {*chain(*TABLES)} - {"pictures", "drawn"}:
        connection.execute(f"UPDATE OR REPLACE {table} SET source = ? WHERE source = ?", (new, old))


def renamed(body: str, source: str) -> str:
    return json.dumps(json.loads(body) | {"source": source})
