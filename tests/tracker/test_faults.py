"""What must hold for every preset, whatever the input."""

import tracemalloc

import numpy as np
import pytest

from support.boxes import box, busy_scene, centres, follow
from tracker import PRESETS, Tracker, TrackerError

pytestmark = pytest.mark.parametrize("preset", PRESETS)
CAR, TRUCK = 2, 7


def warmed(preset, rows, **overrides):
    tracker = Tracker(preset, **overrides)
    assert len(follow(tracker, [rows] * 6)[-1]) == len(rows)
    return tracker


def assert_sound(tracks):
    for values in (tracks.boxes, tracks.scores, tracks.velocities, tracks.forecasts):
        assert np.isfinite(values).all()
    assert (tracks.boxes[:, 2:] > tracks.boxes[:, :2]).all()
    assert len(set(tracks.ids)) == len(tracks)


@pytest.mark.parametrize("nothing", [[], None, [[]], np.empty((0, 6)), np.empty((0, 3, 2))])
def test_empty_input_is_a_frame_with_nothing_found(preset, nothing):
    tracker = warmed(preset, [box(100)])
    tracks = tracker.update(nothing, embeddings=[], depths=[])
    assert (tracks.boxes.shape, tracks.velocities.shape, tracks.ids.shape) == ((0, 4), (0, 2), (0,))
    assert list(tracks) == []
    follow(tracker, [nothing] * 200)
    assert not tracker.alive_ids


def test_bad_boxes_are_dropped_and_rows_still_name_the_callers_array(preset):
    bad = [[0, 5, 9, 5, 0.9, 0], [9, 9, 0, 0, 0.9, 0], [0, 0, np.inf, 9, 0.9, 0]]
    bad += [box(np.nan), box(500, score=np.nan), box(500, label=np.nan)]
    tracker = Tracker(preset)
    for _ in range(5):
        tracks = tracker.update([*bad, box(100, score=0.8), box(300)])
    assert dict(zip(tracks.detections, centres(tracks)[:, 0].round(), strict=True)) == {
        6: 100,
        7: 300,
    }
    assert tracker.dropped == 5 * len(bad)


@pytest.mark.parametrize("seed", range(6))
def test_outputs_stay_finite_under_absurd_input(preset, seed):
    rng = np.random.default_rng(seed)
    cost = {"cost": "euclidean", "distance_gate_px": 1e9} if seed % 2 else {}
    tracker, time = Tracker(preset, min_hits=1, max_age=20, report_hidden=True, **cost), 0.0
    for _ in range(300):
        corner = rng.normal(size=(4, 2)) * 10.0 ** rng.integers(-3, 10)
        scores = rng.choice([-5, 0.9, 1, 140], 4)
        rows = np.column_stack([corner, corner + 10.0 ** rng.uniform(-7, 9, (4, 2)), scores])
        time += rng.choice([0, 1e-12, 0.03, 0.03, -1, 1e7])
        warp = np.eye(2, 3) * rng.choice([1, 1, 5, 0.2]) + rng.normal(size=(2, 3)) * [0.1, 0.1, 1e3]
        depths = rng.choice([np.nan, -1, 0, 1e-300, 5, 1e300, np.inf], 4)
        assert_sound(tracker.update(rows, time=time, warp=warp, depths=depths))
    assert len(tracker.update([box(100)])) >= 1


def test_a_shrinking_box_keeps_a_positive_size(preset):
    tracker = Tracker(preset, max_age=1000, report_hidden=True)
    follow(tracker, [[box(100, width=side, height=side)] for side in range(100, 20, -8)])
    for _ in range(500):
        tracks = tracker.update([])
        assert_sound(tracks)
    assert len(tracks)


def test_ids_count_from_one_in_each_tracker_and_after_reset(preset):
    first, second = warmed(preset, [box(100), box(400)]), warmed(preset, [box(700)])
    assert (first.alive_ids, second.alive_ids) == ({1, 2}, {1})
    first.reset()
    assert follow(first, [[box(900)]] * 4)[-1] == [1]


def test_a_false_detection_uses_no_id(preset):
    tracker = warmed(preset, [box(100)], min_hits=2)
    ids = follow(tracker, [[box(100), box(900)], [box(100)], *[[box(100), box(400)]] * 3])
    assert ids == [[1], [1], [1], [1, 2], [1, 2]]


@pytest.mark.parametrize("seed", range(3))
def test_ids_are_gapless_and_the_order_of_rows_changes_nothing(preset, seed):
    rng, plain, shuffled = np.random.default_rng(seed), Tracker(preset), Tracker(preset)
    groups, ended = {}, set()
    for rows in busy_scene(seed):
        order, before = rng.permutation(len(rows)), rows.copy()
        tracks, other = plain.update(rows), shuffled.update(rows[order])
        assert_sound(tracks)
        assert list(tracks) == list(other)
        used = tracks.detections >= 0
        assert (order[other.detections[used]] == tracks.detections[used]).all()
        assert len(set(tracks.detections[used])) == used.sum()
        assert (rows == before).all()
        for track_id, row in zip(tracks.ids[used], tracks.detections[used], strict=True):
            group = CAR if rows[row, 5] == TRUCK else rows[row, 5]
            assert groups.setdefault(track_id, group) == group
        assert set(plain.traces()) == set(tracks.ids) <= plain.alive_ids
        assert not ended & plain.alive_ids
        ended |= set(groups) - plain.alive_ids
    assert sorted(groups) == list(range(1, len(groups) + 1))
    assert len(groups) >= 10


