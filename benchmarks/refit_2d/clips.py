"""The sequences of the fit, with their ground truth, and the tracker's score on one."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.accuracy import degrade, sequences
from benchmarks.data import SHARED
from benchmarks.refit_2d.hota import DISTRACTOR, IGNORED_REGION, TARGET, UNSCORED, Boxes, counts
from edgetrack.evaluation.benchmark import kitti_sequences
from edgetrack.evaluation.mot.benchmark import MotSequence
from edgetrack.evaluation.scoring import labels
from edgetrack.formats.table import read_table
from tracker import Tracker
from tracker.planar.constants import Constants

# Each set's weight in the fit.
SETS = {
    "mot17-val": 2.0,
    "dancetrack-val": 1.0,
    "mot17-val-frcnn": 1.5,
    "aicity-c010": 1.0,
    "pets09": 0.4,
    "video": 0.8,
    "sites/pets09": 0.5,
    "kitti": 0.5,
    "loose": 0.4,
}
MOT_DISTRACTORS = (2, 7, 8, 12)


@dataclass(frozen=True)
class Clip:
    set: str
    name: str
    sequence: MotSequence
    truth: Boxes
    kinds: np.ndarray
    least_height: float = 0.0  # KITTI ignores smaller boxes


def make_clip(set_name, name, sequence, frames, ids, corners, kinds, least_height=0.0):
    order = np.argsort(frames, kind="stable")
    starts = np.searchsorted(frames[order], np.arange(len(sequence.detections) + 1) + 1)
    truth = Boxes(starts, np.unique(ids, return_inverse=True)[1][order], corners[order])
    return Clip(set_name, name, sequence, truth, kinds[order], least_height)


def mot_clip(set_name, folder, sequence):
    truth = labels.mot_labels(read_table(folder / "gt/gt.txt"), None, is_truth=True)
    kinds = np.where((truth.classes == 1) & (truth.extras["zero_marked"] != 0), TARGET, UNSCORED)
    kinds[np.isin(truth.classes, MOT_DISTRACTORS)] = DISTRACTOR
    return make_clip(set_name, folder.name, sequence, truth.frames, truth.ids, truth.boxes, kinds)


def kitti_clips():
    """Cars in the camera's own detections: quick objects, seen at 10 FPS from a moving car."""
    folder = SHARED / "data/kitti-tracking"
    for name, length in kitti_sequences(folder).items():
        rows = np.loadtxt(folder / f"det_2d/Car/{name}.txt", delimiter=",", ndmin=2)
        frames = [rows[rows[:, 0] == frame, 1:] for frame in range(length)]
        truth = labels.kitti_labels(read_table(folder / f"label_02/{name}.txt"), length)
        cars, regions = truth.classes <= labels.KITTI_CLASSES["van"], truth.ignored
        clear = (truth.extras["occlusion"] <= 2) & (truth.extras["truncation"] == 0)
        kinds = np.where(clear & (truth.classes == 1), TARGET, DISTRACTOR)
        yield make_clip(
            "kitti",
            name,
            MotSequence(10, frames, size=(375, 1242)),
            np.concatenate([truth.frames[cars], regions.frames]),
            np.concatenate([truth.ids[cars], regions.ids]),
            np.concatenate([truth.boxes[cars], regions.boxes]),
            np.concatenate([kinds[cars], np.full(len(regions.ids), IGNORED_REGION)]),
            least_height=25.0,
        )


def load(set_name):
    if set_name == "kitti":
        return list(kitti_clips())
    name = "mot17-val" if set_name == "loose" else set_name
    found = sequences(name)
    if set_name == "loose":
        found = {key: degrade(sequence, "loose boxes") for key, sequence in found.items()}
    return [mot_clip(set_name, SHARED / "data" / name / key, s) for key, s in found.items()]


def backwards(clip):
    """The clip played in reverse, and without its warps: as much data again, for nothing."""
    truth, sequence = clip.truth, clip.sequence
    return replace(
        clip,
        sequence=replace(sequence, detections=sequence.detections[::-1], warps={}),
        truth=Boxes(
            truth.starts[-1] - truth.starts[::-1],
            truth.ids[::-1].copy(),
            truth.corners[::-1].copy(),
        ),
        kinds=clip.kinds[::-1].copy(),
    )


def score(clip, constants, **settings):
    """The HOTA counts of `default`, with these constants in place of its own."""
    trial = type("Trial", (Tracker,), {"_constants": type("Changed", (Constants,), constants)})
    sequence = clip.sequence
    tracker = trial(frame_rate=sequence.frame_rate, **settings)
    tracker.frame_size = sequence.size[::-1]
    reports = [
        tracker.update(rows, warp=sequence.warps.get(frame))
        for frame, rows in enumerate(sequence.detections, 1)
    ]
    found = Boxes(
        np.cumsum([0, *map(len, reports)]),
        np.concatenate([*(tracks.ids for tracks in reports), [0]]),  # never empty
        np.concatenate([*(tracks.boxes for tracks in reports), np.zeros((1, 4))]),
    )
    totals = counts(clip.truth, clip.kinds, found, clip.least_height)
    totals[1] -= 1  # that last box
    return totals
