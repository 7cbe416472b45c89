"""Identities, the trails that carry them, and the gallery that recognises them by appearance."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_MAX_SIMILARITIES = 500  # similarities
_LEAST_DEVIATION = 0.1

ENOUGH = 3  # embeddings before a look is compared
# The accepted chance that a stranger is taken for one of the gallery, against the share of
# newcomers who are plainly returns: where few come back, most likenesses are chance.
_WRONG, _PLAIN = 0.8, 3.0
_MARGIN = 0.7  # deviations by which the best match must beat the next
_OWN = 0.7  # how much of an identity's own likeness to strangers is held against it
_HASTE = 0.15  # taken off a similarity for each embedding short of ENOUGH
_LEAST = 1.6  # the lowest score of a match
_LEAST_SPREAD = 0.19  # of the way from strangers to one object itself
_MAX_COMPANIONS = 200  # IDs seen beside one
_SHORTLIST = 30  # of a large gallery, only the nearest are scored
_FEW = 5  # similarities under which nothing is known
_ALONE = 3.0  # the score of an average likeness to itself, while no strangers are known
_OTHER_VIEW = 1.5  # deviations: the most that is allowed for a match across cameras


class Similarities:
    """A running mean and deviation."""

    def __init__(self) -> None:
        self.count, self.mean, self._variance = 0, 0.0, 0.0

    def add(self, similarity: float) -> None:
        self.count = min(self.count + 1, _MAX_SIMILARITIES)
        change = similarity - self.mean
        self.mean += change / self.count
        self._variance += (change * (similarity - self.mean) - self._variance) / self.count

    def deviations(self, similarity: float) -> float:
        return (similarity - self.mean) / self.deviation

    @property
    def deviation(self) -> float:
        return max(math.sqrt(self._variance), _LEAST_DEVIATION)


class Whereabouts(NamedTuple):
    time_s: float
    camera: int
    row: list[float]  # x1, y1, x2, y2, score, then x and y on the ground, or NaN


@dataclass(slots=True, eq=False)
class Look:
    """The mean of some embeddings from one camera."""

    mean: np.ndarray
    count: int = 1

    def add(self, embedding: np.ndarray, most: int, count: int = 1) -> None:
        """Past `most` embeddings, the older ones fade."""
        self.count = min(self.count + count, max(most, count))
        self.mean = self.mean + (embedding - self.mean) * (count / self.count)

    def similarity(self, other: "Look") -> float:
        """Minus the log of the cosine distance: unlike the cosine, it is spread about normally."""
        lengths = math.sqrt((self.mean @ self.mean) * (other.mean @ other.mean))
        return -math.log(max(1 - float(self.mean @ other.mean) / max(lengths, 1e-12), 1e-3))


@dataclass(slots=True, eq=False)
class Identity:
    number: int
    kind: int
    first: Whereabouts
    last: Whereabouts
    seen_s: dict[int, float] = field(default_factory=dict)  # by camera
    looks: dict[int, Look] = field(default_factory=dict)  # by camera
    together: set[int] = field(default_factory=set)  # the IDs of some seen beside it
    strangers: Similarities = field(default_factory=Similarities)  # its likeness to those


@dataclass(slots=True, eq=False)
class Trail:
    """What geometry alone follows: a target on the ground, or else one camera's track."""

    key: Hashable
    identity: Identity
    started_s: float
    seen_s: float
    # By camera: when it was last embedded, and the latest embeddings that do not fit its identity.
    embedded_s: dict[int, float] = field(default_factory=dict)
    misfits: dict[int, Look] = field(default_factory=dict)
    # The cameras in which it has since been covered or lost.
    crossed: set[int] = field(default_factory=set)
    lost_track: bool = False  # whether the misfits followed an overlap or a gap
    fitted: Whereabouts | None = None  # where it last looked like its identity
    first_misfit: Whereabouts | None = None


def seen_together(one: Identity, other: Identity) -> bool:
    return one.number in other.together or other.number in one.together


def could_travel(start: Whereabouts, end: Whereabouts, speed_m_s: float) -> bool:
    """Whether one object can have been at both. Within a picture, a box is taken as 1.7 m high."""
    reach_m = 2.0 + speed_m_s * abs(end.time_s - start.time_s)
    distance_m = math.dist(start.row[5:7], end.row[5:7])
    if math.isnan(distance_m) and start.camera == end.camera:
        (a, top, b, low), (c, high, d, lower) = start.row[:4], end.row[:4]
        height = max(low - top, lower - high, 1.0)
        distance_m = 1.7 * math.hypot((a + b - c - d) / 2, low - lower) / height
    return not distance_m > reach_m