def test_unrelated_classes_never_share_an_id(preset):
    tracker = warmed(preset, [box(100)])
    ids = follow(tracker, [[box(100, label=CAR)]] * 40)
    assert {track_id for frame in ids for track_id in frame} == {2}


def test_a_group_has_one_box_one_id_and_a_steady_label(preset):
    tracker, reported = warmed(preset, [box(100, label=CAR)]), set()
    for frame in range(40):
        rows = [box(100, label=(CAR, TRUCK)[frame % 2])]
        rows += [box(101, score=0.8, label=(TRUCK, CAR)[frame % 2])] * (frame > 20)
        reported |= {row[4:] for row in tracker.update(rows)}
    assert reported == {(1, CAR)}
    for _ in range(20):
        tracks = tracker.update([box(100, label=TRUCK)])
    assert [row[4:] for row in tracks] == [(1, TRUCK)]


def test_without_groups_a_car_and_a_truck_are_two_objects(preset):
    warmed(preset, [box(100, label=CAR), box(101, label=TRUCK)], class_groups=())


def test_prediction_spans_the_real_elapsed_time(preset):
    tracker = Tracker(preset)
    for frame in [*range(30), 44, 45, 60, 62, 77]:
        tracks = tracker.update([box(100 + 5 * frame)], time=1e6 + frame / 30)
    assert tracks.ids.tolist() == [1]
    assert tracks.velocities[0] == pytest.approx([150, 0], abs=5)
    assert tracks.forecasts[0] == pytest.approx([100 + 5 * 77 + 75, 200], abs=5)


def test_a_clock_that_restarts_loses_no_track(preset):
    tracker = Tracker(preset)
    for frame in range(30):
        tracks = tracker.update([box(100 + 2 * frame)], time=frame % 10 / 30)
    assert tracks.ids.tolist() == [1]


def test_a_skipped_frame_is_not_a_miss(preset):
    tracker = Tracker(preset)
    for _ in range(5):
        tracker.update([box(100)])
        coasted = [tracker.coast() for _ in range(100)]
    assert (coasted[-1].ids.tolist(), coasted[-1].detections.tolist()) == ([1], [-1])


def test_tracks_follow_a_camera_that_jumps_and_zooms(preset):
    tracker, rows = warmed(preset, [box(100), box(400)]), np.array([box(100), box(400)])
    for warp in np.array([[[1, 0, 300], [0, 1, -90]], [[1.6, 0, -300], [0, 1.6, 20]]] * 2):
        rows[:, :4] = (rows[:, :4].reshape(-1, 2) @ warp[:, :2].T + warp[:, 2]).reshape(-1, 4)
        tracks = tracker.update(rows, warp=warp)
        assert (tracks.ids.tolist(), tracks.detections.tolist()) == ([1, 2], [0, 1])
        assert tracks.velocities == pytest.approx(0, abs=1e-3)


def test_an_unusable_warp_is_no_motion_and_is_counted(preset):
    tracker = warmed(preset, [box(100)])
    for warp in (np.zeros((2, 3)), np.full((2, 3), np.nan), np.zeros((3, 3)), np.eye(2, 3) * 1e30):
        assert tracker.update([box(100)], warp=warp).ids.tolist() == [1]
    assert tracker.dropped_warps == 4


@pytest.mark.parametrize(
    "arguments",
    [
        {"detections": [[1, 2, 3, 4]]},
        {"detections": np.ones((2, 7))},
        {"detections": [[1, 2], [3]]},
        {"detections": "boxes"},
        {"time": np.nan},
        {"time": "noon"},
        {"warp": np.eye(2)},
        {"depths": [1, 2]},
        {"embeddings": np.ones((2, 8))},
    ],
)
def test_a_wrong_argument_is_named_and_changes_nothing(preset, arguments):
    tracker, untouched = Tracker(preset, appearance=True), Tracker(preset, appearance=True)
    for frame in range(6):
        with pytest.raises(TrackerError, match=next(iter(arguments))):
            tracker.update(**{"detections": [box(100)]} | arguments)
        rows = [box(100 + 3 * frame)]
        assert list(tracker.update(rows)) == list(untouched.update(rows))


def test_memory_depends_on_live_tracks_only(preset):
    tracker = Tracker(preset, frame_rate=10, appearance=True)

    def run(frames):
        for frame in frames:
            tracker.update([box(200 * (frame // 5))], embeddings=np.ones((1, 256)))
        return tracemalloc.get_traced_memory()[0]

    run(range(100))
    tracemalloc.start()
    early, late = run(range(100, 200)), run(range(200, 600))
    tracemalloc.stop()
    assert max(tracker.alive_ids) == 120
    assert late - early < 40_000
