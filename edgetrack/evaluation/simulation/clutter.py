"""The JPDA study's world: targets that come and go, a LiDAR and a camera that measures bearings.

The sensors follow Xin's stated models. His generator of targets is not published, so these move
just as the filter assumes: white-noise acceleration of 1.5 m/s².
"""

from dataclasses import dataclass

import numpy as np

STEP_S = 0.1
FIELD_M = np.array([[0.0, -40.0], [120.0, 40.0]])
# Frames, targets, and how many are present on average.
SEQUENCES = ((120, 8, 5.7), (130, 6, 4.7), (126, 8, 6.4), (125, 7, 5.2), (135, 6, 4.4))
PUBLISHED_SEED = 123

_ACCELERATION_SD = 1.5
_SPEEDS = (2.0, 10.0)
_LIDAR_SD_M, _LIDAR_DETECTION = 0.5, 0.9
_CAMERA_SD_DEG, _CAMERA_FALSE_ALARMS = 0.7, 6


@dataclass(frozen=True)
class Sequence:
    truth: np.ndarray  # frames x targets x (x, y, vx, vy); NaN while a target is absent
    lidar: list[np.ndarray]
    camera: list[np.ndarray]


def sequences(
    seed: int = PUBLISHED_SEED, lidar_false_alarms: float = 4, camera_detection: float = 0.75
) -> list[Sequence]:
    """The five sequences. Seed 123 gives the sensors 1000-1004, and no two seeds share any."""
    targets = np.random.default_rng(seed)
    made = []
    for index, shape in enumerate(SEQUENCES):
        truth = _targets(targets, *shape)
        sensor_seed = (1000 + len(SEQUENCES) * (seed - PUBLISHED_SEED) + index) % 2**64
        # A stream for each sensor, so that sweeping one leaves the other's measurements alone.
        streams = np.random.SeedSequence(sensor_seed).spawn(2)
        for_lidar, for_camera = (np.random.default_rng(stream) for stream in streams)
        present = [frame[np.isfinite(frame[:, 0]), :2] for frame in truth]
        lidar = [_lidar(for_lidar, frame, lidar_false_alarms) for frame in present]
        camera = [_camera(for_camera, frame, camera_detection) for frame in present]
        made.append(Sequence(truth, lidar, camera))
    return made


def _targets(random: np.random.Generator, frames: int, count: int, present: float) -> np.ndarray:
    truth = np.full((frames, count, 4), np.nan)
    while True:
        absences = random.multinomial(
            round((count - present) * frames), random.dirichlet(np.ones(2 * count))
        ).reshape(count, 2)
        if absences.sum(axis=1).max() <= 0.75 * frames:
            break
    for target, (late, early) in enumerate(absences):
        truth[late : frames - early, target] = _path(random, frames - early - late)
    return truth


def _path(random: np.random.Generator, frames: int) -> np.ndarray:
    """Drawn again until it stays in the LiDAR's field."""
    while True:
        heading, speed = random.uniform(-np.pi, np.pi), random.uniform(*_SPEEDS)
        pushes = random.normal(0, _ACCELERATION_SD * STEP_S, (frames, 2))
        velocities = speed * np.array([np.cos(heading), np.sin(heading)]) + pushes.cumsum(axis=0)
        positions = random.uniform(*FIELD_M) + STEP_S * (velocities - pushes / 2).cumsum(axis=0)
        if ((positions >= FIELD_M[0]) & (positions <= FIELD_M[1])).all():
            return np.hstack([positions, velocities])


def _lidar(random: np.random.Generator, positions: np.ndarray, false_alarms: float) -> np.ndarray:
    seen = random.normal(positions, _LIDAR_SD_M)[random.random(len(positions)) < _LIDAR_DETECTION]
    clutter = random.uniform(FIELD_M[0], FIELD_M[1], (random.poisson(false_alarms), 2))
    return random.permutation(np.vstack([seen, clutter]))


def _camera(random: np.random.Generator, positions: np.ndarray, detection: float) -> np.ndarray:
    bearings = np.arctan2(positions[:, 1], positions[:, 0])
    seen = random.normal(bearings, np.radians(_CAMERA_SD_DEG))
    seen = seen[random.random(len(positions)) < detection]
    clutter = random.uniform(-np.pi, np.pi, random.poisson(_CAMERA_FALSE_ALARMS))
    return random.permutation(np.concatenate([seen, clutter]))
