"""Local association: the candidates of each pass, for tracker.common.assignment.solve."""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.collab.records import Settings, Track
from fusion.boxes3d.view import CAMERA_CLASS, Candidates
from tracker.common.boxes import corners, iou, row_corners
from tracker.common.compiled import kernel
from tracker.common.records import Records
from tracker.spatial.inputs import CLASS, SCORE, YAW, X, Y, Z
from tracker.spatial.motion import turn


@kernel
def lidar_candidates(
    tracks: Records[Track], found: np.ndarray, widening: float, packed: Records[Settings]
) -> Candidates:
    """Pairs of what is still unmatched. `found` has its best score first."""
    settings = packed[0]
    rows, columns, costs = views.candidates(len(tracks) * len(found))
    degrees, count = np.zeros(len(tracks) + len(found), np.int64), 0
    free = np.ones(len(found), np.bool_)
    for i in range(len(tracks)):
        if tracks[i].lidar >= 0:
            free[tracks[i].lidar] = False
    for j in range(len(found)):
        radius_m = settings.gate_m
        if settings.local_association:
            best, worst = found[0, SCORE], found[-1, SCORE]
            weakness = (best - found[j, SCORE]) / (best - worst) if best > worst else 0.0
            span_m = settings.worst_radius_m - settings.best_radius_m
            radius_m = widening * (settings.best_radius_m + weakness * span_m)
        for i in range(len(tracks) if free[j] else 0):
            track = tracks[i]
            if track.lidar >= 0 or track.label != found[j, CLASS]:
                continue
            state = track.state
            dx, dy, dz = found[j, X] - state.x, found[j, Y] - state.y, found[j, Z] - state.z
            cost = math.hypot(dx, dz)
            if cost > radius_m or count == len(rows):
                continue
            if settings.local_association:
                yaw = abs(turn(state.yaw, found[j, YAW]))
                cost = 0.4 * math.hypot(cost, dy) + 0.3 * abs(dz) + 0.3 * yaw
            rows[count], columns[count], costs[count] = i, j, cost
            degrees[i] += 1
            degrees[len(tracks) + j] += 1
            count += 1
    for k in range(count):
        if degrees[rows[k]] == 1 and degrees[len(tracks) + columns[k]] == 1:
            costs[k] = 0.0  # A lone pair matches outright.
    return rows[:count], columns[:count], costs[:count]


@kernel
def camera_candidates(
    tracks: Records[Track], seen: np.ndarray, packed: Records[Settings]
) -> Candidates:
    """Image boxes for the tracks that have a 3D box, and to carry those that have none."""
    settings = packed[0]
    rows, columns, costs = views.candidates(len(tracks) * len(seen))
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.lidar < 0 and not settings.local_association:
            continue
        for k in range(len(seen)):
            if track.label != seen[k, CAMERA_CLASS]:
                continue
            overlap = iou(corners(track.shown), row_corners(seen, k))
            if overlap >= settings.camera_iou and count < len(rows):
                first = 1.0 if track.lidar >= 0 else 0.0
                rows[count], columns[count], costs[count] = i, k, -overlap - first
                count += 1
    return rows[:count], columns[:count], costs[:count]
