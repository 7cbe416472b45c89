"""Tracker3D's kernels: predict, gate, correct and report."""

import math

import numpy as np

from tracker.common.compiled import kernel
from tracker.common.records import Record, Records
from tracker.spatial import motion
from tracker.spatial.inputs import CLASS, ROW, SCORE, X, Y, Z


class Track(Record):
    score: float
    id: int
    label: int
    row: int
    hits: int
    misses: int
    state: motion.State


class Settings(Record):
    """What the kernels read of Tracker3DSettings. A default stands for None."""

    vertical_axis: int
    gate_m: float
    min_score: float = -math.inf
    min_hits: int
    max_age: int
    process_noise: float
    measurement_noise: float
    report_hidden: bool
    forecast_s: float


@kernel
def predict(tracks: Records[Track], step_s: float, packed: Records[Settings]) -> None:
    for i in range(len(tracks)):
        motion.predict(tracks[i].state, step_s, packed[0].process_noise)
        tracks[i].row = -1


@kernel
def footprints(
    tracks: Records[Track], found: np.ndarray, packed: Records[Settings]
) -> tuple[np.ndarray, np.ndarray]:
    """Squares on the ground, for tracks and for detections, that touch when within the gate."""
    settings, count = packed[0], len(tracks)
    squares, half = np.empty((count + len(found), 4), np.float64), 0.5 * settings.gate_m
    for k in range(len(squares)):
        if k < count:
            x, y, z = tracks[k].state.x, tracks[k].state.y, tracks[k].state.z
        else:
            x, y, z = found[k - count, X], found[k - count, Y], found[k - count, Z]
        ahead = y if settings.vertical_axis else z
        squares[k, 0], squares[k, 1] = x - half, ahead - half
        squares[k, 2], squares[k, 3] = x + half, ahead + half
    return squares[:count], squares[count:]


@kernel
def distances(
    tracks: Records[Track], found: np.ndarray, pairs: np.ndarray, packed: Records[Settings]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's track, detection and distance on the ground, infinite where it is gated out."""
    rows, columns = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    costs, settings = np.empty(len(pairs), np.float64), packed[0]
    for k in range(len(pairs)):
        rows[k], columns[k] = pairs[k, 0], pairs[k, 1]
        track, j = tracks[rows[k]], columns[k]
        state = track.state
        ahead = found[j, Y] - state.y if settings.vertical_axis else found[j, Z] - state.z
        distance_m = math.hypot(found[j, X] - state.x, ahead)
        allowed = distance_m <= settings.gate_m and track.label == found[j, CLASS]
        costs[k] = distance_m if allowed else math.inf
    return rows, columns, costs


@kernel
def advance(
    table: Records[Track],
    found: np.ndarray,
    matches: np.ndarray,
    last_id: int,
    packed: Records[Settings],
) -> tuple[int, int]:
    """Correct, age, start and confirm tracks. Returns their number and the last ID issued."""
    settings, taken, count = packed[0], np.zeros(len(found), np.bool_), 0
    for i in range(len(matches)):
        track, j = table[i], matches[i]
        if j >= 0:
            motion.correct(track.state, found, j, settings.measurement_noise)
            track.score, track.row, taken[j] = found[j, SCORE], int(found[j, ROW]), True
            track.hits, track.misses = track.hits + 1, 0
        else:
            track.misses += 1
        if track.misses <= (settings.max_age if track.id else 0):
            table[count] = track
            count += 1
    for j in range(len(found)):
        if not taken[j]:
            track = table[count]
            motion.start(track.state, found, j)
            track.score, track.row = found[j, SCORE], int(found[j, ROW])
            track.id, track.label, track.hits, track.misses = 0, int(found[j, CLASS]), 1, 0
            count += 1
    for i in range(count):
        if not table[i].id and table[i].hits >= settings.min_hits:
            last_id += 1
            table[i].id = last_id
    return count, last_id


@kernel
def report(tracks: Records[Track], packed: Records[Settings]) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.empty((len(tracks), 3), np.int64), np.empty((len(tracks), 14), np.float64)
    settings, count = packed[0], 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.id and (settings.report_hidden or not track.misses):
            labels[count, 0], labels[count, 1], labels[count, 2] = track.id, track.label, track.row
            motion.write(track.state, track.score, settings.forecast_s, values, count)
            count += 1
    return labels[:count], values[:count]
