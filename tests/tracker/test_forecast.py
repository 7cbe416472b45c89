import numpy as np
import pytest

from support.boxes import box, centres
from tracker import Tracker, Tracks
from tracker.forecast import ForecastScore


def one_track(x, forecast_x, detection=0):
    values = [[x - 5, -5, x + 5, 5, 0.9, 0, 0, forecast_x, 0]]
    return Tracks(np.array([[1, 0, detection]]), np.array(values, float))


@pytest.mark.parametrize("frame_rate", [2, 7, 25, 30])
def test_a_known_error_is_measured_at_any_frame_rate(frame_rate):
    score = ForecastScore()
    for time in np.arange(100) / frame_rate:
        score.add(one_track(100 * time, 100 * time + 53), time)
    summary = score.summary()
    assert (summary["made"], summary["scored"]) == (100, 100 - np.ceil(frame_rate / 2))
    assert [summary[key] for key in ("mean_px", "rmse_px", "still_mean_px")] == pytest.approx(
        [3, 3, 50]
    )
    assert summary["p95_px"] == pytest.approx(3, rel=0.02)


def test_predicted_boxes_are_not_taken_as_truth():
    score = ForecastScore()
    for frame in range(60):
        score.add(one_track(0, 0) if frame < 5 else one_track(99, 99, detection=-1), frame / 30)
    assert (score.summary()["scored"], score.summary()["mean_px"]) == (0, None)


def test_a_restarted_clock_scores_nothing_across_the_restart():
    score = ForecastScore()
    for frame in range(60):
        x = 1000 * (frame // 20)
        score.add(one_track(x, x), frame % 20 / 10)
    assert (score.summary()["scored"], score.summary()["mean_px"]) == (45, 0)


def test_agrees_with_the_errors_of_a_real_tracker():
    tracker, score = Tracker(frame_rate=10), ForecastScore()
    reports = [tracker.update([box(200 * np.sin(t / 20), 3 * t)]) for t in range(300)]
    for frame, tracks in enumerate(reports):
        score.add(tracks, frame / 10)
    errors = [np.linalg.norm(reports[t].forecasts - centres(reports[t + 5])) for t in range(295)]
    summary = score.summary()
    assert summary["mean_px"] == pytest.approx(np.mean(errors))
    assert summary["p50_px"] == pytest.approx(np.median(errors), rel=0.03)
    assert summary["mean_px"] < 0.6 * summary["still_mean_px"]
