import cv2
import numpy as np
import pytest

from fusion import Calibration, FusionError

K = np.array([[700.0, 0, 640], [0, 690, 360], [0, 0, 1]])
POSE = np.array([[0, -1, 0, 0.1], [0, 0, -1, -0.2], [1, 0, 0, -0.3]])
POINTS = np.random.default_rng(0).uniform((-4, -2, 6), (4, 2, 40), (200, 3))
LENSES = [
    ((), False),
    ((-0.3, 0.12, 0.002, -0.001, -0.02), False),
    ((0.5, 0.1, 0.001, 0.002, 0.01, 0.8, 0.2, 0.02), False),
    ((0.05, -0.02, 0.01, -0.002), True),
]


@pytest.mark.parametrize(("distortion", "fisheye"), LENSES)
def test_projection_agrees_with_opencv_and_can_be_undone(distortion, fisheye):
    calibration = Calibration(K, POSE, distortion, fisheye)
    project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    still, lens = np.zeros(3), np.array(distortion or (0.0,) * 4)
    expected = project(POINTS[None], still, still, K, lens)[0].reshape(-1, 2)
    assert calibration.project(POINTS) == pytest.approx(expected, abs=1e-6)
    assert calibration.unproject(expected, POINTS[:, 2]) == pytest.approx(POINTS, abs=1e-6)


def test_a_stereo_offset_in_the_projection_is_applied():
    matrix = np.column_stack([K, (44.8, 0.2, 0.003)])
    expected = np.column_stack([POINTS, np.ones(200)]) @ matrix.T
    calibration = Calibration(matrix, POSE)
    assert calibration.project(POINTS) == pytest.approx(expected[:, :2] / expected[:, 2:])
    assert np.isnan(calibration.project([0, 0, -5])).all()


def test_a_resized_calibration_keeps_the_view():
    full = Calibration(K, POSE, size=(720, 1280))
    half = full.resized((360, 640))
    assert half.project(POINTS) + 0.5 == pytest.approx((full.project(POINTS) + 0.5) / 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((K.T, POSE), "row by row"),
        ((K, POSE[:, :3]), "has 9 numbers"),
        ((K, POSE * 2), "rotation"),
        ((K, POSE * [[-1], [1], [1]]), "mirrors"),
        ((K * np.nan, POSE), "not finite"),
        ((K, POSE, [0.1, 0.2]), "distortion has 2"),
    ],
)
def test_bad_matrices_are_refused(arguments, words):
    with pytest.raises(FusionError, match=words):
        Calibration(*arguments)
