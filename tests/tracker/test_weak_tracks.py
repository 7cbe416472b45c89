"""Beside a clear object, a weak one is reported if it is found steadily, and not if it flickers."""

import numpy as np
import pytest

from tracker import Tracker


def reported_share(scores, beside=0.9):
    tracker, frames = Tracker(frame_rate=30), []
    for n, score in enumerate(scores):
        rows = [[100 + n, 100, 160 + n, 260, beside], [600, 100, 630, 180, score]]
        frames.append((tracker.update(rows[: 1 + (score > 0)]).boxes[:, 0] > 550).any())
    return np.mean(frames[90:])


@pytest.mark.parametrize("seed", range(5))
def test_steady_against_flickering(seed):
    random = np.random.default_rng(seed)
    steady = random.normal(0.42, 0.03, 300)
    flickering = random.uniform(0.25, 0.55, 300) * (random.random(300) > 0.2)
    assert reported_share(steady) > 0.95
    assert reported_share(flickering) < 0.1
    flickering[60] = 0.7  # one lucky score changes nothing
    assert reported_share(flickering) < 0.1
    assert reported_share(flickering, beside=0.42) > 0.6  # all of this model's scores are modest


def test_an_object_that_was_clear_stays_reported_when_it_dims():
    dim = np.random.default_rng(0).uniform(0.15, 0.5, 240)
    assert reported_share([*[0.8] * 60, *dim]) == 1
