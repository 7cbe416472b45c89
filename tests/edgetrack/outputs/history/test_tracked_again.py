"""A later pass over a recording replaces what earlier ones stored for that time, and no more."""

import shutil
import sqlite3
from contextlib import closing
from datetime import datetime, timezone

import numpy as np
import pytest

import edgetrack
from edgetrack.outputs.history import History, Query
from edgetrack.outputs.history.output import HistoryOutput
from support.cli import ROOT, run_here
from support.history import NOON
from support.servers import walker
from support.walks import COUNTING, LINES, START, ZONES, track, write_video, write_walks

STORED = ROOT / "tests/stored"


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """The folder of a recording, its boxes, and the history of one whole pass."""
    folder = tmp_path_factory.mktemp("scene")
    write_walks(folder / "d.txt", 1)
    (folder / "nobody.txt").write_text("")
    track(write_video(folder / "cam.avi"), folder / "d.txt", history=folder / "whole.db")
    return folder


@pytest.fixture
def path(scene, tmp_path):
    return shutil.copyfile(scene / "whole.db", tmp_path / "h.db")


def again(scene, path, boxes="d.txt", **options):
    track(scene / "cam.avi", scene / boxes, history=path, **options)
    return History(path)


def figures(history, query=Query()):  # noqa: B008
    keys = "name", "watched_s", "objects", "in", "out", "entries", "exits", "max_occupancy"
    return [[row[key] for key in keys] for row in history.counts(query)]


def heat(history, query=Query()):  # noqa: B008
    return history.heat_map(query).seconds.sum()


def rows(path, table):
    with closing(sqlite3.connect(path)) as file:
        return file.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def as_version_1(path):
    with closing(sqlite3.connect(path)) as file:
        file.executescript(
            "DROP TABLE paths; DROP TABLE seams; DROP TABLE shapes; PRAGMA user_version = 1;"
            "ALTER TABLE events DROP struck; ALTER TABLE events DROP new_class"
        )


@pytest.mark.parametrize("seed", range(2, 8))
def test_parts_in_any_order_count_as_one_whole_pass(scene, tmp_path, seed):
    rng, whole = np.random.default_rng(seed), History(scene / "whole.db")
    first, second = sorted(rng.choice(np.arange(10, 190), 2, replace=False) / 10)
    parts = [{"start": first, "end": second}, {}]
    parts = [{"start": first}, {"end": second}] if seed % 4 > 1 else parts
    for part in parts[:: 1 if seed % 2 else -1]:
        history = again(scene, tmp_path / "h.db", **part)
    assert figures(history) == figures(whole)
    assert history.movements() == whole.movements()
    assert heat(history) == pytest.approx(heat(whole), rel=0.03)
    inside = [h.counts(Query(shape="middle"))[0]["mean_occupancy"] for h in (history, whole)]
    assert inside[0] == pytest.approx(inside[1], abs=0.05)
    crossings = history.events(Query(types=("line_crossed",)))
    assert all(each.has_picture for each in crossings)


@pytest.mark.parametrize("start", [1.4, 1.8, 3.3, 3.6])
def test_a_crossing_at_a_parts_start_counts_once_however_often_it_is_tracked(scene, path, start):
    for _ in range(2):
        history, whole = again(scene, path, start=start, end=9), History(scene / "whole.db")
        assert figures(history) == figures(whole)
        assert history.movements() == whole.movements()


@pytest.mark.parametrize("old", [False, True])
def test_a_part_with_nobody_empties_its_stretch_and_no_more(scene, path, old):
    if old:
        as_version_1(path)
    history, whole = again(scene, path, "nobody.txt", start=2, end=9), History(scene / "whole.db")
    stretch = Query(NOON + 2, NOON + 9)
    assert not history.events(stretch)
    assert not heat(history, stretch)
    assert history.counts(stretch)[2]["max_occupancy"] == 0
    assert history.paths(Query(NOON + 2.01, NOON + 9)) is None
    for rest in (Query(end=NOON + 2), Query(NOON + 9)):
        assert history.counts(rest) == whole.counts(rest)
        assert history.events(rest, 999) == whole.events(rest, 999)
        assert heat(history, rest) == pytest.approx(heat(whole, rest))
        assert (history.paths(rest) is None) == old


def test_without_paths_those_at_the_edge_still_count_once(scene, path):
    as_version_1(path)
    assert figures(again(scene, path, start=2.6, end=9)) == figures(History(scene / "whole.db"))


