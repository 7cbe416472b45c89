import tracemalloc
from itertools import pairwise
from unittest.mock import patch

import cv2
import numpy as np
import pytest

from edgetrack.counting.counter import Counter
from edgetrack.result import Result
from edgetrack.settings.live import CountingSettings
from fusion.depth.estimator import Ranges
from tracker import Tracks

NAMES = {0: "person", 1: "car"}
GATE = {"name": "gate", "points": [[100, 300], [500, 300]]}
YARD = {"name": "yard", "points": [[200, 200], [400, 200], [400, 400], [200, 400]]}


def placed(*positions):
    unknown = np.full(len(positions), np.nan)
    return Ranges(unknown, np.array(positions, float), unknown, unknown)


class Scene:
    """40x100 boxes standing on given points, at 10 frames a second."""

    def __init__(self, **settings):
        self.counter = Counter(CountingSettings(**settings), "cam", NAMES)
        self.frame, self.events = 0, []

    def see(self, feet, class_id=0, scale=1, alive=(), **fields):
        self.frame += 1
        labels, values = np.zeros((len(feet), 3), int), np.zeros((len(feet), 9))
        for row, (track, (x, y)) in enumerate(feet.items()):
            labels[row, :2] = track, class_id
            values[row, :4] = np.array([x - 20, y - 100, x + 20, y]) * scale
        image = np.broadcast_to(np.uint8(0), (480 * scale, 640 * scale, 3))
        tracks = Tracks(labels, values)
        result = Result("cam", self.frame, self.frame / 10, image, None, tracks, NAMES)
        vars(result).update(fields)
        self.counts = self.counter.update(result, {*feet, *alive})
        self.events += self.counts.events
        return self

    def walk(self, *corners, track=1, steps=20, **options):
        for start, end in pairwise(corners):
            for point in np.linspace(start, end, steps + 1):
                self.see({track: point}, **options)
        return self

    def jitter(self, point, track=1):
        for offset in np.random.default_rng(0).uniform(-7, 7, (200, 2)):
            self.see({track: point + offset})
        return self

    @property
    def gate(self):
        return self.counts.lines["gate"]["in"], self.counts.lines["gate"]["out"]

    @property
    def yard(self):
        return tuple(self.counts.zones["yard"][key] for key in ("entries", "exits", "occupancy"))


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ([(300, 200), (300, 400)], (1, 0)),
        ([(300, 400), (300, 200)], (0, 1)),
        ([(300, 200), (300, 400), (300, 200), (300, 400)], (2, 1)),
        ([(300, 200), (300, 303), (300, 200)], (0, 0)),  # touches it
        ([(510, 200), (510, 400)], (0, 0)),  # beyond its end, though the box overlaps it
        ([(300, 200), (600, 280), (600, 320), (300, 400)], (0, 0)),  # around its end
        # Around its end, and then to and fro across it without settling; and the other way round.
        ([(600, 200), (600, 302), (400, 302), (400, 298), (400, 400)], (0, 0)),
        ([(400, 200), (400, 302), (600, 302), (600, 298), (600, 400)], (1, 0)),
        ([(300, 200), (300, 400), (600, 400), (600, 200), (300, 200), (300, 400)], (2, 0)),
    ],
)
def test_crossings(path, expected):
    assert Scene(lines=[GATE]).walk(*path).see({}).gate == expected


def test_jitter_on_a_line_or_an_edge_counts_at_most_the_one_real_passage():
    scene = Scene(lines=[GATE], zones=[YARD]).walk((200, 150), (150, 280)).jitter((200, 300))
    assert (scene.gate, scene.yard) == ((0, 0), (0, 0, 0))
    scene.walk((200, 300), (300, 350))
    assert (scene.gate, scene.yard) == ((1, 0), (1, 0, 1))


def test_a_crossing_in_one_step_or_while_hidden_counts():
    scene = Scene(lines=[GATE]).see({1: (300, 200)}).see({1: (300, 450)})
    assert scene.see({}, alive=[1]).see({1: (300, 200)}).gate == (1, 1)


