"""The tracker of 3D boxes, `kalman3d`, and the base class of all 3D box trackers."""

import math
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.assignment import solve
from tracker.common.boxes import overlapping
from tracker.common.compiled import kernel
from tracker.common.locking import Locked, reads, writes
from tracker.common.records import Record, Records, pack
from tracker.common.rows import Clock, as_rows
from tracker.settings import Tracker3DSettings
from tracker.spatial import inputs, motion
from tracker.spatial.inputs import CLASS, ROW, SCORE, ClassGroups, X, Y, Z
from tracker.tracks import Traces, Tracks3D

S = TypeVar("S", bound=Any)  # settings that have `trace_length` and `class_groups`


class Track(Record):
    score: float
    id: int
    label: int
    row: int
    hits: int
    misses: int
    state: motion.State


class Settings(Tracker3DSettings, Record):
    """Tracker3DSettings as the kernels read them. A default here replaces None."""

    min_score: float = -math.inf


@kernel
def predict(tracks: Records[Track], step_s: float, packed: Records[Settings]) -> None:
    for i in range(len(tracks)):
        motion.predict(tracks[i].state, step_s, packed[0].process_noise)
        tracks[i].row = -1


@kernel
def gate_squares(
    tracks: Records[Track], found: np.ndarray, packed: Records[Settings]
) -> tuple[np.ndarray, np.ndarray]:
    """Squares on the ground, for tracks and for detections, that touch when within the gate."""
    settings, count = packed[0], len(tracks)
    squares, half = np.empty((count + len(found), 4), np.float64), 0.5 * settings.gate_m
    for k in range(len(squares)):
        if k < count:
            x, y, z = tracks[k].state.x, tracks[k].state.y, tracks[k].state.z
        else:
            x, y, z = found[k - count, X], found[k - count, Y], found[k - count, Z]
        ahead = y if settings.vertical_axis else z
        squares[k, 0], squares[k, 1] = x - half, ahead - half
        squares[k, 2], squares[k, 3] = x + half, ahead + half
    return squares[:count], squares[count:]


