"""Moving the tracks: prediction, camera motion, and correction by the matched detections."""

import math

import numpy as np

from tracker.common.boxes import Box, corners, store
from tracker.common.clock import LONGEST_STEP_S
from tracker.common.compiled import helper, part
from tracker.common.records import Records
from tracker.planar import kalman, presence
from tracker.planar.matching import fast
from tracker.planar.records import (
    ADAPTIVE,
    CLASSIC,
    FUSED,
    MAX_COORDINATE_PX,
    MIN_SIZE_PX,
    NO_FILTER,
    RETIRED,
    Detection,
    Four,
    Scene,
    Settings,
    State,
    Track,
    between,
    centre,
    size,
)
from tracker.planar.scene import SHORTEST_STEP_S, begin, learn, noise_scale_for, set_noise

LONGEST_RERUN = 300
HEADING_FRAMES = 3


@helper
def _noise_scale(detection: Detection, settings: Settings) -> float:
    noise_scale = detection.noise_scale if settings.motion == ADAPTIVE else 1.0
    return (
        noise_scale * max(1.0 - detection.confidence, 0.01) if settings.score_noise else noise_scale
    )


@helper
def start(track: Track, detection: Detection, scene: Scene, settings: Settings) -> None:
    """Begin a track's filter at a detection, at rest."""
    state, box, measured = track.state, detection.box, kalman.measure(detection.box)
    kalman.initialise(state, measured, detection.noise_scale, scene, settings)
    begin(track, detection, measured)
    track.seen_state = state
    store(track.box, corners(box))
    store(track.seen, corners(box))
    presence.settle(track, box)
    track.past_x, track.past_y = track.born_x, track.born_y = centre(box)
    track.leap_x = track.leap_y = track.chance = 0.0
    track.origin_id, track.skipped, track.fast = 0, 0, False
    track.heading_x = track.heading_y = track.past_s = track.unseen_s = 0.0
    track.waited_s = scene.since_update_s


@helper
def _moved(warp: np.ndarray, x: float, y: float) -> tuple[float, float]:
    return (
        warp[0, 0] * x + warp[0, 1] * y + warp[0, 2],
        warp[1, 0] * x + warp[1, 1] * y + warp[1, 2],
    )


@helper
def _warp_state(state: State, warp: np.ndarray, zoom: float) -> None:
    x, y = state.x, state.y
    x.value, y.value = _moved(warp, x.value, y.value)
    x.rate, y.rate = (
        warp[0, 0] * x.rate + warp[0, 1] * y.rate,
        warp[1, 0] * x.rate + warp[1, 1] * y.rate,
    )
    state.area.value = min(max(state.area.value * zoom**2, MIN_SIZE_PX**2), MAX_COORDINATE_PX**2)
    state.area.rate *= zoom**2


@helper
def _warp_box(box: Box, warp: np.ndarray, zoom: float) -> None:
    (x, y), (width, height) = centre(box), size(box)
    x, y = _moved(warp, x, y)
    half_width = 0.5 * min(max(width * zoom, 1e-3), MAX_COORDINATE_PX)
    half_height = 0.5 * min(max(height * zoom, 1e-3), MAX_COORDINATE_PX)
    store(box, (x - half_width, y - half_height, x + half_width, y + half_height))


@helper
def _warp_track(track: Track, warp: np.ndarray, zoom: float) -> None:
    if max(abs(track.state.x.value), abs(track.state.y.value)) > MAX_COORDINATE_PX:
        return
    track.mean_foot = _moved(warp, track.state.x.value, track.mean_foot)[1]
    track.mean_height = min(max(track.mean_height * zoom, MIN_SIZE_PX), MAX_COORDINATE_PX)
    track.window_x, track.window_y = _moved(warp, track.window_x, track.window_y)
    _warp_state(track.state, warp, zoom)
    _warp_state(track.seen_state, warp, zoom)
    _warp_box(track.seen, warp, zoom)
    _warp_box(track.place, warp, zoom)
    track.born_x, track.born_y = _moved(warp, track.born_x, track.born_y)
    track.past_x, track.past_y = _moved(warp, track.past_x, track.past_y)


@part
def predict(
    tracks: Records[Track],
    step_s: float,
    warp: np.ndarray,
    scene: Scene,
    settings: Settings,
) -> None:
    """Move every track on by `step_s`, then with the camera."""
    fit = scene.fit
    scene.since_update_s += step_s
    # A longer prediction says nothing, and only overflows.
    elapsed_s, step_s = step_s, min(step_s, LONGEST_STEP_S)
    zoom, usable = 1.0, len(warp) > 0
    if usable:
        zoom = math.sqrt(max(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0], 0.0))
        stretch = abs(warp[0, 0]) + abs(warp[0, 1]) + abs(warp[1, 0]) + abs(warp[1, 1])
        shift = abs(warp[0, 2]) + abs(warp[1, 2])
        usable = zoom > 0.1 and stretch < 30.0 and shift < MAX_COORDINATE_PX
        scene.dropped_warps += not usable
    set_noise(scene)
    speed_kept = 1.0
    if settings.motion == ADAPTIVE:
        speed_kept = math.exp(-fit.hidden_damping * scene.decorrelation * step_s)
    for i in range(len(tracks)):
        track, state = tracks[i], tracks[i].state
        resting = track.status == RETIRED and presence.stands(track)
        if settings.motion != NO_FILTER and not resting:
            if track.misses and settings.motion != CLASSIC:
                state.area.rate = 0.0
            kalman.advance(state, step_s, scene, settings)
            if settings.motion == ADAPTIVE and settings.cost == FUSED:
                fast.allow_for_speed(track, step_s)
            if track.misses:
                state.x.rate *= speed_kept
                state.y.rate *= speed_kept
        if usable:
            _warp_track(track, warp, zoom)
        store(track.box, kalman.box_of(track.state))
        track.unseen_s += step_s
        track.window_s += step_s
        track.unplaced_s += elapsed_s
        track.waited_s += elapsed_s
        track.detection = track.row = -1
        track.skipped += 1
        track.unobserved = False


