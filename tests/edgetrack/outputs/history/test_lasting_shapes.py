"""A shape's history follows it, unwatched time shows, and corrections count."""

import csv
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import timezone

import pytest

import edgetrack
from edgetrack.outputs.history import History, Query, database, parse_time
from edgetrack.outputs.history.writer import Entry, Writer
from support.cli import ROOT, run_here
from support.history import NOON, crossing, make_history
from support.servers import walker

DOOR = {"name": "door", "points": [[160, 0], [160, 240]]}
HALL = {"name": "hall", "points": [[120, 0], [320, 0], [320, 240], [120, 240]]}
STORED = ROOT / "tests/stored"


def walk(path, minute, lines=(), zones=(), frames=120):
    """Two crossings each way."""
    options = {"counting": {"lines": list(lines), "zones": list(zones)}, "fps": 20}
    start = f"2026-03-02T12:{minute:02}Z"
    with edgetrack.Pipeline(detector="motion", history=path, start_time=start, **options) as run:
        for number in range(frames):
            run.process(walker(number))
    return History(path)


def figures(rows, *keys):
    return {row["name"]: tuple(row[key] for key in keys) for row in rows if row["name"]}


def test_a_renamed_line_keeps_its_history_and_a_new_one_of_its_name_has_its_own(tmp_path):
    walk(
        path := tmp_path / "h.db",
        0,
        [DOOR, DOOR | {"name": "far", "points": [[220, 0], [220, 240]]}],
    )
    history = walk(path, 1, [DOOR | {"name": "gate", "id": "door"}])
    assert figures(history.counts(), "in", "watched_s") == {"gate": (4, 12), "far": (2, 6)}
    assert {each.event["line"] for each in history.events(Query(shape="gate"))} == {"gate"}
    assert len(history.events(Query(shape="gate"))) == 8 and not history.events(Query(shape="door"))
    assert {row["from"] for row in history.movements()} - {"far"} == {"gate"}

    history = walk(path, 2, [DOOR | {"name": "gate", "id": "another"}])
    assert figures(history.counts(), "in") == {"gate": (2,), "gate (earlier)": (4,), "far": (2,)}
    history = walk(path, 3, [DOOR])
    assert figures(history.counts(), "in") == {"door": (6,), "gate": (2,), "far": (2,)}


def test_a_line_and_a_zone_of_one_name_are_renamed_apart(tmp_path):
    walk(path := tmp_path / "h.db", 0, [DOOR], [HALL | {"name": "door"}])
    history = walk(path, 1, [DOOR | {"name": "gate", "id": "door"}], [HALL | {"name": "door"}])
    assert figures(history.counts(), "in", "entries") == {"gate": (4, None), "door": (None, 6)}


def test_what_was_not_watched_at_all_has_rows_without_figures(tmp_path):
    make_history(path := tmp_path / "h.db", [(NOON + 600, NOON + 660)], source="yard")
    walk(path, 0, [DOOR | {"name": "deleted"}])
    walk(path, 5, [DOOR])
    span = "--from", "2026-03-02T12:00Z", "--to", "2026-03-02T12:01Z"
    rows = csv.DictReader(run_here("history", path, *span, "--csv", "-").stdout.splitlines())
    lines = {(r["source"], r["name"]): (r["in"], r["gap_s"]) for r in rows if r["kind"] == "line"}
    assert lines == {
        ("frames", "deleted"): ("2", "54.0"),
        ("frames", "door"): ("", "60.0"),
        ("yard", "door"): ("", "60.0"),
    }
    assert "deleted" not in figures(History(path).counts(Query(NOON + 300)))


def test_the_future_is_left_out_and_a_length_is_a_time_ago(tmp_path):
    now = time.time()
    history = make_history(
        tmp_path / "h.db", [(now - 900, now - 100)], [crossing(now - 800), crossing(now - 200)]
    )
    assert parse_time("10m") == pytest.approx(time.time() - 600, abs=5)
    for every in (None, "1m", "1w"):
        rows = [
            r for r in history.counts(Query(now - 900, now + 9e5), every) if r["kind"] == "line"
        ]
        assert 99 <= sum(row["gap_s"] for row in rows) <= time.time() - now + 100
    assert not history.counts(Query(now + 3600, now + 7200))
    printed = run_here("history", history.path, "--from", "10m", "--to", "2999-01-01", "--csv", "-")
    assert [row["in"] for row in csv.DictReader(printed.stdout.splitlines())] == ["1", ""]


