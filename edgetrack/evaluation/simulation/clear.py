"""CLEAR MOT matching for points. Unlike TrackEval, it returns the matched pairs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tracker.common.assignment import assign_dense

THRESHOLD_M = 2.0


@dataclass(frozen=True)
class Matches:
    targets: np.ndarray  # for each match: which target,
    truth: np.ndarray  # its state,
    estimates: np.ndarray  # and the track's
    misses: int
    false_positives: int
    switches: int

    @property
    def mota(self) -> float:
        errors = self.misses + self.false_positives + self.switches
        return 1 - errors / max(len(self.targets) + self.misses, 1)


def match(truth: np.ndarray, frames: Iterable[tuple[np.ndarray, np.ndarray]]) -> Matches:
    """Match tracks to targets. The previous frame's pairs are kept while within the threshold.

    `truth` is frames x targets x state, NaN while a target is absent. `frames` gives the tracks'
    IDs and states. States begin with x, y.
    """
    last_id, previous_id = np.zeros((2, truth.shape[1]), np.int64)
    targets, true_states, estimates = [], [], []
    reported = switches = 0
    for actual, (ids, states) in zip(truth, frames, strict=True):
        distances = np.linalg.norm(actual[:, None, :2] - states[None, :, :2], axis=2)
        costs = distances - THRESHOLD_M - 1000 * (previous_id[:, None] == ids)
        chosen = assign_dense(np.where(distances <= THRESHOLD_M, costs, np.inf), 0.0)
        found = np.flatnonzero(chosen >= 0)
        found_ids = ids[chosen[found]]
        switches += int(((last_id[found] > 0) & (last_id[found] != found_ids)).sum())
        previous_id[:] = 0
        last_id[found] = previous_id[found] = found_ids
        reported += len(ids)
        targets.append(found)
        true_states.append(actual[found])
        estimates.append(states[chosen[found]])
    matched = np.concatenate(targets)
    misses = int(np.isfinite(truth[:, :, 0]).sum()) - len(matched)
    pairs = np.concatenate(true_states), np.concatenate(estimates)
    return Matches(matched, *pairs, misses, reported - len(matched), switches)


def rmse(errors: np.ndarray) -> float:
    """The root mean square of numbers, or of the lengths of rows. NaN if there are none."""
    return float(np.sqrt((errors**2).sum() / len(errors))) if len(errors) else float("nan")