@kernel
def distances(
    tracks: Records[Track], found: np.ndarray, pairs: np.ndarray, packed: Records[Settings]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's track, detection and distance on the ground, infinite where it is gated out."""
    rows, columns = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    costs, settings = np.empty(len(pairs), np.float64), packed[0]
    for k in range(len(pairs)):
        rows[k], columns[k] = pairs[k, 0], pairs[k, 1]
        track, j = tracks[rows[k]], columns[k]
        state = track.state
        ahead = found[j, Y] - state.y if settings.vertical_axis else found[j, Z] - state.z
        distance_m = math.hypot(found[j, X] - state.x, ahead)
        allowed = distance_m <= settings.gate_m and track.label == found[j, CLASS]
        costs[k] = distance_m if allowed else math.inf
    return rows, columns, costs


@kernel
def advance(
    table: Records[Track],
    found: np.ndarray,
    matches: np.ndarray,
    last_id: int,
    packed: Records[Settings],
) -> tuple[int, int]:
    """Correct, age, start and confirm tracks. Returns their number and the last ID issued."""
    settings, taken, count = packed[0], np.zeros(len(found), np.bool_), 0
    for i in range(len(matches)):
        track, j = table[i], matches[i]
        if j >= 0:
            motion.correct(track.state, found, j, settings.measurement_noise)
            track.score, track.row, taken[j] = found[j, SCORE], int(found[j, ROW]), True
            track.hits, track.misses = track.hits + 1, 0
        else:
            track.misses += 1
        if track.misses <= (settings.max_age if track.id else 0):
            table[count] = track
            count += 1
    for j in range(len(found)):
        if not taken[j]:
            track = table[count]
            motion.start(track.state, found, j)
            track.score, track.row = found[j, SCORE], int(found[j, ROW])
            track.id, track.label, track.hits, track.misses = 0, int(found[j, CLASS]), 1, 0
            count += 1
    for i in range(count):
        if not table[i].id and table[i].hits >= settings.min_hits:
            last_id += 1
            table[i].id = last_id
    return count, last_id


@kernel
def report(tracks: Records[Track], packed: Records[Settings]) -> tuple[np.ndarray, np.ndarray]:
    labels, values = np.empty((len(tracks), 3), np.int64), np.empty((len(tracks), 14), np.float64)
    settings, count = packed[0], 0
    for i in range(len(tracks)):
        track = tracks[i]
        if track.id and (settings.report_hidden or not track.misses):
            labels[count, 0], labels[count, 1], labels[count, 2] = track.id, track.label, track.row
            motion.write(track.state, track.score, settings.forecast_s, values, count)
            count += 1
    return labels[:count], values[:count]


class BaseTracker3D(Locked, Generic[S]):
    """The state that Tracker3D and the camera-LiDAR box trackers share."""

    _settings_type: type[S]
    _settings_record: type[Record]  # the record types of the kernels' settings and tracks
    _track_record: type[Record]
    _last_id: int
    _dropped: int

    def __init__(self, *, frame_rate: float = 10, **overrides: Any) -> None:
        super().__init__()
        self._settings: S = self._settings_type.with_overrides(overrides)
        self._packed = pack(self._settings, self._settings_record)
        self._min_score = float(self._packed["min_score"][0])
        self._clock = Clock(frame_rate)
        self.reset()

    @writes
    def reset(self) -> None:
        """Forget everything, as for a new recording: IDs count from 1 again."""
        self._clock.reset()
        self._table = motion.Table(self._track_record.dtype)
        self._traces = Traces(self._settings.trace_length)
        self._groups = ClassGroups(self._settings.class_groups)
        self._last_id = self._dropped = 0
        self._reset()

    @reads
    def traces(self) -> dict[int, np.ndarray]:
        """Each reported track's positions in the last `trace_length` frames, oldest first."""
        return self._traces.by_id()

    @property
    def settings(self) -> S:
        return self._settings

    @property
    @reads
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, the hidden ones too."""
        return frozenset(self._table.live["id"].tolist()) - {0}

    @property
    def dropped(self) -> int:
        """How many detections were dropped as not finite or of no size."""
        return self._dropped

    def _reset(self) -> None:
        """Reset the subclass's own state."""

    def _advance_clock(self, time: float | None) -> float:
        """The time step in seconds. A long pause ends every track."""
        step_s = min(self._clock.advance(time), motion.MAX_STEP_S)
        if self._clock.interrupted:
            self._table.keep(0)
        return step_s


class Tracker3D(BaseTracker3D[Tracker3DSettings]):
    """Gives the boxes of any 3D detector identities that last from frame to frame.

    `vertical_axis` is "y" for a camera's axes (x right, y down, z ahead) and "z" for a LiDAR's or
    ROS's (x ahead, y left, z up); yaw turns about it. Tracks come back in the detections' axes,
    and x, y, z stays whichever point of the box the detector gives.

    `overrides` are fields of Tracker3DSettings. `frame_rate` sets the time between frames that
    come without a `time`. Calls from several threads are serialised.
    """

    _settings_type, _settings_record, _track_record = Tracker3DSettings, Settings, Track

    @writes
    def update(self, detections: ArrayLike | None, *, time: float | None = None) -> Tracks3D:
        """Track one frame: rows of x, y, z, width, length, height, yaw, score and optionally class.

        Metres, radians and, for `time`, seconds. Scores may be on any scale.
        """
        rows = as_rows(detections, "detections", inputs.BOX_COLUMNS)
        found, bad = inputs.valid_detections(rows, SCORE, self._min_score)
        step_s = self._advance_clock(time)
        predict(self._table.live, step_s, self._packed)
        self._correct(found)
        self._dropped += bad
        return self._report(found)

    @writes
    def coast(self, *, time: float | None = None) -> Tracks3D:
        """Predict across a frame on which the detector did not run. No track counts a miss."""
        step_s = self._advance_clock(time)
        predict(self._table.live, step_s, self._packed)
        return self._report()

    def _correct(self, found: np.ndarray) -> None:
        if self._groups:
            ahead = Y if self._settings.vertical_axis == "z" else Z
            found = self._groups.merge(found, inputs.duplicates_on_ground(found, ahead))
        tracks, packed = self._table.live, self._packed
        near = overlapping(*gate_squares(tracks, found, packed))
        rows, columns, costs = distances(tracks, found, near, packed)
        matches = solve(rows, columns, costs, len(tracks), len(found), self._settings.gate_m)
        table = self._table.with_room(len(found))
        count, self._last_id = advance(table, found, matches, self._last_id, packed)
        self._table.keep(count)

    def _report(self, *found: np.ndarray) -> Tracks3D:
        labels, values = report(self._table.live, self._packed)
        if self._groups:
            self._groups.relabel(labels, self.alive_ids, *found)
        tracks = Tracks3D(labels, values)
        self._traces.add(tracks)
        return tracks