def test_a_line_beside_the_pictures_edge_counts_both_ways():
    scene = Scene(lines=[{"name": "gate", "points": [[0, 476], [640, 476]]}])
    assert scene.walk((300, 300), (300, 480)).see({}).gate == (1, 0)
    assert scene.walk((300, 480), (300, 300), track=2).gate == (1, 1)


@pytest.mark.parametrize(
    ("points", "where"),
    [
        ([[0.1, 0.5], [0.9, 0.5]], "outside"),
        ([[700, 0], [700, 480]], "outside"),
        ([[640, 0], [640, 480]], "on the edge of"),
        ([[0, 0], [640, 0]], "on the edge of"),
        ([[0, 0], [640, 480]], None),
    ],
)
def test_a_line_that_cannot_count_gets_a_warning(points, where):
    with patch("edgetrack.counting.shapes.log") as log:
        Scene(lines=[GATE | {"points": points}]).see({})
    warnings = [call.args[1] for call in log.warning.call_args_list]
    assert [f"lies {where} the" in each for each in warnings] == [True] * bool(where)


def test_the_anchor_may_be_the_centre():
    assert Scene(lines=[GATE], anchor="centre").walk((300, 200), (300, 340)).gate == (0, 0)
    assert Scene(lines=[GATE], anchor="centre").walk((300, 340), (300, 400)).gate == (1, 0)


def test_classes_and_sources():
    cars = GATE | {"name": "cars", "classes": "car"}
    scene = Scene(lines=[GATE, cars, GATE | {"name": "other", "source": "elsewhere"}])
    scene.walk((300, 200), (300, 400)).walk((300, 400), (300, 200), track=2, class_id=1)
    lines = scene.counts.lines
    assert {name: list(line["classes"]) for name, line in lines.items()} == {
        "gate": ["car", "person"],
        "cars": ["car"],
    }
    assert lines["gate"]["classes"]["car"] == {"in": 0, "out": 1, "mean_speed_m_s": None}


def test_a_track_counts_by_its_class_at_the_moment_and_always_leaves():
    scene = Scene(lines=[GATE | {"classes": "car"}], zones=[YARD | {"classes": "car"}])
    assert scene.walk((300, 150), (300, 298)).yard == (0, 0, 0)
    scene.walk((300, 298), (300, 350), class_id=1)
    assert (scene.gate, scene.yard) == ((1, 0), (1, 0, 1))
    scene.walk((300, 350), (300, 150))
    assert (scene.gate, scene.yard) == ((1, 0), (1, 1, 0))


def test_tracks_end_between_frames_too():
    scene = Scene(zones=[YARD]).see({1: (300, 300), 2: (350, 300)})
    counts = scene.counter.expire(3.0, {2})
    told = [
        (event["type"], event["track"], event["frame"], event["time"]) for event in counts.events
    ]
    assert told[0] == ("source_lost", None, 1, 3.0)
    assert told[1:] == [("zone_left", 1, 1, 3.0), ("track_ended", 1, 1, 3.0)]
    assert (scene.yard[2], counts.zones["yard"]["occupancy"]) == (2, 1)


def test_a_stay_from_start_to_end():
    scene = Scene(zones=[YARD]).walk((105, 300), (505, 300), steps=40).see({})
    kinds = ["track_started", "zone_entered", "zone_left", "track_ended"]
    assert [(event["sequence"], event["type"]) for event in scene.events] == [*enumerate(kinds, 1)]
    assert scene.events[2]["dwell_s"] == scene.counts.zones["yard"]["mean_dwell_s"] == 2.0
    assert scene.events[3]["duration_s"] == 4.0


