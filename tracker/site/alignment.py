"""Finding the homographies of a site's cameras from the people who walk through their views."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tracker.site.homography import checked_homography, mapped
from tracker.site.walks import STEP_S, Walks, by_track, from_heights, walks_of

_GUESSES, _KEPT = 4000, 6
_PIECE = 25  # instants: tracks are paired in pieces, since one may pass to another person
_LEAST_PIECE = 4
_SCORED_PAIRS = 5000
_NEAR_M = 0.6
_MOST_STRETCH = 2.5  # the rough views are right to within this factor
_STIFFNESS = 0.3  # in m²: pulls a fit to points on one line towards a rigid one
_BATCH = 250

_FLOORS_M = (0.6, 0.45, 0.3, 0.25, 0.2, 0.2)  # the error allowed for, round by round
_GATE = 6.0  # a squared Mahalanobis distance
_VAGUEST_M = 1.5
_FITTED = 1200  # matches
_PRIOR = np.array([1, 1, 0.1, 1, 1, 0.1, 10, 10])  # keeps what the matches leave open as it was
Placed = tuple[Walks, np.ndarray]  # with its homography

_LEAST_MATCHED_S = 15.0  # of people seen by both
_LEAST_SHARE = 0.4
_OVER_CHANCE = 1.5
_LEAST_BREADTH_M = 0.4
_TRUSTS_FOUNDER = 0.01


def simultaneous(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of rows with equal instants. `b` is sorted."""
    first, last = np.searchsorted(b, a), np.searchsorted(b, a, side="right")
    rows = np.repeat(np.arange(len(a)), last - first)
    return rows, np.arange(len(rows)) + np.repeat(last - np.cumsum(last - first), last - first)


def shifted(instants: np.ndarray, share: float) -> np.ndarray:
    """Times moved round by a share of the recording, so that whatever still matches is chance."""
    span = instants[-1] - instants[0] + 1
    return instants[0] + (instants - instants[0] + int(share * span)) % span


