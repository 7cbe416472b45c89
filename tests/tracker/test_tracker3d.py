import math
import pickle

import numpy as np
import pytest

from support.boxes3d import FilterpyTracker, car, spoiled, street
from tracker import Tracker3D, TrackerError


def run(tracker, frames):
    return [tracker.update(boxes) for boxes in frames]


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_filterpy_and_scipy(seed):
    tracker, plain = Tracker3D(), FilterpyTracker()
    for boxes, _, _ in street(seed):
        tracks, expected = tracker.update(boxes), plain.update(boxes)
        assert tracks.ids.tolist() == list(expected)
        errors = np.hstack([tracks.boxes, tracks.velocities])
        errors -= np.reshape(list(expected.values()), (-1, 10))
        errors[:, 6] = np.sin(errors[:, 6] / 2)
        assert np.abs(errors).max(initial=0) < 1e-9
    assert plain.last_id >= 10


@pytest.mark.parametrize("seed", range(8))
def test_ids_are_gapless_and_outputs_finite_whatever_the_input(seed):
    rng, tracker, issued, time = np.random.default_rng(seed), Tracker3D(), set(), 0.0
    for boxes, _, _ in street(seed, frames=150):
        time += rng.choice([0.1, 0, -3, 1e-9, 1e7], p=[0.9, 0.03, 0.03, 0.03, 0.01])
        rows = spoiled(boxes, rng)
        tracks = tracker.update(rows, time=time)
        assert len(set(tracks.ids)) == len(set(tracks.detections)) == len(tracks)
        assert np.isfinite(np.hstack([tracks.boxes, tracks.velocities, tracks.forecasts])).all()
        assert (tracks.boxes[:, 3:6] > 0).all() and (np.abs(tracks.boxes[:, 6]) <= math.pi).all()
        assert (rows[tracks.detections, 7] == tracks.scores).all()
        issued |= set(tracks.ids.tolist())
        assert set(tracks.ids) <= tracker.alive_ids <= issued
    assert issued == set(range(1, len(issued) + 1)) and issued and tracker.dropped


@pytest.mark.parametrize("seed", range(4))
def test_neither_a_reset_nor_the_order_of_detections_changes_the_tracks(seed):
    frames, tracker = [boxes for boxes, _, _ in street(seed)], Tracker3D()
    first = run(tracker, frames)
    tracker.reset()
    second = run(tracker, map(np.random.default_rng(seed).permutation, frames))
    assert [list(tracks) for tracks in first] == [list(tracks) for tracks in second]


def test_lidar_axes_give_the_same_tracks():
    upright, usual = Tracker3D(vertical_axis="z"), Tracker3D()
    for boxes, _, _ in street(0):
        tracks = upright.update(boxes[:, [0, 2, 1, 3, 4, 5, 6, 7, 8]])
        expected = usual.update(boxes)
        assert tracks.ids.tolist() == expected.ids.tolist()
        np.testing.assert_allclose(tracks.boxes[:, [0, 2, 1]], expected.boxes[:, :3])


@pytest.mark.parametrize("nothing", [[], None, np.empty((0, 9)), np.empty((3, 0))])
@pytest.mark.parametrize(("gap", "track_id"), [(3, 1), (4, 2)])
def test_a_track_outlives_three_empty_frames(nothing, gap, track_id):
    frames = run(Tracker3D(), [[car(0, 9)]] * 2 + [nothing] * gap + [[car(0, 9)]] * 2)
    assert frames[0].boxes.shape == frames[2].boxes.shape == (0, 7)
    assert frames[-1].ids.tolist() == [track_id]


@pytest.mark.parametrize(
    ("moved", "track_id"), [(car(3, 12.9), 1), (car(3, 13.1), 2), (car(0, 9, label=1), 2)]
)
def test_gate_and_class(moved, track_id):
    assert run(Tracker3D(min_hits=1), [[car(0, 9)], [moved]])[-1].ids.tolist() == [track_id]


def test_yaw_wraps_and_a_reversed_box_keeps_its_heading():
    yaws = [3.1, -3.1, 3.1 + 200 * math.pi, 3.1 - math.pi, -3.1 + math.pi]
    for tracks in run(Tracker3D(min_hits=1), [[car(0, 9, yaw=yaw)] for yaw in yaws]):
        assert abs(tracks.boxes[0, 6]) > 3.09


def test_coasting_predicts_over_elapsed_time_and_counts_no_miss():
    tracker = Tracker3D(trace_length=5)
    for step in range(40):
        tracker.update([car(0, 10 + 2 * step)], time=step / 4)
    for step in range(40, 50):
        tracks = tracker.coast(time=step / 4)
    assert tracks.detections.tolist() == [-1]
    np.testing.assert_allclose(tracks.velocities, [[0, 0, 8]], atol=0.02)
    np.testing.assert_allclose(tracks.forecasts[0, 2], 112, atol=0.1)
    np.testing.assert_allclose(tracker.traces()[1][:, 2], range(100, 110, 2), atol=0.1)
    assert list(pickle.loads(pickle.dumps(tracks))) == list(tracks)


def test_min_score_and_report_hidden():
    tracker = Tracker3D(min_score=1, min_hits=1, report_hidden=True)
    assert tracker.update([car(9, 9, score=0.9), car(0, 9)]).detections.tolist() == [1]
    assert tracker.update([]).detections.tolist() == [-1]


def test_refusals():
    with pytest.raises(TrackerError, match="did you mean 'gate_m'"):
        Tracker3D(gate=3)
    with pytest.raises(TrackerError, match="max_age"):
        Tracker3D(max_age=-1)
    with pytest.raises(TrackerError, match="yaw, score"):
        Tracker3D().update([[0, 0, 10, 10, 0.9, 0]])
