"""Identities, and the trails that carry them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_MEMORY = 500  # similarities
_LEAST_DEVIATION = 0.1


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
