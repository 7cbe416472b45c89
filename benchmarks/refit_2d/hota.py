"""HOTA as TrackEval works it out, compiled, since a search needs thousands of scores."""

from typing import NamedTuple

import numpy as np

from tracker.common.assignment import solve
from tracker.common.boxes import intersection, iou, row_corners
from tracker.common.compiled import helper, kernel

TARGET, DISTRACTOR, UNSCORED, IGNORED_REGION = range(4)
THRESHOLDS = 19  # of IoU, from 0.05 to 0.95


class Boxes(NamedTuple):
    starts: np.ndarray  # each frame's first row, and then the number of rows
    ids: np.ndarray  # from 0
    corners: np.ndarray


@helper
def _drop_unscored(truth, kinds, found, frame, pairs, overlaps, least_height, kept):
    """Clear `kept` for the frame's boxes that lie on a distractor or in an ignored region."""
    first, end = found.starts[frame], found.starts[frame + 1]
    base, stop = truth.starts[frame], truth.starts[frame + 1]
    losses = np.where(overlaps >= 0.5, -overlaps, np.inf)
    chosen = solve(pairs[:, 1] - first, pairs[:, 0] - base, losses, end - first, stop - base, 0.0)
    for j in range(first, end):
        box = row_corners(found.corners, j)
        if chosen[j - first] >= 0:
            kept[j] = kinds[base + chosen[j - first]] != DISTRACTOR
        elif least_height:
            kept[j], half = box[3] - box[1] > least_height, 0.5 * intersection(box, box)
            for i in range(base, stop):
                if kinds[i] == IGNORED_REGION:
                    kept[j] &= intersection(box, row_corners(truth.corners, i)) <= half


@kernel
def counts(truth, kinds, found, least_height):
    """For each threshold: the matches, the misses and false boxes, and the association's sum."""
    frames, most = len(truth.starts) - 1, 40 * len(found.ids) + 1000
    pairs, overlaps = np.empty((most, 2), np.int64), np.empty(most)
    ends, kept = np.zeros(frames + 1, np.int64), np.ones(len(found.ids), np.bool_)
    true_sums, found_sums = np.zeros(len(truth.ids)), np.zeros(len(found.ids))
    for frame in range(frames):
        start = end = ends[frame]
        for i in range(truth.starts[frame], truth.starts[frame + 1]):
            box = row_corners(truth.corners, i)
            for j in range(found.starts[frame], found.starts[frame + 1]):
                overlap = iou(box, row_corners(found.corners, j))
                if overlap > 0.0 and kinds[i] != IGNORED_REGION and end < most:
                    pairs[end, 0], pairs[end, 1], overlaps[end] = i, j, overlap
                    end += 1
        if least_height or (kinds[truth.starts[frame] : truth.starts[frame + 1]] != TARGET).any():
            these = pairs[start:end], overlaps[start:end]
            _drop_unscored(truth, kinds, found, frame, these[0], these[1], least_height, kept)
        for k in range(start, end):
            i, j = pairs[k, 0], pairs[k, 1]
            if kinds[i] == TARGET and kept[j]:
                pairs[start, 0], pairs[start, 1], overlaps[start] = i, j, overlaps[k]
                true_sums[i] += overlaps[k]
                found_sums[j] += overlaps[k]
                start += 1
        ends[frame + 1] = start

    true_lengths, found_lengths = np.zeros(truth.ids.max() + 1), np.zeros(found.ids.max() + 1)
    for i in range(len(kinds)):
        true_lengths[truth.ids[i]] += kinds[i] == TARGET
    for j in range(len(kept)):
        found_lengths[found.ids[j]] += kept[j]
    shared = np.zeros((len(true_lengths), len(found_lengths)))
    for k in range(ends[frames]):
        i, j = pairs[k, 0], pairs[k, 1]
        share = overlaps[k] / (true_sums[i] + found_sums[j] - overlaps[k])
        shared[truth.ids[i], found.ids[j]] += share

    matches = np.zeros((len(true_lengths), len(found_lengths), THRESHOLDS), np.int32)
    for frame in range(frames):
        start, end = ends[frame], ends[frame + 1]
        base, first, losses = truth.starts[frame], found.starts[frame], np.empty(end - start)
        for k in range(start, end):
            a, b = truth.ids[pairs[k, 0]], found.ids[pairs[k, 1]]
            alignment = shared[a, b] / (true_lengths[a] + found_lengths[b] - shared[a, b])
            losses[k - start] = -alignment * overlaps[k]
        rows, columns = pairs[start:end, 0] - base, pairs[start:end, 1] - first
        shape = truth.starts[frame + 1] - base, found.starts[frame + 1] - first
        chosen = solve(rows, columns, losses, shape[0], shape[1], 0.0)
        for k in range(start, end):
            if chosen[rows[k - start]] == columns[k - start]:
                for level in range(min(int(20 * overlaps[k] + 1e-9), THRESHOLDS)):
                    matches[truth.ids[pairs[k, 0]], found.ids[pairs[k, 1]], level] += 1

    totals = np.zeros((3, THRESHOLDS))
    for a in range(len(true_lengths)):
        for b in range(len(found_lengths)):
            for level in range(THRESHOLDS if matches[a, b, 0] else 0):
                count = matches[a, b, level]
                totals[0, level] += count
                totals[2, level] += count * count / (true_lengths[a] + found_lengths[b] - count)
    for level in range(THRESHOLDS):
        totals[1, level] = true_lengths.sum() + found_lengths.sum() - 2 * totals[0, level]
    return totals


def hota(totals):
    """Of the sequences whose `counts` these are, together."""
    matches, errors, association = np.sum(totals, axis=0)
    return 100 * float(np.sqrt(association / np.maximum(matches + errors, 1)).mean())
