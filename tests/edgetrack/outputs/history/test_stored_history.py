"""A history of version 1 still opens, whole. Never edit `stored/`."""

import csv
import shutil

import pytest

import edgetrack
from edgetrack.outputs.history import History, Query
from support.cli import ROOT, run_here
from support.history import NOON
from support.servers import walker

SAMPLE = ROOT / "tests/stored/history-1"


@pytest.fixture
def path(tmp_path):
    return shutil.copyfile(SAMPLE / "history.db", tmp_path / "h.db")


def test_its_events_counts_pictures_and_heat_map(path):
    assert run_here("history", path, "--events").stdout == (SAMPLE / "events.jsonl").read_text()
    now = run_here("history", path, "--every", "1m", "--timezone", "UTC", "--csv", "-").stdout
    then = (SAMPLE / "minutes.csv").read_text()
    rows = [row for row in csv.DictReader(now.splitlines()) if row["source"] == "frames"]
    for old, new in zip(csv.DictReader(then.splitlines()), rows, strict=True):
        assert old.items() <= new.items()
    history = History(path)
    crossings = history.events(Query(types=("line_crossed",)))
    assert [history.picture(each.id)[:2] for each in crossings] == [b"\xff\xd8"] * 5
    heat = history.heat_map(Query())
    assert heat.background
    assert heat.seconds.sum() > 10


def test_a_run_adds_to_it_and_counts_with_its_drawn_line(path):
    with edgetrack.Pipeline(detector="motion", history=path, start_time="2026-03-03") as run:
        results = [run.process(walker(number)) for number in range(20)]
    assert list(results[-1].counts.lines) == ["drawn"]
    history = History(path)
    assert (
        "".join(history.event_lines(Query(end=NOON + 999))) == (SAMPLE / "events.jsonl").read_text()
    )
    assert history.events(Query(NOON + 999))
