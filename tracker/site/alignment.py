"""Estimating the ground homographies of a site's cameras from the people who walk past them.

Each camera starts from a rough homography (walks.py). Random sampling of simultaneous track
segments proposes maps between cameras, and alternating matching and fitting refines them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tracker.site.homography import apply_homography, checked_homography
from tracker.site.walks import STEP_S, Walks, by_track, from_heights, walks_of

_HYPOTHESES, _KEPT_HYPOTHESES = 4000, 6  # random hypotheses drawn, and the best ones refined
_SEGMENT = 25  # time steps: tracks are paired in segments, as their IDs may switch
_MIN_SEGMENT = 4
_SCORED_PAIRS = 5000
_NEAR_M = 0.6
_MAX_STRETCH = 2.5  # the rough homographies are right to within this factor
_RIGIDITY = 0.3  # in m²: regularises a fit to collinear points towards a rigid map
_BATCH = 250

_FLOORS_M = (0.6, 0.45, 0.3, 0.25, 0.2, 0.2)  # the added standard deviation, for each round
_GATE = 6.0  # a squared Mahalanobis distance
_MAX_SD_M = 1.5  # Matches with a greater standard deviation are ignored.
_MAX_FITTED = 1200  # matches
# Regularises the eight parameters of a correction.
_PRIOR = np.array([1, 1, 0.1, 1, 1, 0.1, 10, 10])
_Placed = Sequence[tuple[Walks, np.ndarray]]  # cameras' walks, each with its homography

_MIN_MATCHED_S = 15.0  # of people seen by both
_MIN_MATCHED_SHARE = 0.4
_MIN_RATIO_TO_CHANCE = 1.5
_MIN_BREADTH_M = 0.4
_REFERENCE_WEIGHT = 0.01  # the weight of the reference camera's own depth scale


class Fit(NamedTuple):
    """How well a camera agrees with the others."""

    matches: int  # its foot points that another camera sees at the same place and time
    by_chance: float  # how many do so with the times shifted
    share: float  # the share of matches among its foot points in the cameras' overlap
    error_m: float  # the matches' median distance
    breadth_m: float  # their standard deviation along their minor axis


_NO_FIT = Fit(0, 0.0, 0.0, np.nan, 0.0)


class Recording(NamedTuple):
    rows: np.ndarray  # of a camera's tracks: time in seconds, track ID, x1, y1, x2, y2
    size: tuple[float, float]  # width and height
    frame_rate: float
    homography: np.ndarray | None = None  # if it is known


class Aligned(NamedTuple):
    homography: np.ndarray | None  # None if it is refused
    fit: Fit
    problem: str | None  # why it is refused, or why a known homography is in doubt
    walks: Walks
    # No camera had a homography, so this one sets the axes and the scale.
    from_heights: bool = False


def align(recordings: Mapping[str, Recording]) -> dict[str, Aligned]:
    """Align each camera with the one that it shares most with, then refine it against all."""
    step_s = max(STEP_S, *(1 / each.frame_rate for each in recordings.values()))
    walks = {name: walks_of(each.rows, each.size, step_s) for name, each in recordings.items()}
    needed = _MIN_MATCHED_S / step_s
    rough = {name: from_heights(own, step_s) for name, own in walks.items() if len(own) >= needed}
    rough = {name: view for name, view in rough.items() if np.isfinite(view).all()}
    given = {
        name: checked_homography(each.homography, each.size, name)
        for name, each in recordings.items()
        if each.homography is not None
    }
    reference = None if given or not rough else max(rough, key=lambda name: len(walks[name]))
    placed = {reference: rough[reference]} if reference else dict(given)
    fixed, tried = set(placed), dict[str, tuple[Fit, np.ndarray]]()

    def other_cameras(name: str) -> _Placed:
        return [(walks[other], placed[other]) for other in placed if other != name]

    def merit(attempt: tuple[Fit, np.ndarray]) -> tuple[bool, float]:
        return not _problem(attempt[0], needed), attempt[0].matches - attempt[0].by_chance

    newest = list(placed)
    while newest:
        for name in (name for name in rough if name not in placed):
            attempts = [tried[name]] if name in tried else []
            for known in (known for known in newest if known in rough):
                to_site = placed[known] @ np.linalg.inv(rough[known])
                for guess in _initial_maps(walks[name], rough[name], walks[known], rough[known]):
                    initial = to_site @ guess @ rough[name]
                    matrix = _refine(walks[name], initial, other_cameras(name), 6)
                    attempts.append((_evaluate(walks[name], matrix, other_cameras(name)), matrix))
            if attempts:
                tried[name] = max(attempts, key=merit)
        newest = [name for name in tried if name not in placed and merit(tried[name])[0]]
        placed |= {name: tried[name][1] for name in newest}
    for name in 2 * [name for name in placed if name not in fixed]:
        placed[name] = _refine(walks[name], placed[name], other_cameras(name), 3)
    if reference:
        stretch = np.diag([1, _depth_scale(walks, rough, placed, reference), 1])
        placed = {name: stretch @ matrix for name, matrix in placed.items()}

    results = {}
    for name, seen in walks.items():
        fit = tried[name][0] if name in tried else _NO_FIT
        if name in placed and other_cameras(name) and len(seen):
            fit = _evaluate(seen, placed[name], other_cameras(name))
        problem = _problem(fit, needed) if name in rough else "too few people walk through its view"
        problem = None if name in placed and name not in given else problem
        results[name] = Aligned(placed.get(name), fit, problem, seen, name == reference)
    return results


def _simultaneous_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of rows with equal instants. `b` is sorted."""
    first, last = np.searchsorted(b, a), np.searchsorted(b, a, side="right")
    rows = np.repeat(np.arange(len(a)), last - first)
    return rows, np.arange(len(rows)) + np.repeat(last - np.cumsum(last - first), last - first)


