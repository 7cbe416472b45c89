"""What sets each preset apart."""

import pickle

import numpy as np
import pytest

from support.boxes import box, busy_scene, centres, follow
from tracker import PRESETS, Tracker


def reference_filter(row):
    from filterpy.kalman import KalmanFilter

    kalman = KalmanFilter(7, 4)
    kalman.F, kalman.H = np.eye(7) + np.eye(7, k=4), np.eye(4, 7)
    kalman.Q, kalman.R = np.diag([1, 1, 1, 1, 0.01, 0.01, 0.01]), np.diag([1.0, 1, 10, 10])
    kalman.P = np.diag([1.0, 1, 1, 1, 1000, 1000, 1000])
    kalman.x = np.r_[measurement(row), 0, 0, 0]
    return kalman


def measurement(row):
    x1, y1, x2, y2 = row[:4]
    return np.array([(x1 + x2) / 2, (y1 + y2) / 2, (x2 - x1) * (y2 - y1), (x2 - x1) / (y2 - y1)])


def wandering(frames):
    noise = np.random.default_rng(0).normal(0, 1, (frames, 4))
    return [
        box(*(np.array([100 + 2 * t, 200 - t, 40 + t / 4, 100]) + noise[t])) for t in range(frames)
    ]


@pytest.mark.parametrize("frame_rate", [10, 30])
def test_the_filter_agrees_with_filterpy(frame_rate):
    rows, tracker = wandering(60), Tracker("sort", frame_rate, min_hits=1, report_hidden=True)
    kalman = reference_filter(rows[0])
    tracker.update([rows[0]])
    for frame, row in enumerate(rows[1:]):
        kalman.predict()
        if frame % 11 > 7:
            tracks = tracker.update([]) if frame % 2 else tracker.coast()
        else:
            kalman.update(measurement(row))
            tracks = tracker.update([row])
        assert measurement(tracks.boxes[0]) == pytest.approx(kalman.x[:4], rel=1e-9)
        assert tracks.velocities[0] == pytest.approx(kalman.x[4:6] * frame_rate, rel=1e-9)


def test_ocsort_reruns_the_filter_along_a_gap():
    rows = wandering(30)
    kalman, tracker = reference_filter(rows[0]), Tracker("ocsort")
    filled = np.linspace(measurement(rows[19]), measurement(rows[29]), 11)[1:]
    for measured in [*map(measurement, rows[1:20]), *filled]:
        kalman.predict()
        kalman.update(measured)
    follow(tracker, [[row] for row in rows[:20]] + [[]] * 9)
    assert measurement(tracker.update([rows[29]]).boxes[0]) == pytest.approx(kalman.x[:4])


@pytest.mark.parametrize(("preset", "expected"), [("ocsort", 1), ("default", 1), ("bytetrack", 2)])
def test_recovery_of_an_object_that_stopped_while_hidden(preset, expected):
    frames = [[box(5 * t)] for t in range(21)] + [[]] * 20 + [[box(100)]] * 3
    assert follow(Tracker(preset), frames)[-1] == [expected]


def test_ocsort_prefers_the_detection_ahead():
    for weight, expected in ((0.2, 1), (0.0, 0)):
        tracker = Tracker("ocsort", direction_weight=weight)
        follow(tracker, [[box(t)] for t in range(20)])
        assert tracker.update([box(14), box(27)]).detections.tolist() == [expected]


def test_sort_confirms_after_three_matches_in_a_row():
    seen = [box(100)]
    assert follow(Tracker("sort"), [seen, seen, [], seen, seen, seen]) == [[]] * 5 + [[1]]


@pytest.mark.parametrize(("preset", "gap"), [("sort", 20), ("default", 60)])
@pytest.mark.parametrize(("frames_on", "expected"), [(0, 1), (1, 1), (-3, 2)])
def test_reidentification_where_a_track_was_or_was_heading(preset, gap, frames_on, expected):
    returned = box(100 + 5 * (gap + 1) * frames_on)
    frames = [[box(5 * t)] for t in range(-40, 21)] + [[]] * gap + [[returned]] * 4
    assert follow(Tracker(preset), frames)[-1] == [expected]


