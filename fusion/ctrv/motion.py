"""The EKF, for all tracks at once, in the vehicle's frame: x ahead, y to the left.

A state is x, y, heading, absolute speed and turn rate. At speed 0 the heading is unobservable. So
until a sensor or its own motion gives a track a heading (`headed`), its state is x, y, vx, vy, 0.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.ctrv.checks import wrapped
from fusion.settings import CtrvSettings

X, Y, HEADING, SPEED, TURN = range(5)
VELOCITY = slice(2, 4)

_KNOWN_HEADING_SD, _LOST_HEADING_SD = math.radians(20), math.radians(40)
# Without the vehicle's motion, its own turns and braking show up in every track.
_UNKNOWN_EGO_NOISE = 3.0


class EgoMotion(NamedTuple):
    """The vehicle's own motion at the origin of its frame."""

    speed: float  # m/s, forward
    yaw_rate: float  # rad/s, to the left
    lateral_speed: float = 0.0  # m/s, to the left; not 0 if the origin is off the rear axle

    def over(self, step_s: float) -> tuple[np.ndarray, np.ndarray]:
        """How far the origin moves, and the rotation from the old axes to the new."""
        half = self.yaw_rate * step_s / 2
        chord = step_s * np.sinc(half / np.pi) * np.array([self.speed, self.lateral_speed])
        return rotation(half) @ chord, rotation(-2 * half)


