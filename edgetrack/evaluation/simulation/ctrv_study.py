"""The CTRV study: a simulated junction, and the errors by class with both sensors or one."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgetrack.evaluation.simulation.clear import match, rmse
from fusion.ctrv.checks import wrapped
from fusion.ctrv.sensors import ray_covariances
from fusion.ctrv.tracker import CtrvTracker, CtrvTracks

Scan = dict[str, Any]  # one frame's arguments of CtrvTracker.update
STEP_S, FRAMES = 0.1, 200
CLASSES = ("car", "cyclist", "pedestrian")
RANGE_M = 60.0

# By class. A cluster's centroid wanders more on a larger object.
_LIDAR_SD_M = np.array([0.5, 0.25, 0.15])
_HEADING_SD_DEG = np.array([8.0, 15.0, 20.0])
_LIDAR_DETECTION, _LIDAR_FALSE_ALARMS = 0.9, 4.0
_CAMERA_DETECTION, _CAMERA_FALSE_ALARMS = 0.85, 0.2
_CAMERA_RANGE_SD, _CAMERA_BEARING_SD_DEG, _CAMERA_FLOOR_M = 0.04, 0.7, 0.15
_EGO_SD = (0.1, np.radians(0.3))
_SUBSTEPS = 20

# The sensors in use, and the input that is left out for that.
SENSORS: dict[str, Scan] = {"fused": {}, "LiDAR": {"camera": None}, "camera": {"lidar": None}}
ERRORS = {
    "position_m": "position, m",
    "heading_deg": "heading, °",
    "speed_m_s": "speed, m/s",
    "turn_rate_deg_s": "turn rate, °/s",
}
# The lowest and the highest fused RMSE of Pieroni et al., in the order of ERRORS.
PUBLISHED = {
    "car": ((0.41, 0.52), (5, 6), (0.50, 0.57), (7, 8)),
    "cyclist": ((0.25, 0.25), (13, 13), (0.33, 0.33)),
    "pedestrian": ((0.14, 0.17), (15, 18), (0.18, 0.21)),
}
RUNS = 5


@dataclass(frozen=True)
class _Actor:
    kind: int
    start: tuple[float, float, float]  # x, y, heading in degrees
    plan: tuple[tuple[float, float, float], ...]  # time, speed, degrees a second; linear between


_EGO = _Actor(0, (-45, -2, 0), ((0, 7, 0), (5, 5, 0), (6, 4, 18), (10, 4, 18), (11, 5, 0)))
_ACTORS = (
    _Actor(0, (-28, -2, 0), ((0, 7, 0), (3, 5, 0), (4, 4, 20), (7.5, 4, 20), (8.5, 6, 0))),
    _Actor(0, (20, 2, 180), ((0, 8, 0), (6, 10, 0))),
    _Actor(0, (-3.5, 55, -90), ((0, 5, 0), (9, 5, 0), (10, 4, -25), (12.6, 4, -25), (13.6, 7, 0))),
    _Actor(1, (-25, -5, 0), ((0, 4, 0), (6, 3.5, 0), (7, 3, 22), (10, 3, 22), (11, 4.5, 0))),
    _Actor(2, (-15, 8, 0), ((0, 1.4, 0), (5, 1.2, 0), (6, 1.1, 45), (7, 1.1, 45), (8, 1.4, 0))),
    _Actor(2, (13, 25, -90), ((0, 1.2, 0), (8, 1.5, 0), (12, 1.0, 15), (16, 1.3, 0))),
)


@dataclass(frozen=True)
class Scene:
    classes: np.ndarray  # of the objects
    vehicle: np.ndarray  # frames x (x, y, heading, speed, turn rate), in the world
    truth: np.ndarray  # frames x objects x the same, in the vehicle's frame; NaN out of range
    scans: list[Scan]


def make_scene(seed: int) -> Scene:
    """A vehicle turns left at a junction among other road users. The seed affects only the noise.

    Pieroni et al. publish neither their scene nor their sensors' noise, so both are our own. Both
    sensors see all round, with no occlusion.
    """
    random = np.random.default_rng(seed)
    vehicle, classes = _drive(_EGO), np.array([actor.kind for actor in _ACTORS])
    truth = np.stack([_drive(actor) for actor in _ACTORS], axis=1)
    offsets = (truth - vehicle[:, None])[:, :, :2] @ (1, 1j) * np.exp(-1j * vehicle[:, 2:3])
    truth[:, :, 0], truth[:, :, 1] = offsets.real, offsets.imag
    truth[:, :, 2] = wrapped(truth[:, :, 2] - vehicle[:, 2:3])
    truth[np.abs(offsets) > RANGE_M] = np.nan

    scans = []
    for states, own in zip(truth, vehicle, strict=True):
        near = np.isfinite(states[:, 0])
        scan = _lidar(random, states[near], classes[near])
        scan |= _camera(random, states[near], classes[near])
        scans.append(scan | {"ego": random.normal(own[3:], _EGO_SD)})
    return Scene(classes, vehicle, truth, scans)


def _drive(actor: _Actor) -> np.ndarray:
    """An actor's true states, integrated in small steps, independently of the filter's model."""
    small_s = STEP_S / _SUBSTEPS
    times, (knots, speeds, rates) = np.arange(FRAMES * _SUBSTEPS) * small_s, np.array(actor.plan).T
    speed, rate = np.interp(times, knots, speeds), np.radians(np.interp(times, knots, rates))
    heading = np.radians(actor.start[2]) + small_s * np.cumsum(rate)
    x = actor.start[0] + small_s * np.cumsum(speed * np.cos(heading))
    y = actor.start[1] + small_s * np.cumsum(speed * np.sin(heading))
    return np.column_stack([x, y, heading, speed, rate])[::_SUBSTEPS]


def _clutter(random: np.random.Generator, rate: float) -> np.ndarray:
    count = random.poisson(rate)
    places = RANGE_M * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return np.column_stack([places.real, places.imag])


def _lidar(random: np.random.Generator, states: np.ndarray, classes: np.ndarray) -> Scan:
    """Positions and their covariances, which a real LiDAR would get from the cluster's size."""
    seen = random.random(len(states)) < _LIDAR_DETECTION
    false = _clutter(random, _LIDAR_FALSE_ALARMS)
    sds = np.concatenate([_LIDAR_SD_M[classes[seen]], random.choice(_LIDAR_SD_M, len(false))])
    positions = random.normal(np.vstack([states[seen, :2], false]), sds[:, None])
    return {"lidar": positions, "lidar_covariances": sds[:, None, None] ** 2 * np.eye(2)}