class Gallery:
    """Similarities depend on the model and the scene. So they are judged against those of objects
    that were seen together, and so differ, and those of one object to itself."""

    def __init__(self) -> None:
        self.same = Similarities()
        self._returning, self._newcomers = 0.15, 5
        self._different = {True: Similarities(), False: Similarities()}  # by: in one camera?

    def note_different(self, identity: Identity, camera: int, others: Iterable[Identity]) -> None:
        look = identity.looks[camera]
        for other in others:
            if len(identity.together) < _MAX_COMPANIONS:
                identity.together.add(other.number)
            for where, theirs in other.looks.items():
                if min(theirs.count, look.count) >= ENOUGH:
                    self._different[where == camera].add(similarity := look.similarity(theirs))
                    if where == camera:
                        identity.strangers.add(similarity)
                        other.strangers.add(similarity)

    def note_newcomer(self, score: float) -> None:
        """`score` is that of its match, once it has been matched or has had its chance."""
        self._newcomers = min(self._newcomers + 1, _MAX_SIMILARITIES)
        self._returning += ((score > _PLAIN) - self._returning) / self._newcomers

    def fits(self, similarity: float) -> bool:
        """Whether one embedding is as like its identity's look as such embeddings usually are."""
        same, different = self.same, self._different[True]
        if min(same.count, different.count) < _FEW:
            return True
        share = different.deviation / (different.deviation + same.deviation)
        return similarity > different.mean + share * (same.mean - different.mean)

    def score(self, looks: Mapping[int, Look], identity: Identity) -> float:
        """How far above strangers the likeness is, in their deviations."""
        # Someone in common clothes is like many, and so must be more alike to be matched.
        own, everyone = identity.strangers, self._different[True]
        common = _OWN * (own.mean - everyone.mean) * own.count / (own.count + 2 * _FEW)
        pairs = [
            (here == there, ours.similarity(theirs) - common - _HASTE * max(ENOUGH - ours.count, 0))
            for here, ours in looks.items()
            for there, theirs in identity.looks.items()
            if theirs.count >= ENOUGH
        ]
        return max((self._standardised(*pair) for pair in pairs), default=-math.inf)

    def best(self, looks: Mapping[int, Look], candidates: Iterable[Identity]) -> Identity | None:
        """None if the match is doubtful: weak for so many candidates, or not the only good one."""
        known = [each for each in candidates if each.looks]
        scored = [(self.score(looks, each), each) for each in _shortlist(looks, known)]
        scored = sorted((pair for pair in scored if pair[0] > -math.inf), key=lambda p: -p[0])
        count = len(known) if len(known) > _SHORTLIST else len(scored)
        wrong = _WRONG * max(self._returning, 0.01) / (count + 1)
        if not scored or scored[0][0] < max(NormalDist().inv_cdf(1 - wrong), _LEAST):
            return None
        for score, rival in scored[1:]:
            if scored[0][0] - score >= _MARGIN:
                break
            # One that was never seen beside it may be the same object, unrecognised then.
            if seen_together(rival, scored[0][1]):
                return None
        return scored[0][1]

    def _standardised(self, in_one_camera: bool, similarity: float) -> float:
        within, across = self._different[True], self._different[False]
        if within.count >= _FEW:
            # A few people show too little of how alike strangers can be.
            spread = max(within.deviation, _LEAST_SPREAD * (self.same.mean - within.mean))
            score = (similarity - within.mean) / spread
        else:  # nobody has been seen with another yet
            score = (
                _ALONE + self.same.deviations(similarity) if self.same.count >= _FEW else -math.inf
            )
        if in_one_camera or across.count < _FEW:
            return score
        return min(across.deviations(similarity), score + _OTHER_VIEW)


def _shortlist(looks: Mapping[int, Look], known: list[Identity]) -> list[Identity]:
    if len(known) <= _SHORTLIST or not looks:
        return known
    owners = [identity for identity in known for _ in identity.looks]
    theirs = np.array([look.mean for identity in known for look in identity.looks.values()])
    ours = np.array([look.mean / max(np.linalg.norm(look.mean), 1e-12) for look in looks.values()])
    lengths = np.sqrt(np.einsum("ij,ij->i", theirs, theirs)).clip(1e-12)
    nearest = np.argsort(-(theirs @ ours.T).max(axis=1) / lengths)[:_SHORTLIST]
    return list(dict.fromkeys(owners[row] for row in nearest.tolist()))
