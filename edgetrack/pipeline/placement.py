"""Where each source looks on the ground, and when its frames were taken."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from edgetrack.counting.shapes import for_source, scaled
from edgetrack.counting.speed import GroundPlane
from edgetrack.errors import InputError
from edgetrack.formats.homography import find_homography, read_homography
from edgetrack.settings.live import Ground
from edgetrack.sources import Frame, Source
from edgetrack.visits import Outline
from tracker.site.homography import apply_homography, checked_homography

log = logging.getLogger(__name__)

_OUTLINE_REACH = 400.0  # there, a pixel covers this many times the ground that it does nearby
_CLOCK_DRIFT = 0.02  # how fast a stream may fall behind, in seconds a second


class Placement:
    """One camera's place on the ground, and its clock."""

    def __init__(self, source: Source, grounds: Sequence[Ground]) -> None:
        self.source, self.name = source, source.name
        self.size: tuple[int, int] | None = None  # width and height of the latest frame
        self._first_size = source.size and source.size[::-1]
        self._ground = next(iter(for_source(grounds, source.name)), None)
        self._matrix = None if self._ground else source.homography
        if not self._ground and source.path and (path := find_homography(source.path)):
            self._matrix = read_homography(path, source.name, self._first_size)
            log.info("%s is placed on the ground by %s", source.name, path)
        self._monotonic_s, self._looped_s = -math.inf, 0.0
        self._time_s, self._offset_s, self._breaks = 0.0, math.inf, 0

    @property
    def calibrated(self) -> bool:
        return self._ground is not None or self._matrix is not None

    def homography(self, size: tuple[int, int]) -> np.ndarray | None:
        """For frames of this size: a camera may come back at another."""
        first = self._first_size = self._first_size or size
        if self._ground:
            points = scaled(self._ground.points, self._ground.size or first, size)
            matrix = GroundPlane(points, self._ground.metres).homography
        elif self._matrix is not None:
            matrix = self._matrix @ np.diag([first[0] / size[0], first[1] / size[1], 1])
        else:
            return None
        return checked_homography(matrix, size, self.name)

    def monotonic_s(self, time_s: float) -> float:
        """The source's own time, made to go on where it runs backwards, as in a looped video."""
        if time_s + self._looped_s < self._monotonic_s:
            self._looped_s = self._monotonic_s + self.source.period_s - time_s
        self._monotonic_s = time_s + self._looped_s
        return self._monotonic_s

    def arrival_s(self, frame: Frame) -> float:
        """On the clock of `perf_counter`, without the network's jitter: the stream's own time, set
        by the frame that came quickest."""
        if frame.breaks != self._breaks or frame.time < self._time_s:
            self._offset_s = math.inf
        drifted_s = self._offset_s + _CLOCK_DRIFT * (frame.time - self._time_s)
        self._offset_s = min(drifted_s, frame.captured - frame.time)
        self._time_s, self._breaks = frame.time, frame.breaks
        return frame.time + self._offset_s


def check_sources(sources: Sequence[Source], grounds: Sequence[Ground]) -> None:
    if len({source.live for source in sources}) > 1:
        raise InputError(
            "--identities needs its sources on one clock. Give only cameras, or only recordings "
            "that start together."
        )
    if len(sources) > 1 and any(ground.source is None for ground in grounds):
        raise InputError(
            "With --identities, each source needs ground points of its own. Give each entry of "
            "counting.ground a source, or let 'edgetrack align' write them."
        )


def outline(matrix: np.ndarray, size: tuple[int, int]) -> Outline:
    """The corners of the ground in the picture, cut off below the horizon."""
    corners = np.array([(0, size[1]), size, (size[0], 0), (0, 0)], float)
    room = corners @ matrix[2, :2] + matrix[2, 2] - _OUTLINE_REACH ** (-1 / 3)
    points = []
    for k in range(4):
        if room[k - 1] * room[k] < 0:
            share = room[k - 1] / (room[k - 1] - room[k])
            points.append(corners[k - 1] + share * (corners[k] - corners[k - 1]))
        if room[k] >= 0:
            points.append(corners[k])
    return apply_homography(matrix, np.array(points)).round(2).tolist()


class MapSquare:
    """The part of the ground where objects mostly are. It moves seldom, so the map stands still."""

    _LEAST_M, _DEVIATIONS, _MEMORY = 10.0, 5.0, 100_000

    def __init__(self) -> None:
        self.square_m = (0.0, 0.0, self._LEAST_M)  # the lower left corner, and the side
        self._mean, self._variance, self._count = np.zeros(2), np.zeros(2), 0

    def add(self, places: np.ndarray) -> None:
        if not len(places := places[np.isfinite(places[:, 0])]):
            return
        self._count = min(self._count + len(places), self._MEMORY)
        share, change = len(places) / max(self._count, len(places)), places.mean(0) - self._mean
        self._variance += share * (places.var(0) + (1 - share) * change**2 - self._variance)
        self._mean += share * change
        side = max(self._DEVIATIONS * math.sqrt(self._variance.max()), self._LEAST_M)
        x, y, shown = self.square_m
        moved = np.abs(self._mean - (x + shown / 2, y + shown / 2)).max() > 0.15 * shown
        if moved or not 0.55 * shown < side <= shown:
            side = math.ceil(1.2 * side)
            x, y = np.round(self._mean - side / 2).tolist()
            self.square_m = x, y, side
