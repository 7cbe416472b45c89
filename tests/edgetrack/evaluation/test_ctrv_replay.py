from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from edgetrack.evaluation.kitti.benchmark import ego_motion, open_replay
from edgetrack.evaluation.kitti.sequence import read_sequence
from edgetrack.pipeline.vehicle import camera_pose
from edgetrack.settings import load_settings
from fusion.ctrv.tracker import CtrvTracker


@pytest.fixture(scope="module")
def sequence(shared):
    """A street of parked cars."""
    return replace(read_sequence(shared / "data/kitti-tracking", "0001"), length=60)


def replay(sequence, **settings):
    chosen = load_settings(flags={"tracker": {"preset": "ctrv", **settings}})
    with open_replay(sequence, chosen) as group:
        return [group.process([frame])[0].tracks for frame in sequence.frames()]


def test_poses_give_back_the_motion_that_made_them():
    tracker, poses = CtrvTracker(), []
    for _ in range(5):
        tracker.coast(ego=(9, 0.4, 0.3))
        poses.append(camera_pose(tracker.pose))
    assert poses[-1][0, 3] < 0 < poses[-1][2, 3]  # to the left, and ahead
    assert ego_motion(*poses[-2:], 0.1) == pytest.approx((9, 0.4, 0.3))


def test_parked_cars_stand_still_only_with_poses(sequence):
    def median_speed(frames):
        return np.median(np.linalg.norm(np.vstack([f.velocities for f in frames]), axis=1))

    assert median_speed(replay(sequence)) < 1
    assert median_speed(replay(replace(sequence, poses=sequence.poses[:0]))) > 5


@pytest.mark.parametrize("sensor", ["boxes", "camera"])
def test_a_sensor_may_be_empty_throughout(sequence, sensor):
    both, one = (
        sum(map(len, replay(s)[25:])) for s in (sequence, replace(sequence, **{sensor: {}}))
    )
    assert one > 0.75 * both  # once `silence_s` has passed


def test_scores_may_be_logits_or_probabilities(sequence):
    boxes = {frame: rows.copy() for frame, rows in sequence.boxes.items()}
    for rows in boxes.values():
        rows[:, 7] = expit(rows[:, 7])
    given = replay(replace(sequence, boxes=boxes), lidar_scores="probability")
    for ours, expected in zip(given, replay(sequence), strict=True):
        np.testing.assert_allclose(ours.boxes, expected.boxes)
        np.testing.assert_allclose(ours.scores, expected.scores)
