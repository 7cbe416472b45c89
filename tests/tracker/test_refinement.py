"""The refiner, on made-up online tracks whose truth is known."""

import gc
import tracemalloc

import numpy as np
import pytest

from tracker import Tracker, TrackerError
from tracker.refinement import Refiner, smooth_path
from tracker.tracks import Tracks

FPS = 20
SEEDS = range(3)


def box(frame, y=100.0, speed=3.0, x=200.0):
    return np.array([x, y, x + 40, y + 100]) + speed * frame * np.array([1, 0, 1, 0])


def refine(count, reported, loose=lambda frame: [], extras=lambda frame: {}, label=lambda frame: 0):
    """`reported(frame)` maps online IDs to boxes. `loose(frame)` gives boxes that no track took."""
    refiner, out = Refiner(FPS, (4000, 1000)), []
    for frame in range(count):
        given = online(reported(frame), loose(frame), label(frame))
        out += refiner.add(frame, frame / FPS, *given, **extras(frame))
    return out + refiner.finish()


def online(boxes, loose=(), label=0):
    rows = np.array([[*each, 0.9, label] for each in [*boxes.values(), *loose]]).reshape(-1, 6)
    labels = np.array([[key, label, row] for row, key in enumerate(boxes)], int).reshape(-1, 3)
    return Tracks(labels, np.hstack([rows[: len(boxes), :5], np.zeros((len(boxes), 4))])), rows


def ids(frames):
    return {each for frame in frames for each in frame.tracks.ids.tolist()}


@pytest.mark.parametrize("seed", range(8))
def test_invariants_in_a_messy_scene(seed):
    rng = np.random.default_rng(seed)
    fps = (2, 10, 25, 30)[seed % 4]
    tracker, refiner, out, given, cuts = Tracker(frame_rate=fps), Refiner(fps), [], [], [0]
    places, speeds = rng.uniform(0, 400, (8, 2)), rng.normal(0, 30 / fps, (8, 2))
    visible = np.ones(8, bool)
    for frame in range(600):
        places += speeds
        speeds = 0.98 * speeds + rng.normal(0, 5 / fps, (8, 2))
        visible ^= rng.random(8) < 0.05
        boxes = np.hstack([places, places + np.array([40, 100])]) + rng.normal(0, 2, (8, 4))
        rows = np.column_stack([boxes, rng.uniform(0.1, 1, 8), rng.random(8) < 0.1])[visible]
        rows = np.vstack([rows, [[np.nan, 0, 9, 9, 0.9, 0], [5, 5, 5, 5, 0.9, 0]]])
        if cut := rng.random() < 0.004:
            tracker.cut()
            cuts.append(frame)
        rows = None if rng.random() < 0.1 else rows
        tracks = tracker.coast() if rows is None else tracker.update(rows)
        given.append((tracks, rows))
        out += refiner.add(
            frame, frame / fps, tracks, rows, scene_cut=cut,
            warp=np.full((2, 3), np.nan) if frame % 97 == 0 else None,
            carried=None if rows is None else rng.random(len(rows)) < 0.3,
            embed=lambda boxes: np.eye(4)[rng.integers(4, size=len(boxes))],
        )  # fmt: skip
        assert frame + 1 - len(out) <= Refiner.LAG_S * fps + 1
    out += refiner.finish()

    assert [(each.frame, each.time) for each in out] == [(n, n / fps) for n in range(600)]
    seen, ended, classes, scenes = set(), set(), {}, {}
    for each, (tracks, rows) in zip(out, given, strict=True):
        now, used = each.tracks.ids.tolist(), each.tracks.detections[each.tracks.detections >= 0]
        assert len(set(now)) == len(now) and len(set(used)) == len(used)
        assert (used < (0 if rows is None else len(rows))).all()
        assert set(each.ended) <= seen - ended
        ended.update(each.ended)
        seen.update(now)
        assert not ended & set(now)
        assert np.isfinite(each.tracks.boxes).all() and np.isfinite(each.tracks.forecasts).all()
        assert (each.tracks.boxes[:, 2:] > each.tracks.boxes[:, :2]).all()
        assert (each.filled == (each.online_ids == 0)).all()
        assert set(each.online_ids[~each.filled]) <= set(tracks.ids)
        scene = np.searchsorted(cuts, each.frame, "right")
        for key, label in zip(now, each.tracks.classes, strict=True):
            assert classes.setdefault(key, label) == label
            assert scenes.setdefault(key, scene) == scene
    assert seen == set(range(1, len(seen) + 1)) and ended


