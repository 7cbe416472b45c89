"""What holds for `default` and `collab3d` alike."""

import math

import numpy as np
import pytest

from fusion import CollabTracker, FusedTracker, FusionError
from support.boxes3d import PROJECTION, SIZE, car, pictured, pose, seen_from, spoiled, street


@pytest.fixture(params=[FusedTracker, CollabTracker])
def make(request):
    return lambda **settings: request.param(PROJECTION, SIZE, **settings)


def run(tracker, frames):
    return [tracker.update(boxes, images, pose=camera) for boxes, images, camera in frames]


def table(results):
    rows = [np.column_stack([t.ids, t.boxes, t.image_boxes, t.velocities]) for t in results]
    return np.concatenate(rows)


@pytest.mark.parametrize("seed", range(12))
def test_ids_are_gapless_and_outputs_finite_whatever_the_input(make, seed):
    rng, issued, time = np.random.default_rng(seed), set(), 0.0
    noise = [{}, {"process_noise": 1e3, "measurement_noise": 1e-3}, {"process_noise": 1e-3}]
    tracker = make(camera_scores="logit", **noise[seed % 3])
    for boxes, images, camera in street(seed, frames=150):
        time += rng.choice([0.1, 0, -3, 1e-9, 1e7], p=[0.9, 0.03, 0.03, 0.03, 0.01])
        odd = [camera, None, pose(*rng.normal(0, 1e3, 3))][rng.choice(3, p=[0.9, 0.08, 0.02])]
        boxes, images = spoiled(boxes, rng), spoiled(images, rng)
        tracks = tracker.update(boxes, images, time=time, pose=odd)

        assert len(set(tracks.ids)) == len(tracks)
        assert np.isfinite(np.hstack([tracks.boxes, tracks.velocities, tracks.forecasts])).all()
        assert (tracks.boxes[:, 3:6] > 0).all() and (np.abs(tracks.boxes[:, 6]) <= math.pi).all()
        assert ((tracks.scores >= 0) & (tracks.scores <= 1)).all()
        shown = tracks.image_boxes[~np.isnan(tracks.image_boxes).all(axis=1)].reshape(-1, 2, 2)
        assert (shown[:, 1] > shown[:, 0]).all() and ((shown >= 0) & (shown < SIZE)).all()
        for rows, given in ((tracks.detections, boxes), (tracks.camera_detections, images)):
            used = rows[rows >= 0]
            assert len(set(used)) == len(used)
            assert (given[used, -1].astype(int) == tracks.classes[rows >= 0]).all()
        issued |= set(tracks.ids.tolist())
        assert set(tracks.ids) <= tracker.alive_ids <= issued
    assert issued == set(range(1, len(issued) + 1)) and issued and tracker.dropped


@pytest.mark.parametrize("seed", range(4))
def test_neither_a_reset_nor_the_order_of_detections_changes_the_tracks(make, seed):
    frames, tracker, shuffle = list(street(seed)), make(), np.random.default_rng(seed).permutation
    first = table(run(tracker, frames))
    tracker.reset()
    second = table(run(tracker, [(shuffle(b), shuffle(i), camera) for b, i, camera in frames]))
    assert len(first) > 200
    np.testing.assert_array_equal(first, second)


def test_logits_and_probabilities_give_the_same_tracks(make):
    frames, others = list(street(1)), list(street(1))
    for boxes, images, _ in others:
        boxes[:, 7] = 1 / (1 + np.exp(-boxes[:, 7]))
        images[:, 4] = np.log(images[:, 4] / (1 - images[:, 4]))
    swapped = make(lidar_scores="probability", camera_scores="logit")
    np.testing.assert_allclose(table(run(swapped, others)), table(run(make(), frames)), atol=1e-6)


def test_a_parked_car_stands_still_while_the_camera_drives_and_turns(make):
    tracker = make()
    for frame in range(20):
        camera = pose(0.1 * frame, frame, 0.02 * frame)
        boxes = seen_from(camera, [car(6, 35)])
        tracks = tracker.update(boxes, pictured(boxes), pose=camera)
    assert tracks.ids.tolist() == [1]
    np.testing.assert_allclose(tracks.boxes, boxes[:, :7], atol=1e-6)
    np.testing.assert_allclose(tracks.velocities, 0, atol=1e-6)
    np.testing.assert_allclose(tracker.traces()[1] - boxes[0, :3], 0, atol=1e-6)
    np.testing.assert_allclose(tracks.image_boxes, pictured(boxes)[:, :4], atol=1e-3)


def test_without_poses_velocity_is_relative_and_coasting_is_no_miss(make):
    tracker = make(max_age=0)
    for frame in range(30):
        tracker.update([car(3, 60 - frame)], pictured([car(3, 60 - frame)]))
    for _ in range(5):
        tracks = tracker.coast()
    np.testing.assert_allclose(tracks.velocities, [[0, 0, -10]], atol=0.1)
    np.testing.assert_allclose(tracks.forecasts[0, 2], 21, atol=0.2)
    assert tracks.detections.tolist() == tracks.camera_detections.tolist() == [-1]
    assert tracker.update([car(3, 25)], pictured([car(3, 25)])).ids.tolist() == [1]


def test_poses_may_break_off_and_start_afresh(make):
    tracker = make()
    for frame in range(30):
        camera = pose(z=frame) if frame < 10 else pose(500, frame) if frame >= 15 else None
        tracks = tracker.update([car(3, 45 - frame)], pictured([car(3, 45 - frame)]), pose=camera)
        assert np.abs(tracks.velocities).max(initial=0) < 0.1
    assert tracks.ids.tolist() == [1]


def test_a_car_behind_the_camera_is_tracked_and_has_no_image_box(make):
    tracks = run(make(), [([car(0, -10), car(2, 20)], pictured([car(2, 20)]), None)] * 6)[-1]
    assert np.isnan(tracks.image_boxes[:, 0]).tolist() == (tracks.boxes[:, 2] < 0).tolist()
    assert len(tracks) == 2


def test_tracks_do_not_pile_up(make):
    tracker = make()
    run(tracker, street(0))
    assert tracker.alive_ids
    assert run(tracker, [(None, None, None)] * 45)[-1].image_boxes.shape == (0, 4)
    assert not tracker.alive_ids and not tracker.traces()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"camera": [[0, 0, 9, 9, 7.5]]}, "set camera_scores to logit"),
        ({"pose": np.eye(3)}, "3x4 or 4x4"),
        ({"pose": 2 * np.eye(4)}, "rotation"),
        ({"pose": np.full((3, 4), np.nan)}, "finite"),
    ],
)
def test_a_refused_frame_changes_nothing(make, arguments, words):
    frames, tracker = list(street(2, frames=20)), make()
    results = run(tracker, frames[:10])
    with pytest.raises(FusionError, match=words):
        tracker.update([car(0, 9)], **arguments)
    results += run(tracker, frames[10:])
    np.testing.assert_array_equal(table(results), table(run(make(), frames)))


def test_a_wrong_camera_is_refused():
    with pytest.raises(FusionError, match="projection"):
        FusedTracker(np.zeros((3, 4)), SIZE)
    with pytest.raises(FusionError, match="image_size"):
        FusedTracker(PROJECTION, (0, 375))
