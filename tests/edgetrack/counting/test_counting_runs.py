import csv
import json

import numpy as np
import pytest

import edgetrack
from edgetrack.settings import load_settings
from support.cli import ROOT, read_jsonl, refused, run_cli
from support.servers import walker_clip

MIDDLE = {"name": "middle", "points": [[160, 0], [160, 240]]}
RIGHT = {"name": "right", "points": [[200, 0], [320, 0], [320, 240], [200, 240]]}
SQUARE = [[0, 0], [9, 0], [9, 9], [0, 9]]
BOW_TIE = [[0, 0], [9, 0], [0, 9], [9, 9]]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return walker_clip(tmp_path_factory.mktemp("clips"), repeats=2)


def test_each_source_has_its_own_shapes_summary_and_events(clip, tmp_path):
    counting = {"lines": [MIDDLE], "zones": [RIGHT | {"source": "b"}]}
    (tmp_path / "site.yaml").write_text(json.dumps({"counting": counting}))
    done = run_cli(
        *("--source", f"a={clip}", "--source", f"b={clip}", "--detector", "motion"),
        *("--config", "site.yaml", "--counts", "c.json", "--events", "e.jsonl", "--profile", "p"),
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    for name, zones in (("a", []), ("b", ["right"])):
        summary = json.loads((tmp_path / f"c-{name}.json").read_text())
        events = read_jsonl(tmp_path / f"e-{name}.jsonl")
        assert (summary["source"], summary["frame"], list(summary["zones"])) == (name, 120, zones)
        directions = [event["direction"] for event in events if event["type"] == "line_crossed"]
        assert directions[-3:] == ["out", "in", "out"]
        assert [summary["lines"]["middle"][way] for way in ("in", "out")] == [
            directions.count(way) for way in ("in", "out")
        ]
        assert [event["sequence"] for event in events] == list(range(1, len(events) + 1))
        started, ended = (
            sorted(event["track"] for event in events if event["type"] == kind)
            for kind in ("track_started", "track_ended")
        )
        assert started == ended != []
    assert "count" in json.loads((tmp_path / "p/latency.json").read_text())["stages"]


def test_names_stay_text_in_csv_and_shapes_are_drawn(clip, tmp_path):
    line = MIDDLE | {"name": '=HYPERLINK("x"),\n1'}
    options = {"counting": {"lines": [line], "zones": [RIGHT]}, "counts": tmp_path / "c.csv"}
    *_, last = edgetrack.track(clip, detector="motion", **options)
    with (tmp_path / "c.csv").open() as file:
        total = next(csv.DictReader(file))
    assert total["name"] == '\'=HYPERLINK("x"), 1'
    assert int(total["out"]) == last.counts.lines[line["name"]]["out"] > 0
    changed = np.any(last.plot() != last.image, axis=2)
    assert changed[200, [160, 300]].all()
    assert not changed[200, 100]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"counting.zones": [RIGHT | {"points": SQUARE[:2] * 2}]}, "'right' needs at least three"),
        ({"counting.zones": [RIGHT | {"points": [[0, 0], [1, 1], [2, 2]]}]}, "on one line"),
        ({"counting.zones": [RIGHT | {"points": BOW_TIE}]}, "crosses itself"),
        ({"counting.lines": [MIDDLE | {"points": [[1, 1], [1, 1]]}]}, "two different points"),
        ({"counting.lines": [MIDDLE | {"points": [[1, 1], [1, np.nan]]}]}, "finite"),
        ({"counting.lines": [MIDDLE, MIDDLE]}, "two lines are named 'middle'"),
        ({"counting.lines": [MIDDLE | {"source": "walker32"}]}, "Did you mean 'walker320'"),
        ({"counting.lines": [MIDDLE | {"classes": "unicorn"}]}, "'middle': Unknown class"),
        ({"counting.ground": {"points": SQUARE, "metres": SQUARE[:3]}}, "four points"),
        ({"counting.ground": {"points": SQUARE, "metres": BOW_TIE}}, "same order"),
        ({"counts": "c.json"}, "nothing to count"),
        ({"counts": "c.xlsx", "counting.lines": [MIDDLE]}, r"\.json or \.csv"),
        ({"events": "e.txt"}, r"\.jsonl"),
        ({"events": "t.jsonl"}, "Two outputs"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(
    clip, tmp_path, monkeypatch, options, words
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(edgetrack.InputError, match=words):
        next(edgetrack.track(clip, detector="motion", tracks="t.jsonl", **options))
    assert not list(tmp_path.iterdir())


def test_a_zone_of_two_points_is_exit_status_2():
    done = run_cli("--set", "counting.zones=[{name: yard, points: [[0, 0], [5, 5]]}]")
    refused(done, "yard", "three points")


def test_the_traffic_example_runs(pets_video, weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = ROOT / "config/traffic.yaml"
    *_, last = edgetrack.track(pets_video, config=example, model=weights, max_frames=10)
    assert last.counts.speeds
    summary = json.loads(load_settings(example).counts.read_text())
    assert (list(summary["lines"]), list(summary["zones"])) == (["road"], ["crossing", "bus stop"])