@pytest.mark.parametrize("start", [30, 75, 118, 160])
@pytest.mark.parametrize("second_id", [1, 2])
@pytest.mark.parametrize("cut", [False, True])
def test_a_gap_is_joined_and_filled_but_not_across_a_cut(start, second_id, cut):
    def reported(n):
        return {} if start <= n < start + 15 else {1 if n < start else second_id: box(n)}

    out = refine(260, reported, extras=lambda n: {"scene_cut": cut and n == start + 7})
    assert len(ids(out)) == 1 + cut
    for each in out[start : start + 15]:
        assert each.filled.tolist() == ([] if cut else [True])
        if not cut:
            assert each.tracks.boxes[0] == pytest.approx(box(each.frame), abs=1)
            assert each.tracks.velocities[0] == pytest.approx([3 * FPS, 0], abs=3)
    assert out[-1].online_ids.tolist() == [second_id]


@pytest.mark.parametrize("other", [lambda n: box(n, y=400), lambda n: box(n, x=0)])
def test_a_track_that_starts_elsewhere_is_not_joined(other):
    out = refine(200, lambda n: {1: box(n)} if n < 80 else {2: other(n)} if n > 95 else {})
    assert len(ids(out)) == 2 and not ids(out[80:96])


@pytest.mark.parametrize("swapped", [False, True])
def test_appearance_decides_between_two_equal_paths(swapped):
    rng = np.random.default_rng(0)

    def reported(n):
        if n < 120:
            return {1: box(n, y=90), 2: box(n, y=110)}
        return {3: box(n, y=99), 4: box(n, y=101)} if n > 135 else {}

    def embed(frame, boxes):
        kinds = (boxes[:, 1] > 100) ^ (swapped and frame > 120)
        vectors = np.eye(8)[kinds.astype(int)] + rng.normal(0, 0.05, (len(boxes), 8))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    out = refine(240, reported, extras=lambda n: {"embed": lambda boxes: embed(n, boxes)})
    assert out[0].online_ids.tolist() == [1, 2]
    assert out[-1].online_ids.tolist() == ([4, 3] if swapped else [3, 4])


@pytest.mark.parametrize(("y", "first"), [(100, 55), (400, 60)])
def test_a_track_is_extended_back_only_through_its_own_detections(y, first):
    out = refine(
        200, lambda n: {7: box(n)} if n >= 60 else {}, lambda n: [box(n, y)] * (55 <= n < 60)
    )
    assert [each.frame for each in out if len(each.tracks)] == list(range(first, 200))
    assert all(each.filled[0] and each.tracks.detections[0] == 0 for each in out[first:60])


@pytest.mark.parametrize(("frames", "kept"), [(2, 0), (30, 1)])
def test_only_a_fleeting_track_is_dropped(frames, kept):
    assert len(ids(refine(200, lambda n: {1: box(n)} if 39 <= n < 39 + frames else {}))) == kept


def test_a_brief_track_that_travels_and_a_weak_one_that_lasts_are_kept():
    fast = refine(200, lambda n: {1: box(n - 50, speed=25)} if 50 <= n < 62 else {})
    assert len(ids(fast)) == 1
    refiner, out = Refiner(FPS), []
    for frame in range(200):
        tracks, rows = online({n: box(frame, y=150 * n) for n in range(1, 6)})
        rows[0, 4] = 0.25
        labels = np.column_stack([tracks.ids, tracks.classes, tracks.detections])
        tracks = Tracks(labels, np.hstack([rows[:, :5], np.zeros((5, 4))]))
        out += refiner.add(frame, frame / FPS, tracks, rows)
    assert {len(each.tracks) for each in out + refiner.finish()} == {5}


