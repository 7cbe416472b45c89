"""The JPDA study: the published five methods and our variant, two sweeps, and further seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from edgetrack.evaluation.simulation import clutter
from edgetrack.evaluation.simulation.clear import match, rmse
from fusion.jpda import JpdaTracker, PointTracks

Scores = dict[str, float]

FUSION, MANAGED = "fusion, JPDA", "fusion, JPDA with existence"
LIDAR_FALSE_ALARMS = (0, 2, 4, 6, 8)
CAMERA_DETECTION = (0.40, 0.55, 0.70, 0.85)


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
    scenes = clutter.sequences(seed)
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
        # The trackers are told each swept value, as they are told every other sensor figure.
        "lidar_false_alarms": {
            str(rate): compare(_SWEPT, clutter.sequences(seed, rate), lidar_false_alarms=rate)
            for rate in LIDAR_FALSE_ALARMS
        },
        "camera_detection_probability": {
            str(chance): compare(
                [name for name in _SWEPT if METHODS[name].camera],
                clutter.sequences(seed, camera_detection=chance),
                camera_detection_probability=chance,
            )
            for chance in CAMERA_DETECTION
        },
        "further_seeds": {
            str(other): compare((MANAGED, FUSION), clutter.sequences(other))
            for other in range(seed + 1, seed + 1 + further_seeds)
        },
    }


def compare(
    names: Iterable[str], scenes: list[clutter.Sequence], **settings: Any
) -> dict[str, Scores]:
    table = {}
    for name in names:
        scores = [_score(name, scene, settings) for scene in scenes]
        table[name] = {key: _mean([score[key] for score in scores]) for key in scores[0]}
    return table


def track(name: str, scene: clutter.Sequence, **settings: Any) -> list[PointTracks]:
    method = METHODS[name]
    tracker = JpdaTracker(1 / clutter.STEP_S, **method.settings, **settings)
    return [
        tracker.update(lidar if method.lidar else None, camera if method.camera else None)
        for lidar, camera in zip(scene.lidar, scene.camera, strict=True)
    ]


def _score(name: str, scene: clutter.Sequence, settings: dict[str, Any]) -> Scores:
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
    """A sequence without a single match has no RMSE."""
    known = [value for value in values if np.isfinite(value)]
    return float(np.mean(known)) if known else float("nan")
