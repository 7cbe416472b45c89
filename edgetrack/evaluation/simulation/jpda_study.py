"""The JPDA study: simulated scenes, five published methods and our variant, and two sweeps."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from edgetrack.evaluation.simulation.clear import match, rmse
from fusion.jpda.tracker import JpdaTracker, PointTracks

STEP_S = 0.1
FIELD_M = np.array([[0.0, -40.0], [120.0, 40.0]])
# Frames, targets, and how many are present on average.
SEQUENCES = ((120, 8, 5.7), (130, 6, 4.7), (126, 8, 6.4), (125, 7, 5.2), (135, 6, 4.4))
PUBLISHED_SEED = 123

_ACCELERATION_SD = 1.5
_SPEEDS = (2.0, 10.0)
_LIDAR_SD_M, _LIDAR_DETECTION = 0.5, 0.9
_CAMERA_SD_DEG, _CAMERA_FALSE_ALARMS = 0.7, 6

Scores = dict[str, float]

FUSION, MANAGED = "fusion, JPDA", "fusion, JPDA with existence"
LIDAR_FALSE_ALARMS = (0, 2, 4, 6, 8)
CAMERA_DETECTION = (0.40, 0.55, 0.70, 0.85)


@dataclass(frozen=True)
class Sequence:
    truth: np.ndarray  # frames x targets x (x, y, vx, vy); NaN while a target is absent
    lidar: list[np.ndarray]
    camera: list[np.ndarray]


def sequences(
    seed: int = PUBLISHED_SEED, lidar_false_alarms: float = 4, camera_detection: float = 0.75
) -> list[Sequence]:
    """Five sequences in which targets come and go, seen by a LiDAR and a bearing-only camera.

    The sensors follow Xin's stated models. His target generator is not published, so targets move
    as the filter assumes, with white-noise acceleration of 1.5 m/s². Seed 123 gives the sensors the
    seeds 1000-1004, and no two seeds share any.
    """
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
        shares = random.dirichlet(np.ones(2 * count))
        absences = random.multinomial(round((count - present) * frames), shares).reshape(count, 2)
        if absences.sum(axis=1).max() <= 0.75 * frames:
            break
    for target, (late, early) in enumerate(absences):
        truth[late : frames - early, target] = _path(random, frames - early - late)
    return truth


def _path(random: np.random.Generator, frames: int) -> np.ndarray:
    """A random path, sampled again until it stays in the LiDAR's field of view."""
    while True:
        heading, speed = random.uniform(-np.pi, np.pi), random.uniform(*_SPEEDS)
        changes = random.normal(0, _ACCELERATION_SD * STEP_S, (frames, 2))  # of the velocity
        velocities = speed * np.array([np.cos(heading), np.sin(heading)]) + changes.cumsum(axis=0)
        positions = random.uniform(*FIELD_M) + STEP_S * (velocities - changes / 2).cumsum(axis=0)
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


@dataclass(frozen=True)
class Method:
    lidar: bool
    camera: bool
    published: tuple[float, ...] = ()  # in the order of PUBLISHED_KEYS
    settings: dict[str, Any] = field(default_factory=dict)


PUBLISHED_KEYS = ("mota", "position_rmse_m", "velocity_rmse_m_s", "false_positives", "seconds")
_NEAREST = {"association": "nearest"}
METHODS = {
    MANAGED: Method(True, True, (), {"management": "existence"}),
    FUSION: Method(True, True, (0.880, 0.361, 1.55, 54, 2.85)),
    "LiDAR, JPDA": Method(True, False, (0.883, 0.395, 1.60, 51, 1.85)),
    "LiDAR, nearest neighbour": Method(True, False, (0.770, 0.475, 1.67, 112, 1.27), _NEAREST),
    "fusion, nearest neighbour": Method(True, True, (0.566, 0.618, 1.83, 238, 1.64), _NEAREST),
    "camera, JPDA": Method(False, True, (-1.92, 1.300, 12.3, 1285, 0.77)),
}
_SWEPT = [name for name, method in METHODS.items() if method.lidar]


def run(seed: int, further_seeds: int) -> dict[str, Any]:
    """Every figure of the study, as plain data. Each score is a mean over the five sequences."""
    scenes = sequences(seed)
    for name in METHODS:  # Kernels load or compile outside the timing.
        track(name, scenes[0])
    return {
        "seed": seed,
        "methods": compare(METHODS, scenes),
        "published": {
            name: dict(zip(PUBLISHED_KEYS, method.published, strict=True))
            for name, method in METHODS.items()
            if method.published
        },
        # The trackers are configured with each swept value, as with the other sensor parameters.
        "lidar_false_alarms": {
            str(rate): compare(_SWEPT, sequences(seed, rate), lidar_false_alarms=rate)
            for rate in LIDAR_FALSE_ALARMS
        },
        "camera_detection_probability": {
            str(probability): compare(
                [name for name in _SWEPT if METHODS[name].camera],
                sequences(seed, camera_detection=probability),
                camera_detection_probability=probability,
            )
            for probability in CAMERA_DETECTION
        },
        "further_seeds": {
            str(other): compare((MANAGED, FUSION), sequences(other))
            for other in range(seed + 1, seed + 1 + further_seeds)
        },
    }


def compare(names: Iterable[str], scenes: list[Sequence], **settings: Any) -> dict[str, Scores]:
    table = {}
    for name in names:
        scores = [_score(name, scene, settings) for scene in scenes]
        table[name] = {key: _mean([score[key] for score in scores]) for key in scores[0]}
    return table


def track(name: str, scene: Sequence, **settings: Any) -> list[PointTracks]:
    method = METHODS[name]
    tracker = JpdaTracker(1 / STEP_S, **method.settings, **settings)
    return [
        tracker.update(lidar if method.lidar else None, camera if method.camera else None)
        for lidar, camera in zip(scene.lidar, scene.camera, strict=True)
    ]


def _score(name: str, scene: Sequence, settings: dict[str, Any]) -> Scores:
    started = perf_counter()
    frames = track(name, scene, **settings)
    seconds = perf_counter() - started
    matches = match(scene.truth, ((f.ids, np.hstack([f.positions, f.velocities])) for f in frames))
    errors = matches.estimates - matches.truth
    return {
        "mota": matches.mota,
        "position_rmse_m": rmse(errors[:, :2]),
        "velocity_rmse_m_s": rmse(errors[:, 2:]),
        "false_positives": matches.false_positives,
        "misses": matches.misses,
        "switches": matches.switches,
        "seconds": seconds,
    }


def _mean(values: list[float]) -> float:
    """The mean of the finite values. A sequence without any match has a NaN RMSE."""
    known = [value for value in values if np.isfinite(value)]
    return float(np.mean(known)) if known else float("nan")
