"""The filter's steps, ghost suppression, and telling a track that leaves from one that hides."""

import math

import numpy as np

from fusion.boxes3d import view as views
from fusion.boxes3d.collab.records import Settings, Track
from fusion.boxes3d.ego import Ego, carry_along
from fusion.boxes3d.view import CAMERA_ROW, View
from tracker.common.boxes import Corners, corners, row_corners, store
from tracker.common.compiled import helper, kernel
from tracker.common.records import Records
from tracker.spatial import motion
from tracker.spatial.inputs import CLASS, HEIGHT, LENGTH, ROW, SCORE, WIDTH, YAW, X, Y, Z

HIDDEN_FRAMES, PLAIN_FRAMES, PLAIN_HITS = 15, 3, 2


@helper
def _outline(state: motion.State, view: View) -> Corners:
    return views.outline(
        view, state.x, state.y, state.z, state.width, state.length, state.height, state.yaw
    )


@kernel
def predict(
    tracks: Records[Track],
    step_s: float,
    egos: Records[Ego],
    camera: Records[View],
    packed: Records[Settings],
) -> None:
    for i in range(len(tracks)):
        track = tracks[i]
        motion.predict(track.state, step_s, packed[0].process_noise)
        carry_along(track.state, egos[0])
        store(track.outline_2, corners(track.outline_1))
        store(track.outline_1, corners(track.outline))
        store(track.outline, _outline(track.state, camera[0]))
        store(track.shown, views.clipped(corners(track.outline), camera[0]))
        track.lidar = track.row = track.camera_row = -1


@kernel
def note_matches(tracks: Records[Track], matches: np.ndarray) -> None:
    for i in range(len(tracks)):
        tracks[i].lidar = max(tracks[i].lidar, matches[i])


@kernel
def take_lidar(
    table: Records[Track],
    count: int,
    found: np.ndarray,
    camera: Records[View],
    packed: Records[Settings],
) -> int:
    """Correct the matched tracks and start virtual ones. Returns the number of tracks."""
    view, owners = camera[0], np.zeros(len(found), np.int64)
    for i in range(count):
        if table[i].lidar >= 0:
            owners[table[i].lidar] = i + 1
    for j in range(len(found)):
        track = table[owners[j] - 1 if owners[j] else count]
        if owners[j]:
            motion.correct(track.state, found, j, packed[0].measurement_noise)
        else:
            motion.start(track.state, found, j)
            track.id, track.label, track.counter, track.misses = 0, int(found[j, CLASS]), 0, 0
            count += 1
        track.lidar, track.row, track.camera_row = j, int(found[j, ROW]), -1
        track.logit = found[j, SCORE]
        store(track.outline, _outline(track.state, view))
        if not owners[j]:
            store(track.outline_1, corners(track.outline))
        x, y, z, yaw = found[j, X], found[j, Y], found[j, Z], found[j, YAW]
        box = views.outline(view, x, y, z, found[j, WIDTH], found[j, LENGTH], found[j, HEIGHT], yaw)
        store(track.shown, views.clipped(box, view))
    return count


@helper
def _carry(track: Track, box: Corners, view: View) -> None:
    """An image box says nothing of range, but moves the track to its bearing."""
    shift_px = views.centred(box)[0] - views.centred(corners(track.shown))[0]
    track.state.x += shift_px * max(track.state.z, 1.0) / view.projection[0, 0]


@helper
def _leaves(track: Track, view: View, settings: Settings) -> bool:
    if track.state.z > settings.max_depth_m:
        return True
    now, before, earlier = track.outline, track.outline_1, track.outline_2
    if not views.visible(views.clipped(corners(before), view)):
        return False  # The image's edges say nothing of an object that was outside them already.
    if now.x1 <= settings.edge_px:
        outward_px, earlier_px = before.x2 - now.x2, earlier.x2 - before.x2
    elif now.x2 >= view.right - settings.edge_px:
        outward_px, earlier_px = now.x1 - before.x1, before.x1 - earlier.x1
    else:
        return False
    unclear = abs(outward_px) <= settings.outward_px
    return (earlier_px if unclear else outward_px) > settings.outward_px


@helper
def _hits_needed(track: Track, settings: Settings) -> float:
    if settings.min_hits > 0:
        return settings.min_hits
    if not settings.ghost_suppression:
        return PLAIN_HITS
    return 3 if track.logit >= settings.strong_score else 4


@kernel
def advance(
    tracks: Records[Track],
    matches: np.ndarray,
    seen: np.ndarray,
    last_id: int,
    camera: Records[View],
    packed: Records[Settings],
) -> tuple[int, int]:
    """Take the image boxes; confirm and delete. Returns the number of tracks and the last ID."""
    settings, view, count = packed[0], camera[0], 0
    max_age = settings.max_age
    if max_age < 0:
        max_age = HIDDEN_FRAMES if settings.leaving_or_hidden else PLAIN_FRAMES
    for i in range(len(tracks)):
        track, k = tracks[i], matches[i]
        if k >= 0:
            if track.lidar < 0:
                _carry(track, row_corners(seen, k), view)
            store(track.shown, views.clipped(row_corners(seen, k), view))
            track.camera_row = int(seen[k, CAMERA_ROW])
        if track.lidar >= 0 or k >= 0:
            track.counter, track.misses = track.counter + 1, 0
            if not track.id and track.counter >= _hits_needed(track, settings):
                last_id += 1
                track.id = last_id
        else:
            track.counter = track.counter - 1 if settings.ghost_suppression else 0
            track.misses += 1
            if track.misses > max_age or (not track.id and track.counter <= 0):
                continue
            if settings.leaving_or_hidden and _leaves(track, view, settings):
                continue
        tracks[count] = track
        count += 1
    return count, last_id


@kernel
def report(tracks: Records[Track], packed: Records[Settings]) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.empty((len(tracks), 4), np.int64), np.empty((len(tracks), 18), np.float64)
    n = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.id and not track.misses:
            labels[n, 0], labels[n, 1] = track.id, track.label
            labels[n, 2], labels[n, 3] = track.row, track.camera_row
            score = 1 / (1 + math.exp(-track.logit))
            motion.write(track.state, score, packed[0].forecast_s, values, n)
            views.write_box(corners(track.shown), values, n)
            n += 1
    return labels[:n], values[:n]
