"""The CTRV study: errors for each class, fused and with each sensor alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from edgetrack.evaluation.simulation import junction
from edgetrack.evaluation.simulation.clear import Matches, match, rmse
from fusion.ctrv.checks import wrapped
from fusion.ctrv.tracker import CtrvTracker
from fusion.ctrv.tracks import CtrvTracks

SENSORS = {"fused": (True, True), "LiDAR": (True, False), "camera": (False, True)}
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


def run(seed: int) -> dict[str, Any]:
    """RMSE over RUNS draws of the noise, on every frame with a track, a new track's first too."""
    scenes = [junction.scene(seed + index) for index in range(RUNS)]
    classes = scenes[0].classes
    present = sum(np.isfinite(scene.truth[:, :, 0]).sum(axis=0) for scene in scenes)
    errors: dict[str, Any] = {name: {} for name in junction.CLASSES}
    clear = {}
    for sensors in SENSORS:
        runs = [score(scene, track(scene, sensors)) for scene in scenes]
        targets = np.concatenate([matches.targets for matches in runs])
        wrong = np.concatenate([matches.estimates - matches.truth for matches in runs])
        columns = (
            wrong[:, :2],
            np.degrees(wrapped(wrong[:, 2])),
            wrong[:, 3],
            np.degrees(wrong[:, 4]),
        )
        for number, name in enumerate(junction.CLASSES):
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


def track(scene: junction.Scene, sensors: str) -> list[CtrvTracks]:
    lidar, camera = SENSORS[sensors]
    tracker = CtrvTracker(1 / junction.STEP_S)
    with _quiet():
        return [
            tracker.update(
                scan.lidar if lidar else None,
                scan.camera if camera else None,
                ego=scan.ego,
                lidar_covariances=scan.lidar_covariances,
                camera_covariances=scan.camera_covariances,
            )
            for scan in scene.scans
        ]


def score(scene: junction.Scene, frames: list[CtrvTracks]) -> Matches:
    return match(scene.truth, ((frame.ids, states(frame)) for frame in frames))


def states(tracks: CtrvTracks) -> np.ndarray:
    return np.column_stack([tracks.positions, tracks.headings, tracks.speeds, tracks.turn_rates])


@contextmanager
def _quiet() -> Iterator[None]:
    """The tracker warns of a missing sensor, which here is left out on purpose."""
    logger = logging.getLogger("fusion.ctrv")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
