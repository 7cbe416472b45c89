"""From a box to a place on the ground, with its covariance."""

import math

import numpy as np

from tracker.common.boxes import Corners, corners, iou, row_corners
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.common.rows import MAX_VALUE, MIN_SIZE, in_range
from tracker.site.ground.motion import store
from tracker.site.ground.records import CELLS, TERMS, Camera, Foot

EDGE = 0.04  # a box that ends this near the picture's edge, in its own size, may be cut by it
SIDEWAYS = 0.5  # a foot point's deviation across the picture, against that down it
GUESSED = 0.5  # the deviation of a part that is cut off, against its guessed size
PERSON_M, LARGEST_SCALE = 1.0, 5.0  # a box wider than this is of something larger and faster
BIAS_REACH_M = 10.0
WEAK = 0.85  # a score under this share of those that other cameras confirm
KNOWS_SCORES = 10.0  # comparisons
SAME_BOX = 0.6  # IoU
FARTHEST = 0.05  # feet nearer to the horizon than this many box heights say nothing of distance


@helper
def project(matrix: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2]
    first = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2]
    return first / w, (matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2]) / w, w


@helper
def bias_terms(camera: Camera, x: float, y: float) -> tuple[float, ...]:
    """A quadratic in the place, which levels off far away."""
    u, v = (x - camera.centre_x) / BIAS_REACH_M, (y - camera.centre_y) / BIAS_REACH_M
    shrink = 1 / math.sqrt(1 + (u * u + v * v) / 4)
    u, v = u * shrink, v * shrink
    return 1.0, u, v, u * u, u * v, v * v


@helper
def cell(camera: Camera, across: float, down: float) -> tuple[int, int]:
    row, column = CELLS * down / camera.height, CELLS * across / camera.width
    return int(min(max(row, 0.0), CELLS - 1.0)), int(min(max(column, 0.0), CELLS - 1.0))


@helper
def _foot_point(camera: Camera, foot: Foot, box: Corners) -> tuple[float, float]:
    """Sets the point, completing a box that the edge cuts. Gives the variance of that guess."""
    left, top, right, bottom = box
    width, height = right - left, bottom - top
    cut_left, cut_right = left < EDGE * width, right > camera.width - EDGE * width
    cut_below = bottom > camera.height - EDGE * height
    foot.across, foot.down, foot.height_px = (left + right) / 2, bottom, height
    if cut_below:
        hidden = max(camera.aspect * width - height, 0.0) if top > EDGE * height else 0.1 * height
        foot.down += hidden
        hidden += 0.2 * height
        return (GUESSED * width * (cut_left or cut_right)) ** 2, (GUESSED * hidden) ** 2
    if cut_left or cut_right:
        hidden = max(height / camera.aspect - width, 0.0) / 2 if camera.aspect else 0.0
        foot.across += hidden if cut_right else -hidden
        return hidden**2, 0.0
    if foot.detected and top > EDGE * height:
        camera.whole_boxes = min(camera.whole_boxes + 1, 1000.0)
        camera.aspect += (height / width - camera.aspect) / camera.whole_boxes
    return 0.0, 0.0


@helper
def _place(camera: Camera, foot: Foot, box: Corners) -> bool:
    guess_across, guess_down = _foot_point(camera, foot, box)
    matrix = camera.to_ground
    x, y, w = project(matrix, foot.across, foot.down)
    if not w > FARTHEST * foot.height_px * math.hypot(matrix[2, 0], matrix[2, 1]):
        return False
    # The homography's Jacobian.
    a, b = (matrix[0, 0] - x * matrix[2, 0]) / w, (matrix[0, 1] - x * matrix[2, 1]) / w
    c, d = (matrix[1, 0] - y * matrix[2, 0]) / w, (matrix[1, 1] - y * matrix[2, 1]) / w
    width_m = (box[2] - box[0]) * abs(a * d - b * c) / math.hypot(b, d)
    foot.scale = min(max(width_m / PERSON_M, 1.0), LARGEST_SCALE)

    down = camera.box_variance * foot.height_px**2
    across = SIDEWAYS**2 * down
    xx, xy = a * a * across + b * b * down, a * c * across + b * d * down
    yy = c * c * across + d * d * down
    store(foot.box_part, (0.0, 0.0, xx, xy, yy))
    floor = camera.floor_variance * foot.scale**2
    xx += a * a * guess_across + b * b * guess_down + floor
    xy += a * c * guess_across + b * d * guess_down
    yy += c * c * guess_across + d * d * guess_down + floor
    terms = bias_terms(camera, x, y)
    for k in range(TERMS):
        x, y = x - camera.error[k] * terms[k], y - camera.error[TERMS + k] * terms[k]
    store(foot.place, (x, y, xx, xy, yy))
    return xx + yy < 1e8


@helper
def _is_candidate(camera: Camera, detections: np.ndarray, row: int, taken: Records[Foot]) -> bool:
    """Whether a detection that no track has is as strong as those that other cameras confirm."""
    if camera.compared < KNOWS_SCORES or not detections[row, 4] >= WEAK * camera.shared_score:
        return False
    box = row_corners(detections, row)
    for f in range(len(taken)):
        if taken[f].detection == row or iou(box, corners(taken[f].box)) > SAME_BOX:
            return False
    return in_range(detections, row)


@kernel
def measure(
    cameras: Records[Camera],
    index: int,
    labels: np.ndarray,
    values: np.ndarray,
    detections: np.ndarray,
    groups: np.ndarray,
    time_s: float,
    feet: Records[Foot],
    first: int,
) -> int:
    """Fill `feet` from `first` on with one camera's tracks and spare detections. Gives the end.

    `labels` are rows of track, class and detection, and `values` begin with a box and a score.
    """
    camera, end = cameras[index], first
    camera.step_s, camera.time_s = min(max(time_s - camera.time_s, 1e-3), 1.0), time_s
    taken = np.empty(len(detections), np.int64)
    for row in range(len(detections)):
        taken[row] = False
    for k in range(len(labels) + len(detections)):
        foot, row = feet[end], k - len(labels)
        if row < 0:
            foot.track, foot.label, foot.detection = labels[k, 0], labels[k, 1], labels[k, 2]
            foot.row, foot.score, box = k, values[k, 4], row_corners(values, k)
            if 0 <= foot.detection < len(detections):
                # The camera's filter lags, and the target has one of its own.
                taken[foot.detection], box = True, row_corners(detections, foot.detection)
        elif not taken[row] and _is_candidate(camera, detections, row, feet[first:end]):
            foot.track, foot.row, foot.detection = 0, -1, row
            foot.label = int(detections[row, 5]) if detections.shape[1] > 5 else 0
            foot.score, box = detections[row, 4], row_corners(detections, row)
        else:
            continue
        foot.camera, foot.kind, foot.detected = index, foot.label, foot.detection >= 0
        for member in range(len(groups)):
            if groups[member, 0] == foot.label:
                foot.kind = groups[member, 1]
        foot.box.x1, foot.box.y1, foot.box.x2, foot.box.y2 = box
        foot.cluster = foot.target = -1
        foot.lag_s, foot.regret = camera.error[2 * TERMS], 0.0
        sized = MIN_SIZE < box[2] - box[0] < MAX_VALUE and MIN_SIZE < box[3] - box[1] < MAX_VALUE
        foot.usable = camera.calibrated and sized and _place(camera, foot, box)
        if foot.usable and foot.track and not camera.left_out:
            camera.trodden[cell(camera, foot.across, foot.down)] += camera.step_s
        end += 1
    return end
