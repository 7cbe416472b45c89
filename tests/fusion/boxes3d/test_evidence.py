import math

import numpy as np
import pytest

from fusion import FusedTracker
from fusion.boxes3d.evidence.model import CONSTANTS
from support.boxes3d import AWAY, PROJECTION, SIZE, car, person, pictured, pose, seen_from


def ids(frames, **settings):
    tracker = FusedTracker(PROJECTION, SIZE, **settings)
    return [tracker.update(boxes, pictured(seen)).ids.tolist() for boxes, seen in frames]


def test_the_filter_agrees_with_filterpy_in_fixed_axes():
    """Ours moves its state with the camera; the reference stays put and is given fixed places."""
    from filterpy.kalman import KalmanFilter

    model, rng = {name: pair[1] for name, pair in CONSTANTS.items()}, np.random.default_rng(0)
    noise, tracker = model["lidar_noise_m"] ** 2, FusedTracker(PROJECTION, SIZE)
    heading = np.diag([1, model["sideways"] ** 2])  # The person faces along the fixed x axis.
    plain = KalmanFilter(4, 2)
    plain.F, plain.H, plain.R = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4), noise * np.eye(2)
    compared = 0
    for frame in range(40):
        camera = pose(0.05 * frame, 0.3 * frame, 0.01 * frame)
        place = np.array([2 + 0.1 * frame, 25]) + rng.normal(0, 0.05, 2)
        tracks = tracker.update(seen_from(camera, [person(*place)]), pose=camera)
        turn, origin = camera[::2, :3:2], camera[::2, 3]
        if not frame:
            plain.x, plain.P = np.r_[place, 0, 0], noise * np.eye(4)
            plain.P[2:, 2:] = model["speed_m_s"] ** 2 * heading
        else:
            plain.P[2:, 2:] += 0.1 * model["speed_drift_m_s"] ** 2 * heading
            plain.predict(Q=0)
            plain.update(place)
        for box, velocity in zip(tracks.boxes, tracks.velocities, strict=True):
            np.testing.assert_allclose(turn @ box[:3:2] + origin, plain.x[:2], atol=1e-5)
            np.testing.assert_allclose(turn @ velocity[::2], plain.x[2:], atol=1e-4)
            compared += 1
    assert compared > 35


def test_both_sensors_confirm_at_once_and_a_lidar_ghost_never():
    real, ghost = car(2, 20), car(-6, 25, score=3)
    assert ids([([ghost, real], [real])] * 30) == [[1]] * 30


def test_the_camera_alone_tracks_and_ranges_until_the_lidar_takes_over():
    tracker = FusedTracker(PROJECTION, SIZE)
    for frame in range(30):
        truth = car(-3, 50 - frame)
        tracks = tracker.update([truth] if frame >= 20 else [], pictured([truth]))
        assert tracks.ids.tolist() == [1]
        assert tracks.boxes[0, 2] == pytest.approx(truth[2], rel=0.1 if frame < 20 else 0.01)


@pytest.mark.parametrize("others", [[], [car(2, 20)]], ids=["at all", "for people"])
def test_a_camera_that_gives_nothing_stops_counting_against_tracks(others):
    start = [([car(2, 20)], [car(2, 20)])] * 3
    walking = [([*others, person(-3, 12, 5.0), person(-6, 14, 2.8)], others)] * 25
    assert {2, 3} <= set(ids(start + walking)[-1])


def test_a_hidden_car_is_shown_briefly_and_keeps_its_id():
    frames = [([car(x, 30, yaw=0)],) * 2 for x in np.arange(-12, 12, 0.5)]
    frames[15:35] = [([], [])] * 20
    shown = ids(frames)
    assert shown[15] == shown[35] == shown[-1] == [1] and shown[25] == []
    assert ids(frames, report_hidden=False)[15] == []
    assert ids(frames, max_age=19)[-1] == [2]


def test_a_fast_oncoming_car_is_one_track():
    frames = [([car(-3, z, yaw=-AWAY)],) * 2 for z in range(70, 5, -5)]
    assert ids(frames) == [[1]] * len(frames)


def test_a_first_box_that_faces_backwards_is_outvoted():
    tracker = FusedTracker(PROJECTION, SIZE)
    for yaw in [1 + math.pi, 1, 1 + 40 * math.pi, 1, 1 - math.pi]:
        tracks = tracker.update([car(0, 20, yaw=yaw)])
    assert tracks.boxes[0, 6] == pytest.approx(1)


def test_settings_move_the_thresholds():
    frames = [([car(2, 20)],) * 2] * 3
    assert ids(frames, min_hits=3) == [[], [], [1]]
    weak = [([car(2, 20, score=0.5)], [])] * 10
    assert ids(weak)[-1] == [] and ids(weak, lidar_bias=4)[-1] == [1]
    assert ids(weak, lidar_bias=4, min_score=0.6)[-1] == []
    seen = [([], [car(2, 20)])] * 10
    assert ids(seen)[-1] == [1] and ids(seen, camera_bias=-15)[-1] == []
