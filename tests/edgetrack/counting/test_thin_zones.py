import numpy as np
import pytest

from support.counted import Counted

BAND = [[20, 240], [620, 240], [620, 260], [20, 260]]
SQUARE = [[250, 200], [350, 200], [350, 300], [250, 300]]
pytestmark = pytest.mark.parametrize("seed", range(3))


def follow(seed, points, path, noise_px=1.0, **zone):
    """None in the path is a frame on which the car is hidden."""
    scene = Counted(seed, noise_px, zones=[{"name": "zone", "points": points, **zone}])
    for place in path:
        scene.see({} if place is None else {1: ("car", *place, 80, 60)}, alive=[1])
    return scene.see({})


def visits(scene):
    zone = scene.counts.zones["zone"]
    assert zone["exits"] == zone["entries"] == len(scene.of_type("zone_left"))
    return zone["entries"]


@pytest.mark.parametrize("step_px", [4, 13, 19, 45, 150])
def test_a_band_is_entered_once_at_any_speed(seed, step_px):
    for first in np.random.default_rng(seed).uniform(70, 200, 4):
        path = [(300, y) for y in np.arange(first, 470, step_px)]
        assert visits(follow(seed, BAND, path)) == 1


def test_a_stay_between_frames_is_interpolated(seed):
    path = [(300, y + seed) for y in (100, 200, 300, 400)]
    assert follow(seed, BAND, path, 0).of_type("zone_left")[0]["dwell_s"] == 0.02
    assert visits(follow(seed, BAND, path + path[::-1])) == 2
    assert visits(follow(seed, BAND, path, classes=["person"])) == 0


def test_a_track_that_ends_just_beyond_the_band_passed_it(seed):
    assert visits(follow(seed, BAND, [(300, 140), (300, 200), (300, 264)])) == 1
    assert visits(follow(seed, BAND, [(300, 140), (300, 200), (300, 236)])) == 0


@pytest.mark.parametrize(("depth_px", "expected"), [(-5, 0), (5, 0), (25, 1)])
def test_cutting_a_corner_counts_beyond_the_margin(seed, depth_px, expected):
    path = [(250 + depth_px + way, 200 + depth_px - way) for way in (-120, -70, 70, 120)]
    assert visits(follow(seed, SQUARE, path)) == expected


def test_jitter_along_an_edge_or_over_a_sliver_is_no_visit(seed):
    along = [(x, 198) for x in range(200, 400, 2)]
    assert visits(follow(seed, SQUARE, along, 2.0)) == 0
    sliver = [[20, 240], [620, 240], [620, 242], [20, 242]]
    assert visits(follow(seed, sliver, [(300, y) for y in (180, *[234, 247] * 9, 180)], 0.3)) == 0


@pytest.mark.parametrize(
    ("points", "hidden", "expected"), [(SQUARE, 1, 1), (SQUARE, 25, 0), (BAND, 25, 1)]
)
def test_a_long_occlusion_counts_only_if_there_is_no_way_round(seed, points, hidden, expected):
    path = [(300, 130), (300, 140), *[None] * hidden, (300, 360), (300, 370)]
    assert visits(follow(seed, points, path)) == expected
