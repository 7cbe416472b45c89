"""Counts from ground-truth tracks, by plain geometry and with none of edgetrack's code."""

from itertools import pairwise

import numpy as np

# Across the junction, the road to the left and the road to the right.
PETS_LINES = {
    "middle": [[384, 0], [384, 576]],
    "left": [[200, 150], [200, 450]],
    "right": [[560, 120], [700, 420]],
}


def feet_by_track(gt_file):
    rows = np.loadtxt(gt_file, delimiter=",")
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    feet = np.column_stack((rows[:, 2] + rows[:, 4] / 2, rows[:, 3] + rows[:, 5]))
    return [feet[rows[:, 1] == track] for track in np.unique(rows[:, 1])]


def crossings(paths, line):
    """Every step that cuts the line, as (in, out)."""

    def right_of(a, b, point):
        return (b[0] - a[0]) * (point[1] - a[1]) >= (b[1] - a[1]) * (point[0] - a[0])

    a, b = line
    ends = [
        bool(right_of(a, b, q))
        for path in paths
        for p, q in pairwise(path)
        if right_of(a, b, p) != right_of(a, b, q) and right_of(p, q, a) != right_of(p, q, b)
    ]
    return ends.count(True), ends.count(False)
