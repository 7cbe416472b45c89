"""Tells one camera's false tracks, such as those of a cone or a sign, from its real ones."""

import math
from dataclasses import dataclass

import numpy as np

from tracker.site.ground.records import WEAK_SCORE_SHARE

_MIN_TRAVEL = 0.7  # in box heights: a track that has moved this far is real
_PROOF_S = 1.0  # and so is one that has been strong, or seen by another camera, for this long
_SCORE_MEMORY_S = 10.0
_MAX_REMEMBERED = 1000  # tracks


@dataclass(slots=True)
class _Suspect:
    first_foot: tuple[float, float]
    score: float = 0.0  # the mean over `seen_s`
    seen_s: float = 0.0
    proof_s: float = 0.0  # since it was last weak and alone


class ClutterFilter:
    """Clutter is weak, never moves, and is seen by no other camera."""

    def __init__(self, camera: int) -> None:
        self._camera = camera
        self._real: set[int] = set()
        self._suspects: dict[int, _Suspect] = {}

    def forget(self, track: int) -> None:
        self._real.discard(track)
        self._suspects.pop(track, None)

    def rows(
        self, tracks: list[int], alone: list[bool], values: np.ndarray, cameras: np.ndarray
    ) -> set[int]:
        """The rows of clutter. `values` begin with a box and a score."""
        clutter: set[int] = set()
        if self._real.issuperset(filter(None, tracks)):
            return clutter
        camera = cameras[self._camera]
        if not camera["comparisons"]:  # Only boxes that others confirm show what score is usual.
            return clutter
        if len(self._real) + len(self._suspects) > _MAX_REMEMBERED + len(tracks):
            self._real.intersection_update(tracks)
            self._suspects = {k: self._suspects[k] for k in self._suspects.keys() & tracks}
        step_s, weak = (
            min(float(camera["step_s"]), 0.5),
            WEAK_SCORE_SHARE * float(camera["shared_score"]),
        )
        for row, track in enumerate(tracks):
            if not track or track in self._real:
                continue
            x1, y1, x2, y2, score = values[row, :5].tolist()
            foot = (x1 + x2) / 2, y2
            suspect = self._suspects[track] = self._suspects.get(track) or _Suspect(foot)
            suspect.seen_s = min(suspect.seen_s + step_s, _SCORE_MEMORY_S)
            suspect.score += (score - suspect.score) * step_s / suspect.seen_s
            moved = math.dist(foot, suspect.first_foot) > _MIN_TRAVEL * (y2 - y1)
            if moved or suspect.proof_s >= _PROOF_S:
                self._real.add(track)
                del self._suspects[track]
            elif alone[row] and suspect.score < weak:
                suspect.proof_s = 0.0
                clutter.add(row)
            else:
                suspect.proof_s += step_s
        return clutter
