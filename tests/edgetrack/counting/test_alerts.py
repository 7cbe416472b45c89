"""Each kind of rule raises its alert while it happens, and once."""

import json
from datetime import datetime

import numpy as np
import pytest

import edgetrack
from edgetrack.counting.counter import Counter
from edgetrack.events import Origin
from edgetrack.result import Result
from edgetrack.settings import load_settings
from support.cli import read_jsonl, refused, run_here
from tracker import Tracks

PORCH = {"name": "porch", "points": [[200, 200], [500, 200], [500, 400], [200, 400]]}
GATE = {"name": "gate", "points": [[100, 100], [100, 470]]}
CORNERS = [[0, 0], [640, 0], [640, 480], [0, 480]]
GROUND = {"points": CORNERS, "metres": (np.array(CORNERS) / 20).tolist()}
NAMES = {0: "person", 1: "dog"}
IMAGE = np.broadcast_to(np.uint8(0), (480, 640, 3))
WAITING = {"name": "waiting", "zone": "porch", "longer_than_s": 5}


def in_force(rules, **counting):
    counting = {"lines": [GATE], "zones": [PORCH]} | counting
    return load_settings(flags={"alerts": rules, "counting": counting}).shapes


class Scene:
    """Ten frames a second. IDs above 50 are dogs."""

    def __init__(self, *rules, start=None, **counting):
        origin = Origin(start_s=start and datetime.fromisoformat(start).timestamp())
        self.counter = Counter(in_force(rules, **counting), "cam", NAMES, origin)
        self.frame, self.alerts = 0, []

    def show(self, seconds, places, alive=()):
        """`places` gives each track's x, or the two between which it walks."""
        for share in np.linspace(0, 1, round(10 * seconds)):
            xs = [np.interp(share, (0, 1), np.resize(x, 2)) for x in places.values()]
            rows = np.reshape([[x - 20, 200, x + 20, 300, 0, 0, 0, 0, 0] for x in xs], (-1, 9))
            ids = np.reshape([[n, n > 50, 0] for n in places], (-1, 3)).astype(int)
            self.frame += 1
            result = Result(
                "cam", self.frame, self.frame / 10, IMAGE, None, Tracks(ids, rows), NAMES
            )
            self.keep(self.counter.update(result, {*places, *alive}))
        return self

    def away(self, seconds):
        for _ in range(2 * seconds):
            self.frame += 5
            self.keep(self.counter.expire(self.frame / 10, set()))
        return self

    def keep(self, counts):
        self.alerts += [event for event in counts.events if event["type"] == "alert"]

    def raised(self, *keys):
        return [tuple(alert[key] for key in keys) for alert in self.alerts]


def test_a_long_stay_is_raised_once_while_it_lasts_and_the_next_stay_again():
    scene = Scene(WAITING).show(20, {1: 300}).show(2, {1: (300, 600)}).show(7, {1: 400, 2: 600})
    (first, second) = scene.alerts
    assert (first["alert"], first["zone"], first["track"]) == ("waiting", "porch", 1)
    assert 5 < first["time"] < 5.3 and 27 < second["time"] < 27.3


def test_whoever_left_or_vanished_in_time_raises_nothing():
    assert (
        not Scene(WAITING).show(4.5, {1: 300}).show(0.3, {1: (480, 503)}).show(9, {1: 503}).alerts
    )
    assert not Scene(WAITING).show(4.5, {1: 300}).show(3, {}, alive=[1]).show(5, {}).alerts


@pytest.mark.parametrize("alive", [(), (1,)])
def test_a_stay_goes_on_under_a_new_id_but_not_in_another_place(alive):
    def handed_over(first_s, x):
        scene = Scene(WAITING).show(first_s, {1: 300}).show(1, {}, alive)
        return scene.show(7, {2: x}).raised("track", "time")

    assert handed_over(3, 305) == [(2, pytest.approx(5.2, abs=0.11))]
    assert [track for track, _ in handed_over(6, 305)] == [1]
    assert handed_over(3, 450) == [(2, pytest.approx(9.2, abs=0.11))]


def test_a_crowd_is_one_occasion_however_it_flickers():
    scene = Scene({"name": "full", "zone": "porch", "more_than": 2})
    two, three = {1: 250, 2: 350}, {1: 250, 2: 350, 3: 450}
    assert not scene.show(2, two).show(0.3, three).show(2, two).alerts
    for _ in range(3):
        scene.show(2, three).show(1, two)
    assert scene.raised("occupancy", "track") == [(3, 3)]
    assert len(scene.show(4, two).show(2, three).alerts) == 2


def test_a_lost_track_and_its_successor_are_no_crowd():
    scene = Scene({"name": "full", "zone": "porch", "more_than": 1})
    assert not scene.show(2, {1: 300}).show(0.6, {}, alive=[1]).show(3, {2: 300}, alive=[1]).alerts


def test_a_crowd_that_must_last():
    scene = Scene({"name": "queue", "zone": "porch", "more_than": 1, "longer_than_s": 4})
    assert not scene.show(3, {1: 250, 2: 350}).show(3, {1: 250}).show(3, {1: 250, 3: 350}).alerts
    assert len(scene.show(2, {1: 250, 3: 350}).alerts) == 1


