"""Scores that the tracker can make nothing of: `conf` is honoured, or a warning says what to do."""

import re

import numpy as np
import pytest

from edgetrack.evaluation.mot.benchmark import MotSequence, replay_sequence
from edgetrack.settings import load_settings


def rows_tracked(scores, frames=120, every=1, **flags):
    """Of objects that walk side by side, each with one of `scores`."""
    boxes = [
        np.array([[2 * f, 200 * k, 2 * f + 60, 200 * k + 120, s, 0] for k, s in enumerate(scores)])
        for f in range(frames)
    ]
    boxes = [rows[: 0 if (f + 1) % every else None] for f, rows in enumerate(boxes)]
    replayed, _ = replay_sequence(MotSequence(30, boxes), load_settings(flags=flags))
    return len(replayed.text.splitlines())


@pytest.mark.parametrize(("score", "conf"), [(0.27, 0.15), (0.16, 0.15), (0.06, 0.05)])
@pytest.mark.parametrize("beside", [[], [0.95]])
def test_a_steady_object_above_the_users_conf_is_tracked(score, conf, beside, caplog):
    assert rows_tracked([score, *beside], conf=conf) >= 85 + 120 * len(beside)
    assert not caplog.messages
    assert rows_tracked([score, *beside], conf=score + 0.01) == 120 * len(beside)


def test_a_setting_wins_over_conf():
    assert rows_tracked([0.27], conf=0.15, **{"tracker.birth_score": 0.5}) == 0


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"scores": [70, 92]}, "score_scale"),
        ({"scores": [0.0]}, "score of 0"),
        ({"scores": [0.0, 0.9]}, "score of 0"),
        ({"scores": [-1.0]}, "score of 0"),
        ({"scores": [0.2]}, "best score is 0.2"),
        ({"scores": [0.05], "frames": 20}, "best score is 0.05"),
        ({"scores": [0.5], "every": 3}, "steady"),
    ],
)
def test_one_warning_whose_advice_works(scene, cause, caplog):
    rows_tracked(**scene)
    (message,) = caplog.messages
    assert cause in message
    caplog.clear()
    advice = {f"tracker.{k}": float(v) for k, v in re.findall(r"--set (\w+)=([-\d.e]+)", message)}
    scene = scene | {"frames": 120}
    most = len(scene["scores"]) * 120 / scene.get("every", 1)
    assert rows_tracked(**scene, **advice) >= 0.7 * most
    assert not caplog.messages


def test_no_warning_when_all_is_well_or_nothing_is_there(caplog):
    rows_tracked([0.9, 0.12], frames=300)
    replay_sequence(MotSequence(30, [np.empty((0, 6))] * 300), load_settings())
    assert not caplog.messages
