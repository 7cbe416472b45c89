import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

import edgetrack
from edgetrack.outputs.history import History, Query, database
from edgetrack.outputs.history.writer import Writer
from support.cli import ROOT, refused, run_here, wait_until
from support.history import NOON, crossing, make_history
from support.kills import kill_runs
from support.servers import walker, write_clip

COUNTING = {
    "lines": [{"name": "door", "points": [[160, 0], [160, 240]]}],
    "zones": [{"name": "room", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}],
}
OPTIONS = {"detector": "motion", "counting": COUNTING}


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clip") / "cam.mp4", map(walker, range(70)))


def stored(path, *types):
    return [each.event for each in History(path).events(Query(types=types), limit=10**6)][::-1]


def test_killed_runs_keep_their_events_once(tmp_path):
    """`benchmarks.history kills` does this fifty times, and times it."""
    lost, kept = kill_runs(tmp_path, [2.0, 1.7])
    assert kept > len(lost)


def test_a_recording_that_is_tracked_again_is_not_counted_twice(clip, tmp_path):
    def run(start, **more):
        list(edgetrack.track(clip, history=tmp_path / "h.db", start_time=start, **OPTIONS, **more))
        return stored(tmp_path / "h.db")

    run("2026-03-02T12:00Z", max_frames=30)
    whole = run("2026-03-02T12:00Z")
    assert [event["sequence"] for event in whole] == list(range(1, len(whole) + 1))
    assert run("2026-03-02T12:00Z") == whole
    assert len(run("2026-03-02T13:00Z")) == 2 * len(whole)


def test_a_recordings_own_time_of_day_and_the_lack_of_one(clip, tmp_path, caplog):
    import av

    with av.open(str(clip)) as old, av.open(str(tmp_path / "dated.mp4"), "w") as new:
        new.metadata["creation_time"] = "2026-03-02T12:00:00Z"
        stream = new.add_stream_from_template(old.streams.video[0])
        for packet in filter(lambda packet: packet.size, old.demux()):
            packet.stream = stream
            new.mux(packet)
    list(edgetrack.track(tmp_path / "dated.mp4", history=tmp_path / "a.db", **OPTIONS))
    assert History(tmp_path / "a.db").extent() == (NOON, NOON + 3.5)
    assert "--start-time" not in caplog.text
    before = time.time()
    list(edgetrack.track(clip, history=tmp_path / "b.db", **OPTIONS))
    assert History(tmp_path / "b.db").extent()[0] >= before - 0.001
    assert "--start-time" in caplog.text


def test_an_outage_is_told_and_shows_as_a_gap(tmp_path):
    path = tmp_path / "h.db"
    with edgetrack.Pipeline(history=path, start_time="2026-03-02T12:00Z", fps=10, **OPTIONS) as run:
        for number in range(60):
            run.process(walker(number), number / 10 + 177 * (number >= 30))
    kinds = ("source_lost", "source_returned", "zone_left")
    told = {event["type"]: event for event in stored(path, *kinds)}
    assert told["source_returned"]["gap_s"] == 177.1
    assert told["zone_left"]["outage"]
    rows = History(path).counts(Query(shape="room"), "1m")
    assert [row["watched_s"] for row in rows] == [3, 0, 0, 3]
    assert [row["max_occupancy"] is None for row in rows] == [False, True, True, False]


def test_retention_goes_by_now_or_by_a_recordings_own_time(clip, tmp_path):
    now, path = time.time(), tmp_path / "h.db"
    times = [1e9, now - 3 * 86_400, now - 3600]
    make_history(path, [(at, at + 9) for at in times], [crossing(at, line="old") for at in times])
    options = {"history": path, "history_days": 2, **OPTIONS}
    list(edgetrack.track(clip, start_time="2010-01-01", **options))
    assert len(History(path).events(Query(shape="old"))) == 2
    assert History(path).events(Query(shape="door"))
    with edgetrack.Pipeline(**options) as run:
        run.process(walker(0))
    assert len(stored(path, "line_crossed")) == 1
    assert History(path).extent()[0] == pytest.approx(now - 3600, abs=0.01)
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("SELECT count(*) FROM pictures").fetchone() == (0,)


def _foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as file:
        file.execute("CREATE TABLE events (guest TEXT)")


def _newer(path):
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 99")


def _zeroed(path):
    data = path.read_bytes()
    path.write_bytes(data[:-40_000] + bytes(9000) + data[-31_000:])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (_foreign, "not an edgetrack history"),
        (lambda path: path.write_text("my notes\n" * 99), "not an edgetrack history"),
        (lambda path: path.write_text("x"), "not an edgetrack history"),
        (_newer, "newer edgetrack"),
        (_zeroed, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "damaged"),
    ],
)
def test_a_file_that_is_not_sound_is_refused_and_left_alone(tmp_path, spoil, words):
    path = make_history(tmp_path / "h.db", [], [crossing(NOON + n) for n in range(900)]).path
    spoil(path)
    before = path.read_bytes()
    refused(run_here("history", path), words)
    with pytest.raises(edgetrack.InputError, match=words):
        edgetrack.Pipeline(history=path, detector="motion")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"h.db": before}


def test_events_wait_for_a_lock_and_those_lost_to_it_are_reported(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(database, "_WAIT_S", 0.01)
    writer = Writer(path := tmp_path / "h.db")
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        writer.add(crossing(NOON))
        wait_until(lambda: "has locked it" in caplog.text)
        other.execute("ROLLBACK")
        wait_until(lambda: stored(path))
        other.execute("BEGIN IMMEDIATE")
        writer.add(crossing(NOON + 1))
        with pytest.raises(OSError, match="locked it, so 1 events were not stored"):
            writer.close()
    assert len(stored(path)) == 1


def test_a_full_disk_keeps_what_was_stored(tmp_path):
    path = make_history(tmp_path / "h.db", [], [crossing(NOON)] * 50).path
    program = (
        "import resource, sys, pathlib; from support.history import *\n"
        "writer = Writer(pathlib.Path(sys.argv[1]))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))\n"
        "writer.add(crossing(NOON + 1, picture=bytes(99_999))); writer.close()"
    )
    paths = f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'tests')]}\n"
    command = [sys.executable, "-Bc", paths + program, path]
    assert "full" in subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1]
    assert len(stored(path)) == 50


@pytest.mark.parametrize("moved", [True, False])
def test_a_history_that_is_moved_or_removed_is_made_again(tmp_path, moved):
    path = tmp_path / "h.db"
    with closing(Writer(path)) as writer:
        writer.add(crossing(NOON, "in"))
        wait_until(lambda: stored(path))
        shutil.move(path, tmp_path / "old.db") if moved else path.unlink()
        writer.add(crossing(NOON + 1, "out"))
    assert [event["direction"] for event in stored(path)] == ["out"]
    assert not moved or [event["direction"] for event in stored(tmp_path / "old.db")] == ["in"]
