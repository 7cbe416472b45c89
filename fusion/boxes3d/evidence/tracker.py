"""The 3D `default`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.boxes3d.base import SensorTracker
from fusion.boxes3d.evidence import association, lifecycle, motion, sensors
from fusion.boxes3d.evidence.model import models
from fusion.boxes3d.evidence.records import Settings, Track
from fusion.boxes3d.settings import FusedSettings
from tracker.common.assignment import solve


class FusedTracker(SensorTracker[FusedSettings]):
    """Tracks a LiDAR's 3D boxes and a camera's image boxes as one set of objects.

    Either sensor alone can start and carry a track. With poses, velocities are over the ground;
    without, relative to the camera. `projection` is the 3x4 matrix from the camera's axes to
    pixels, and `overrides` are fields of FusedSettings.
    """

    def __init__(
        self,
        projection: ArrayLike,
        image_size: tuple[int, int],
        *,
        frame_rate: float = 10,
        **overrides: Any,
    ) -> None:
        settings = FusedSettings.with_overrides(overrides)
        self._models = models(settings)
        super().__init__(projection, image_size, frame_rate, settings, Settings, Track)

    def _reset(self) -> None:
        self._scene = lifecycle.new_scene()

    def _predict(self, step_s: float) -> None:
        motion.predict(self._table.live, step_s, self._ego, self._models, self._view)

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, context = self._table, (self._models, self._view, self._packed)
        for rows, propose, take in (
            (found, association.lidar_candidates, sensors.take_lidar),
            (seen, association.camera_candidates, sensors.take_camera),
        ):
            pairs = propose(table.live, rows, self._models, self._view)
            matches = solve(*pairs, len(table.live), len(rows), 0.0)
            table.keep(take(table.with_room(len(rows)), matches, rows, self._ego, *context))
        table.keep(lifecycle.manage(table.live, found, seen, self._scene, *context))

    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        return lifecycle.report(self._table.live, self._packed)
