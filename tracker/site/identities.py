"""Identities, the tracklets that carry them, and the gallery that re-identifies them."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_MAX_SIMILARITIES = 500  # the window of the running means
_MIN_SD = 0.1
_APPEARANCE_WINDOW = 20  # embeddings in an appearance's running mean

MIN_EMBEDDINGS = 3  # embeddings needed before an appearance is compared
# The accepted probability of a false match is the first value times the share of new objects that
# are clear returns, which score above the second. Where few return, most matches are false.
_FALSE_MATCH_RATE, _CLEAR_RETURN_SCORE = 0.8, 3.0
_MARGIN = 0.7  # standard deviations by which the best match must beat the next
_COMMONNESS_WEIGHT = 0.7  # the penalty's weight for an identity that resembles many others
_FEW_EMBEDDINGS_PENALTY = 0.15  # taken off a similarity for each embedding short of MIN_EMBEDDINGS
_MIN_SCORE = 1.6  # the lowest score of a match
_MIN_SPREAD = 0.19  # as a share of the gap between mean same and different similarities
_MAX_TOGETHER = 200  # the most IDs stored in `together`
_SHORTLIST = 30  # of a large gallery, only the nearest are scored
_MIN_SAMPLES = 5  # samples needed before a mean similarity is used
_DEFAULT_SAME_SCORE = 3.0  # a typical same-object score, used until two objects are seen together
_MAX_CROSS_CAMERA_BONUS = 1.5  # in standard deviations
_MAX_SIZE_RATIO = 1.5  # between an object's boxes at a picture's edge and in its middle


class SimilarityStats:
    """The running mean and standard deviation of some similarities."""

    def __init__(self) -> None:
        self.count, self.mean, self._variance = 0, 0.0, 0.0

    def add(self, similarity: float) -> None:
        self.count = min(self.count + 1, _MAX_SIMILARITIES)
        change = similarity - self.mean
        self.mean += change / self.count
        self._variance += (change * (similarity - self.mean) - self._variance) / self.count

    def z_score(self, similarity: float) -> float:
        return (similarity - self.mean) / self.deviation

    @property
    def deviation(self) -> float:
        return max(math.sqrt(self._variance), _MIN_SD)


class Sighting(NamedTuple):
    time_s: float
    camera: int
    row: list[float]  # x1, y1, x2, y2, score, then x and y on the ground, or NaN
    picture: tuple[float, float]  # its width and height

    @property
    def side_px(self) -> float:
        """The box's longer side, which the picture's edge cuts least."""
        return max(self.row[2] - self.row[0], self.row[3] - self.row[1])

    @property
    def near_edge(self) -> bool:
        (x1, y1, x2, y2), (width, height) = self.row[:4], self.picture
        return min(x1, y1, width - x2, height - y2) < self.side_px


@dataclass(slots=True, eq=False)
class Appearance:
    """The mean of some embeddings from one camera."""

    mean: np.ndarray
    count: int = 1

    @property
    def penalty(self) -> float:
        """What is taken off its similarities while it has too few embeddings."""
        return _FEW_EMBEDDINGS_PENALTY * max(MIN_EMBEDDINGS - self.count, 0)

    def similarity(self, other: "Appearance") -> float:
        """Minus the log of the cosine distance, which is closer to normal than the cosine is."""
        lengths = math.sqrt((self.mean @ self.mean) * (other.mean @ other.mean))
        return -math.log(max(1 - float(self.mean @ other.mean) / max(lengths, 1e-12), 1e-3))


def add_embedding(
    appearances: dict[int, Appearance], camera: int, embedding: np.ndarray, count: int = 1
) -> None:
    """Add the mean of `count` embeddings. Past _APPEARANCE_WINDOW, the older ones fade."""
    if known := appearances.get(camera):
        known.count = min(known.count + count, max(_APPEARANCE_WINDOW, count))
        known.mean = known.mean + (embedding - known.mean) * (count / known.count)
    else:
        appearances[camera] = Appearance(embedding, count)


@dataclass(slots=True, eq=False)
class Identity:
    number: int
    kind: int
    first: Sighting
    last: Sighting
    sightings: int = 0  # how many of its boxes have been reported
    seen_s: dict[int, float] = field(default_factory=dict)  # by camera
    appearances: dict[int, Appearance] = field(default_factory=dict)  # by camera
    # IDs seen in the same frame, which must be other objects.
    together: set[int] = field(default_factory=set)
    to_others: SimilarityStats = field(default_factory=SimilarityStats)  # its similarity to those


@dataclass(slots=True, eq=False)
class Tracklet:
    """A path followed by geometry alone: a target on the ground, or else one camera's track."""

    key: Hashable
    identity: Identity
    started_s: float
    seen_s: float
    # By camera: when it was last embedded, and its recent embeddings that mismatch its identity.
    embedded_s: dict[int, float] = field(default_factory=dict)
    mismatches: dict[int, Appearance] = field(default_factory=dict)
    # The cameras in which it has been occluded or lost since its last embedding.
    interrupted: set[int] = field(default_factory=set)
    lost_track: bool = False  # whether the mismatches followed an occlusion or a gap
    last_match: Sighting | None = None  # where it last matched its identity's appearance
    first_mismatch: Sighting | None = None


