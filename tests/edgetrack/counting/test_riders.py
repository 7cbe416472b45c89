import numpy as np
import pytest

from support.counted import Counted

SHAPES = {
    "lines": [{"name": "gate", "points": [[400, 0], [400, 480]]}],
    "zones": [{"name": "yard", "points": [[40, 100], [300, 100], [300, 460], [40, 460]]}],
}
SIZES = {"bicycle": (110, 70), "motorcycle": (120, 80), "car": (220, 90), "bus": (280, 150)}
SIZES |= {"Cyclist": (110, 125), "Van": (220, 120)}
pytestmark = pytest.mark.parametrize("seed", range(2))


def together(seed, vehicle, person, step_px=14, seen=1.0, **settings):
    """Both start in the zone and cross the line. The person's place is from the vehicle's."""
    scene, (label, dx, dy, *size) = Counted(seed, **SHAPES, **settings), person
    for x in range(150, 490, step_px):
        things = {1: (label, x + dx, 400 + dy, *size)}
        if x == 150 or scene.rng.random() < seen:
            things[2] = (vehicle, x, 400, *SIZES[vehicle])
        scene.see(things, alive=[2])
    return scene.see({})


def on_foot(scene):
    kinds = "zone_entered", "zone_left", "line_crossed"
    return [sum(event["track"] == 1 for event in scene.of_type(kind)) for kind in kinds]


@pytest.mark.parametrize("seen", [1.0, 0.6])
@pytest.mark.parametrize(
    ("vehicle", "person"),
    [
        ("bicycle", ("person", -5, -18, 50, 105)),
        ("motorcycle", ("person", -15, -20, 50, 95)),
        ("car", ("person", 20, -45, 30, 35)),
        ("bus", ("person", -90, -70, 25, 45)),
        ("Cyclist", ("Pedestrian", 0, -15, 50, 110)),
        ("Van", ("Pedestrian", 60, -60, 30, 40)),
    ],
)
def test_a_rider_is_not_counted_on_foot(seed, vehicle, person, seen):
    scene = together(seed, vehicle, person, seen=seen)
    assert on_foot(scene) == [0, 0, 0]
    assert scene.classes("zone_entered") == [vehicle]


def test_the_setting_counts_riders(seed):
    scene = together(seed, "bicycle", ("person", -5, -18, 50, 105), riders="count")
    assert on_foot(scene) == [1, 1, 1]


@pytest.mark.parametrize(
    ("vehicle", "person"),
    [
        ("bicycle", ("person", -5, 4, 45, 120)),  # pushes it, on the near side
        ("bicycle", ("person", 5, -6, 45, 120)),  # on the far side
        ("bicycle", ("person", -70, -18, 45, 120)),  # walks behind it
        ("car", ("person", 0, 10, 40, 100)),
        ("bus", ("person", 0, -5, 35, 90)),
    ],
)
def test_a_walker_beside_a_vehicle_is_counted(seed, vehicle, person):
    assert on_foot(together(seed, vehicle, person, step_px=9)) == [1, 1, 1]


@pytest.mark.parametrize("parked", [("car", 400, 420, 260, 160), ("bicycle", 400, 400, 110, 70)])
def test_passing_a_parked_vehicle_counts(seed, parked):
    scene = Counted(seed, **SHAPES)
    for x in range(150, 490, 8):
        scene.see({1: ("person", x, 380, 40, 100), 2: parked})
    assert on_foot(scene) == [1, 1, 1]


@pytest.mark.parametrize("step_px", [0, 12])
def test_standing_within_a_buss_box_is_a_whole_stay(seed, step_px):
    scene = Counted(seed, **SHAPES)
    for frame in range(31):
        bus = ("bus", 150 + step_px * frame, 420, 280, 200)
        scene.see({1: ("person", 200, 350, 35, 90), 2: bus})
    [left] = [event for event in scene.see({}).of_type("zone_left") if event["track"] == 1]
    assert left["dwell_s"] == 3.0


@pytest.mark.parametrize("bicycle", ["stays", "is pushed", "is hidden"])
def test_a_rider_who_dismounts_is_counted(seed, bicycle):
    scene = Counted(seed, **SHAPES)
    for x in range(60, 340, 20):
        scene.see({1: ("person", x, 382, 50, 105), 2: ("bicycle", x, 400, 110, 70)})
    for x in np.arange(320, 490, 5):
        things = {1: ("person", x, 402, 45, 120)}
        if bicycle != "is hidden":
            things[2] = ("bicycle", 320 if bicycle == "stays" else x, 400, 110, 70)
        scene.see(things)
    assert on_foot(scene) == [0, 0, 1]


def test_a_rider_stays_one_at_a_red_light_and_when_the_bicycle_is_lost(seed):
    scene = Counted(seed, **SHAPES)
    for x, feet in [*((x, 382) for x in range(60, 150, 8)), *[(150, 400)] * 50]:
        scene.see({1: ("person", x, feet, 50, 105), 2: ("bicycle", x, 400, 110, 70)})
    for x in range(150, 490, 7):
        scene.see({1: ("person", x, 382, 50, 105)})
    assert on_foot(scene.see({})) == [0, 0, 0]


def test_a_bicycle_carries_one_person(seed):
    scene = Counted(seed, **SHAPES)
    for x in range(150, 490, 9):
        rider, bicycle = ("person", x, 380, 50, 105), ("bicycle", x, 400, 110, 70)
        scene.see({1: ("person", x + 25, 385, 45, 115), 2: bicycle, 3: rider})
    assert sorted(event["track"] for event in scene.of_type("line_crossed")) == [1, 2]
