import numpy as np
import pytest

from fusion import Calibration, DepthEstimator
from fusion.depth.estimator import Measured
from support.raycast import Rig, Scene
from support.streets import block, car, person
from tracker import Tracker

CALIBRATION = Calibration(Rig().intrinsics, Rig().lidar_to_camera)


def followed(depths, clear=False, **options):
    """Rows of depth, closing speed and time to contact, for one track at 10 FPS."""
    estimator, tracker, rows = DepthEstimator(CALIBRATION, **options), Tracker(min_hits=1), []
    for frame, depth_m in enumerate(depths):
        tracks = tracker.update([[600, 150, 660, 200, 0.9, 0]], time=frame / 10)
        measured = Measured(np.array([depth_m]), np.array([depth_m + 1]), np.array([clear]))
        ranges = estimator.follow(tracks, measured, frame / 10)
        rows.append((ranges.depths[0], ranges.closing_speeds[0], ranges.times_to_contact[0]))
    return np.array(rows)


def test_speed_position_and_time_to_contact_of_an_approaching_car():
    scene = Scene([car(40, 1, velocity=(-4, 0))], speed_mps=6)
    estimator, tracker = DepthEstimator(CALIBRATION, {0: "car"}), Tracker(frame_rate=10)
    for time_s in np.arange(15) / 10:
        (label,) = scene.labels(time_s)
        boxes = [[*label.box, 1, 0]]
        view = estimator.project(scene.scan(time_s), scene.rig.size)
        measured = estimator.measure(view, boxes, time_s)
        ranges = estimator.follow(tracker.update(boxes, time=time_s), measured, time_s)
    assert ranges.closing_speeds[0] == pytest.approx(10, abs=0.4)
    assert ranges.times_to_contact[0] == pytest.approx(label.depth_m / 10, abs=0.15)
    assert ranges.positions[0] == pytest.approx([-1, 0.9, label.depth_m + 0.4], abs=0.4)


def test_depth_is_carried_briefly_and_then_unknown():
    rows = followed([*(30 - 0.5 * np.arange(10)), *[np.nan] * 8, 21])
    assert rows[10:15, 0] == pytest.approx(30 - 0.5 * np.arange(10, 15), abs=0.1)
    assert np.isnan(rows[15:18]).all()
    assert rows[18, 0] == 21 and np.isnan(rows[18, 1])


def test_without_carry_there_is_still_a_speed():
    rows = followed([30, 29, 28, 27, np.nan], carry_s=0)
    assert rows[3, 1] == pytest.approx(10, abs=0.5) and np.isnan(rows[4, 0])


def test_an_outlier_is_ignored_but_a_lasting_change_is_followed():
    rows = followed([20] * 8 + [9, 20, 20] + [30] * 4)
    assert rows[:11, 0] == pytest.approx(20) and rows[-2:, 0] == pytest.approx(30)
    assert np.isnan(rows[:, 2]).all()


def test_a_clear_measurement_wins_at_once_and_costs_no_speed():
    rows = followed([20, 19.5, 19, 18.5, 18, 15.5, 17], clear=True)
    assert rows[5, 0] == 15.5 and rows[6, :2] == pytest.approx([17, 5], abs=0.2)


def test_the_baseline_is_reported_as_measured():
    assert followed([20, 20, 20, 9, 20], method="median")[:, 0].tolist() == [20, 20, 20, 9, 20]


@pytest.mark.parametrize(("depth_weight", "kept"), [(0.7, True), (0, False)])
def test_depth_keeps_the_ids_of_two_who_meet_in_the_image_and_turn_back(depth_weight, kept):
    estimator = DepthEstimator(CALIBRATION, {0: "person"})
    tracker, ids = Tracker(frame_rate=10, depth_weight=depth_weight), []
    for frame in range(25):
        apart = 0.004 * (abs(frame - 12) + 1.5)  # radians
        # The farther is as much taller, so that their boxes are alike.
        near = person(20, 20 * apart, size=(0.8, 0.65, 1.65))
        far = person(24, -24 * apart, size=(0.8, 0.78, 1.95), z=-0.3)
        scene = Scene([near, far, block(40, 0, (1, 40, 6))], seed=frame)
        boxes = [[*label.box, 0.9, 0] for label in scene.labels()]
        if frame in (11, 12, 13, 14):
            boxes = []
        measured = estimator.measure(estimator.project(scene.scan(), scene.rig.size), boxes)
        tracks = tracker.update(boxes, time=frame / 10, depths=measured.depths)
        ids.append(dict(zip(tracks.detections.tolist(), tracks.ids.tolist(), strict=True)))
    assert len(ids[8]) == 2 and (ids[8] == ids[-1]) == kept