def test_the_wrong_way_and_too_fast_by_class():
    rules = (
        {"name": "wrong way", "line": "gate", "direction": "out"},
        {"name": "fast", "line": "gate", "faster_than": 3},
        {"name": "dog", "line": "gate", "classes": "dog"},
    )
    scene = Scene(*rules, ground=[GROUND]).show(6, {1: (40, 160)}).show(6, {2: (160, 40)})
    scene.show(2, {3: (190, 40)}).show(6, {51: (160, 40)})
    assert scene.raised("alert", "track") == [("wrong way", 1), ("fast", 3), ("dog", 51)]
    assert scene.alerts[1]["speed_m_s"] == pytest.approx(150 / 20 / 1.9, abs=0.05)


def test_a_speed_rule_without_speeds_says_so(caplog):
    assert (
        not Scene({"name": "fast", "line": "gate", "faster_than": 1}).show(2, {1: (40, 160)}).alerts
    )
    assert "need ground points" in caplog.text


def test_a_rule_for_a_class_that_is_not_counted_says_so(caplog):
    scene = Scene(WAITING | {"classes": "dog"}, zones=[PORCH | {"classes": ["person"]}])
    assert not scene.show(6, {51: 300}).alerts
    assert "'porch' does not count dog" in caplog.text


def test_a_lost_camera_is_raised_once_for_each_outage_that_is_long_enough():
    scene = Scene({"name": "down", "lost_for_s": 5}).show(1, {}).away(3).show(1, {})
    assert not scene.alerts
    assert scene.away(20).show(1, {}).away(6).raised("gap_s", "track") == [(5, None)] * 2


def test_a_camera_that_never_came_is_lost_too():
    counter = Scene({"name": "down", "lost_for_s": 5}).counter
    waits = [counter.await_first_frame(seconds) for seconds in (2, 6, 9)]
    assert [counts and len(counts.events) for counts in waits] == [None, 1, None]


@pytest.mark.parametrize(
    ("hours", "start", "at_s"),
    [
        ("22:00-06:00", "23:30", 5.2),
        ("22:00-06:00", "05:00", 5.2),
        ("22:00-06:00", "06:00", None),
        ("22:00-06:00", "21:59:52", 8),  # the stay began before
        ([22, 6], "01:00", 5.2),
        ("8-9, 12:30-13", "12:45", 5.2),
        (["8-9", "12:30-13"], "12:00", None),
        ("0-24", "23:59:58", 5.2),
    ],
)
def test_hours(hours, start, at_s):
    scene = Scene(WAITING | {"hours": hours}, start=f"2026-03-02T{start}").show(10, {1: 300})
    assert scene.raised("time") == ([(pytest.approx(at_s, abs=0.11),)] if at_s else [])


def test_editing_the_rule_or_renaming_deleting_and_restoring_its_zone_raises_nothing_twice():
    scene = Scene(WAITING).show(6, {1: 300})
    renamed = PORCH | {"name": "step", "id": "porch"}
    for zones in ([renamed], [], [renamed]):
        scene.counter.settings = in_force([WAITING | {"longer_than_s": 4}], zones=zones)
        scene.show(7, {1: 300})
    assert scene.show(6, {1: 300, 2: 450}).raised("track", "zone") == [(1, "porch"), (2, "step")]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (WAITING | {"zone": "porh"}, "Did you mean 'porch'"),
        ({"name": "a", "line": "porch"}, "unknown line"),
        ({"name": "a", "zone": "porch"}, "needs longer_than_s or more_than"),
        ({"name": "a", "longer_than_s": 3}, "needs one of"),
        (WAITING | {"direction": "in"}, "direction needs a line"),
        (WAITING | {"hours": "25:00-3:00"}, "such as 22:00-06:00"),
        (WAITING | {"hours": "9-17"}, "no time of day"),
        (WAITING | {"source": "dem"}, "Did you mean 'demo'"),
        (WAITING | {"classes": "ghost"}, "Unknown class"),
        ([WAITING, WAITING], "two alerts are named"),
    ],
)
def test_a_rule_that_could_not_work_is_refused(rule, cause):
    with pytest.raises(edgetrack.InputError, match=cause):
        next(edgetrack.track("demo", detector="motion", counting={"zones": [PORCH]}, alerts=rule))


@pytest.mark.parametrize(
    "flag", ["--clips=clips", "--webhook=http://127.0.0.1:1", "--home-assistant"]
)
def test_an_output_that_would_get_nothing_is_refused(flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused(run_here("demo", "--detector", "motion", "--no-show", flag), flag.partition("=")[0])


def test_saved_tracks_raise_the_alerts_of_their_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rules = [WAITING | {"longer_than_s": 0.5}, {"name": "way", "line": "gate"}]
    zone = PORCH | {"points": [[200, 100], [800, 100], [800, 700], [200, 700]]}
    line = GATE | {"points": [[500, 0], [500, 720]]}
    (tmp_path / "s.yaml").write_text(
        json.dumps({"counting": {"lines": [line], "zones": [zone]}, "alerts": rules})
    )
    options = {"config": "s.yaml", "detector": "motion", "max_frames": 120, "tracks": "t.jsonl"}
    list(edgetrack.track("demo", events="run.jsonl", **options))
    assert not run_here("count", "t.jsonl", "--config", "s.yaml", "--events", "e.jsonl").returncode
    of_run, counted = (
        [e for e in read_jsonl(name) if "alert" in e] for name in ("run.jsonl", "e.jsonl")
    )
    assert of_run == counted
    assert {alert["alert"] for alert in counted} == {"waiting", "way"}
