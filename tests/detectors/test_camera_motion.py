import cv2
import numpy as np
import pytest

from detectors.camera_motion import CameraMotion


def texture(size, seed=0):
    coarse = np.random.default_rng(seed).integers(0, 256, (60, 100, 3), np.uint8)
    return cv2.resize(coarse, size, interpolation=cv2.INTER_CUBIC)


def worst_error_px(found, expected, size):
    corners = np.array([[0, 0, 1], [size[0], 0, 1], [0, size[1], 1], [*size, 1]]).T
    return np.abs((found - expected) @ corners).max()


@pytest.mark.parametrize("size", [(320, 240), (1241, 375), (1080, 1920), (3840, 2160)])
def test_recovers_a_known_pan_turn_and_zoom(size):
    first = texture(size)
    warp = cv2.getRotationMatrix2D((size[0] / 2, size[1] / 2), 1.0, 1.015)
    warp[:, 2] += (0.015 * size[0], -0.01 * size[1])
    motion = CameraMotion()
    assert motion.estimate(first) is None
    found = motion.estimate(cv2.warpAffine(first, warp, size, borderMode=cv2.BORDER_REFLECT))
    assert worst_error_px(found, warp, size) < max(size) / 1000
    assert motion.failures == 0


def test_a_large_moving_object_is_not_taken_for_the_camera():
    def shift_found(boxes):
        motion = CameraMotion()
        for left in (40, 48):
            frame = texture((640, 480))
            frame[20:460, left : left + 480] = texture((480, 440), seed=1)
            warp = motion.estimate(frame, boxes)
        return warp[0, 2]

    assert shift_found(None) == pytest.approx(8, abs=0.5)
    boxes = np.array([[40, 20, 528, 460, 0.9, 0], [np.nan] * 6, [-50, -50, -10, -10, 1, 0]])
    assert shift_found(boxes) == pytest.approx(0, abs=0.5)


def test_a_burnt_in_clock_does_not_hide_the_pan_of_a_dim_scene():
    scene, motion = texture((1400, 720)) // 6, CameraMotion()
    for left in (20, 0):
        frame = scene[:, left : left + 1280].copy()
        cv2.putText(frame, "2030-01-01 23:59:59 CAMERA 01", (20, 60), 0, 1.6, (255, 255, 255), 4)
        warp = motion.estimate(frame)
    assert worst_error_px(warp, np.array([[1, 0, 20], [0, 1, 0]]), (1280, 720)) < 3


def test_failures_are_counted_and_passing():
    scene, other, small = texture((640, 480)), texture((640, 480), seed=1), texture((320, 200))
    black, dot = np.zeros_like(scene), np.zeros((1, 1, 3), np.uint8)
    frames = [scene, black, black, scene, scene, other, small, small, dot, dot]
    motion = CameraMotion()
    found = [index for index, frame in enumerate(frames) if motion.estimate(frame) is not None]
    assert found == [4, 7]
    assert motion.failures == 7


def test_a_still_camera_with_people_walking(pets_video):
    video, motion = cv2.VideoCapture(str(pets_video)), CameraMotion()
    warps = [motion.estimate(video.read()[1]) for _ in range(30)][1:]
    assert max(worst_error_px(warp, np.eye(2, 3), (768, 576)) for warp in warps) < 0.5