@helper
def _rerun_gap(track: Track, box: Box, scene: Scene, settings: Settings) -> None:
    """Redo the missed frames as if the object had been seen moving straight to `box`."""
    track.state = track.seen_state
    steps = min(track.misses, LONGEST_RERUN) + 1
    before, after = kalman.measure(track.seen), kalman.measure(box)
    for step in range(1, steps + 1):
        kalman.advance(track.state, min(track.unseen_s, LONGEST_STEP_S) / steps, scene, settings)
        if step < steps:
            measured = between(before, after, step / steps)
            kalman.correct(
                track.state, measured, kalman.measurement_noise(track.state, 1.0, scene, settings)
            )


@helper
def _note_heading(track: Track, box: Box, settings: Settings) -> None:
    """The direction of travel, over enough frames that a box's jitter does not decide it."""
    track.past_s += track.unseen_s
    if track.past_s * settings.frame_rate > HEADING_FRAMES - 0.5:
        x, y = centre(box)
        dx, dy = x - track.past_x, y - track.past_y
        length = math.sqrt(dx * dx + dy * dy) + 1e-9
        track.heading_x, track.heading_y = dx / length, dy / length
        track.past_x, track.past_y, track.past_s = x, y, 0.0


@helper
def _leapt(track: Track, detection: Detection) -> bool:
    """Whether the match shows a velocity that the filter would take too long to reach."""
    if not fast.is_leaping(track):
        return False
    on_course = fast.off_course(track, detection.box) < 1.0
    if track.hits > 1:
        return not on_course and track.misses == 0
    # A short leap must explain the box better than standing still does.
    (x, y), (from_x, from_y), (dx, dy) = (
        centre(detection.box),
        centre(track.seen),
        fast.course(track),
    )
    return on_course and (x - from_x) * dx + (y - from_y) * dy > 0.7 * (dx * dx + dy * dy)


@helper
def _relaunch(track: Track, measured: Four, scene: Scene, settings: Settings) -> None:
    """Restart the filter with the velocity between the last two detections."""
    (x, y), elapsed_s = centre(track.seen), max(track.unseen_s, SHORTEST_STEP_S)
    kalman.initialise(track.state, measured, 1.0, scene, settings)
    track.state.x.rate = (measured[0] - x) / elapsed_s
    track.state.y.rate = (measured[1] - y) / elapsed_s


@part
def correct(
    tracks: Records[Track],
    found: Records[Detection],
    scene: Scene,
    settings: Settings,
) -> None:
    """Correct each matched track with its detection."""
    fit = scene.fit
    adaptive = settings.motion == ADAPTIVE
    # The filter is tuned to predict. A steady detector's own box is nearer the truth of the moment.
    detection_share = (
        adaptive
        * fit.towards_detection_share
        / (1.0 + max(-scene.x.step_autocovariance, 0.0) / fit.jitter_scale)
    )
    for i in range(len(tracks)):
        track = tracks[i]
        if track.detection < 0:
            continue
        detection, state = found[track.detection], track.state
        measured = kalman.measure(detection.box)
        if adaptive:
            detection.noise_scale = noise_scale_for(track, detection, scene)
        if settings.still_memory_s:
            presence.note(track, detection.box)
        if settings.end_at_edges and not scene.knows_size:
            presence.learn_frame(track.seen, detection.box, scene)
        leapt = adaptive and _leapt(track, detection)
        if track.id == 0 and (leapt or track.fast or track.chance):
            fast.note_chance(track, detection.box, scene)
        if leapt or track.fast:
            track.fast, detection.noise_scale = True, 1.0
        if adaptive or settings.cost == FUSED:
            learn(track, detection, kalman.measure(track.seen), measured, scene)
        if leapt:
            _relaunch(track, measured, scene, settings)
        elif settings.motion == NO_FILTER:
            elapsed_s = max(track.unseen_s, SHORTEST_STEP_S)
            state.x.rate = (measured[0] - state.x.value) / elapsed_s
            state.y.rate = (measured[1] - state.y.value) / elapsed_s
            state.x.value, state.y.value, state.area.value, state.ratio.value = measured
        else:
            if settings.rerun_gap and track.misses:
                _rerun_gap(track, detection.box, scene, settings)
            noise = kalman.measurement_noise(
                state, _noise_scale(detection, settings), scene, settings
            )
            if adaptive:
                kalman.inflate_on_manoeuvre(state.x, measured[0], noise[0], track.unseen_s, fit)
                kalman.inflate_on_manoeuvre(state.y, measured[1], noise[1], track.unseen_s, fit)
            kalman.correct(state, measured, noise)
        if settings.direction_weight:
            _note_heading(track, detection.box, settings)
        if settings.rerun_gap:
            track.seen_state = state
        store(
            track.box,
            between(
                kalman.box_of(state),
                corners(detection.box),
                detection_share / detection.noise_scale,
            ),
        )
        if adaptive and presence.stands(track) and track.away_s == 0.0:
            share = fit.towards_place_share * (1.0 - 1.0 / detection.noise_scale)
            store(track.box, between(corners(track.box), corners(track.place), share))
        store(track.seen, corners(detection.box))
        track.unseen_s = 0.0
