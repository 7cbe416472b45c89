import cv2
import numpy as np
import pytest

from detectors.home_view import NOT_FOUND, HomeView

NO_BOXES = np.empty((0, 4))
pytestmark = pytest.mark.parametrize("seed", range(2))


def scene(seed):
    noise = np.random.default_rng(seed).normal(0, 1, (400, 1200)).astype(np.float32)
    levels = sum(size * cv2.GaussianBlur(noise, (0, 0), size) for size in (2, 6))
    return (120 + 60 * levels).clip(0, 255).astype(np.uint8)


def crop(world, x=0, y=0):
    return world[60 + y : 330 + y, 100 + x : 580 + x].copy()


def views(frames, fps=10):
    home = HomeView()
    return [home.update(frame, NO_BOXES, n / fps) for n, frame in enumerate(frames)]


def is_home(view):
    return view is None or view == pytest.approx((0, 0, 0, 100), abs=1.5)


def test_a_still_camera_is_seldom_matched(seed):
    home, frame, rng = HomeView(), crop(scene(seed)), np.random.default_rng(seed)
    for n in range(50):
        noisy = cv2.add(frame, rng.integers(0, 4, frame.shape, np.uint8))
        assert home.update(noisy, NO_BOXES, n / 25) is None
    assert home.matches <= 3


def test_sway_jolts_and_a_creep_are_measured_without_drift(seed):
    world, rng = scene(seed), np.random.default_rng(seed)
    shifts = [(0, 0), *rng.integers(-14, 15, (12, 2)).tolist(), *((x, 0) for x in range(2, 20))]
    *found, last = views([*(crop(world, *shift) for shift in shifts), crop(world)])
    assert np.abs(np.array([view[:2] for view in found[1:]]) + shifts[1:]).max() < 0.5
    assert found[0] is last is None


def test_a_zoom_and_a_roll_are_measured(seed):
    frame = crop(scene(seed))
    warps = [cv2.getRotationMatrix2D((239.5, 134.5), -n, 1 + n / 50) for n in range(4)]
    last = views(cv2.warpAffine(frame, warp, (480, 270)) for warp in warps)[-1]
    assert last == pytest.approx((0, 0, 3, 106), abs=0.3)


def test_a_cut_is_noticed_despite_a_clock_and_the_return_despite_light_and_people(seed):
    world = scene(seed)
    home, away, back = crop(world), crop(world, 600), crop(world) // 3 + 10
    back[90:, 60:240] = crop(world, 300)[90:, :180]
    for frame in (away, back):
        frame[:30, :200] = home[:30, :200]
    black = np.zeros_like(home)
    found = views([home, home, black, away, away, black, back])
    assert found == [None] * 3 + [NOT_FOUND] * 3 + [None]


@pytest.mark.parametrize("first_px", [0, 300])
def test_a_lorry_that_fills_the_view_is_no_movement(seed, first_px):
    home, lorry, frames = crop(scene(seed)), scene(seed + 9)[:270], []
    for front in range(first_px, 1700, 60):
        start, end = max(front - 1200, 0), min(front, 480)
        frames.append(home.copy())
        frames[-1][:, start:end] = lorry[:, 1200 - front + start :][:, : max(end - start, 0)]
    found = views(frames[:1] + frames + [home] * 10)
    assert found[-1] is None
    # One that is in the first picture and not detected is followed, until it has gone.
    assert first_px or all(map(is_home, found))


def test_a_lorry_that_the_detector_loses_up_close_is_no_movement(seed):
    home, frame, lorry = HomeView(), crop(scene(seed)), scene(seed + 9)[:270]
    for n, front in enumerate([0, 0, *range(60, 700, 60)]):
        frame[:, :front] = lorry[:, 700 - front :][:, : min(front, 480)]
        boxes = np.array([[0, 0, front, 270]]) if front < 480 else NO_BOXES
        assert home.update(frame, boxes, n / 10) is None


def test_a_cut_is_noticed_in_a_crowd(seed):
    world = scene(seed)
    crowded = [crop(world) for _ in range(8)]
    for n, frame in enumerate(crowded):
        frame[:, :260] = crop(scene(seed + 9), 40 * n)[:, :260]
    assert views([crop(world), *crowded, crop(world, 600)], fps=2)[-2:] == [None, NOT_FOUND]


def test_a_light_that_shows_other_things_is_no_movement(seed):
    night, lit = crop(scene(seed)) // 4, crop(scene(seed + 9))
    assert views([night, night, lit, lit, night, lit]) == [None] * 6


def test_light_and_rain_are_no_movement(seed):
    home, rng = crop(scene(seed)), np.random.default_rng(seed)
    dark = [(home / 12 + rng.normal(20, 6, home.shape)).clip(0).astype(np.uint8) for _ in range(6)]
    lamp = (home * np.linspace(0.2, 2.2, 480)).clip(0, 255).astype(np.uint8)
    rain = [home.copy() for _ in range(5)]
    for frame in rain:
        for x, y in rng.integers(0, (480, 270), (400, 2)).tolist():
            cv2.line(frame, (x, y), (x + 3, y + 15), 220)
    assert all(map(is_home, views([*dark[:3], home, home, lamp, *rain, *dark[3:], home])))


def test_a_look_that_changes_slowly_is_followed(seed):
    day, night = crop(scene(seed)), crop(scene(seed + 9))
    frames = [cv2.addWeighted(day, 1 - part, night, part, 0) for part in np.linspace(0, 1, 25)]
    *found, away = views([*frames, *[night] * 4, crop(scene(seed), 600)], fps=0.2)
    assert all(map(is_home, found))
    assert away == NOT_FOUND