def test_corrections_change_the_totals_are_counted_and_can_be_taken_back(tmp_path):
    history = walk(tmp_path / "h.db", 0, [DOOR], [HALL])
    before = history.counts(by_class=True)
    crossed, reclassed = history.events(Query(direction="in"))
    left = history.events(Query(types=("zone_left",)))[0]
    history.correct(crossed.id, True, None)
    history.correct(reclassed.id, False, "=cat")
    assert history.correct(left.id, True, None) is None
    after = figures(history.counts(), "in", "out", "entries", "exits", "corrected")
    assert after == {"door": (1, 2, None, None, 2), "hall": (None, None, 2, 1, 1)}
    assert figures(history.counts(Query(label="=cat")), "in")["door"] == (1,)
    assert "'=cat" in history.csv()
    assert len(list(history.event_lines(Query(direction="in")))) == 1
    shown = history.events(Query(direction="in", with_struck=True))
    assert [(each.struck, each.event["class"]) for each in shown] == [
        (True, crossed.event["class"]),
        (False, "=cat"),
    ]
    run_here("history", history.path, "--html", tmp_path / "r.html")
    assert "2 corrected" in (tmp_path / "r.html").read_text()

    for each in (crossed, reclassed, left):
        history.correct(each.id, False, None)
    assert history.counts(by_class=True) == before
    with pytest.raises(edgetrack.InputError, match="Only a stored"):
        history.correct(history.events(Query(types=("track_started",)))[0].id, True, None)


def test_a_stay_that_is_struck_out_while_it_lasts_has_no_exit_either(tmp_path):
    def event(kind):
        return {"type": kind, "source": "cam", "class": "person", "zone": "hall", "track": 1}

    with closing(Writer(path := tmp_path / "h.db")) as writer:
        writer.add(Entry(round(1000 * NOON), "run", event("zone_entered")))
    with closing(Writer(path)) as writer:
        writer.corrections[History(path).correct(1, True, None)] = True, None
        for kind in ("zone_left", "zone_entered", "zone_left"):
            writer.add(Entry(round(1000 * NOON) + 1, "run", event(kind)))
    assert [each.id for each in History(path).events()] == [4, 3]


def test_outages_are_not_hidden_by_a_shape_or_a_class(tmp_path):
    lost = Entry(round(1000 * NOON), "run", {"type": "source_lost", "source": "cam", "class": None})
    history = make_history(
        tmp_path / "h.db", [(NOON, NOON + 9)], [lost, crossing(NOON, line="other")]
    )
    query = Query(shape="door", label="person", always=("source_lost",))
    assert [each.event["type"] for each in history.events(query)] == ["source_lost"]
    assert not history.events(Query(source="yard", always=("source_lost",)))


def contents(path):
    history = History(path)
    return (
        history.csv(every="1m", zone=timezone.utc),
        list(history.event_lines()),
        history.movements(),
        history.names(),
    )


# Dies without any cleaning up, just before the Nth statement that SQLite is given.
KILLED = """
import os, sys
from itertools import count
from pathlib import Path
from edgetrack.outputs.history import database
connect = database._connect
def traced(path, mode):
    connection = connect(path, mode)
    connection.set_trace_callback(lambda _: next(statements) < last or os._exit(9))
    return connection
database._connect = traced
for last, path in enumerate(sys.argv[1:]):
    if not (child := os.fork()):
        statements = count()
        database.create(Path(path))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.mark.parametrize(
    "sample", ["history-1/history.db", "identities-1/h.db", "history-2/history.db"]
)
def test_a_migration_that_is_killed_at_any_statement_leaves_the_same_history(tmp_path, sample):
    paths = [shutil.copyfile(STORED / sample, tmp_path / f"{n}.db") for n in range(61)]
    before = contents(paths.pop())
    done = subprocess.run(
        [sys.executable, "-c", KILLED, *paths], capture_output=True, text=True, cwd=ROOT
    )
    statuses = done.stdout.split()
    assert statuses.count("9") > 20 and statuses[-1] == "0", done.stderr
    for path in paths[statuses.count("9") - 20 : statuses.count("9") + 1]:
        assert contents(path) == before
        database.create(path)
        assert contents(path) == before
        with closing(sqlite3.connect(path)) as file:
            assert database.version_of(file) == database.VERSION
