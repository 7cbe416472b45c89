import json

import numpy as np
import pytest
from matplotlib.path import Path as Polygon

import edgetrack
from edgetrack.outputs.history import History
from support.cli import ROOT
from support.focus import ground, texture, track, with_objects

NAMES = ["person", "car"]
POSTER, WALKER = [240, 20, 280, 120, 0.9, 0], [40, 100, 80, 200, 0.9, 0]
FEET = [[220, 100], [300, 100], [300, 140], [220, 140]]


def results(rows, sizes=((240, 320),) * 3, **options):
    with edgetrack.Pipeline(detector="external", names=NAMES, **options) as pipeline:
        return [
            pipeline.process(
                ground(*size), detections=np.multiply(rows, [size[0] / 240] * 4 + [1, 1])
            )
            for size in sizes
        ]


@pytest.mark.parametrize("anchor", ["bottom", "centre"])
def test_exactly_the_boxes_whose_anchor_is_inside_are_dropped(anchor):
    corners = np.random.default_rng(0).uniform(0, 200, (200, 2))
    rows = np.column_stack([corners, corners + 30, np.full(200, 0.9), np.zeros(200)])
    notched = [[20, 20], [200, 30], [100, 110], [210, 220], [30, 200]]
    offset = np.array([15, 30 if anchor == "bottom" else 15])
    inside = Polygon(notched).contains_points(corners + offset)
    first = results(rows, ignore={"points": notched}, counting={"anchor": anchor})[0]
    assert 50 < inside.sum() < 150
    np.testing.assert_array_equal(first.detections, rows[~inside])


@pytest.mark.parametrize(
    ("area", "tracks"),
    [
        ({"points": FEET}, 1),
        ({"points": FEET, "classes": "person", "source": "frames"}, 1),
        ({"points": FEET, "classes": "car"}, 2),
        ({"points": (np.array(FEET) * 3).tolist(), "size": [960, 720]}, 1),
    ],
)
def test_a_poster_does_not_occupy_a_zone_at_any_picture_size(area, tracks):
    zone = {"name": "all", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}
    sizes = [(240, 320)] * 4 + [(480, 640)] * 4
    seen = results([POSTER, WALKER], sizes, ignore=[area], counting={"zones": [zone]})
    assert {len(result.detections) for result in seen} == {tracks}
    assert seen[3].counts.zones["all"]["occupancy"] == tracks


def test_feet_below_the_picture_stand_on_its_edge():
    strip = [[0, 230], [320, 230], [320, 240], [0, 240]]
    assert not len(results([[40, 150, 80, 260, 0.9, 0]], ignore={"points": strip})[0].detections)


def test_an_unknown_class_is_refused():
    with pytest.raises(edgetrack.InputError, match=r"'ignored'.*'preson'"):
        results([POSTER], ignore={"points": FEET, "classes": "preson"})


def test_someone_in_an_ignored_area_is_still_blurred():
    last = results([POSTER, WALKER], ignore={"points": FEET}, blur="person")[-1]
    assert last.tracks.boxes.round().tolist() == [WALKER[:4]]
    shown = last.plot(counts=False)
    assert shown[30:90, 245:275].std() < 0.6 * last.image[30:90, 245:275].std()


def test_focus_spends_nothing_on_a_screen_that_is_ignored():
    def scene(number):
        image = with_objects(ground(), [430 + 2 * (number % 30), 60, 30, 70])
        image[150:190, 420:560] = 80 + texture(40, 140, seed=number)[..., None]
        return image

    screen = [[400, 40], [580, 40], [580, 200], [400, 200]]
    idle = track([ground()] * 60)[1]
    watched, watched_work = track(map(scene, range(60)))
    ignored, ignored_work = track(map(scene, range(60)), ignore={"points": screen})
    assert len(watched[-1].tracks) == 1 and not any(len(result.tracks) for result in ignored)
    assert ignored_work == idle < watched_work / 2


def test_a_stored_area_from_the_page_applies_to_a_later_run(tmp_path):
    drawn = json.loads((ROOT / "tests/stored/drawn-2/drawn.json").read_text())
    History(tmp_path / "h.db", create=True).save_shapes(drawn)
    first = results([POSTER, WALKER], history=tmp_path / "h.db")[0]
    assert first.detections.tolist() == [WALKER] and list(first.counts.lines) == ["drawn"]


def test_an_area_of_an_unknown_source_is_refused():
    with pytest.raises(edgetrack.InputError, match="'yard', which this run does not have"):
        results([POSTER], ignore={"points": FEET, "source": "yard"})
