"""`collab3d`: `kalman3d` with ghost suppression, local association and leaving-or-hidden."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.boxes3d.base import SensorTracker
from fusion.boxes3d.collab import association, steps
from fusion.boxes3d.collab.records import Settings, Track
from fusion.boxes3d.settings import CollabSettings
from tracker.common.assignment import solve

# Leaving a track unmatched costs this much a metre of radius: the weights of distance and depth.
# Without a limit, one more match would justify shifting every ID along a row of people.
UNMATCHED_COST_PER_M = 0.7


class CollabTracker(SensorTracker[CollabSettings]):
    """The published tracker. Only the LiDAR starts tracks.

    `projection` is the 3x4 matrix from the camera's axes to pixels, and `overrides` are fields of
    CollabSettings.
    """

    def __init__(
        self,
        projection: ArrayLike,
        image_size: tuple[int, int],
        *,
        frame_rate: float = 10,
        **overrides: Any,
    ) -> None:
        settings = CollabSettings.with_overrides(overrides)
        super().__init__(projection, image_size, frame_rate, settings, Settings, Track)
        if settings.ghost_suppression:
            self._min_score = max(self._min_score, settings.ghost_score)
        # Each pass over the 3D boxes: how much it widens the radii, and what no match costs.
        self._passes = [(1.0, settings.gate_m)]
        if settings.local_association:
            cost = UNMATCHED_COST_PER_M * settings.best_radius_m
            self._passes = [(1.0, cost), (settings.widening, cost * settings.widening)]

    def _reset(self) -> None:
        self._last_id = 0

    def _predict(self, step_s: float) -> None:
        steps.predict(self._table.live, step_s, self._ego, self._view, self._packed)

    def _correct(self, found: np.ndarray, seen: np.ndarray) -> None:
        table, view, packed, count = self._table, self._view, self._packed, len(self._table.live)
        for widening, unmatched_cost in self._passes:
            pairs = association.lidar_candidates(table.live, found, widening, packed)
            steps.note_matches(table.live, solve(*pairs, count, len(found), unmatched_cost))
        table.keep(steps.take_lidar(table.with_room(len(found)), count, found, view, packed))

        pairs = association.camera_candidates(table.live, seen, packed)
        matches = solve(*pairs, len(table.live), len(seen), 0.0)
        count, self._last_id = steps.advance(table.live, matches, seen, self._last_id, view, packed)
        table.keep(count)

    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        return steps.report(self._table.live, self._packed)
