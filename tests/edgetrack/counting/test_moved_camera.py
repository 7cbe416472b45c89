import csv
import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.outputs.findings import Findings
from edgetrack.pipeline.camera import ViewWatcher
from edgetrack.settings.live import ShapesInForce
from edgetrack.sources import Frame
from support.cli import run_here
from support.counted import Counted

GATE = {"name": "gate", "points": [[320, 0], [320, 480]]}
YARD = {"name": "yard", "points": [[340, 200], [500, 200], [500, 400], [340, 400]]}
NOISE = np.random.default_rng(0).normal(0, 300, (480, 1200)).astype(np.float32)
WORLD = cv2.cvtColor(
    cv2.convertScaleAbs(cv2.GaussianBlur(NOISE, (0, 0), 3) + 128), cv2.COLOR_GRAY2BGR
)


def turned(shift):
    return (float(shift), 0.0, 0.0, 100.0) if shift else None


def kinds(scene):
    return [event["type"] for event in scene.events if "track_" not in event["type"]]


@pytest.mark.parametrize("step_px", [1, 6, 25, 150])
def test_standing_objects_count_nothing_as_the_camera_turns_and_walkers_do_afterwards(step_px):
    scene, away = Counted(step_px, 0.5, lines=[GATE], zones=[YARD]), [*range(0, 151, step_px)]
    for shift in [0] * 3 + away + away[::-1] + [0] * 10:
        things = {n: ("person", 320 - 6 * n + shift, 300, 12, 30) for n in range(1, 9)}
        scene.see(things, view=turned(shift))
    assert kinds(scene) == ["view_moved", "view_returned"]
    for x in range(280, 400, 10):
        scene.see({9: ("person", x, 300, 40, 100)})
    assert kinds(scene)[2:] == ["line_crossed", "zone_entered"]


def test_sway_is_undone_and_does_not_pause():
    scene = Counted(lines=[GATE])
    for frame in range(60):
        shift = round(20 * np.sin(frame / 3), 2)
        things = {
            1: ("car", 312 + shift, 200, 30, 20),
            2: ("car", 50 + 9 * frame + shift, 400, 60, 40),
        }
        scene.see(things, view=turned(shift))
    assert [event["track"] for event in scene.of_type("line_crossed")] == [2]
    assert not scene.counts.journal.pauses


@pytest.mark.parametrize(("still_there", "figures"), [(True, (1, 0)), (False, (1, 1))])
def test_a_parked_car_keeps_its_stay_through_a_pause(still_there, figures):
    scene, car = Counted(zones=[YARD]).see({}), ("car", 420, 300, 80, 50)
    scene.see({1: car}).see({1: car})
    for _ in range(20):
        scene.see({2: car}, view=(0.0, 0.0, 0.0, 0.0))
    for _ in range(40):
        scene.see({3: car} if still_there else {})
    zone = scene.counts.zones["yard"]
    assert (zone["entries"], zone["exits"]) == figures
    assert all(event["outage"] for event in scene.of_type("zone_left"))
    assert scene.of_type("view_returned")[0]["gap_s"] == pytest.approx(2.5)
    assert scene.counts.journal.paused_s == pytest.approx(2.5)


def test_a_shape_that_is_drawn_while_away_makes_that_view_home():
    watcher, tracks = ViewWatcher(), SimpleNamespace(boxes=np.empty((0, 4)))

    def view(left, **settings):
        frame = Frame(1, 0.0, WORLD[:, left : left + 640])
        result = SimpleNamespace(tracks=tracks, detections=None)
        return watcher.update(frame, result, ShapesInForce(**settings))

    assert view(0, lines=[GATE]) is view(0, lines=[GATE]) is None
    assert view(500, lines=[GATE | {"name": "renamed"}])
    assert view(500, lines=[GATE], zones=[YARD]) is view(500, zones=[YARD]) is None
    assert view(0, zones=[YARD])
    assert view(0) is view(500) is None


def test_redrawing_on_a_slightly_moved_picture_counts_nobody_who_stands():
    scene, things = Counted(lines=[GATE]), {1: ("person", 335, 300, 12, 30)}
    for _ in range(9):
        scene.see(things, view=turned(30))
    scene.counter.settings = ShapesInForce(lines=[GATE], zones=[YARD | {"classes": "car"}])
    scene.see(things, view=turned(30))
    for _ in range(9):
        scene.see(things)
    assert not kinds(scene)


@pytest.mark.parametrize(
    ("options", "crossings"),
    [({}, 0), ({"camera_motion": False}, 0), ({"counting.when_moved": "count"}, 1)],
)
def test_a_run_whose_camera_never_comes_back_says_so(options, crossings, tmp_path):
    lefts, paused = [0, 0, 0, *range(0, 200, 8)], not crossings
    findings = Findings(SimpleNamespace(name="cam"))
    with edgetrack.Pipeline(
        detector="external", names=["car"], counting={"lines": [GATE]}, counts=tmp_path / "c.csv",
        outputs=[findings], **options,
    ) as pipeline:  # fmt: skip
        for left in lefts:
            rows = np.array([[350 - left, 200, 450 - left, 260, 0.9, 0]])
            result = pipeline.process(WORLD[:, left : left + 640].copy(), detections=rows)
    gate = result.counts.lines["gate"]
    assert (gate["in"] + gate["out"], result.counts.journal.paused) == (crossings, paused)
    assert json.loads(json.dumps(result.view)) == (list(result.view) if paused else None)
    assert ("when_moved=count" in list(findings.lines())[-1]) == paused
    assert ("paused_s" in next(csv.reader((tmp_path / "c.csv").read_text().splitlines()))) == paused
    assert (result.plot() != result.image)[80:95, 250].any() == paused


def test_paused_time_is_a_gap_in_the_history(tmp_path):
    lefts = [0] * 20 + [300] * 50 + [0] * 30
    with edgetrack.Pipeline(
        detector="external", names=["car"], counting={"lines": [GATE]}, fps=10,
        history=tmp_path / "h.db", start_time="2026-03-02T08:00Z",
    ) as pipeline:  # fmt: skip
        for left in lefts:
            image = WORLD[:, left : left + 640].copy()
            result = pipeline.process(image, detections=np.empty((0, 6)))
    paused_s = result.counts.journal.paused_s
    assert paused_s == pytest.approx(5, abs=1)
    done = run_here("history", tmp_path / "h.db", "--every", "1h", "--csv", "-")
    (watched_s,) = {row["watched_s"] for row in csv.DictReader(done.stdout.splitlines())}
    assert float(watched_s) == pytest.approx(10 - paused_s, abs=0.5)
