"""A wrong clock deletes nothing, a right one still does, and a step mends the run's times."""

import os
import random
import sqlite3
import time
from contextlib import closing
from datetime import datetime, timezone

import pytest

import edgetrack
from edgetrack import events
from edgetrack.formats import retention, writing
from edgetrack.outputs.history import History, Query, database, output
from edgetrack.outputs.history.database import Period
from edgetrack.outputs.history.writer import Writer
from support.history import crossing, make_history
from support.servers import walker

HOUR, DAY, YEAR = 3600, 86_400, 365 * 86_400
LINE = {"name": "door", "points": [[160, 0], [160, 240]]}


class Clock:
    ctime = staticmethod(time.ctime)

    def __init__(self):
        self.now, self.uptime = float(round(time.time())), 100.0

    def time(self):
        return self.now

    def run(self, seconds):
        self.now, self.uptime = self.now + seconds, self.uptime + seconds


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(retention, "time", clock)
    for module in (events, writing, database, output):
        monkeypatch.setattr(module, "time", clock.time)
    for module in (retention, writing, output):
        monkeypatch.setattr(module, "uptime_s", lambda: clock.uptime)
    return clock


class Box:
    """Keeps 30 days, in a history or in files. Each run stores one item, named by a number."""

    def __init__(self, kind, folder, clock):
        self.kind, self.folder, self.clock, self.runs = kind, folder, clock, 0

    def run(self, seconds=5, step=0):
        self.runs += 1
        writer = Writer(self.folder / "h.db", 30) if self.kind == "history" else None
        rotator = writing.FileRotator(keep_days=30)
        self.clock.run(seconds)
        self.clock.now += step
        now = self.clock.now
        if writer:
            entry = crossing(now, line=str(self.runs))
            entry.run = str(self.runs)
            writer.put_span(Period(entry.at_ms, entry.at_ms + 1, entry.run, "cam", "{}"))
            writer.add(entry)
            writer.close()
        else:
            (file := self.folder / "e.jsonl").write_text(str(self.runs))
            os.utime(file, (now, now))
            rotator.rotate(file)
            rotator.period()
        return self.runs

    def fill(self, days):
        """A short run on each day up to now."""
        self.clock.now -= days * DAY
        for _ in range(days):
            self.clock.now += DAY
            self.run()
        return self.kept()

    def kept(self):
        if self.kind == "files":
            return {int(file.read_text()) for file in self.folder.glob("e.*.jsonl")}
        return {int(each.event["line"]) for each in History(self.folder / "h.db").events(limit=999)}


@pytest.fixture(params=["history", "files"])
def box(request, tmp_path, clock):
    return Box(request.param, tmp_path, clock)


@pytest.mark.parametrize("error", [40 * DAY, YEAR, 70 * YEAR, -40 * DAY, -50 * YEAR])
def test_starts_with_a_wrong_clock_delete_nothing(box, clock, caplog, error):
    before, dice = box.fill(8), random.Random(error)
    clock.now += error
    for _ in range(4):
        box.run(dice.uniform(1, HOUR))
    assert ("Check the date" in caplog.text) == (error > 0)
    clock.now -= error
    box.run()
    assert before <= box.kept()


def test_a_step_after_a_long_run_deletes_nothing(box):
    before = box.fill(5)
    box.run(3 * DAY, step=YEAR)
    assert before <= box.kept()


def test_short_runs_with_a_right_clock_delete_quietly(box, caplog):
    assert box.fill(40) in (set(range(first, 41)) for first in (9, 10, 11))
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("runs", [1, 40])
def test_after_weeks_switched_off_old_data_goes_with_a_warning(box, clock, caplog, runs):
    before = box.fill(8)
    clock.now += 45 * DAY
    first = box.run()
    assert before <= box.kept()
    for _ in range(runs):
        box.run(12 * HOUR / runs)
    assert box.kept() == set(range(first, box.runs + 1))
    assert runs > 1 or "Deleting most" in caplog.text


@pytest.mark.parametrize("wrong", [50, 4e9])
def test_misdated_data_is_kept_as_long_as_any_other(box, clock, wrong):
    box.fill(3)
    right, clock.now = clock.now, wrong
    misdated = box.run()
    clock.now = right
    for day in range(1, 36):
        clock.now += DAY
        box.run()
        assert day > 29 or misdated in box.kept()
    assert min(box.kept()) > misdated


