"""Which tracks are reported, and the arrays that the caller gets."""

import numpy as np

from tracker.common.boxes import corners, intersection, overlapping, row_corners, store_row
from tracker.common.compiled import helper, part
from tracker.common.records import Records
from tracker.planar.records import (
    ADAPTIVE,
    CONFIRMED,
    Detection,
    Scene,
    Settings,
    Track,
    centre,
    size,
)

IN_VIEW = 0.9  # the share of an occluded track that must lie in view for it to be reported
# A missed track is drawn while its prediction is this fresh, this certain and this much in view.
MISSED_S, MISSED_DEVIATION, MISSED_IN_VIEW = 0.7, 0.5, 0.7
FULL_FORECAST_BELOW = 0.25  # At a higher decorrelation, objects do not keep their speed.


@helper
def reveal_occluded(tracks: Records[Track], found: Records[Detection], scene: Scene) -> None:
    """Report the tracks that have just gone behind another."""
    fit = scene.fit
    count = 0
    for i in range(len(tracks)):
        count += tracks[i].misses > 0 and tracks[i].unplaced_s < fit.occluded_s
    if count == 0:
        return
    boxes, rows = np.empty((count, 4), np.float64), np.empty(count, np.int64)
    count = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.status == CONFIRMED and track.misses and track.unplaced_s < fit.occluded_s:
            area = track.state.area.value
            certain = track.state.x.variance < fit.occluded_sd**2 * area
            if certain and intersection(corners(track.box), corners(scene.extent)) > IN_VIEW * area:
                store_row(boxes, count, corners(track.box))
                rows[count] = i
                count += 1
    if count == 0:
        return
    # An object that the detector was not shown on this frame hides others all the same.
    others = np.empty((len(found) + len(tracks), 4), np.float64)
    owners, end = np.empty(len(others), np.int64), len(found)
    for j in range(len(found)):
        store_row(others, j, corners(found[j].box))
        owners[j] = found[j].track
    for i in range(len(tracks)):
        if tracks[i].unobserved:
            store_row(others, end, corners(tracks[i].box))
            owners[end] = i
            end += 1
    pairs = overlapping(others[:end], boxes[:count])
    for k in range(len(pairs)):
        owner, track = owners[pairs[k, 0]], tracks[rows[pairs[k, 1]]]
        # An object that appeared only as this one vanished has replaced it, not hidden it.
        older = owner >= 0 and tracks[owner].hits > track.misses
        if (
            older
            and intersection(corners(track.box), row_corners(others, pairs[k, 0]))
            > fit.covered_share * track.state.area.value
        ):
            track.reported = True


@helper
def _briefly_missed(track: Track, scene: Scene) -> bool:
    if track.reported or track.status != CONFIRMED or track.unplaced_s > MISSED_S:
        return False
    area = track.state.area.value
    in_view = intersection(corners(track.box), corners(scene.extent)) > MISSED_IN_VIEW * area
    return in_view and track.state.x.variance < MISSED_DEVIATION**2 * area


@part
def report(
    tracks: Records[Track],
    traces: np.ndarray,
    missed: bool,
    scene: Scene,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays of a `Tracks`: the briefly `missed`, or the reported, whose traces grow."""
    fit = scene.fit
    ahead_s, steadying, count = settings.forecast_s, 0.0, 0
    if settings.motion == ADAPTIVE:
        decorrelation = scene.decorrelation
        ahead_s *= min((1.0 - decorrelation) / (1.0 - FULL_FORECAST_BELOW), 1.0)
        # A walker's box widens with every stride. Where motion is steady, report nearer the mean.
        steadying = fit.steady_shape_share * max(1.0 - decorrelation / fit.steady_below, 0.0)
    for i in range(len(tracks)):
        count += _briefly_missed(tracks[i], scene) if missed else tracks[i].reported
    labels, values = np.empty((count, 3), np.int64), np.empty((count, 9), np.float64)
    k = 0
    for i in range(len(tracks)):
        track = tracks[i]
        if not (_briefly_missed(track, scene) if missed else track.reported):
            continue
        box, (x, y), (width, height) = track.box, centre(track.box), size(track.box)
        wider = 0.5 * steadying * (track.mean_ratio * height - width)
        rate_x, rate_y = track.state.x.rate, track.state.y.rate
        labels[k, 0], labels[k, 1], labels[k, 2] = track.id, track.label, track.row
        store_row(values, k, (box.x1 - wider, box.y1, box.x2 + wider, box.y2))
        values[k, 4], values[k, 5], values[k, 6] = track.score, rate_x, rate_y
        values[k, 7], values[k, 8] = x + rate_x * ahead_s, y + rate_y * ahead_s
        if not missed:
            place = track.traced % traces.shape[1]
            traces[track.slot, place, 0], traces[track.slot, place, 1] = x, y
            track.traced += 1
        k += 1
    return labels, values
