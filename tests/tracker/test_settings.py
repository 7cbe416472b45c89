import subprocess
import sys
from pathlib import Path

import pytest

from support.boxes import box, follow
from tracker import PRESETS, Tracker, TrackerError, TrackerSettings
from tracker.settings import resolve

every_preset = pytest.mark.parametrize("preset", PRESETS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"preset": "bytetrak"}, "did you mean 'bytetrack'"),
        ({"maxage": 3}, "did you mean 'max_age'"),
        ({"cost": "euclidian"}, "did you mean 'euclidean'"),
        ({"cost": 7}, "choose from"),
        ({"max_age": -1}, "max_age must be a whole number of at least 0"),
        ({"min_hits": 2.5}, "min_hits must be a whole number"),
        ({"min_hits": True}, "min_hits"),
        ({"iou_threshold": 30}, "from 0 to 1"),
        ({"iou_threshold": float("nan")}, "iou_threshold"),
        ({"appearance": "no"}, "true or false"),
        ({"report_hidden": "always"}, "'occluded'"),
        ({"class_groups": [2, 7]}, "class numbers"),
        ({"class_groups": [["car", "truck"]]}, "class numbers"),
        ({"class_groups": [[2, 7], [7, 5]]}, "twice"),
        ({"max_age_s": None}, "no track would ever end"),
        ({"frame_rate": 0}, "frame_rate"),
        ({"frame_rate": None}, "frame_rate"),
    ],
)
def test_a_wrong_setting_is_explained(arguments, message):
    with pytest.raises(TrackerError, match=message):
        Tracker(**arguments)


def test_the_default_preset_is_the_settings_defaults():
    assert resolve() == TrackerSettings() == Tracker().settings
    assert resolve(class_groups=[[1, 3]]).class_groups == ((1, 3),)


def test_settings_load_without_numpy_or_numba():
    code = "import sys, tracker.settings as s; s.resolve('sort'); assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@every_preset
@pytest.mark.parametrize("min_hits", [1, 2, 5])
@pytest.mark.parametrize("start", [0, 3])
def test_min_hits_takes_effect(preset, min_hits, start):
    frames = [[]] * start + [[box(100, score=0.72)]] * 8
    assert follow(Tracker(preset, min_hits=min_hits), frames).index([1]) == start + min_hits - 1


@every_preset
@pytest.mark.parametrize("max_age", [0, 3, 120])
def test_max_age_takes_effect(preset, max_age):
    for gap, expected in ((max_age, 1), (max_age + 1, 2)):
        frames = [[box(100)]] * 5 + [[]] * gap + [[box(100)]] * 5
        assert follow(Tracker(preset, max_age=max_age), frames)[-1] == [expected]


@every_preset
@pytest.mark.parametrize("frame_rate", [10, 60])
def test_max_age_s_is_in_seconds(preset, frame_rate):
    for gap, expected in ((frame_rate // 2, 1), (frame_rate // 2 + 1, 2)):
        frames = [[box(100)]] * 5 + [[]] * gap + [[box(100)]] * 5
        assert follow(Tracker(preset, frame_rate, max_age_s=0.5), frames)[-1] == [expected]


@every_preset
def test_iou_threshold_takes_effect(preset):
    frames = [[box(100)]] * 5 + [[box(110)]] * 4  # IoU 0.6 across the jump
    assert follow(Tracker(preset, iou_threshold=0.55), frames)[-1] == [1]
    assert follow(Tracker(preset, iou_threshold=0.65), frames)[-1] == [2]


@every_preset
@pytest.mark.parametrize(("cost", "expected"), [("iou", 2), ("euclidean", 1), ("combined", 1)])
def test_cost_takes_effect(preset, cost, expected):
    frames = [[box(100)]] * 5 + [[box(145)]] * 4  # no overlap, but within 50 px
    assert follow(Tracker(preset, cost=cost), frames)[-1] == [expected]


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"cost": "euclidean"}, 2),
        ({"cost": "euclidean", "distance_gate_sizes": 0.2}, 1),
        ({"cost": "combined"}, 1),
    ],
)
def test_gates_for_a_large_box_that_moves_60_px(overrides, expected):
    frames = [[box(100, 0, 400, 400)]] * 5 + [[box(160, 0, 400, 400)]] * 4
    assert follow(Tracker("sort", **overrides), frames)[-1] == [expected]


@every_preset
def test_report_hidden_takes_effect(preset):
    frames = [[box(100), box(110)]] * 9 + [[box(100)]]
    assert follow(Tracker(preset, report_hidden=False), frames)[-1] == [1]
    assert follow(Tracker(preset, report_hidden="occluded"), frames)[-1] == [1, 2]
    frames = [[box(100), box(500)]] * 9 + [[box(100)]]
    assert follow(Tracker(preset, report_hidden="occluded"), frames)[-1] == [1]
    assert follow(Tracker(preset, report_hidden=True), frames)[-1] == [1, 2]