def test_a_hidden_track_stays_in_its_zone_and_an_ended_one_leaves_under_its_first_class():
    scene = Scene(zones=[YARD]).see({1: (300, 300)}).see({1: (300, 300)}, class_id=1)
    assert scene.see({}, alive=[1]).yard == (1, 0, 1)
    assert scene.see({}).yard == (1, 1, 0)
    assert list(scene.counts.zones["yard"]["classes"]) == ["person"]
    assert (scene.events[-2]["ended"], scene.events[-2]["dwell_s"]) == (True, 0.1)


def test_a_zone_may_be_narrow_or_reach_the_border():
    whole = {"name": "yard", "points": [[0, 0], [640, 0], [640, 480], [0, 480]]}
    assert Scene(zones=[whole]).walk((300, 480), (300, 500)).yard == (1, 0, 1)
    strip = {"name": "yard", "points": [[300, 200], [310, 200], [310, 400], [300, 400]]}
    assert Scene(zones=[strip]).walk((205, 300), (405, 300)).yard == (1, 1, 0)


def test_occupancy_agrees_with_opencv_on_concave_polygons():
    rng = np.random.default_rng(1)
    for _ in range(20):
        angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)
        rays = rng.uniform(40, 200, (9, 1)) * np.column_stack((np.cos(angles), np.sin(angles)))
        corners = (rays + np.array((320, 240))).round()
        points = rng.integers(20, (620, 460), (200, 2)).tolist()
        depths = [cv2.pointPolygonTest(corners.astype("f4"), point, True) for point in points]
        scene = Scene(zones=[{"name": "yard", "points": corners.tolist()}], margin=0)
        scene.see(dict(enumerate(points)))
        entered = {event["track"] for event in scene.events if event["type"] == "zone_entered"}
        assert entered == {track for track, depth in enumerate(depths) if depth > 2}


def test_shapes_follow_a_change_of_size():
    half = {"name": "gate", "points": [[50, 150], [250, 150]], "size": [320, 240]}
    scene = Scene(lines=[half]).walk((300, 200), (300, 280))
    assert scene.walk((300, 280), (300, 200), scale=2).gate == (0, 0)
    assert scene.walk((300, 200), (300, 400), scale=2).gate == (1, 0)
    assert scene.counts.lines["gate"]["points"] == [[200, 600], [1000, 600]]


def test_speed_from_four_ground_points_under_perspective():
    def seen(x_m, ahead_m):  # a pinhole 6 m above the ground
        return 320 + 500 * x_m / ahead_m, 120 + 500 * 6 / ahead_m

    patch = [(-3, 10), (3, 10), (3, 30), (-3, 30)]
    surveyed = [(x + 500_000, y + 5_700_000) for x, y in patch]
    scene = Scene(lines=[GATE], ground={"points": [seen(*p) for p in patch], "metres": surveyed})
    assert not scene.see({1: seen(-3, 30)}).counts.speeds
    for step in range(1, 16):
        scene.see({1: seen(-3 + 0.5 * step, 30 - 1.2 * step), 2: (300, 100 + step)})
    assert scene.counts.speeds == {1: pytest.approx(13, rel=1e-3)}  # 2 is above the horizon
    assert scene.counts.lines["gate"]["mean_speed_m_s"] == pytest.approx(13, rel=1e-3)


def test_speed_from_lidar_positions():
    scene = Scene()
    for step in range(12):
        known = [0.3 * step, 1.5, 20 - 0.4 * step] if step % 4 else [np.nan] * 3
        scene.see({1: (300, 300), 2: (100, 300)}, ranges=placed(known, [np.nan] * 3))
    assert scene.counts.speeds == {1: pytest.approx(5)}


def test_memory_depends_on_live_tracks_only():
    scene = Scene(lines=[GATE], zones=[YARD])

    def held_after(tracks):
        for track in tracks:
            scene.walk((300, 150), (300, 350), track=track, steps=1, ranges=placed([1, 1, 1]))
            scene.events.clear()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = held_after(range(1, 100))
        assert held_after(range(100, 350)) - before < 20_000
    finally:
        tracemalloc.stop()