def guesses(
    new: Walks, new_view: np.ndarray, known: Walks, known_view: np.ndarray
) -> list[np.ndarray]:
    """The best affine maps from the new camera's rough view to the known one's, as 3x3."""
    random = np.random.default_rng(0)
    source, goal = mapped(new_view, new.feet), mapped(known_view, known.feet)

    def pairs(instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        i, j = simultaneous(instants, known.instants)
        finite = np.isfinite(source[i, 0] + goal[j, 0])
        return i[finite], j[finite]

    i, j = pairs(new.instants)
    keys = np.column_stack([new.tracks[i], known.tracks[j], new.instants[i] // _PIECE])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel() if len(i) else i
    pieces = [rows for rows in by_track(groups) if len(rows) >= _LEAST_PIECE]
    if not pieces:
        return []
    points = np.column_stack([source[i], goal[j], np.ones(len(i))])
    moments = np.array([points[rows].T @ points[rows] / len(rows) for rows in pieces])
    chosen = random.choice(len(pieces), (_GUESSES, 2), p=_promise(moments))
    maps = _maps_from_moments(moments[chosen].mean(axis=1))
    stretches = np.linalg.svd(maps[:, :, :2], compute_uv=False)
    plausible = (stretches[:, 0] < _MOST_STRETCH) & (stretches[:, 1] > 1 / _MOST_STRETCH)
    maps = maps[plausible & (np.linalg.det(maps[:, :, :2]) > 0)]

    scores = np.zeros(len(maps))
    for sign, (i, j) in ((1, pairs(new.instants)), (-1, pairs(shifted(new.instants, 0.37)))):
        some = random.permutation(len(i))[:_SCORED_PAIRS]
        scores += sign * len(i) * _closeness(maps, source[i[some]], goal[j[some]])
    return [np.vstack([maps[k], [0, 0, 1]]) for k in np.argsort(-scores)[:_KEPT]]


def _promise(moments: np.ndarray) -> np.ndarray:
    """How often to draw each pair of pieces: those that go far, and equally far, are the best."""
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
    linear = (cross + _STIFFNESS * turn.transpose(2, 0, 1)) @ np.linalg.inv(
        own + _STIFFNESS * np.eye(2)
    )
    return np.concatenate([linear, means[:, 2:, None] - linear @ means[:, :2, None]], axis=2)


def _closeness(maps: np.ndarray, source: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """For each map, the share of the pairs that it brings together."""
    scores = np.zeros(len(maps))
    points = np.vstack([source.T, np.ones(len(source))]).astype(np.float32)
    for start in range(0, len(maps) if len(source) else 0, _BATCH):
        offsets = maps[start : start + _BATCH].astype(np.float32) @ points - goal.T.astype("f4")
        squares = (offsets[:, 0] ** 2 + offsets[:, 1] ** 2) / (2 * _NEAR_M) ** 2
        scores[start : start + _BATCH] = ((1 - squares).clip(0) ** 2).mean(axis=1)
    return scores


class Matches(NamedTuple):
    rows: np.ndarray  # of the camera's own walks
    places: np.ndarray  # where another camera puts them
    covariances: np.ndarray


class Fit(NamedTuple):
    """How well a camera agrees with the others."""

    matches: int  # its feet that another camera has at the same place and time
    by_chance: float  # how many do so with the times shifted
    share: float  # of its feet where it overlaps with the others, those that match
    error_m: float  # the matches' median distance
    breadth_m: float  # their deviation across the direction in which they spread most


def refined(walks: Walks, matrix: np.ndarray, others: Sequence[Placed], rounds: int) -> np.ndarray:
    """Match and fit in turns, for the last `rounds` of a narrowing gate."""
    for floor_m in _FLOORS_M[-rounds:]:
        found = _matches(walks, walks.instants, matrix, others, floor_m)
        if len(found.rows) < 8:
            break
        step = -(-len(found.rows) // _FITTED)
        matrix = _fitted(walks, matrix, Matches(*(part[::step] for part in found)), floor_m)
    return matrix


def judged(walks: Walks, matrix: np.ndarray, others: Sequence[Placed]) -> Fit:
    floor_m = _FLOORS_M[-1]
    found = _matches(walks, walks.instants, matrix, others, floor_m)
    rows = np.unique(found.rows)
    if len(rows) < 3:
        return Fit(len(rows), 0.0, 0.0, np.nan, 0.0)
    chance = [
        len(np.unique(_matches(walks, shifted(walks.instants, s), matrix, others, floor_m).rows))
        for s in (0.23, 0.61)
    ]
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
    walks: Walks, instants: np.ndarray, matrix: np.ndarray, others: Sequence[Placed], floor_m: float
) -> Matches:
    """The feet of two cameras that are each other's nearest, and near enough."""
    places, covariances = walks.on_ground(matrix, np.arange(len(walks)))
    parts = []
    for other, theirs in others:
        goals, spreads = other.on_ground(theirs, np.arange(len(other)))
        i, j = simultaneous(instants, other.instants)
        both = covariances[i] + spreads[j]
        squares = (_whitened(places[i] - goals[j], both, floor_m) ** 2).sum(axis=1)
        near = np.flatnonzero((squares < _GATE) & (both[:, 0] + both[:, 2] < _VAGUEST_M**2))
        near = near[np.argsort(squares[near])]
        ours, their = (np.unique(side[near], return_index=True)[1] for side in (i, j))
        near = np.sort(near[np.intersect1d(ours, their)])
        parts.append((i[near], goals[j[near]], spreads[j[near]]))
    return Matches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _fitted(walks: Walks, matrix: np.ndarray, found: Matches, floor_m: float) -> np.ndarray:
    """Both cameras' feet are noisy, so the errors are weighed by both covariances. Those change
    with the homography; held fixed, they would shrink the ground."""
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
    from_heights: bool = False  # it sets the axes and the scale, as no camera had a homography


def align(recordings: Mapping[str, Recording]) -> dict[str, Aligned]:
    """Each camera is joined to the one with which it shares most, then refined against all."""
    step_s = max(STEP_S, *(1 / each.frame_rate for each in recordings.values()))
    walks = {name: walks_of(each.rows, each.size, step_s) for name, each in recordings.items()}
    least = _LEAST_MATCHED_S / step_s
    rough = {name: from_heights(seen, step_s) for name, seen in walks.items() if len(seen) >= least}
    rough = {name: view for name, view in rough.items() if np.isfinite(view).all()}
    given = {
        name: checked_homography(each.homography, each.size, name)
        for name, each in recordings.items()
        if each.homography is not None
    }
    founder = None if given or not rough else max(rough, key=lambda name: len(walks[name]))
    placed = {founder: rough[founder]} if founder else dict(given)
    fixed, tried = set(placed), dict[str, tuple[Fit, np.ndarray]]()

    def against(name: str) -> list[tuple[Walks, np.ndarray]]:
        return [(walks[other], placed[other]) for other in placed if other != name]

    def merit(attempt: tuple[Fit, np.ndarray]) -> tuple[bool, float]:
        return not _problem(attempt[0], least), attempt[0].matches - attempt[0].by_chance

    newest = list(placed)
    while newest:
        for name in (name for name in rough if name not in placed):
            attempts = [tried[name]] if name in tried else []
            for known in (known for known in newest if known in rough):
                to_site = placed[known] @ np.linalg.inv(rough[known])
                for guess in guesses(walks[name], rough[name], walks[known], rough[known]):
                    matrix = refined(walks[name], to_site @ guess @ rough[name], against(name), 6)
                    attempts.append((judged(walks[name], matrix, against(name)), matrix))
            if attempts:
                tried[name] = max(attempts, key=merit)
        newest = [name for name in tried if name not in placed and merit(tried[name])[0]]
        placed |= {name: tried[name][1] for name in newest}
    for name in 2 * [name for name in placed if name not in fixed]:
        placed[name] = refined(walks[name], placed[name], against(name), 3)
    if founder:
        stretch = np.diag([1, _depth_scale(walks, rough, placed, founder), 1])
        placed = {name: stretch @ matrix for name, matrix in placed.items()}

    results = {}
    for name, seen in walks.items():
        fit = tried[name][0] if name in tried else _NO_FIT
        if name in placed and against(name) and len(seen):
            fit = judged(seen, placed[name], against(name))
        problem = _problem(fit, least) if name in rough else "too few people walk through its view"
        problem = None if name in placed and name not in given else problem
        results[name] = Aligned(placed.get(name), fit, problem, seen, name == founder)
    return results


def _depth_scale(
    walks: Mapping[str, Walks],
    rough: Mapping[str, np.ndarray],
    placed: Mapping[str, np.ndarray],
    founder: str,
) -> float:
    """Heights fix distances across a view better than along it. So cameras that look from the
    side say by how much the founder's distances along its view are out."""
    fitted = weight = _TRUSTS_FOUNDER
    for name in placed.keys() - {founder}:
        feet = walks[name].feet
        table = np.column_stack([mapped(placed[name], feet), mapped(rough[name], feet)[:, 0]])
        table = table[np.isfinite(table).all(axis=1)]
        table -= np.median(table, axis=0)
        table = table[np.hypot(*table[:, :2].T) <= np.percentile(np.hypot(*table[:, :2].T), 70)]
        table -= table.mean(axis=0)
        across, along = np.linalg.lstsq(table[:, :2], table[:, 2], rcond=None)[0] ** 2
        fitted, weight = fitted + along * (1 - across), weight + along**2
    return float(np.clip(fitted / weight, 0.2, 5)) ** -0.5


def _problem(fit: Fit, least: float) -> str | None:
    if fit.matches < least:
        return f"it shares under {_LEAST_MATCHED_S:.0f} s of walking with the aligned cameras"
    if fit.share < _LEAST_SHARE or fit.matches < _OVER_CHANCE * fit.by_chance:
        return "its people match those of the aligned cameras little better than by chance"
    if fit.breadth_m < _LEAST_BREADTH_M:
        return "the walks that it shares with the aligned cameras lie along one line"
    return None