def test_a_track_has_the_class_of_most_of_its_detections():
    out = refine(100, lambda n: {1: box(n)}, label=lambda n: 7 if n < 10 else 2)
    assert {int(each.tracks.classes[0]) for each in out} == {2}


@pytest.mark.parametrize("seed", SEEDS)
def test_jitter_is_smoothed_and_a_dance_is_not(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 3, (300, 4))
    out = refine(300, lambda n: {1: box(n) + noise[n]})
    assert np.std([each.tracks.boxes[0] - box(each.frame) for each in out]) < 1.5

    dance = [box(0, x=200 + 30 * np.sin(0.4 * n + seed)) for n in range(300)]
    out = refine(300, lambda n: {1: dance[n]})
    assert np.abs([each.tracks.boxes[0] - dance[each.frame] for each in out]).max() < 1.5


def test_wandering_at_a_low_frame_rate_is_not_taken_for_noise():
    truth = [box(0, x=x) for x in np.random.default_rng(0).normal(0, 10, 100).cumsum()]
    refiner, out = Refiner(2), []
    for frame, each in enumerate(truth):
        out += refiner.add(frame, frame / 2, *online({1: each}))
    found = [each.tracks.boxes[0] for each in out + refiner.finish()]
    assert np.std(np.array(found) - truth) < 0.5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_gap_follows_a_shaking_camera(seed):
    steps = np.random.default_rng(seed).normal(0, 8, 200)
    truth = [box(0, x=500 + shift) for shift in np.cumsum(steps)]
    out = refine(
        200,
        lambda n: {} if 90 <= n < 105 else {1: truth[n]},
        extras=lambda n: {"warp": np.array([[1, 0, steps[n]], [0, 1, 0]])},
    )
    assert np.array([each.tracks.boxes[0] for each in out]) == pytest.approx(np.array(truth), abs=1)
    assert np.abs(out[100].tracks.velocities).max() < 1


@pytest.mark.parametrize(("speed", "count"), [(0, 1), (3, 2)])
def test_only_a_standing_object_keeps_its_id_through_a_long_absence(speed, count):
    out = refine(700, lambda n: {} if 200 <= n < 600 else {1: box(n, speed=speed)})
    assert len(ids(out)) == count


def test_memory_is_flat_even_if_the_clock_stands_still():
    refiner, used = Refiner(FPS), []
    for frame in range(2400):
        boxes = {1: box(0), 2 + frame // 30: box(frame % 30, y=300 + frame // 30 % 5 * 300)}
        refiner.add(frame, 0.0, *online(boxes))
        if frame == 400:
            tracemalloc.start()
        if frame in (1199, 2399):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] < 1.2 * used[0]


def test_nothing_in_and_a_wrong_frame_rate():
    assert Refiner(FPS).finish() == []
    assert not ids(refine(200, lambda n: {}))
    with pytest.raises(TrackerError, match="frame_rate"):
        Refiner(0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("speed", [1.4, 25.0])
def test_ground_paths_lose_their_jumps_and_keep_their_speed(seed, speed):
    rng, times = np.random.default_rng(seed), np.arange(150) / 10
    truth = np.column_stack([speed * times, np.sin(times / 2)])
    seen = truth + rng.normal(0, 0.05, truth.shape)
    seen[40:45, 1] += 2.5
    seen[90, 0] -= 2
    seen[[0, 70, 71]] = np.nan
    smoothed = smooth_path(times, seen)
    assert (np.isnan(smoothed) == np.isnan(seen)).all()
    assert np.nanmax(np.abs(smoothed - truth)) < 0.4


@pytest.mark.parametrize("count", range(3))
def test_a_very_short_ground_path_is_unchanged(count):
    positions = np.arange(2.0 * count).reshape(-1, 2)
    assert np.array_equal(smooth_path(np.arange(count), positions), positions)
