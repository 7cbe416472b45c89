"""Which known identity an appearance belongs to, by thresholds that it learns."""

import math
from collections.abc import Iterable, Mapping
from statistics import NormalDist

from tracker.site.identities import Identity, Look

ENOUGH = 3  # embeddings before a look is compared
_MEMORY = 500  # similarities
_LEAST_DEVIATION = 0.1
_WRONG = 0.05  # the accepted chance that a stranger is taken for one of the gallery
_MARGIN = 0.7  # deviations by which the best match must beat the next
_FIT = 1.0
_FEW = 5  # similarities under which nothing is known
_ALONE = 3.0  # the score of an average likeness to itself, while no strangers are known
_OTHER_VIEW = 1.5  # deviations: the most that is allowed for a match across cameras


class Similarities:
    """A running mean and deviation."""

    def __init__(self) -> None:
        self.count, self.mean, self._variance = 0, 0.0, 0.0

    def add(self, similarity: float) -> None:
        self.count = min(self.count + 1, _MEMORY)
        change = similarity - self.mean
        self.mean += change / self.count
        self._variance += (change * (similarity - self.mean) - self._variance) / self.count

    def deviations(self, similarity: float) -> float:
        return (similarity - self.mean) / self.deviation

    @property
    def deviation(self) -> float:
        return max(math.sqrt(self._variance), _LEAST_DEVIATION)


class Gallery:
    """Similarities depend on the model and the scene. So they are judged against those of objects
    that were seen together, and so differ, and those of one object to itself."""

    def __init__(self) -> None:
        self.same = Similarities()
        self._different = {True: Similarities(), False: Similarities()}  # by: in one camera?

    def note_different(self, camera: int, look: Look, others: Iterable[Identity]) -> None:
        for other in others:
            for where, theirs in other.looks.items():
                if min(theirs.count, look.count) >= ENOUGH:
                    self._different[where == camera].add(look.similarity(theirs))

    def fits(self, similarity: float) -> bool:
        """Whether one embedding is as like its identity's look as such embeddings usually are."""
        same, different = self.same, self._different[True]
        if min(same.count, different.count) < _FEW:
            return True
        share = different.deviation / (different.deviation + same.deviation)
        return similarity > different.mean + _FIT * share * (same.mean - different.mean)

    def score(self, looks: Mapping[int, Look], identity: Identity) -> float:
        """How far above strangers the likeness is, in their deviations."""
        pairs = [
            (here == there, ours.similarity(theirs))
            for here, ours in looks.items()
            for there, theirs in identity.looks.items()
            if min(ours.count, theirs.count) >= ENOUGH
        ]
        return max((self._standardised(*pair) for pair in pairs), default=-math.inf)

    def best(self, looks: Mapping[int, Look], candidates: Iterable[Identity]) -> Identity | None:
        """None if the match is doubtful: weak for so many candidates, or not the only good one."""
        scored = [(self.score(looks, identity), identity) for identity in candidates]
        scored = sorted((pair for pair in scored if pair[0] > -math.inf), key=lambda p: -p[0])
        if not scored or scored[0][0] < NormalDist().inv_cdf(1 - _WRONG / (len(scored) + 1)):
            return None
        for score, rival in scored[1:]:
            if scored[0][0] - score >= _MARGIN:
                break
            # One that came after the other had gone may be the same object, unrecognised then.
            first, second = sorted((rival, scored[0][1]), key=lambda each: each.number)
            if first.last.time_s >= second.first.time_s:
                return None
        return scored[0][1]

    def _standardised(self, in_one_camera: bool, similarity: float) -> float:
        within, across = self._different[True], self._different[False]
        if within.count >= _FEW:
            score = within.deviations(similarity)
        else:  # nobody has been seen with another yet
            score = (
                _ALONE + self.same.deviations(similarity) if self.same.count >= _FEW else -math.inf
            )
        if in_one_camera or across.count < _FEW:
            return score
        return min(across.deviations(similarity), score + _OTHER_VIEW)