def _camera(random: np.random.Generator, states: np.ndarray, classes: np.ndarray) -> Scan:
    seen = random.random(len(states)) < _CAMERA_DETECTION
    false = _clutter(random, _CAMERA_FALSE_ALARMS)
    kinds = np.concatenate([classes[seen], random.integers(len(CLASSES), size=len(false))])
    headings = np.concatenate([states[seen, 2], random.uniform(-np.pi, np.pi, len(false))])
    headings = wrapped(random.normal(headings, np.radians(_HEADING_SD_DEG[kinds])))
    positions = np.vstack([states[seen, :2], false])
    errors = np.linalg.cholesky(_camera_noise(positions)) @ random.normal(size=(len(kinds), 2, 1))
    positions = positions + errors[:, :, 0]
    rows = np.column_stack([positions, headings, kinds])
    return {"camera": rows, "camera_covariances": _camera_noise(positions)}


def _camera_noise(positions: np.ndarray) -> np.ndarray:
    ranges = np.hypot(*positions.T)
    shares = _CAMERA_RANGE_SD, np.radians(_CAMERA_BEARING_SD_DEG)
    return ray_covariances(positions, *(np.hypot(s * ranges, _CAMERA_FLOOR_M) for s in shares))


def run(seed: int) -> dict[str, Any]:
    """RMSE over RUNS noise samples, on every matched frame, including a track's first."""
    scenes = [make_scene(seed + index) for index in range(RUNS)]
    classes = scenes[0].classes
    present = sum(np.isfinite(scene.truth[:, :, 0]).sum(axis=0) for scene in scenes)
    errors: dict[str, Any] = {name: {} for name in CLASSES}
    clear = {}
    for sensors in SENSORS:
        runs = [match(s.truth, ((f.ids, states(f)) for f in track(s, sensors))) for s in scenes]
        targets = np.concatenate([matches.targets for matches in runs])
        differences = np.concatenate([matches.estimates - matches.truth for matches in runs])
        headings, turn_rates = np.degrees(wrapped(differences[:, 2])), np.degrees(differences[:, 4])
        columns = differences[:, :2], headings, differences[:, 3], turn_rates
        for number, name in enumerate(CLASSES):
            own = classes[targets] == number
            errors[name][sensors] = {
                **{key: rmse(column[own]) for key, column in zip(ERRORS, columns, strict=True)},
                "tracked": float(own.sum() / np.asarray(present)[classes == number].sum()),
            }
        clear[sensors] = {
            key: float(np.mean([getattr(matches, key) for matches in runs]))
            for key in ("mota", "false_positives", "misses", "switches")
        }
    published = {name: dict(zip(ERRORS, row, strict=False)) for name, row in PUBLISHED.items()}
    return {"seed": seed, "runs": RUNS, "errors": errors, "clear": clear, "published": published}


def track(scene: Scene, sensors: str) -> list[CtrvTracks]:
    tracker = CtrvTracker(1 / STEP_S)
    # The tracker warns about a missing sensor, but here it is left out on purpose.
    logger = logging.getLogger("fusion.ctrv")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return [tracker.update(**scan | SENSORS[sensors]) for scan in scene.scans]
    finally:
        logger.setLevel(level)


def states(tracks: CtrvTracks) -> np.ndarray:
    return np.column_stack([tracks.positions, tracks.headings, tracks.speeds, tracks.turn_rates])
