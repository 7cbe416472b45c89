"""Focus in the step, on generated scenes whose truth is known."""

import math

import numpy as np
import pytest

from detectors.focus.planner import LEAST_BUDGET, WHOLE_IDLE_S
from support.focus import RedFinder, ground, track, with_objects


def ids(results):
    return [result.tracks.ids.tolist() for result in results]


@pytest.mark.parametrize(("fps", "height"), [(10, 50), (30, 80), (60, 200)])
def test_walkers_keep_their_ids_and_places_for_a_part_of_the_work(fps, height):
    background, step = ground(), height * 0.6 / fps
    truth = [
        np.array([[30 + n * step, 20, height // 2, height], [500 - n * step, 260, 40, height]])
        for n in range(2 * fps)
    ]
    network = RedFinder()
    results, share = track((with_objects(background, boxes) for boxes in truth), fps, network)
    assert ids(results) == [[1, 2]] * len(truth)
    for result, boxes in zip(results, truth, strict=True):
        found = result.tracks.boxes[np.argsort(result.tracks.boxes[:, 1])]
        np.testing.assert_allclose(found[:, :2], boxes[:, :2], atol=2 + height / 25)
        assert len(result.carried) == len(result.detections)
    assert any(result.carried.any() for result in results)
    assert share < 0.2
    assert set(network.shown) <= network.prepared


def test_people_who_stand_in_a_noisy_picture_cost_almost_nothing():
    image = with_objects(ground(), [[100, 100, 30, 80], [300, 300, 40, 100]])
    noise = np.random.default_rng(0).normal(0, 4, (7, *image.shape))
    noisy = (image + noise).clip(0, 255).astype(np.uint8)
    results, share = track(noisy[n % 7] for n in range(240))
    assert ids(results) == [[1, 2]] * 240
    assert share < 0.03
    wholes = [result.time for result in results if result.regions is None]
    assert np.diff([*wholes, results[-1].time]).max() <= WHOLE_IDLE_S + 1e-6


@pytest.mark.parametrize("fps", [10, 30])
def test_a_newcomer_is_found_by_its_motion_and_a_leaver_is_not_carried_on(fps):
    background, come, go = ground(), fps // 3, 4 * fps // 3
    boxes = [[[50 + 90 * n / fps, 200, 30, 80]] * (come <= n < go) for n in range(2 * fps)]
    results, _ = track((with_objects(background, each) for each in boxes), fps)
    present = [n for n, found in enumerate(ids(results)) if found]
    assert present == list(range(present[0], present[-1] + 1))
    assert come <= present[0] <= come + 0.25 * fps
    assert go - 1 <= present[-1] <= go + 0.1 * fps


def test_a_small_object_in_a_large_frame_is_found_and_followed():
    background = ground(1440, 2560)
    images = (with_objects(background, [[2000 + 3 * n, 900, 14, 32]]) for n in range(25))
    assert not len(RedFinder().boxes_in_frame(with_objects(background, [[2000, 900, 14, 32]])))
    assert ids(track(images, fps=10)[0])[4:] == [[1]] * 21


def test_a_small_object_that_stands_is_found_by_the_tiles():
    image = with_objects(ground(1080, 1920), [[1500, 900, 12, 24]])
    assert ids(track([image] * 90, fps=5)[0])[-5:] == [[1]] * 5


def test_a_tiny_fast_object_is_looked_at_on_every_frame():
    background = np.full((720, 1280, 3), 110, np.uint8)
    boxes = [[[30 + 36 * n, 300, 22, 22]] * (n > 4) for n in range(33)]
    results, share = track(with_objects(background, each) for each in boxes)
    assert ids(results)[16:] == [[1]] * 17
    assert not any(result.carried.any() for result in results[16:])
    assert share < 0.3


def test_a_panning_camera_keeps_its_tracks():
    world = with_objects(ground(480, 1000), [[400, 100, 40, 90], [550, 300, 30, 70]])
    results, share = track(np.ascontiguousarray(world[:, 4 * n : 4 * n + 640]) for n in range(60))
    assert ids(results) == [[1, 2]] * 60
    assert abs(results[-1].tracks.boxes[:, 0].min() - (400 - 4 * 59)) < 3
    assert share < 0.25


def test_a_crowd_takes_whole_frames_within_the_budget():
    background, grid = ground(), [(x, y) for x in range(10, 560, 62) for y in range(10, 400, 120)]
    images = (with_objects(background, [[x + n, y, 40, 90] for x, y in grid]) for n in range(30))
    results, share = track(images)
    assert all(result.regions is None or not len(result.regions) for result in results)
    assert all(len(result.tracks) == len(grid) for result in results)
    assert share <= LEAST_BUDGET


def test_a_model_whose_scores_are_all_modest_is_tracked():
    background = ground()
    images = (with_objects(background, [[50 + 3 * n, 200, 30, 80]]) for n in range(60))
    assert ids(track(images, network=RedFinder(lambda *size: 0.36))[0])[35:] == [[1]] * 25


@pytest.mark.parametrize(("speed", "conf", "tracked"), [(3, None, 2), (0, 0.1, 2), (0, None, 1)])
def test_a_weak_box_beside_a_clear_one_needs_to_move_or_to_be_asked_for(speed, conf, tracked):
    network, background = RedFinder(), ground()
    network.score = lambda width, height: 0.9 if width < 0.6 * height else 0.38
    boxes = ([[500, 50, 30, 80], [50 + speed * n, 300, 80, 60]] for n in range(90))
    results, _ = track((with_objects(background, each) for each in boxes), 30, network, conf=conf)
    assert [len(result.tracks) for result in results[45:]] == [tracked] * 45


def rain(n, image):
    for y, x in np.random.default_rng(n).integers(0, image.shape[:2], (500, 2)).tolist():
        image[y : y + 18, x : x + 2] = 255
    return image


UPSETS = {
    "black": lambda n, image: image * np.uint8(n >= 26),
    "cut": lambda n, image: with_objects(ground(seed=1), [[400, 50, 30, 80]]),
    "size": lambda n, image: np.ascontiguousarray(image[:300, :500]),
    "light": lambda n, image: np.minimum(image, 195) + np.uint8(60),
    "rain": rain,
    "shake": lambda n, image: np.roll(image, np.random.default_rng(n).integers(-14, 15, 2), (0, 1)),
}


@pytest.mark.parametrize("upset", UPSETS)
def test_an_upset_calls_for_whole_frames_and_never_for_more_work(upset):
    background = ground()
    images = [with_objects(background, [[50 + 2 * n, 150, 30, 80]]) for n in range(50)]
    images[20:] = [UPSETS[upset](n, images[n]) for n in range(20, 50)]
    results, share = track(images)
    assert any(result.regions is None for result in results[20:23])
    assert len(results[-1].tracks) == 1
    assert share < 0.5


@pytest.mark.parametrize("shape", [(1, 1), (2, 900), (700, 3), (17, 23)])
def test_frames_of_any_size_run(shape):
    noise = np.random.default_rng(0).integers(0, 256, (12, *shape, 1), np.uint8)
    network = RedFinder()
    network.find = lambda *_: np.array([[0, 0, *shape[::-1], 0.9, 0]], float)
    network.input_size = lambda *_: (640, 640)
    results, share = track(noise.repeat(3, axis=3), network=network)
    assert ids(results)[0] == [1]
    assert math.isfinite(share)


def test_frames_far_apart_are_each_seen_whole():
    results, share = track([with_objects(ground(), [[50, 150, 30, 80]])] * 5, fps=2)
    assert share == 1
    assert not any(result.carried.any() for result in results)


def test_unrelated_pictures_are_each_seen_whole():
    images = [with_objects(ground(seed=n), [[50 * n, 150, 30, 80]]) for n in range(12)]
    results, share = track(images)
    assert share == 1
    assert [len(result.detections) for result in results] == [1] * 12


def test_the_regions_layer_outlines_where_the_network_looked():
    background = ground()
    images = [with_objects(background, [[300 + 4 * n, 200, 30, 80]]) for n in range(12)]
    result = next(r for r in track(images)[0] if r.regions is not None and len(r.regions))
    changed = (result.plot(regions=True) != result.plot()).any(axis=2)
    x1, y1, x2, y2 = result.regions[0]
    assert changed[y1, x1:x2].mean() > 0.5
    assert not changed[: y1 - 3].any()
    assert not changed[y2 + 3 :].any()


def walkers(fps, seconds=3):
    background = ground()
    for n in range(round(fps * seconds)):
        step = 40 * n / fps
        yield with_objects(background, [[30 + step, 20, 30, 80], [500 - step, 260, 14, 30]])


@pytest.mark.parametrize("fps", [2.5, 10, 30])
def test_less_effort_is_less_work_for_the_same_tracks(fps):
    (_, full), (results, reduced) = (track(walkers(fps, 6), fps, effort=e) for e in (1, 0.3))
    assert reduced < 0.7 * full
    assert ids(results) == [[1, 2]] * len(results)


def test_a_gpu_with_time_to_spare_sees_every_frame_whole_and_small_objects_in_close_up():
    network = RedFinder()
    network.batch_size = 8
    background = ground(1080, 1920)
    images = (
        with_objects(background, [[90, 90, 90, 300], [900 + 5 * n, 600, 12, 26]]) for n in range(20)
    )
    results, share = track(images, 10, network)
    assert all(result.regions is None for result in results)
    assert ids(results)[6:] == [[1, 2]] * 14
    assert [len(result.detections) for result in results[6:]] == [2] * 14
    assert 1 < share < 1.5
