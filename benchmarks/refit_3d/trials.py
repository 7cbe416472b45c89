"""The HOTA of a set of constants on KITTI, with the sensors as recorded, weakened and missing."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np

from benchmarks.data import SHARED
from benchmarks.refit_2d.hota import (
    DISTRACTOR,
    IGNORED_REGION,
    TARGET,
    THRESHOLDS,
    Boxes,
    counts,
    hota,
)
from edgetrack.evaluation.kitti.sequence import IMAGE_SIZE, list_sequences, read_sequence
from edgetrack.evaluation.scoring import labels
from edgetrack.formats.table import read_table
from fusion import FusedTracker
from fusion.boxes3d.evidence.model import CONSTANTS

DATASET = SHARED / "data/kitti-tracking"
# Each condition's weight in the fit.
CONDITIONS = {"as recorded": 0.5, "noisy": 0.2, "no poses": 0.1, "no 3D": 0.1, "no camera": 0.1}
# For vehicles and for people: the tracker's class, the scored label, and the label that is ignored.
_KINDS = ((2, "car", "van"), (1, "pedestrian", "person"))
_LEAST_HEIGHT_PX = 25.0


@cache
def sequences():
    lengths = list_sequences(DATASET)
    return {name: read_sequence(DATASET, name, length) for name, length in lengths.items()}


def score(constants, names, conditions=tuple(CONDITIONS)):
    """The fit's measure, for vehicles and for people: HOTA, as a mean over the conditions."""
    found = [combined([(constants, names)], condition) for condition in conditions]
    return np.average(found, axis=0, weights=[CONDITIONS[condition] for condition in conditions])


def combined(parts, condition):
    """Both kinds' HOTA over groups of sequences, each tracked with its own constants."""
    totals = [
        _counts(tuple(constants.items()), name, condition)
        for constants, names in parts
        for name in names
    ]
    return np.array([hota(kind) for kind in zip(*totals, strict=True)])


@cache
def _counts(constants, name, condition):
    with patch.dict(CONSTANTS, constants):
        tracker = FusedTracker(sequences()[name].projection, IMAGE_SIZE, trace_length=1)
    reports = []
    for frame, boxes in _frames(name, condition):
        if frame.image_size != tracker.image_size:
            tracker.image_size = frame.image_size
        reports.append(tracker.update(boxes, frame.camera, time=frame.time, pose=frame.pose))
    frames = np.repeat(np.arange(len(reports)), [len(tracks) for tracks in reports])
    ids, classes, corners = (
        np.concatenate([getattr(tracks, field) for tracks in reports])
        for field in ("ids", "classes", "image_boxes")
    )
    totals = []
    for (label, *_), (truth, kinds) in zip(_KINDS, _truth(name), strict=True):
        rows = (classes == label) & ~np.isnan(corners[:, 0])
        found = _by_frame(frames[rows], ids[rows], corners[rows], len(reports))
        if rows.any():
            totals.append(counts(truth, kinds, found, _LEAST_HEIGHT_PX))
        else:  # every target is a miss
            totals.append(np.outer([0, (kinds == TARGET).sum(), 0], np.ones(THRESHOLDS)))
    return totals


def _by_frame(frames, ids, corners, length):
    starts = np.searchsorted(frames, np.arange(length + 1))
    numbers = np.unique(ids, return_inverse=True)[1]
    return Boxes(starts, numbers, np.ascontiguousarray(corners))


@cache
def _truth(name):
    length = sequences()[name].length
    truth = labels.kitti_labels(read_table(DATASET / f"label_02/{name}.txt"), length)
    clear = (truth.extras["occlusion"] <= 2) & (truth.extras["truncation"] == 0)
    both, regions = [], truth.ignored
    for _, scored, ignored in _KINDS:
        is_scored = truth.classes == labels.KITTI_CLASSES[scored]
        rows = is_scored | (truth.classes == labels.KITTI_CLASSES[ignored])
        kinds = np.where(clear & is_scored, TARGET, DISTRACTOR)[rows]
        kinds = np.append(kinds, np.full(len(regions.ids), IGNORED_REGION))
        frames, ids, corners = (
            np.concatenate([getattr(truth, field)[rows], getattr(regions, field)])
            for field in ("frames", "ids", "boxes")
        )
        order = np.argsort(frames, kind="stable")
        both.append(
            (_by_frame(frames[order] - 1, ids[order], corners[order], length), kinds[order])
        )
    return both


@cache
def _frames(name, condition):
    sequence = sequences()[name]
    changes = {
        "as recorded": dict,
        "noisy": lambda: _noisy(sequence),
        "no poses": lambda: {"poses": np.empty((0, 3, 4))},
        "no 3D": lambda: {"boxes": {}},
        "no camera": lambda: {"camera": {}},
    }
    sequence, nothing = replace(sequence, **changes[condition]()), np.empty((0, 9))
    return [
        (frame, np.ascontiguousarray(sequence.boxes.get(frame.number - 1, nothing)[:, :9]))
        for frame in sequence.frames()
    ]


def _noisy(sequence):
    """Lesser detectors: a fifth of the boxes is missed, and the rest are off by 15 cm or 4 %."""
    rng, boxes, camera = np.random.default_rng(0), {}, {}
    for frame, found in sequence.boxes.items():
        rows = boxes[frame] = found[rng.random(len(found)) > 0.2]
        rows[:, :3:2] += rng.normal(0, 0.15, (len(rows), 2))
    for frame, found in sequence.camera.items():
        rows = camera[frame] = found[rng.random(len(found)) > 0.2]
        rows[:, :4] += np.tile(rows[:, 2:4] - rows[:, :2], 2) * rng.normal(0, 0.04, (len(rows), 4))
    return {"boxes": boxes, "camera": camera}
