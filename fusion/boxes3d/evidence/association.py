"""Which detection may belong to which track. A cost is minus the gain of making the match."""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.evidence.model import Model
from fusion.boxes3d.evidence.motion import lidar_variance, narrowed
from fusion.boxes3d.evidence.records import Track
from fusion.boxes3d.view import CAMERA_CLASS, Candidates, View
from tracker.common.boxes import corners, iou, row_corners
from tracker.common.compiled import kernel
from tracker.common.records import Records
from tracker.spatial.inputs import CLASS, HEIGHT, LENGTH, SCORE, WIDTH, YAW, X, Y, Z

TAIL = 6.0  # The degrees of freedom of Student's t: detectors err grossly more than Gauss allows.
GATE = 100.0  # a squared Mahalanobis distance
LOST_M = 50.0  # At this standard deviation, as after a long pause, an overlap is mere chance.


@kernel
def lidar_candidates(
    tracks: Records[Track], found: np.ndarray, models: Records[Model], camera: Records[View]
) -> Candidates:
    """By likelihood on the ground and overlap in the image, favouring high scores and IDs."""
    rows, columns, costs = views.candidates(len(tracks) * len(found))
    count, view = 0, camera[0]
    for j in range(len(found)):
        x, y, z, logit = found[j, X], found[j, Y], found[j, Z], found[j, SCORE]
        whole = views.outline(
            view, x, y, z, found[j, WIDTH], found[j, LENGTH], found[j, HEIGHT], found[j, YAW]
        )
        for i in range(len(tracks)):
            track = tracks[i]
            if track.label != found[j, CLASS]:
                continue
            model, p = models[track.kind], track.covariance
            noise, dx, dz = lidar_variance(model, logit), x - track.x, z - track.z
            xx, xz, zz = p[0, 0] + noise, p[0, 1], p[1, 1] + noise
            determinant = max(xx * zz - xz * xz, noise * noise)
            mahalanobis = (zz * dx * dx - 2 * xz * dx * dz + xx * dz * dz) / determinant
            if not 0 <= mahalanobis <= GATE:
                continue
            gain = model.lidar_gain - 0.5 * math.log(determinant)
            gain -= (TAIL / 2 + 1) * math.log(1 + mahalanobis / TAIL)
            overlap = iou(narrowed(whole, model, view), corners(track.outline))
            gain += model.lidar_overlap * overlap + model.lidar_quality * (min(logit, 8.0) - 4)
            gain -= 0.0 if track.id else model.lidar_confirmed
            if gain > 0 and count < len(rows):
                rows[count], columns[count], costs[count] = i, j, -gain
                count += 1
    return rows[:count], columns[:count], costs[:count]


@kernel
def camera_candidates(
    tracks: Records[Track], seen: np.ndarray, models: Records[Model], camera: Records[View]
) -> Candidates:
    """By overlap, after sliding a track's box sideways as far as its position is uncertain."""
    rows, columns, costs = views.candidates(len(tracks) * len(seen))
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        model, p, box = models[track.kind], track.covariance, corners(track.expected)
        if not views.visible(box):
            continue
        depth_m = max(track.z, 1.0)
        slope = track.x / depth_m
        sd_m = math.sqrt(max(p[0, 0] - 2 * slope * p[0, 1] + slope * slope * p[1, 1], 0.0))
        if sd_m > LOST_M:
            continue
        most_shift_px = model.shift_sigmas * sd_m * camera[0].projection[0, 0] / depth_m
        most_shift_px = min(most_shift_px, 1.5 * (box[2] - box[0]))
        bonus = model.camera_confirmed if track.id else 0.0
        if track.lidar >= 0:
            bonus += model.camera_with_lidar
        else:
            bonus -= model.camera_stale * min(track.unseen_s, 2.0)
        for k in range(len(seen)):
            if track.label != seen[k, CAMERA_CLASS]:
                continue
            other = row_corners(seen, k)
            shift = 0.5 * (other[0] + other[2] - box[0] - box[2])
            shift = min(max(shift, -most_shift_px), most_shift_px)
            slid = iou((box[0] + shift, box[1], box[2] + shift, box[3]), other)
            if slid > model.min_iou:
                gain = 0.5 * (slid + iou(box, other)) - 0.5 * model.min_iou + bonus
                if gain > 0 and count < len(rows):
                    rows[count], columns[count], costs[count] = i, k, -gain
                    count += 1
    return rows[:count], columns[:count], costs[:count]