def test_the_reidentification_window_closes():
    frames = [[box(100)]] * 5 + [[]] * 45 + [[box(100)]] * 4
    assert follow(Tracker("sort"), frames)[-1] == [2]
    assert follow(Tracker("sort", reid_window_s=2), frames)[-1] == [1]


def test_centroid_is_greedy_and_unfiltered():
    frames, moved = [[box(0), box(60)]] * 3, [box(40), box(110)]
    for association, rows in (("greedy", {2: 0, 3: 1}), ("single", {1: 0, 2: 1})):
        tracker = Tracker("centroid", association=association)
        follow(tracker, frames)
        tracks = tracker.update(moved)
        assert dict(zip(tracks.ids, tracks.detections, strict=True)) == rows
        assert centres(tracks)[:, 0] == pytest.approx([40, 110])


@pytest.mark.parametrize("preset", ["bytetrack", "botsort", "default"])
def test_weak_detections_continue_tracks_but_start_none(preset):
    frames = [[box(100)]] * 5 + [[box(100, score=0.2), box(400, score=0.2)]] * 40
    assert follow(Tracker(preset), frames) == [[1]] * 45


def test_default_waits_longer_for_a_weakly_detected_object():
    frames = [[box(100)]] * 5 + [[box(100), box(400), box(700, score=0.35)]] * 40
    counts = [len(ids) for ids in follow(Tracker(), frames)]
    assert counts.index(2) == 6
    assert 15 < counts.index(3) < 35


@pytest.mark.parametrize("step", [(25, 0), (0, 25), (-20, 20)])
def test_default_follows_small_fast_objects_through_a_bounce(step):
    path = [*range(30), *range(30, 0, -1)]
    frames = [[box(step[0] * t, step[1] * t, 30, 30)] for t in path]
    assert follow(Tracker(), frames) == [[1]] * 60


def test_default_smooths_a_loose_detector_and_follows_a_tight_one():
    def error_px(noise_px):
        rng, tracker, errors = np.random.default_rng(0), Tracker(), []
        for t in range(300):
            x = 100 + 2 * t
            tracks = tracker.update([box(x + rng.normal(0, noise_px))])
            errors.append(centres(tracks)[0, 0] - x)
        return np.sqrt(np.mean(np.square(errors[100:])))

    assert error_px(6) < 3.6
    assert error_px(0) < 0.1


@pytest.mark.parametrize("scale", [0.1, 8])
def test_default_does_not_depend_on_the_resolution(scale):
    scaled = [rows * [scale, scale, scale, scale, 1, 1] for rows in busy_scene(0)]
    assert follow(Tracker(), scaled) == follow(Tracker(), busy_scene(0))


def meeting():
    """Two objects walk together, stand, and go back the way that they came."""
    for offset in [*range(60, 0, -2), *[1, -1] * 10, *range(0, 60, 2)]:
        yield [box(300 - offset), box(300 + offset)]


@pytest.mark.parametrize("preset", PRESETS)
def test_depth_keeps_apart_objects_that_meet(preset):
    tracker = Tracker(preset)
    for rows in meeting():
        tracks = tracker.update(rows, depths=[8.0, 20.0])
        assert (tracks.detections == tracks.ids - 1).all()
    assert len(tracks) == 2


@pytest.mark.parametrize("preset", PRESETS)
def test_an_outlying_depth_breaks_no_track(preset):
    tracker = Tracker(preset, min_hits=1)
    for depth_m in [10, 10, 10, 70, 10, np.nan, 1, 10, 40, 40, 40]:
        assert tracker.update([box(100)], depths=[depth_m]).ids.tolist() == [1]


@pytest.mark.parametrize("preset", ["default", "botsort", "deepsort", "strongsort"])
def test_appearance_keeps_apart_objects_that_meet(preset):
    def swaps(embeddings):
        tracker = Tracker(preset)
        reports = [tracker.update(rows, embeddings=embeddings) for rows in meeting()]
        assert len(reports[-1]) == 2
        return sum((tracks.detections != tracks.ids - 1).any() for tracks in reports)

    assert swaps(None) > 0
    assert swaps(np.eye(2)) == swaps(np.eye(2).__getitem__) == 0