def _shift_times(instants: np.ndarray, share: float) -> np.ndarray:
    """Times shifted cyclically by a share of the recording, to measure chance matches."""
    span = instants[-1] - instants[0] + 1
    return instants[0] + (instants - instants[0] + int(share * span)) % span


def _initial_maps(
    new: Walks, new_view: np.ndarray, known: Walks, known_view: np.ndarray
) -> list[np.ndarray]:
    """The best affine maps, as 3x3, from the new camera's rough ground plane to the known one's."""
    random = np.random.default_rng(0)
    source, target = apply_homography(new_view, new.feet), apply_homography(known_view, known.feet)

    def pairs(instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        i, j = _simultaneous_pairs(instants, known.instants)
        finite = np.isfinite(source[i, 0] + target[j, 0])
        return i[finite], j[finite]

    i, j = pairs(new.instants)
    keys = np.column_stack([new.tracks[i], known.tracks[j], new.instants[i] // _SEGMENT])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel() if len(i) else i
    segments = [rows for rows in by_track(groups) if len(rows) >= _MIN_SEGMENT]
    if not segments:
        return []
    points = np.column_stack([source[i], target[j], np.ones(len(i))])
    moments = np.array([points[rows].T @ points[rows] / len(rows) for rows in segments])
    chosen = random.choice(len(segments), (_HYPOTHESES, 2), p=_sampling_weights(moments))
    maps = _maps_from_moments(moments[chosen].mean(axis=1))
    stretches = np.linalg.svd(maps[:, :, :2], compute_uv=False)
    plausible = (stretches[:, 0] < _MAX_STRETCH) & (stretches[:, 1] > 1 / _MAX_STRETCH)
    maps = maps[plausible & (np.linalg.det(maps[:, :, :2]) > 0)]

    scores = np.zeros(len(maps))
    for sign, (i, j) in ((1, pairs(new.instants)), (-1, pairs(_shift_times(new.instants, 0.37)))):
        some = random.permutation(len(i))[:_SCORED_PAIRS]
        scores += sign * len(i) * _closeness(maps, source[i[some]], target[j[some]])
    return [np.vstack([maps[k], [0, 0, 1]]) for k in np.argsort(-scores)[:_KEPT_HYPOTHESES]]


def _sampling_weights(moments: np.ndarray) -> np.ndarray:
    """Each segment pair's sampling probability. Long segments of equal length are preferred."""
    variances = np.einsum("nii->ni", moments)[:, :4] - moments[:, 4, :4] ** 2
    spreads = np.sqrt(variances.reshape(-1, 2, 2).sum(axis=2).clip(1e-6))
    weights = spreads.min(axis=1).clip(max=1.5) * (spreads.min(axis=1) / spreads.max(axis=1)) ** 2
    return weights / weights.sum()


def _maps_from_moments(moments: np.ndarray) -> np.ndarray:
    """(n, 2, 3) least-squares maps, from the second moments of source x, y, goal x, y and 1."""
    means = moments[:, 4, :4]
    spread = moments[:, :4, :4] - means[:, :, None] * means[:, None, :]
    own, cross = spread[:, :2, :2], spread[:, 2:, :2]
    angle = np.arctan2(cross[:, 1, 0] - cross[:, 0, 1], cross[:, 0, 0] + cross[:, 1, 1])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    rigid = _RIGIDITY * turn.transpose(2, 0, 1)
    linear = (cross + rigid) @ np.linalg.inv(own + _RIGIDITY * np.eye(2))
    return np.concatenate([linear, means[:, 2:, None] - linear @ means[:, :2, None]], axis=2)


def _closeness(maps: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each map, the share of the pairs that it brings together."""
    scores = np.zeros(len(maps))
    points = np.vstack([source.T, np.ones(len(source))]).astype(np.float32)
    for start in range(0, len(maps) if len(source) else 0, _BATCH):
        offsets = maps[start : start + _BATCH].astype(np.float32) @ points - target.T.astype("f4")
        squares = (offsets[:, 0] ** 2 + offsets[:, 1] ** 2) / (2 * _NEAR_M) ** 2
        scores[start : start + _BATCH] = ((1 - squares).clip(0) ** 2).mean(axis=1)
    return scores


class _Matches(NamedTuple):
    rows: np.ndarray  # of the camera's own walks
    places: np.ndarray  # where another camera puts them
    covariances: np.ndarray


def _refine(walks: Walks, matrix: np.ndarray, others: _Placed, rounds: int) -> np.ndarray:
    """Alternate matching and fitting, for the last `rounds` of a narrowing gate."""
    for floor_m in _FLOORS_M[-rounds:]:
        found = _matches(walks, walks.instants, matrix, others, floor_m)
        if len(found.rows) < 8:
            break
        step = -(-len(found.rows) // _MAX_FITTED)
        sample = _Matches(*(part[::step] for part in found))
        matrix = _fit_homography(walks, matrix, sample, floor_m)
    return matrix


def _evaluate(walks: Walks, matrix: np.ndarray, others: _Placed) -> Fit:
    floor_m = _FLOORS_M[-1]
    found = _matches(walks, walks.instants, matrix, others, floor_m)
    rows = np.unique(found.rows)
    if len(rows) < 3:
        return Fit(len(rows), 0.0, 0.0, np.nan, 0.0)
    shifted = [_shift_times(walks.instants, share) for share in (0.23, 0.61)]
    chance = [len(np.unique(_matches(walks, t, matrix, others, floor_m).rows)) for t in shifted]
    places = walks.on_ground(matrix, np.arange(len(walks)))[0]
    # The overlap is the square metres in which the others have seen anyone, at any time.
    theirs = np.concatenate([w.on_ground(m, np.arange(len(w)))[0] for w, m in others])
    inside = np.isin(np.floor(places) @ (1, 1j), np.floor(theirs) @ (1, 1j))
    error_m = np.median(np.hypot(*(places[found.rows] - found.places).T))
    breadth_m = np.sqrt(np.linalg.eigvalsh(np.cov(places[rows].T))[0].clip(0))
    share = inside[rows].sum() / max(inside.sum(), 1)
    return Fit(len(rows), float(np.mean(chance)), float(share), float(error_m), float(breadth_m))


def _whitened(offsets: np.ndarray, covariances: np.ndarray, floor_m: float) -> np.ndarray:
    xx, xy, yy = (covariances + np.array([floor_m**2, 0, floor_m**2])).T
    first = offsets[:, 0] / np.sqrt(xx)
    second = (offsets[:, 1] - xy / xx * offsets[:, 0]) / np.sqrt(np.abs(yy - xy * xy / xx))
    return np.column_stack([first, second])


def _matches(
    walks: Walks, instants: np.ndarray, matrix: np.ndarray, others: _Placed, floor_m: float
) -> _Matches:
    """The pairs of foot points that are mutual nearest neighbours and pass the gate."""
    places, covariances = walks.on_ground(matrix, np.arange(len(walks)))
    parts = []
    for other, theirs in others:
        goals, spreads = other.on_ground(theirs, np.arange(len(other)))
        i, j = _simultaneous_pairs(instants, other.instants)
        both = covariances[i] + spreads[j]
        squares = (_whitened(places[i] - goals[j], both, floor_m) ** 2).sum(axis=1)
        near = np.flatnonzero((squares < _GATE) & (both[:, 0] + both[:, 2] < _MAX_SD_M**2))
        near = near[np.argsort(squares[near])]
        ours, their = (np.unique(side[near], return_index=True)[1] for side in (i, j))
        near = np.sort(near[np.intersect1d(ours, their)])
        parts.append((i[near], goals[j[near]], spreads[j[near]]))
    return _Matches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _fit_homography(
    walks: Walks, matrix: np.ndarray, found: _Matches, floor_m: float
) -> np.ndarray:
    """The homography that best fits the matches, weighted by both cameras' covariances.

    The covariances are recomputed with the homography. Fixed ones would bias it towards shrinking.
    """
    centre = np.eye(3)
    centre[:2, 2] = found.places.mean(axis=0)
    centred = np.linalg.inv(centre) @ matrix

    def changed(change: np.ndarray) -> np.ndarray:
        return centre @ (np.eye(3) + np.append(change, 0).reshape(3, 3)) @ centred

    def errors(change: np.ndarray) -> np.ndarray:
        places, covariances = walks.on_ground(changed(change), found.rows)
        whitened = _whitened(places - found.places, covariances + found.covariances, floor_m)
        return np.concatenate([np.nan_to_num(whitened.ravel(), nan=10.0), _PRIOR * change])

    options = {"loss": "soft_l1", "x_scale": "jac", "max_nfev": 6, "ftol": 1e-3}
    return changed(least_squares(errors, np.zeros(8), **options).x)


def _depth_scale(
    walks: Mapping[str, Walks],
    rough: Mapping[str, np.ndarray],
    placed: Mapping[str, np.ndarray],
    reference: str,
) -> float:
    """The correction to the reference camera's distances along its line of sight.

    People's heights fix lateral distances better than depth, so cameras with a side view supply it.
    """
    fitted = weight = _REFERENCE_WEIGHT
    for name in placed.keys() - {reference}:
        feet = walks[name].feet
        lateral = apply_homography(rough[name], feet)[:, 0]
        table = np.column_stack([apply_homography(placed[name], feet), lateral])
        table = table[np.isfinite(table).all(axis=1)]
        table -= np.median(table, axis=0)
        table = table[np.hypot(*table[:, :2].T) <= np.percentile(np.hypot(*table[:, :2].T), 70)]
        table -= table.mean(axis=0)
        across, along = np.linalg.lstsq(table[:, :2], table[:, 2], rcond=None)[0] ** 2
        fitted, weight = fitted + along * (1 - across), weight + along**2
    return float(np.clip(fitted / weight, 0.2, 5)) ** -0.5


def _problem(fit: Fit, needed: float) -> str | None:
    if fit.matches < needed:
        return f"it shares under {_MIN_MATCHED_S:.0f} s of walking with the aligned cameras"
    if fit.share < _MIN_MATCHED_SHARE or fit.matches < _MIN_RATIO_TO_CHANCE * fit.by_chance:
        return "its people match those of the aligned cameras little better than by chance"
    if fit.breadth_m < _MIN_BREADTH_M:
        return "the walks that it shares with the aligned cameras lie along one line"
    return None
