"""Tracks' paths as a few timed points each, and the output that draws them on one picture."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np

from edgetrack.drawing.layers import clean_picture
from edgetrack.drawing.paths import PathPicture
from edgetrack.events import camera_track
from edgetrack.formats.writing import FileRotator, write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.movements import Movements, route_name
from edgetrack.result import Counts, Result

MAX_PIECE_S = 300.0
_TOLERANCE = 0.004  # how far a simplified path may stray, as a share of the picture
_BATCH = 128  # points that are simplified together
_MAX_BATCH_POINTS, _MAX_PIECE_POINTS, _MAX_PATH_POINTS = 24, 64, 1024


def simplified(points: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` of the rows of time, x and y, which still say where the track was when."""
    times, xs, ys = points.T
    keep = np.zeros(len(points), bool)
    keep[[0, -1]] = True
    for _ in range(limit - 2):
        errors = np.hypot(*(v - np.interp(times, times[keep], v[keep]) for v in (xs, ys)))
        if errors[worst := errors.argmax()] <= _TOLERANCE:
            break
        keep[worst] = True
    return points[keep]


@dataclass(slots=True)
class Piece:
    """A stretch of a path. Its points are a time in seconds, and x and y from 0 to 1."""

    track: int
    label: str
    points: list[list[float]] = field(default_factory=list)
    settled: int = 0  # the points before this one are simplified already

    def simplify(self) -> "Piece":
        recent = np.array(self.points[self.settled :])
        self.points[self.settled :] = simplified(recent, _MAX_BATCH_POINTS).tolist()
        self.settled = len(self.points) - 1
        return self


class PathRecorder:
    """Follows each track's counting anchor, and hands its path over in pieces of bounded size."""

    def __init__(self) -> None:
        self._pieces: dict[int, Piece] = {}
        self._size: tuple[int, int] | None = None  # the first frame's, to which sightings refer

    def update(self, counts: Counts) -> Iterator[Piece]:
        """The pieces that are full, and those of tracks that have ended."""
        width, height = self._size = self._size or counts.size
        lives = counts.journal.lives
        for track in sorted(self._pieces.keys() - lives.keys()):
            yield self._pieces.pop(track).simplify()
        for track, life in lives.items():
            seen = life.last
            if piece := self._pieces.get(track):
                if (step_s := seen.time_s - piece.points[-1][0]) <= 0:
                    continue
                is_long = seen.time_s - piece.points[0][0] > MAX_PIECE_S
                if is_long or piece.settled >= _MAX_PIECE_POINTS:
                    yield piece.simplify()
                    piece = Piece(track, "", piece.points[-1:] if step_s < MAX_PIECE_S else [])
            piece = self._pieces[track] = piece or Piece(track, "")
            piece.label = seen.label
            piece.points.append([seen.time_s, seen.x / width, seen.y / height])
            if len(piece.points) - piece.settled >= _BATCH:
                piece.simplify()

    def finish(self) -> list[Piece]:
        pieces, self._pieces = self._pieces, {}
        return [piece.simplify() for piece in pieces.values()]


class PathsFile(Output):
    """A path is drawn when its track ends, and then forgotten. The file is written at the end."""

    def __init__(self, path: Path, rotator: FileRotator | None = None) -> None:
        self._path, self._rotator = path.absolute(), rotator
        self._recorder, self._movements = PathRecorder(), Movements()
        self._waiting: dict[int, np.ndarray] = {}  # by track, until its movement is known
        self._picture: PathPicture | None = None
        self._scene: np.ndarray | None = None
        self._frames = 0

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        super().write(result, picture)
        self._frames += 1
        # The scene is renewed ever more rarely, because a first frame may be black.
        is_due = self._frames.bit_count() == 1 and result.view is None
        if result.picture and (is_due or self._scene is None):
            self._scene = clean_picture(result)

    def write_counts(self, counts: Counts) -> None:
        if not counts.size[0]:  # an alert of a camera that has yet to give a frame
            return
        self._picture, self._counts = self._picture or PathPicture(counts.size), counts
        for piece in self._recorder.update(counts):
            self._keep(piece)
        for event in counts.events:
            track = camera_track(event)
            if event["type"] == "track_ended":
                self._draw(track)
            self._movements.add(track, event, counts.lines)

    def _keep(self, piece: Piece) -> None:
        points = np.vstack([self._waiting.get(piece.track, np.empty((0, 3))), piece.points])
        if len(points) > _MAX_PATH_POINTS:
            points = simplified(points, _MAX_PATH_POINTS // 2)
        self._waiting[piece.track] = points

    def _draw(self, track: int) -> None:
        if self._picture and (points := self._waiting.pop(track, None)) is not None:
            movement = self._movements.open.get(track)
            name = route_name(movement.route) if movement else None
            self._picture.add(points[:, 1:], name, len(self._counts.lines))

    def close(self) -> None:
        if self._picture is None:
            return
        for piece in self._recorder.finish():
            self._keep(piece)
        for track in list(self._waiting):
            self._draw(track)
        picture = self._picture.render(self._scene, self._counts.lines, self._counts.size)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._rotator:
            self._rotator.rotate(self._path, copy=True)
        write_atomically(self._path, cv2.imencode(".png", picture)[1].tobytes())
