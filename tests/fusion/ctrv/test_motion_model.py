import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.integrate import solve_ivp

from fusion.ctrv import motion
from fusion.ctrv.motion import EgoMotion
from fusion.settings import CtrvSettings

RECORD = [("mean", float, 5), ("covariance", float, (5, 5)), ("headed", bool)]


def integrated(state, step_s, ego):
    """The paper's differential equations, solved numerically."""

    def slope(_, state):
        x, y, heading, speed, turn = state
        return [
            speed * np.cos(heading) - ego.speed + ego.yaw_rate * y,
            speed * np.sin(heading) - ego.lateral_speed - ego.yaw_rate * x,
            turn - ego.yaw_rate,
            0,
            0,
        ]

    return solve_ivp(slope, (0, step_s), state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def differences(function, state):
    steps = 1e-5 * np.eye(5)
    return np.column_stack([function(state + d) - function(state - d) for d in steps]) / 2e-5


def angle(radians):
    return np.angle(np.exp(1j * radians))


@pytest.mark.parametrize("turn", [0, 1e-9, 1e-4, 0.01, -0.7])
@pytest.mark.parametrize("ego", [EgoMotion(0, 0), EgoMotion(12, 0.4), EgoMotion(-3, -0.2, 0.5)])
def test_a_step_solves_the_equations_and_its_jacobian_is_their_slope(turn, ego):
    state = np.array([14, -6, 0.8, 9, turn])
    moved, jacobians = motion.turning(state[None], 0.5, ego)
    np.testing.assert_allclose(moved[0], integrated(state, 0.5, ego), atol=1e-8)
    slope = differences(lambda near: motion.turning(near[None], 0.5, ego)[0][0], state)
    np.testing.assert_allclose(jacobians[0], slope, atol=1e-7)


def test_a_track_without_a_heading_moves_as_one_that_does_not_turn():
    ego, state = EgoMotion(8, 0.3, 0.2), np.array([14, -6, 3, 4, 0.0])
    x, y, heading, speed, _ = integrated([14, -6, np.arctan2(4, 3), 5, 0], 0.5, ego)
    moved, jacobian = motion.straight(state[None], 0.5, ego)
    expected = [x, y, speed * np.cos(heading), speed * np.sin(heading), 0]
    np.testing.assert_allclose(moved[0], expected, atol=1e-8)
    slope = differences(lambda near: motion.straight(near[None], 0.5, ego)[0][0], state)
    np.testing.assert_allclose(jacobian, slope, atol=1e-7)


def test_a_heading_from_the_velocity_carries_the_covariance_over():
    root = np.random.default_rng(0).normal(0, 0.2, (5, 5))
    state, covariance = np.array([1, 2, -3, 4, 0.0]), root @ root.T
    tracks = np.array([(state, covariance, False)], RECORD)
    motion.add_headings(tracks, np.array([0]), None, CtrvSettings())
    slope = differences(
        lambda s: np.array([*s[:2], np.arctan2(s[3], s[2]), np.hypot(*s[2:4])]), state
    )
    np.testing.assert_allclose(tracks["covariance"][0, :4, :4], slope @ covariance @ slope.T)
    motion.drop_headings(tracks, np.array([0]))
    np.testing.assert_allclose(tracks["mean"][0], state)
    np.testing.assert_allclose(tracks["covariance"][0, :4, :4], covariance[:4, :4], atol=0.005)


def test_the_ekf_agrees_with_filterpy():
    random, ego, settings = np.random.default_rng(0), EgoMotion(6, 0.2), CtrvSettings()
    truth = np.array([10, 4, 2.6, 5, 0.6])  # The heading crosses pi.
    tracks = np.array([(truth + 0.1, np.diag([1, 1, 0.1, 4, 0.1]), True)], RECORD)

    class Reference(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = integrated(self.x, 0.1, ego)

    theirs = Reference(5, 3)
    theirs.x, theirs.P = tracks["mean"][0].copy(), tracks["covariance"][0].copy()
    for frame in range(30):
        truth = integrated(truth, 0.1, ego)
        size = 2 + frame % 2  # the LiDAR's x, y; or those and the camera's heading
        measured, noise = random.normal(truth[:3], 0.2), np.diag([0.04, 0.09, 0.25**2])
        given = np.array([[*measured[:2], angle(measured[2]) if size == 3 else np.nan]])
        motion.predict(tracks, 0.1, ego, True, settings)
        motion.correct(tracks, np.array([0]), given, noise[None, :2, :2], 0.25)

        heading = integrated(theirs.x, 0.1, ego)[2]
        along = settings.acceleration_sd * np.array(
            [0.005 * np.cos(heading), 0.005 * np.sin(heading), 0, 0.1, 0]
        )
        round_ = np.radians(settings.turn_acceleration_sd_deg) * np.array([0, 0, 0.005, 0, 0.1])
        wander = 0.1 * settings.wander_sd_m**2 * np.diag([1, 1, 0, 0, 0])
        theirs.Q = np.outer(along, along) + np.outer(round_, round_) + wander
        theirs.F = differences(lambda near: integrated(near, 0.1, ego), theirs.x)
        theirs.predict()
        seen = np.eye(size, 5)
        theirs.update(measured[:size], lambda x, h=seen: h, seen.dot, noise[:size, :size])

        apart = tracks["mean"][0] - theirs.x
        apart[2] = angle(apart[2])
        assert np.abs(apart).max() < 1e-6
        np.testing.assert_allclose(tracks["covariance"][0], theirs.P, atol=1e-6)
    assert truth[2] > np.pi