def rotation(angle: float) -> np.ndarray:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def directions(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def turning(means: np.ndarray, step_s: float, ego: EgoMotion) -> tuple[np.ndarray, np.ndarray]:
    """Predict the states that have a heading. Returns them and their Jacobians.

    The exact solution of x' = v cos h - V + W y, y' = v sin h - W x, h' = w - W: the object and the
    vehicle each follow an arc.
    """
    shift, turn = ego.over(step_s)
    heading, speed, half = means[:, HEADING], means[:, SPEED, None], means[:, TURN] * step_s / 2
    sinc = np.sinc(half / np.pi)
    small = np.abs(half) < 1e-4
    sinc_slope = np.where(small, -half / 3, (np.cos(half) - sinc) / np.where(small, 1, half))
    along = directions(heading + half) @ turn.T
    across = along[:, ::-1] * (-1, 1)
    chord = step_s * sinc[:, None]

    moved, jacobians = means.copy(), np.tile(np.eye(5), (len(means), 1, 1))
    moved[:, :2] = (means[:, :2] - shift) @ turn.T + speed * chord * along
    moved[:, HEADING] = wrapped(heading + 2 * half - ego.yaw_rate * step_s)
    jacobians[:, :2, :2] = turn
    jacobians[:, :2, HEADING] = speed * chord * across
    jacobians[:, :2, SPEED] = chord * along
    bend = step_s * sinc_slope[:, None] * along + chord * across
    jacobians[:, :2, TURN] = speed * step_s / 2 * bend
    jacobians[:, HEADING, TURN] = step_s
    return moved, jacobians


def straight(means: np.ndarray, step_s: float, ego: EgoMotion) -> tuple[np.ndarray, np.ndarray]:
    """Predict the states that have no heading. Returns them and the Jacobian."""
    shift, turn = ego.over(step_s)
    jacobian = np.zeros((5, 5))
    jacobian[:2, :2] = jacobian[VELOCITY, VELOCITY] = turn
    jacobian[:2, VELOCITY] = step_s * turn
    moved = means @ jacobian.T
    moved[:, :2] -= turn @ shift
    return moved, jacobian


def predict(
    tracks: np.ndarray, step_s: float, ego: EgoMotion, ego_known: bool, settings: CtrvSettings
) -> None:
    means, headed = tracks["mean"], tracks["headed"]
    jacobians, noise_gains = np.empty((len(tracks), 5, 5)), np.zeros((len(tracks), 5, 2))
    means[headed], jacobians[headed] = turning(means[headed], step_s, ego)
    means[~headed], jacobians[~headed] = straight(means[~headed], step_s, ego)

    scale = 1.0 if ego_known else _UNKNOWN_EGO_NOISE
    speed_sd = scale * settings.acceleration_sd * step_s
    turn_sd = math.radians(settings.turn_acceleration_sd_deg) * step_s
    noise_gains[~headed] = speed_sd * (step_s / 2 * np.eye(5, 2) + np.eye(5, 2, k=-2))
    noise_gains[headed, :2, 0] = speed_sd * step_s / 2 * directions(means[headed, HEADING])
    noise_gains[headed, 2:] = (0, turn_sd * step_s / 2), (speed_sd, 0), (0, turn_sd)
    wander = (scale * settings.wander_sd_m) ** 2 * step_s * np.diag([1, 1, 0, 0, 0])
    noise = noise_gains @ noise_gains.transpose(0, 2, 1) + wander
    tracks["covariance"] = _propagated(jacobians, tracks["covariance"]) + noise


def correct(
    tracks: np.ndarray, rows: np.ndarray, measured: np.ndarray, noise: np.ndarray, heading_sd: float
) -> None:
    """`measured` is x, y and a heading or NaN for each of `rows`; `noise` is that of x and y."""
    means, covariances = tracks["mean"][rows], tracks["covariance"][rows]
    has_heading = np.isfinite(measured[:, HEADING])
    residuals = np.nan_to_num(measured - means[:, :3])
    # Detectors confuse front and back, so a heading is compared modulo 180 degrees.
    residuals[:, HEADING] = wrapped(2 * residuals[:, HEADING]) / 2
    jacobians, noises = np.tile(np.eye(3, 5), (len(rows), 1, 1)), np.zeros((len(rows), 3, 3))
    jacobians[:, HEADING, HEADING] = has_heading
    noises[:, :2, :2], noises[:, HEADING, HEADING] = noise, heading_sd**2

    innovation_covariances = _propagated(jacobians, covariances) + noises
    gains = np.linalg.solve(innovation_covariances, jacobians @ covariances).transpose(0, 2, 1)
    tracks["mean"][rows] = means + (gains @ residuals[:, :, None])[:, :, 0]
    complements = np.eye(5) - gains @ jacobians
    tracks["covariance"][rows] = _propagated(complements, covariances) + _propagated(gains, noises)


def add_headings(
    tracks: np.ndarray, rows: np.ndarray, headings: np.ndarray | None, settings: CtrvSettings
) -> None:
    """Convert `rows` to the state with a heading, from their velocities or measured `headings`."""
    if not len(rows):
        return
    velocities = tracks["mean"][rows, VELOCITY]
    angles = np.arctan2(velocities[:, 1], velocities[:, 0]) if headings is None else headings
    along = directions(angles)
    speeds = (velocities * along).sum(axis=1)
    jacobians = np.tile(np.diag([1.0, 1, 0, 0, 0]), (len(rows), 1, 1))
    jacobians[:, SPEED, VELOCITY] = along
    added = np.diag([0, 0, np.pi**2, 0, math.radians(settings.birth_turn_sd_deg) ** 2])
    if headings is None:
        jacobians[:, HEADING, VELOCITY] = along[:, ::-1] * (-1, 1) / speeds[:, None]
        added[HEADING, HEADING] = 0
    tracks["mean"][rows, HEADING], tracks["mean"][rows, SPEED] = angles, speeds
    tracks["covariance"][rows] = _propagated(jacobians, tracks["covariance"][rows]) + added
    tracks["headed"][rows] = True


def drop_headings(tracks: np.ndarray, rows: np.ndarray) -> None:
    """Convert `rows` back to the state x, y, vx, vy, 0."""
    if not len(rows):
        return
    means, covariances = tracks["mean"][rows], tracks["covariance"][rows]
    along = directions(means[:, HEADING])
    jacobians = np.tile(np.diag([1.0, 1, 0, 0, 0]), (len(rows), 1, 1))
    jacobians[:, VELOCITY, SPEED] = along
    # The root mean square: an uncertain speed of 0 leaves variance across the heading too.
    speeds = np.sqrt(means[:, SPEED] ** 2 + covariances[:, SPEED, SPEED])
    across = along[:, ::-1] * (-1, 1)
    jacobians[:, VELOCITY, HEADING] = np.copysign(speeds, means[:, SPEED])[:, None] * across
    tracks["mean"][rows, VELOCITY], tracks["mean"][rows, TURN] = means[:, SPEED, None] * along, 0
    tracks["covariance"][rows] = _propagated(jacobians, covariances)
    tracks["headed"][rows] = False


def update_state_forms(tracks: np.ndarray, settings: CtrvSettings) -> None:
    """Reverse the tracks that move backwards, and add or drop headings by their uncertainty."""
    means, covariances, headed = tracks["mean"], tracks["covariance"], tracks["headed"].copy()
    speed_sds = np.sqrt(np.abs(covariances[:, SPEED, SPEED]))
    backwards = headed & (means[:, SPEED] < -2 * speed_sds)
    means[backwards, HEADING] += np.pi
    means[backwards, SPEED] *= -1
    covariances[backwards, SPEED] *= -1
    covariances[backwards, :, SPEED] *= -1
    means[headed, HEADING] = wrapped(means[headed, HEADING])

    velocity_variance = np.maximum(covariances[:, 2, 2], covariances[:, 3, 3])
    squared_speeds = (means[:, VELOCITY] ** 2).sum(axis=1)
    moving = ~headed & (velocity_variance < _KNOWN_HEADING_SD**2 * squared_speeds)
    lost = headed & (covariances[:, HEADING, HEADING] > _LOST_HEADING_SD**2)
    add_headings(tracks, np.flatnonzero(moving), None, settings)
    drop_headings(tracks, np.flatnonzero(lost))


def polar(tracks: np.ndarray) -> np.ndarray:
    """Every state as x, y, heading, speed and turn rate. The speed may be a little below 0."""
    states, unheaded = tracks["mean"].copy(), ~tracks["headed"]
    vx, vy = states[unheaded, VELOCITY].T
    states[unheaded, HEADING], states[unheaded, SPEED] = np.arctan2(vy, vx), np.hypot(vx, vy)
    return states


def _propagated(matrices: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return matrices @ covariances @ matrices.transpose(0, 2, 1)