def test_moved_and_renamed_shapes_leave_nothing_behind(scene, path, tmp_path):
    lines = [LINES[0] | {"name": "gate"}, LINES[1] | {"points": [[9, 2], [99, 2]]}]
    counting = {"lines": lines, "zones": [ZONES[0] | {"name": "hall"}]}
    history, fresh = (again(scene, p, counting=counting) for p in (path, tmp_path / "new.db"))
    assert history.names() == {"cam": {"gate", "east", "hall"}}
    assert list(history.event_lines()) == list(fresh.event_lines())
    for table in ("pictures", "spans", "heat", "paths", "seams"):
        assert rows(path, table) == rows(fresh.path, table)


def test_a_converted_copy_replaces_and_another_name_or_time_adds(scene, path, tmp_path):
    copy, whole = write_video(tmp_path / "cam.mp4", "mp4v"), History(scene / "whole.db")
    track(copy, scene / "d.txt", history=path)
    assert figures(History(path)) == figures(whole)
    track(f"other={copy}", scene / "nobody.txt", history=path)
    history = again(scene, path, "nobody.txt", start_time="2026-03-02T12:00:20Z")
    assert figures(history, Query(end=NOON + 20, source="cam")) == figures(whole)


def test_a_pass_without_images_removes_the_pictures_but_not_the_scene(scene, path, monkeypatch):
    write = HistoryOutput.write

    def without_image(output, result, picture):
        result.image = result.image[:0, :0]
        write(output, result, picture)

    monkeypatch.setattr(HistoryOutput, "write", without_image)
    history = again(scene, path)
    assert figures(history) == figures(History(scene / "whole.db"))
    assert not rows(path, "pictures")
    assert history.heat_map(Query()).background


def test_an_interrupted_pass_keeps_what_it_did_not_reach(scene, path):
    options = {"history": path, "counting": COUNTING, "start_time": START}
    with closing(edgetrack.track(scene / "cam.avi", detections=scene / "d.txt", **options)) as run:
        next(result for result in run if result.frame == 85)
    assert figures(History(path)) == figures(History(scene / "whole.db"))


@pytest.mark.parametrize("part", [{}, {"end": 8.5}, {"start": 2.5, "end": 8.5}])
def test_visits_count_once(scene, tmp_path, part):
    def visits(**part):
        (row,) = again(scene, tmp_path / "h.db", identities=True, **part).visitors()
        return row["visitors"], row["visits"]

    assert visits() == visits(**part)


def test_a_live_run_replaces_nothing(scene, tmp_path):
    track(f"frames={scene / 'cam.avi'}", scene / "d.txt", history=(path := tmp_path / "h.db"))
    before = rows(path, "events")
    options = {"detector": "motion", "history": path, "start_time": START}
    with edgetrack.Pipeline(**options) as run:
        for number in range(20):
            run.process(walker(number))
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("SELECT count(DISTINCT source) FROM spans").fetchone() == (1,)
        kept = file.execute("SELECT count(*) FROM events WHERE id <= ?", (before,)).fetchone()
    assert kept == (before,)


def test_a_stored_history_of_version_1_loses_only_the_stretch(scene, tmp_path):
    path = shutil.copyfile(STORED / "history-1/history.db", tmp_path / "h.db")
    history = History(path)
    start, end = history.watched()["frames"][0]
    kept, before = history.events(Query(start + 1), 999), heat(history, Query(start, end))
    moment = datetime.fromtimestamp(start, timezone.utc)
    track(
        f"frames={scene / 'cam.avi'}", scene / "nobody.txt", history=path, start_time=moment, end=1
    )
    assert history.events(limit=999) == kept
    assert heat(history, Query(start, end)) == pytest.approx(before * (1 - 1 / (end - start)), 1e-3)


def test_version_1_has_movements_and_is_not_changed_by_reading(tmp_path):
    path = shutil.copyfile(STORED / "history-1/history.db", tmp_path / "h.db")
    done = run_here("history", path, "--movements", "-", "--html", tmp_path / "r.html")
    assert done.returncode == 0
    assert len(done.stdout.splitlines()) > 1
    assert path.read_bytes() == (STORED / "history-1/history.db").read_bytes()


def test_the_stored_sample_of_version_2(tmp_path):
    path = shutil.copyfile(STORED / "history-2/history.db", tmp_path / "h.db")
    for flag, name in (("--movements", "movements.csv"), ("--csv", "counts.csv")):
        now = run_here("history", path, "--every", "5s", "--timezone", "UTC", flag, "-").stdout
        then = (STORED / "history-2" / name).read_text()
        for old, new in zip(then.splitlines(), now.splitlines(), strict=True):
            assert new.startswith(old)
    assert History(path).paths(Query(NOON, NOON + 20)) is not None
