"""Frames on which the detector saw only some regions, and optical flow carried the other boxes."""

import math

import numpy as np

from tracker.common.assignment import filled, solve
from tracker.common.boxes import (
    Corners,
    corners,
    intersection,
    iou,
    overlapping,
    row_corners,
    store,
    store_row,
)
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.records import Records
from tracker.common.rows import has_area, in_range
from tracker.planar import kalman
from tracker.planar.constants import NO_FILTER
from tracker.planar.inputs import CARRIED
from tracker.planar.matching.costs import mean_side_px
from tracker.planar.records import Scene, Track
from tracker.planar.scene import SHORTEST_STEP_S

CARRIED_NOISE_SCALE = 1.0  # a carried box's variance, relative to a good detection's
LONGEST_CARRY_S = 3.0  # Without a fresh detection for longer, a track is missed.
CARRY_GATE_SIDES = 1.5  # how far a carried box may lie from the prediction
OBSERVED_SHARE = 0.6  # of a box, within one region


@helper
def _can_go_undetected(track: Track) -> bool:
    return track.misses == 0 and track.unseen_s <= LONGEST_CARRY_S


@helper
def _carry_gain(track: Track, box: Corners) -> float:
    """Positive if the box has about the track's size, and lies near its prediction."""
    x1, y1, x2, y2 = predicted = corners(track.box)
    dx, dy = 0.5 * (box[0] + box[2] - x1 - x2), 0.5 * (box[1] + box[3] - y1 - y2)
    alike = iou((x1 + dx, y1 + dy, x2 + dx, y2 + dy), box)
    near = 1.0 - math.sqrt(dx * dx + dy * dy) / (CARRY_GATE_SIDES * mean_side_px(track.box))
    return near * alike + iou(predicted, box) if near > 0.0 and alike > 0.5 else 0.0


@helper
def _move_to(track: Track, box: Corners, scene: Scene) -> None:
    state, x, y = track.state, 0.5 * (box[0] + box[2]), 0.5 * (box[1] + box[3])
    if scene.settings.motion == NO_FILTER:
        elapsed_s = max(track.since_box_s, SHORTEST_STEP_S)
        state.x.rate = (x - state.x.value) / elapsed_s
        state.y.rate = (y - state.y.value) / elapsed_s
        state.x.value, state.y.value = x, y
    else:
        noise = kalman.measurement_noise(state, CARRIED_NOISE_SCALE, scene)
        kalman.correct_axis(state.x, x, noise[0])
        kalman.correct_axis(state.y, y, noise[1])
    # The next frame's box is carried on from this one, so the filter's lag must not get into it.
    store(track.box, box)
    weight = 1.0 - math.exp(-scene.fit.height_rate * track.since_box_s)
    track.mean_foot += weight * (box[3] - track.mean_foot)
    track.since_box_s = 0.0


@kernel
def carry(
    tracks: Records[Track], rows: np.ndarray, owners: np.ndarray, scenes: Records[Scene]
) -> None:
    """Continue each track that no fresh detection matched with the row that was carried for it.

    `owners` has a track's place in the table for each carried row, and -1 for the other rows.
    """
    for row in range(len(rows)):
        if 0 <= owners[row] < len(tracks) and in_range(rows, row) and has_area(rows, row):
            track, box = tracks[owners[row]], row_corners(rows, row)
            if track.detection < 0 and _can_go_undetected(track) and _carry_gain(track, box) > 0.0:
                _move_to(track, box, scenes[0])
                track.row, track.unobserved = row, True


@kernel
def find_owners(tracks: Records[Track], rows: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """The `owners` for `carry`, if the caller says only which rows are carried."""
    boxes, row_of = np.empty((len(rows), 4), np.float64), np.empty(len(rows), np.int64)
    count = non_literal(0)
    for row in range(len(rows)):
        if extras[row, CARRIED] and in_range(rows, row) and has_area(rows, row):
            store_row(boxes, count, row_corners(rows, row))
            row_of[count] = row
            count += 1
    reach = np.empty((len(tracks), 4), np.float64)
    for i in range(len(tracks)):
        x1, y1, x2, y2 = corners(tracks[i].box)
        pad = CARRY_GATE_SIDES * mean_side_px(tracks[i].box)
        store_row(reach, i, (x1 - pad, y1 - pad, x2 + pad, y2 + pad))
    near = overlapping(reach, boxes[:count])
    owners, columns = np.empty(len(near), np.int64), np.empty(len(near), np.int64)
    losses = np.empty(len(near), np.float64)
    # Freshly matched tracks compete too, or a neighbour would take their carried boxes.
    for k in range(len(near)):
        owners[k], columns[k] = near[k, 0], near[k, 1]
        gain = _carry_gain(tracks[owners[k]], row_corners(boxes, columns[k]))
        losses[k] = -gain if gain > 0.0 and tracks[owners[k]].misses == 0 else math.inf
    chosen = solve(owners, columns, losses, len(tracks), count, 0.0)
    owner_of = filled(len(rows), non_literal(-1))
    for i in range(len(tracks)):
        if chosen[i] >= 0:
            owner_of[row_of[chosen[i]]] = i
    return owner_of


@kernel
def mark_unobserved(tracks: Records[Track], regions: np.ndarray, scenes: Records[Scene]) -> None:
    """Mark the tracks outside the detector's regions, so that they count no miss."""
    view = scenes[0].extent
    for i in range(len(tracks)):
        track, box = tracks[i], tracks[i].box
        if track.detection >= 0 or track.unobserved or not _can_go_undetected(track):
            continue
        x1, y1 = max(box.x1, view.x1), max(box.y1, view.y1)
        visible = x1, y1, min(box.x2, view.x2), min(box.y2, view.y2)
        least = OBSERVED_SHARE * intersection(visible, visible)
        track.unobserved = True
        for k in range(len(regions)):
            if intersection(visible, row_corners(regions, k)) >= least:
                track.unobserved = False


def compile_kernels() -> None:
    """Compile now what the first partial frame would."""
    tracks, scenes = np.zeros(0, Track.dtype), np.zeros(1, Scene.dtype)
    nothing = np.empty((0, 6))
    carry(tracks, nothing, np.empty(0, np.int64), scenes)
    mark_unobserved(tracks, nothing, scenes)
