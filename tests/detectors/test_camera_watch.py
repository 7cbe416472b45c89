from itertools import permutations

import cv2
import numpy as np
import pytest

from detectors.camera_motion import CameraMonitor

SIZES = [(320, 240), (1241, 375), (1080, 1920), (3840, 2160)]


def texture(size, seed=0):
    coarse = np.random.default_rng(seed).integers(0, 256, (40, 60, 3), np.uint8)
    return cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)


def shifted(image, x):
    return np.roll(image, x, axis=1)


def looks(frames, **options):
    watch = CameraMonitor(**options)
    return [watch.update(frame) for frame in frames]


def cuts(frames):
    return [index for index, change in enumerate(looks(frames)) if change.cut]


@pytest.fixture(scope="module")
def clips(shared):
    """The first frames of a still, a walking, a busy and a panning camera."""

    def start(path):
        video = cv2.VideoCapture(str(path))
        return [cv2.resize(video.read()[1], (768, 432)) for _ in range(24)]

    paths = sorted((shared / "data/video").glob("*/video.mp4"))
    paths += sorted((shared / "data/sites/pets09").glob("*/video.mp4"))
    return {path.parent.name: start(path) for path in paths}


@pytest.mark.parametrize("size", SIZES)
def test_a_pan_is_followed_from_its_first_frame_to_its_last(size):
    scene, stride = texture(size), max(size) // 100
    places = [0, 0, 0, 1, 2, 3, 3, 3, 3]
    watch, found = CameraMonitor(), []
    for place in places:
        warp, cut = watch.update(shifted(scene, place * stride))
        found.append(0 if warp is None else warp[0, 2])
        assert not cut
    assert found == pytest.approx(np.diff([0, *places]) * stride, abs=max(size) / 600)
    assert watch.estimates == 4


@pytest.mark.parametrize("share", [0.08, 0.15, 0.25])
def test_a_jolt_beyond_optical_flow_is_measured(clips, share):
    for name, frames in clips.items():
        jolt = round(share * 500)
        warp, cut = looks([frames[0][:, jolt : jolt + 500], frames[0][:, :500]])[1]
        assert (warp[0, 2], cut) == (pytest.approx(jolt, abs=3), False), name


def test_a_creeping_camera_is_not_taken_for_a_still_one():
    scene = texture((1280, 720))
    steps = (np.array([[1, 0, 0.3 * k], [0, 1, 0]]) for k in range(60))
    frames = (cv2.warpAffine(scene, step, (1280, 720)) for step in steps)
    moved = sum(change.warp[0, 2] for change in looks(frames) if change.warp is not None)
    assert moved == pytest.approx(18, abs=4)


@pytest.mark.parametrize("name", ["View_001", "View_006", "MOT16-09"])
def test_a_still_camera_gets_no_warp_and_few_estimates(clips, name):
    watch = CameraMonitor()
    assert all(watch.update(frame).warp is None for frame in clips[name])
    assert watch.estimates <= 6


def test_every_cut_between_real_scenes_is_found_and_no_other(clips):
    for first, second in permutations(clips, 2):
        assert cuts([*clips[first][-4:], *clips[second][:3]]) == [4], (first, second)
    for frames in clips.values():
        assert cuts(frames) == cuts(frames[::4]) == []


@pytest.mark.parametrize(
    "upset",
    [
        lambda image: cv2.convertScaleAbs(image, alpha=1.6, beta=40),  # a flash
        lambda image: image // 4,  # the light goes out
        lambda image: np.zeros_like(image),
        lambda image: cv2.cvtColor(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), cv2.COLOR_GRAY2BGR),
        lambda image: cv2.blur(image, (11, 11)),  # the focus hunts
        lambda image: shifted(image, 150),  # a jolt
        lambda image: np.hstack([texture((400, 432)), image[:, 400:]]),  # a lorry passes close by
    ],
)
def test_what_upsets_one_scene_is_no_cut(clips, upset):
    for name, frames in clips.items():
        assert cuts([*frames[:3], *map(upset, frames[3:6]), *frames[6:8]]) == [], name


def test_a_cut_through_black_is_found(clips):
    black = np.zeros_like(clips["View_001"][0])
    assert cuts([*clips["View_001"][:3], black, black, *clips["MOT16-09"][:3]]) == [5]


def test_each_half_can_be_switched_off():
    scene, other = texture((640, 480)), texture((640, 480), seed=1)

    def seen(**options):
        changes = looks([scene, scene, shifted(scene, 8), other], **options)
        return [change.warp is not None for change in changes], changes[-1].cut

    assert seen() == ([False, False, True, False], True)
    assert seen(cuts=False) == ([False, False, True, False], False)
    assert seen(motion=False) == ([False] * 4, True)
    assert seen(motion=True) == ([False, True, True, False], True)


@pytest.mark.parametrize("shape", [(1, 1, 3), (3, 900, 3), (900, 3, 3), (20, 20, 3), (90, 120)])
def test_odd_frames(shape):
    frames = np.random.default_rng(0).integers(0, 256, (4, *shape), np.uint8)
    assert len(looks([*frames, texture((640, 480)), *frames])) == 9
