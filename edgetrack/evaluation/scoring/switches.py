"""Where each ID switch happened. TrackEval counts them but does not say where."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_MIN_IOU = 0.5 - np.finfo(float).eps
_KEEP_PAIR_BONUS = 1000


@dataclass(frozen=True)
class Switch:
    sequence: str
    frame: int  # as the benchmark's files count it
    category: str
    truth_id: int
    old_id: int
    new_id: int


def find_switches(data: dict[str, Any], category: str, frames: list[int]) -> list[Switch]:
    """CLEAR's matching: keep the last frame's pairs where they still overlap, then maximise IoU."""
    from scipy.optimize import linear_sum_assignment

    switches = []
    latest: dict[int, int] = {}
    pairs: dict[int, int] = {}
    columns = (data["gt_dets"], data["tracker_confidences"], data["similarity_scores"])
    for frame, truth_column, track_ids, ious in zip(frames, *columns, strict=True):
        if not ious.size:
            continue
        truth_ids = truth_column[:, 0].tolist()
        kept = np.array([pairs.get(truth_id, -1) for truth_id in truth_ids])[:, None] == track_ids
        gains = np.where(ious >= _MIN_IOU, ious + _KEEP_PAIR_BONUS * kept, 0)
        assigned = zip(*linear_sum_assignment(-gains), strict=True)
        pairs = {truth_ids[i]: int(track_ids[j]) for i, j in assigned if gains[i, j] > 0}
        switches += [
            Switch(data["seq"], frame, category, truth_id, latest[truth_id], track_id)
            for truth_id, track_id in pairs.items()
            if latest.get(truth_id, track_id) != track_id
        ]
        latest |= pairs
    return switches
