"""Targets on the ground, from the boxes of every calibrated camera."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.site.ground import association, calibration, lifecycle, records
from tracker.site.ground.records import Camera, Cluster, FootPoint, Target

_MERGE_EVERY_S = 0.19


class Rows(NamedTuple):
    """One camera's boxes."""

    camera: int
    labels: np.ndarray  # track, class, detection
    values: np.ndarray  # begin x1, y1, x2, y2, score
    detections: np.ndarray


class Fused(NamedTuple):
    """A row for each track and untracked detection, camera by camera."""

    ends: list[int]  # of each camera's rows
    # Track, kind, detection, row, the target's serial, and whether no other camera sees the object.
    # The serial is 0 without a place, and -1 for a box that is not to be reported.
    labels: np.ndarray
    values: np.ndarray  # x1, y1, x2, y2, score, then x, y and their rates, or NaN
    merges: list[list[int]]  # the serials of merged targets: the removed one, and the kept one


class GroundFusion:
    def __init__(self, class_groups: Sequence[Sequence[int]]) -> None:
        groups = [(member, group[0]) for group in class_groups for member in group]
        self._groups = np.array(groups, np.int64).reshape(-1, 2)
        self.cameras = np.zeros(0, Camera.dtype)
        self._targets = np.zeros(0, Target.dtype)
        self._feet, self._clusters = np.zeros(0, FootPoint.dtype), np.zeros(0, Cluster.dtype)
        self._count, self._serial = 0, 1
        self._now_s = self._merged_s = -math.inf

    def set_camera(self, index: int, size: tuple[float, float], matrix: np.ndarray | None) -> None:
        """`matrix` is a checked homography. The next free `index` adds a camera."""
        if index == len(self.cameras):
            self.cameras = np.concatenate([self.cameras, np.zeros(1, Camera.dtype)])
            self.cameras = self.cameras.astype(Camera.dtype)
        self.cameras[index] = np.zeros((), Camera.dtype)
        camera = self.cameras[index]
        camera["width"], camera["height"], camera["time_s"] = *size, -math.inf
        if matrix is not None:
            near = matrix @ (size[0] / 2, 0.8 * size[1], 1)
            near = near if near[2] > 0 else matrix @ (size[0] / 2, size[1], 1)
            camera["centre_x"], camera["centre_y"] = near[:2] / near[2]
            camera["to_ground"], camera["to_image"] = matrix, np.linalg.inv(matrix)
            camera["calibrated"] = True
        calibration.reset(self.cameras, index)

    def update(self, views: Sequence[Rows], time_s: float) -> Fused:
        """`time_s` never runs backwards."""
        if self._count and time_s > self._now_s:
            self._count = lifecycle.prune(self._targets[: self._count], time_s)
            records.predict(self._targets[: self._count], time_s - self._now_s)
        self._now_s = time_s
        ends = self._measure(views, time_s)
        if not (ends and ends[-1]):
            return Fused(ends, np.empty((0, 6), np.int64), np.empty((0, 9)), [])
        found = self._feet[: ends[-1]]
        cameras, targets = self.cameras, self._targets[: self._count]
        pairs = association.candidates(found, targets)
        count = association.form_clusters(found, cameras, targets, pairs, self._clusters, time_s)
        clusters = self._clusters[:count]
        association.match_clusters(found, cameras, targets, clusters, time_s)
        self._count = lifecycle.advance(
            found, cameras, self._targets, self._count, pairs, clusters, self._serial, time_s
        )
        self._serial += self._count - len(targets)
        targets = self._targets[: self._count]
        changed = calibration.learn(found, cameras, targets, time_s)
        labels, values = lifecycle.report(found, cameras, targets, time_s)
        if changed >= 0 and cameras[changed]["agreement"] < calibration.EXCLUDE_BELOW:
            cameras[changed]["left_out"] = True
            calibration.reset(cameras, changed)
        return Fused(ends, labels, values, self._merge(targets, time_s))

    def serials(self) -> list[int]:
        """The serial numbers of the live targets."""
        return self._targets["serial"][: self._count].tolist()

    def _measure(self, views: Sequence[Rows], time_s: float) -> list[int]:
        total = 1 + sum(len(view.labels) + len(view.detections) for view in views)
        if self._count + total > len(self._targets):
            self._grow(2 * (self._count + total))
        ends, end = [], 0
        for view in views:
            end = calibration.measure(self.cameras, *view, self._groups, time_s, self._feet, end)
            ends.append(end)
        return ends

    def _grow(self, size: int) -> None:
        targets = np.zeros(size, Target.dtype)
        targets[: len(self._targets)] = self._targets
        self._targets, self._feet = targets, np.zeros(size, FootPoint.dtype)
        self._clusters = np.zeros(association.SWEEPS * size, Cluster.dtype)

    def _merge(self, targets: np.ndarray, time_s: float) -> list[list[int]]:
        step_s = time_s - self._merged_s
        if step_s < _MERGE_EVERY_S:
            return []
        self._merged_s = time_s
        merges = lifecycle.merge_duplicates(targets, step_s, time_s).tolist()
        if merges:
            self._count = lifecycle.prune(targets, time_s)
        return merges