def test_a_file_of_this_run_from_1970_is_kept_when_the_clock_is_set(tmp_path, clock):
    right, clock.now = clock.now, 50.0
    rotator, file = writing.FileRotator(keep_days=30), tmp_path / "e.jsonl"
    rotator.rotate(file)
    file.write_text("counted")
    os.utime(file, (50, 50))
    clock.now = right
    for _ in range(3):
        rotator.rotate(file)
        rotator.period()
        clock.run(2 * DAY)
    assert [path.stat().st_mtime for path in tmp_path.glob("e.*.jsonl")] == [right]


def track(path, clock, steps=(), suspend_s=0):
    """Returns every time in the history. `steps` are added to the clock, by frame."""
    options = {"history": path, "history_days": 30, "counting": {"lines": [LINE]}, "fps": 10}
    with edgetrack.Pipeline(detector="motion", **options) as run:
        for number in range(71):
            clock.run(0.1 + suspend_s * (number == 60))
            clock.now += dict(steps).get(number, 0)
            if number < 70:
                run.process(walker(number), number / 10)
    found = History(path).events(limit=999)
    assert "line_crossed" in {each.event["type"] for each in found}
    with closing(sqlite3.connect(path)) as file:
        query = "SELECT min(from_ms) / 1e3, max(to_ms) / 1e3 FROM {}"
        tables = [file.execute(query.format(t)).fetchone() for t in ("spans", "heat", "paths")]
    return [each.at for each in found] + [at for times in tables for at in times]


@pytest.mark.parametrize("error", [None, YEAR, -HOUR, 900, 30])
@pytest.mark.parametrize("frame", [55, 70])
def test_a_step_mends_the_runs_earlier_times(tmp_path, clock, error, frame):
    start = clock.now
    expected = track(tmp_path / "right.db", clock)
    error = error or 20 - start
    clock.now = start + error
    assert track(tmp_path / "h.db", clock, {frame: -error}) == pytest.approx(expected, abs=0.005)
    history = History(tmp_path / "h.db")
    assert history.counts()[0]["watched_s"] == pytest.approx(7, abs=0.01)
    for each in history.events():
        assert datetime.fromisoformat(each.event["utc"]).timestamp() == pytest.approx(
            each.at, abs=0.002
        )


@pytest.mark.parametrize("steps", [{50: YEAR, 51: -YEAR}, {50: -1.7e9}, {40: -1.7e9, 60: 1.7e9}])
def test_a_clock_that_goes_wrong_for_a_while_spoils_nothing(tmp_path, clock, steps):
    clock.now = 1.8e9
    expected = track(tmp_path / "right.db", clock)
    clock.now = 1.8e9
    assert track(tmp_path / "h.db", clock, steps) == pytest.approx(expected, abs=0.005)


def test_a_suspend_moves_nothing(tmp_path, clock):
    start = clock.now
    times = track(tmp_path / "h.db", clock, suspend_s=8 * HOUR)
    assert (min(times), max(times)) == pytest.approx((start, start + 8 * HOUR + 7), abs=0.2)


def test_mending_is_all_or_nothing_and_spares_other_runs(tmp_path, monkeypatch):
    history = make_history(tmp_path / "h.db", [(0, 3600)], [crossing(10)])
    shift_run, seen = database.shift_run, []

    def fail_once(*arguments):
        shift_run(*arguments)
        seen.append(history.extent())
        if len(seen) == 1:
            raise OSError("interrupted")

    monkeypatch.setattr(database, "shift_run", fail_once)
    with closing(Writer(history.path)) as writer:
        writer.shift_run("run", 900_000)
        writer.shift_run("another", 5000)
        writer.add(crossing(2000))
    assert set(seen) == {(0, 3600)}
    assert history.extent() == (900, 4500)
    assert [each.at for each in history.events()] == [2000, 910]


@pytest.mark.parametrize("seed", range(3))
def test_hourly_counts_with_far_off_times(tmp_path, seed):
    dice = random.Random(seed)
    usual = [1.8e9 + dice.uniform(0, 5 * DAY) for _ in range(20)]
    times = [dice.uniform(0, 99), *usual, 4e9 + dice.uniform(0, YEAR)]
    history = make_history(tmp_path / "h.db", [(at, at + 9) for at in times], map(crossing, times))
    rows = history.counts(Query(shape="door"), "1h", timezone.utc)
    assert sum(row["in"] or 0 for row in rows) == len(times)
    # The last hour ends with the data, since what follows it is the future.
    long = [row for row in rows[:-1] if round(row["watched_s"] + row["gap_s"]) != HOUR]
    assert [row["in"] for row in long] == [None, None]
