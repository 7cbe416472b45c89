"""Aligning all cameras of a site."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tracker.site.alignment.fitting import Fit, judged, refined
from tracker.site.alignment.search import guesses
from tracker.site.alignment.walks import STEP_S, Walks, from_heights, walks_of
from tracker.site.homography import checked_homography, mapped

_LEAST_MATCHED_S = 15.0  # of people seen by both
_LEAST_SHARE = 0.4
_OVER_CHANCE = 1.5
_LEAST_BREADTH_M = 0.4
_TRUSTS_FOUNDER = 0.01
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