@pytest.mark.parametrize("preset", ["deepsort", "strongsort"])
@pytest.mark.parametrize(("looks", "expected"), [([1, 0], 1), ([0, 1], 2)])
def test_after_a_gap_only_the_same_appearance_gets_the_id(preset, looks, expected):
    tracker = Tracker(preset)
    for _ in range(8):
        tracker.update([box(100)], embeddings=[[1, 0]])
    follow(tracker, [[]] * 10)
    for _ in range(4):
        tracks = tracker.update([box(100)], embeddings=[looks])
    assert tracks.ids.tolist() == [expected]


@pytest.mark.parametrize(("looks", "expected"), [([1, 0], 1), ([0, 1], 2), (None, 2)])
def test_appearance_bridges_a_gap_that_motion_alone_does_not(looks, expected):
    tracker = Tracker(frame_rate=10)
    for frame in range(20):
        tracker.update([box(100 + 4 * frame)], embeddings=looks and [[1, 0]])
    follow(tracker, [[]] * 18)
    for frame in range(38, 42):
        tracks = tracker.update([box(170 + 4 * frame)], embeddings=looks and [looks])
    assert tracks.ids.tolist() == [expected]


def test_a_change_of_appearance_alone_breaks_no_visible_track():
    tracker, random = Tracker(appearance_weight=1), np.random.default_rng(0)
    for frame in range(60):
        tracks = tracker.update([box(100 + 9 * frame)], embeddings=random.normal(size=(1, 32)))
        assert tracks.ids.tolist() == [1]


@pytest.mark.parametrize("preset", ["default", "botsort", "deepsort", "strongsort"])
def test_unusable_embeddings_leave_tracking_to_motion(preset):
    tracker = Tracker(preset)
    for rows in [[box(100), box(400)]] * 6 + [[]] * 3 + [[box(100), box(400)]]:
        tracks = tracker.update(rows, embeddings=[[0, 0], [np.nan, 1]][: len(rows)])
    assert tracks.ids.tolist() == [1, 2]


def test_embeddings_are_computed_only_where_needed():
    tracker, asked = Tracker(), []

    def embed(rows):
        asked.extend(rows.tolist())
        return np.eye(3)[rows]

    for _ in range(50):
        tracker.update([box(900, score=0.01), box(100), box(500)], embeddings=embed)
    assert set(asked) == {1, 2}
    assert len(asked) <= 22


def test_traces_are_bounded_copies_and_tracks_are_snapshots():
    tracker, reports = Tracker(trace_length=8), []
    for t in range(30):
        reports.append(tracker.update([box(100 + t)[:5]]))
        expected = np.vstack([centres(tracks) for tracks in reports[-8:]])
        assert tracker.traces()[1] == pytest.approx(expected)
        tracker.traces()[1][:] = 0
    assert list(reports[0]) == [(80, 150, 120, 250, 1, 0)]
    for tracks in (reports[0], pickle.loads(pickle.dumps(reports[0]))):
        with pytest.raises(ValueError, match="read-only"):
            tracks.boxes[0, 0] = 1


def test_a_thousand_objects_keep_their_ids_as_the_tables_grow():
    tracker = Tracker()
    grid = np.array([box(60 * x, 130 * y) for x in range(40) for y in range(25)], np.float32)
    for count in (10, 10, 100, 100, 1000, 1000, 1000):
        tracks = tracker.update(grid[:count])
    assert (tracks.ids - 1).tolist() == tracks.detections.tolist() == list(range(1000))
    assert [len(tracker.traces()[track_id]) for track_id in (1, 50, 1000)] == [7, 4, 2]


def test_a_pickled_tracker_carries_on_like_the_original():
    tracker, frames = Tracker(), list(busy_scene(1))
    follow(tracker, frames[:40])
    copy = pickle.loads(pickle.dumps(tracker))
    assert follow(copy, frames[40:]) == follow(tracker, frames[40:])
