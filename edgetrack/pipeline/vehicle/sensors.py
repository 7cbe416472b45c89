"""The CTRV tracker's inputs, made from raw scans and image boxes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.pipeline.vehicle.boxes import SIZES_M, other_angle
from edgetrack.pipeline.vehicle.settings import RawSettings
from fusion.calibration import Calibration
from fusion.ctrv.clusters import SMALL, VEHICLE, Candidate, candidates
from fusion.ctrv.monocular import TO_PLANE, locate
from fusion.depth.projection import DEPTH, HEIGHT, ScanView
from tracker.common.boxes import pairwise_iou
from tracker.spatial.inputs import admit

SCORE, CLASS, ROW = 4, 5, 6  # after a box's corners

_HIGHEST_M = 2.5  # Above this hang branches and signs, which would join what stands under them.
_EDGE_SHARE = 0.01  # of the image's width
_SMALL_WIDEST_M = 1.0
_LEAST_OVERLAP = 0.2
_RIDDEN = ("bicycle", "motorcycle")


class Seen(NamedTuple):
    """The camera's objects on one frame."""

    boxes: np.ndarray  # the detections that are used, each followed by its row
    rows: np.ndarray  # as the tracker takes them
    covariances: np.ndarray


class Scanned:
    """The objects that a scan may hold, given what the camera saw."""

    def __init__(
        self, view: ScanView | None, seen: Seen, calibration: Calibration, settings: RawSettings
    ) -> None:
        self.view = view
        self._objects: list[Candidate] = []
        self.pairable = np.zeros((len(seen.rows), 0), bool)
        if view is not None:
            table = view.table[: view.standing]
            table = table[(table[:, HEIGHT] < _HIGHEST_M) & (table[:, DEPTH] < settings.range_m)]
            self._points = calibration.unproject(table[:, :2], table[:, DEPTH])
            self._heights_m = table[:, HEIGHT]
            at_edge = np.abs(table[:, 0] / view.size[1] - 0.5) > 0.5 - _EDGE_SHARE
            places = self._points @ TO_PLANE
            found = candidates(places, self._heights_m, at_edge, settings.cluster_m)
            self._choose(found, table[:, :2], seen)
        self.rows = np.array(
            [(*o.position, o.axis if o.side_on else np.nan, o.kind) for o in self._objects]
        )
        self.covariances = np.array([o.covariance for o in self._objects])

    def _choose(self, found: list[Candidate], pixels: np.ndarray, seen: Seen) -> None:
        """A cluster that fills a box is of that box's kind. Any other keeps both its readings."""
        self._objects = found
        if not found or not len(seen.rows):
            self.pairable = np.zeros((len(seen.rows), len(found)), bool)
            return
        parts = (pixels[candidate.points] for candidate in found)
        extents = np.array([(*part.min(axis=0), *part.max(axis=0)) for part in parts])
        overlaps = pairwise_iou(seen.boxes, extents)
        likeliest_kinds = seen.rows[overlaps.argmax(axis=0), 3]
        fits = likeliest_kinds == [candidate.kind for candidate in found]
        kept = np.flatnonzero(fits | (overlaps.max(axis=0) < _LEAST_OVERLAP))
        self._objects = [found[row] for row in kept]
        self.pairable = overlaps[:, kept] >= _LEAST_OVERLAP

    def shape(self, row: int) -> np.ndarray:
        """The ground's y in the camera's axes, the width, length and height, and the yaw."""
        found = self._objects[row]
        heights_m = self._heights_m[found.points]
        ground_y = (self._points[found.points, 1] + heights_m).mean()
        yaw = other_angle(np.array(found.axis))
        return np.array([ground_y, found.width_m, found.length_m, heights_m.max(), yaw])


class CameraObjects:
    """Turns a detector's boxes into positions. Only classes of a known size take part."""

    def __init__(
        self, names: Mapping[int, str], calibration: Calibration, settings: RawSettings
    ) -> None:
        self.sizes = {
            n: SIZES_M[name.lower()] for n, name in names.items() if name.lower() in SIZES_M
        }
        if not self.sizes:
            raise InputError(
                "The ctrv tracker places a box by its class's height, and knows none of this "
                f"detector's classes. Use a model with any of: {', '.join(SIZES_M)}."
            )
        self._ridden = [number for number, name in names.items() if name.lower() in _RIDDEN]
        self._people = [number for number, name in names.items() if name.lower() == "person"]
        self.dropped = 0
        self._calibration, self._min_score = calibration, settings.min_camera_score

    def measure(self, detections: np.ndarray, image_size: tuple[int, int]) -> Seen:
        boxes, bad = admit(np.array(detections, np.float64).reshape(-1, 6), SCORE, self._min_score)
        self.dropped += bad
        boxes = boxes[np.isin(boxes[:, CLASS], list(self.sizes))]
        boxes = boxes[~self._under_riders(boxes)]
        sizes = np.reshape([self.sizes[int(number)] for number in boxes[:, CLASS]], (-1, 3))
        positions, covariances = locate(boxes, sizes, self._calibration, image_size)
        # Detectors flip between car and truck, and between a rider and a bicycle.
        kinds = np.where(sizes[:, 0] < _SMALL_WIDEST_M, SMALL, VEHICLE)
        rows = np.column_stack([positions, np.full(len(boxes), np.nan), kinds])
        return Seen(boxes, rows, covariances)

    def _under_riders(self, boxes: np.ndarray) -> np.ndarray:
        """A rider and a bicycle are two boxes to COCO's models, and one cluster to a LiDAR."""
        riders = boxes[np.isin(boxes[:, CLASS], self._people)]
        feet = np.column_stack([(riders[:, 0] + riders[:, 2]) / 2, riders[:, 3]])
        sunk = boxes[:, 2:4] + (0, 0.25) * (boxes[:, 2:4] - boxes[:, :2])
        inside = ((feet > boxes[:, None, :2]) & (feet < sunk[:, None])).all(axis=2)
        return np.isin(boxes[:, CLASS], self._ridden) & inside.any(axis=1)
