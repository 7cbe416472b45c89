"""A restart, logrotate and a second run lose nothing."""

import csv
import json
import os
import subprocess
import time

import av
import pytest

import edgetrack
from edgetrack.formats import writing
from support.cli import MAIN, environment, read_jsonl, refused, run_cli, run_here
from support.servers import walker

LINE = {"name": "door", "points": [[160, 0], [160, 240]]}
FILES = {"tracks": "t.jsonl", "events": "e.jsonl", "counts": "c.json", "output": "v.mp4"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def camera(**options):
    return edgetrack.Pipeline(detector="motion", counting={"lines": [LINE]}, **options)


def feed(run, frames):
    for number in range(frames):
        run.process(walker(number))


def length(path):
    if path.suffix == ".mp4":
        with av.open(str(path)) as video:
            return sum(1 for _ in video.decode(video=0))
    return (
        json.loads(path.read_text())["frame"] if path.suffix == ".json" else len(read_jsonl(path))
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_restart_sets_every_file_aside_once_a_frame_has_come(folder):
    with camera(**FILES, profile="p") as run:
        feed(run, 30)
    first = contents(folder)
    camera(**FILES, profile="p").close()
    assert contents(folder) == first
    with camera(**FILES, profile="p") as run:
        feed(run, 20)
    assert set(first.values()) <= set(contents(folder).values())
    assert [length(folder / name) for name in ("t.jsonl", "c.json", "v.mp4")] == [20, 20, 20]
    runs = [{event["run"] for event in read_jsonl(path)} for path in folder.glob("e*.jsonl")]
    assert list(map(len, runs)) == [1, 1]
    assert runs[0] != runs[1]


@pytest.mark.parametrize("how", ["rename", "remove", "truncate"])
def test_files_that_are_disturbed_are_opened_again(folder, how):
    with camera(tracks=["t.jsonl", "t.csv"], output="v.mp4") as run:
        feed(run, 40)
        for name in ("t.jsonl", "t.csv", "v.mp4"):
            getattr(os, how)(name, *{"rename": [f"old-{name}"], "remove": [], "truncate": [0]}[how])
        feed(run, 20)
    assert length(folder / "t.jsonl") == length(folder / "v.mp4") == 20
    assert int(next(csv.DictReader((folder / "t.csv").read_text().splitlines()))["frame"]) > 40
    if how == "rename":
        assert length(folder / "old-t.jsonl") == length(folder / "old-v.mp4") == 40


def test_files_roll_over_and_no_frame_is_lost(folder, monkeypatch):
    with camera(tracks="t.jsonl", output="v.mp4", rollover={"every": "1h"}) as run:
        for hour in range(3):
            monkeypatch.setattr(writing, "time", lambda hour=hour: 1.8e9 + 3600 * hour)
            feed(run, 5)
    for pattern in ("t*.jsonl", "v*.mp4"):
        assert [length(path) for path in folder.glob(pattern)] == [5, 5, 5]


@pytest.mark.parametrize(
    ("limits", "left"), [({}, [1, 5, 9]), ({"keep_days": 7}, [1, 5]), ({"max_gb": 15e-6}, [1])]
)
def test_limits_delete_the_oldest_of_our_own_files_only(folder, limits, left):
    ours = {days: folder / f"t.2026-01-0{days}T00-00-00Z.jsonl" for days in (1, 5, 9)}
    others = [folder / name for name in ("t.old.jsonl", "u.2026-01-01T00-00-00Z.jsonl")]
    for days, path in [*ours.items(), *((99, path) for path in others)]:
        path.write_bytes(bytes(10_000))
        os.utime(path, (time.time() - 86_400 * days,) * 2)
    with camera(tracks="t.jsonl", rollover=limits) as run:
        feed(run, 3)
    assert [days for days, path in ours.items() if path.exists()] == left
    assert all(path.exists() for path in others)


def test_a_path_in_use_is_refused(folder):
    with camera(tracks="t.jsonl", history="h.db") as run:
        feed(run, 3)
        refused(run_cli("--detector", "motion", "--tracks", "t.jsonl"), "Another run")
        with pytest.raises(edgetrack.InputError, match="Another run"):
            camera(history="h.db")
        assert run_here("history", "h.db").returncode == 0
        feed(run, 3)
    assert length(folder / "t.jsonl") == 6
    assert sorted(path.name for path in folder.iterdir()) == ["h.db", "t.jsonl"]


def test_a_log_that_cannot_be_written_stops_nothing(folder):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*MAIN, "--detector", "motion", "--max-frames", "5", "--tracks", "t.jsonl"]
    assert subprocess.call(command, stderr=writer, env=environment()) == 0
    os.close(writer)
    assert length(folder / "t.jsonl") == 5


def test_a_run_ends_with_what_it_found(folder):
    line = "counting.lines=[{name: door, points: [[480, 0], [480, 540]]}]"
    options = ("--detector", "motion", "--max-frames", 60, "--set", line, "--counts", "c.json")
    told = run_cli(*options, "--tracks", "t.jsonl").stderr
    ids = {track["id"] for frame in read_jsonl(folder / "t.jsonl") for track in frame["tracks"]}
    door = json.loads((folder / "c.json").read_text())["lines"]["door"]
    parts = (
        f"{len(ids)} tracks",
        f"door: {door['in']} in, {door['out']} out",
        "Wrote t.jsonl, c.json",
    )
    places = [told.index(part) for part in (*parts, "p95")]
    assert places == sorted(places)