def could_travel(start: Sighting, end: Sighting, speed_m_s: float) -> bool:
    """Whether one object can have been at both. Within a picture, a box is taken as 1.7 m high."""
    # What leaves by the edge does not come back in the middle at another distance, or the reverse.
    # Strangers who stream towards a camera do just that, and some of them look very much alike.
    if start.camera == end.camera and start.near_edge != end.near_edge:
        small, large = sorted((start.side_px, end.side_px))
        if large > _MAX_SIZE_RATIO * small:
            return False
    reach_m = 2.0 + speed_m_s * abs(end.time_s - start.time_s)
    distance_m = math.dist(start.row[5:7], end.row[5:7])
    if math.isnan(distance_m) and start.camera == end.camera:
        (a, top, b, low), (c, high, d, lower) = start.row[:4], end.row[:4]
        height = max(low - top, lower - high, 1.0)
        distance_m = 1.7 * math.hypot((a + b - c - d) / 2, low - lower) / height
    return not distance_m > reach_m


class Gallery:
    """Scores matches by appearance, on a scale that it learns from the scene.

    Raw similarities depend on the model and the scene. So they are compared with those between
    objects seen together, which must differ, and those between views of one object.
    """

    def __init__(self) -> None:
        self.same = SimilarityStats()
        self._returning, self._newcomers = 0.15, 5
        self._different = {True: SimilarityStats(), False: SimilarityStats()}  # by: in one camera?

    def add_different(self, identity: Identity, camera: int, others: Iterable[Identity]) -> None:
        appearance = identity.appearances[camera]
        for other in others:
            if len(identity.together) < _MAX_TOGETHER:
                identity.together.add(other.number)
            for where, theirs in other.appearances.items():
                if min(theirs.count, appearance.count) >= MIN_EMBEDDINGS:
                    similarity = appearance.similarity(theirs)
                    self._different[where == camera].add(similarity)
                    if where == camera:
                        identity.to_others.add(similarity)
                        other.to_others.add(similarity)

    def add_new_object(self, score: float) -> None:
        """Update the share of new objects that are returns. `score` is 0 if nothing matched."""
        self._newcomers = min(self._newcomers + 1, _MAX_SIMILARITIES)
        self._returning += ((score > _CLEAR_RETURN_SCORE) - self._returning) / self._newcomers

    def fits(self, similarity: float) -> bool:
        """Whether a similarity is more typical of the same object than of two different ones."""
        same, different = self.same, self._different[True]
        if min(same.count, different.count) < _MIN_SAMPLES:
            return True
        share = different.deviation / (different.deviation + same.deviation)
        return similarity > different.mean + share * (same.mean - different.mean)

    def score(self, appearances: Mapping[int, Appearance], identity: Identity) -> float:
        """How far the similarity is above that of different objects, in standard deviations."""
        # Someone in common clothes resembles many people, and so needs a higher similarity.
        own, everyone = identity.to_others, self._different[True]
        excess = _COMMONNESS_WEIGHT * (own.mean - everyone.mean)
        common = excess * own.count / (own.count + 2 * _MIN_SAMPLES)
        pairs = [
            (here == there, ours.similarity(theirs) - common - ours.penalty)
            for here, ours in appearances.items()
            for there, theirs in identity.appearances.items()
            if theirs.count >= MIN_EMBEDDINGS
        ]
        return max((self._standardised(*pair) for pair in pairs), default=-math.inf)

    def best(
        self, appearances: Mapping[int, Appearance], candidates: Iterable[Identity]
    ) -> Identity | None:
        """The best match, or None if it is too weak for so many candidates, or ambiguous."""
        known = [each for each in candidates if each.appearances]
        scored = [(self.score(appearances, each), each) for each in _shortlist(appearances, known)]
        scored = sorted((pair for pair in scored if pair[0] > -math.inf), key=lambda p: -p[0])
        count = len(known) if len(known) > _SHORTLIST else len(scored)
        wrong = _FALSE_MATCH_RATE * max(self._returning, 0.01) / (count + 1)
        if not scored or scored[0][0] < max(NormalDist().inv_cdf(1 - wrong), _MIN_SCORE):
            return None
        (best_score, best), *rivals = scored
        for score, rival in rivals:
            if best_score - score >= _MARGIN:
                break
            # A rival never seen together with the best match may be the same object.
            if rival.number in best.together or best.number in rival.together:
                return None
        return best

    def _standardised(self, in_one_camera: bool, similarity: float) -> float:
        within, across = self._different[True], self._different[False]
        if within.count >= _MIN_SAMPLES:
            # A small sample underestimates how similar different objects can be.
            spread = max(within.deviation, _MIN_SPREAD * (self.same.mean - within.mean))
            score = (similarity - within.mean) / spread
        else:  # nobody has been seen with another yet
            known = self.same.count >= _MIN_SAMPLES
            score = _DEFAULT_SAME_SCORE + self.same.z_score(similarity) if known else -math.inf
        if in_one_camera or across.count < _MIN_SAMPLES:
            return score
        return min(across.z_score(similarity), score + _MAX_CROSS_CAMERA_BONUS)


def _shortlist(appearances: Mapping[int, Appearance], known: list[Identity]) -> list[Identity]:
    if len(known) <= _SHORTLIST or not appearances:
        return known
    owners = [identity for identity in known for _ in identity.appearances]
    theirs = np.array([each.mean for identity in known for each in identity.appearances.values()])
    means = [each.mean for each in appearances.values()]
    ours = np.array([mean / max(np.linalg.norm(mean), 1e-12) for mean in means])
    lengths = np.sqrt(np.einsum("ij,ij->i", theirs, theirs)).clip(1e-12)
    nearest = np.argsort(-(theirs @ ours.T).max(axis=1) / lengths)[:_SHORTLIST]
    return list(dict.fromkeys(owners[row] for row in nearest.tolist()))
