"""The JPDA tracker."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv.checks import LARGEST, LONGEST_STEP_S, Notices, as_table, wrapped
from fusion.jpda.association import euclidean, gate, sum_out
from fusion.jpda.filter import Innovation, predict
from fusion.jpda.management import TRACK, Counts, Existence, thinned
from fusion.jpda.sensors import Camera, Lidar, Sensor
from fusion.jpda.settings import JpdaSettings
from tracker.assignment import solve
from tracker.clock import Clock

_OVERDUE_FALSE_ALARMS = 10  # A working sensor skips so many once in 22,000 times.


@dataclass(frozen=True)
class PointTracks:
    """The tracks reported on one frame, in order of ID: a snapshot, safe to keep."""

    ids: np.ndarray
    positions: np.ndarray  # x, y in metres
    velocities: np.ndarray  # metres a second
    covariances: np.ndarray  # of x, y, vx, vy
    existence: np.ndarray  # 1 unless management is "existence"

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True)
class Association:
    """One sensor's gated pairs on one frame. Each array has an entry for each pair."""

    ids: np.ndarray  # of the track; 0 while it is tentative
    measurements: np.ndarray  # the row in the caller's array
    probabilities: np.ndarray


@dataclass
class _Feed:
    """A sensor, and what it gave on this frame."""

    name: str
    sensor: Sensor
    empty_frames: float = math.inf  # in a row; infinite until its first measurement
    ran: bool = False
    measured: np.ndarray = field(init=False)
    source_rows: np.ndarray = field(init=False)


class JpdaTracker:
    """Tracks points in a plane from LiDAR positions and camera bearings, in clutter.

    `overrides` are fields of JpdaSettings. Use a tracker from one thread at a time.
    """

    def __init__(self, frame_rate: float = 10, **overrides: Any) -> None:
        self.settings = JpdaSettings.with_overrides(overrides)
        self._clock = Clock(frame_rate)
        self.reset()

    def update(
        self,
        lidar: ArrayLike | None = None,
        camera: ArrayLike | None = None,
        *,
        time: float | None = None,
    ) -> PointTracks:
        """Track one frame. `lidar`: rows of x, y in metres. `camera`: bearings, atan2(y, x).

        An empty sensor found nothing. One that is None, beside one that is not, did not run.
        """
        positions = as_table(lidar, "lidar", "rows of x, y", range(2, 3))
        bearings = as_table(camera, "camera", "a list of bearings in radians", range(1, 2))
        step_s = min(self._clock.advance(time), LONGEST_STEP_S)
        self._admit(self._lidar, positions, ran=lidar is not None or camera is None)
        self._admit(self._camera, bearings, ran=camera is not None or lidar is None)
        leader = self._leader()

        self._predict(step_s)
        for feed in (self._lidar, self._camera):
            unclaimed = self._correct(feed, leading=feed is leader)
            if feed is leader:
                self._add(self._management.start(feed.sensor, feed.measured, unclaimed, step_s))
        self._judge()
        return self._report()

    def reset(self) -> None:
        """Forget everything: IDs count from 1 again."""
        settings = self.settings
        self._clock.reset()
        self._lidar, self._camera = (
            _Feed("lidar", Lidar(settings)),
            _Feed("camera", Camera(settings)),
        )
        self._management = (Counts if settings.management == "counts" else Existence)(settings)
        self._tracks, self._last_id, self._frames = np.zeros(0, TRACK), 0, 0
        self.notices = Notices()
        self.associations: dict[str, Association] = {}  # the last frame's, by "lidar" and "camera"
        self.dropped = 0  # measurements that were not finite
        self.fallbacks = 0  # connected parts left to PDA

    def _admit(self, feed: _Feed, rows: np.ndarray, ran: bool) -> None:
        good = np.flatnonzero((np.abs(rows) < LARGEST).all(axis=1))
        self.dropped += len(rows) - len(good)
        measured = wrapped(rows[good]) if feed is self._camera else rows[good]
        order = np.lexsort(measured.T)  # The caller's order must not change the tracks.
        feed.measured, feed.source_rows, feed.ran = measured[order], good[order], ran
        feed.empty_frames = 0 if len(good) else feed.empty_frames + 1

    def _leader(self) -> _Feed:
        """The sensor that starts and confirms tracks: the LiDAR, unless it alone is silent."""
        self._frames += 1
        limit = self.settings.silent_frames
        for feed, other in ((self._lidar, self._camera), (self._camera, self._lidar)):
            # A sensor with few false alarms is rightly empty while the scene is.
            overdue = feed.sensor.false_alarms * min(feed.empty_frames, self._frames)
            if feed.empty_frames >= limit > other.empty_frames:
                if feed.ran and overdue < _OVERDUE_FALSE_ALARMS:
                    continue
                if feed.ran:
                    self.notices.say(f"The {feed.name} gives nothing: going on without it.")
                feed.ran = False  # Its silence says nothing about any one track.
                return other
        return self._lidar

    def _predict(self, step_s: float) -> None:
        tracks = self._tracks
        predict(tracks["mean"], tracks["covariance"], step_s, self.settings.acceleration_sd)
        self._management.predict(tracks, step_s)

    def _correct(self, feed: _Feed, leading: bool) -> np.ndarray:
        """Returns each measurement's probability of having no track."""
        tracks, measured = self._tracks, feed.measured
        rows = columns = np.empty(0, np.int64)
        probabilities = np.empty(0)
        if len(tracks) and len(measured):
            innovation = Innovation(tracks["mean"], tracks["covariance"], feed.sensor)
            associate = self._joint if self.settings.association == "jpda" else self._nearest
            rows, columns, probabilities = associate(feed.sensor, innovation, measured)
        if feed.ran:
            seen = np.bincount(rows, probabilities, len(tracks))
            existence = self._management.observe(tracks, feed.sensor, seen, leading)
        if len(rows):
            innovation.correct(rows, measured[columns], probabilities / existence[rows])
        self.associations[feed.name] = Association(
            tracks["id"][rows], feed.source_rows[columns], probabilities
        )
        return 1.0 - np.bincount(columns, probabilities, len(measured))

    def _joint(
        self, sensor: Sensor, innovation: Innovation, measured: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        settings = self.settings
        gates = sensor.coarse_gate, sensor.gate, settings.max_candidates
        rows, columns, distances = gate(innovation.expected, innovation.inverse, measured, *gates)
        detection = np.maximum(sensor.detection_probability * self._tracks["existence"], 1e-100)
        log_odds = np.log(detection / ((1 - detection) * sensor.clutter_density))[rows]
        log_odds += innovation.log_likelihoods(rows, distances)
        probabilities, fallbacks = sum_out(
            rows, columns, log_odds, len(detection), len(measured), settings.max_assignments
        )
        self.fallbacks += fallbacks
        return rows, columns, probabilities

    def _nearest(
        self, sensor: Sensor, innovation: Innovation, measured: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The baseline: one-to-one, by plain distance within a fixed gate."""
        count, plain = len(self._tracks), euclidean(innovation.expected)
        gates = sensor.nearest_gate, math.inf, self.settings.max_candidates
        rows, columns, squares = gate(innovation.expected, plain, measured, *gates)
        chosen = solve(rows, columns, np.sqrt(squares), count, len(measured), sensor.nearest_gate)
        rows = np.flatnonzero(chosen >= 0)
        return rows, chosen[rows], np.ones(len(rows))

    def _add(self, born: np.ndarray) -> None:
        count, room = len(self._tracks), self.settings.max_tracks - len(self._tracks)
        if len(born) > room:
            self.notices.say("max_tracks is reached: some measurements start no track.")
        if len(born := thinned(born, room)):
            tracks = np.empty(count + len(born), TRACK)  # Joining records is slower by far.
            tracks[:count], tracks[count:] = self._tracks, born
            self._tracks = tracks

    def _judge(self) -> None:
        alive, confirmed = self._management.judge(self._tracks)
        if len(new := np.flatnonzero(alive & confirmed & (self._tracks["id"] == 0))):
            self._tracks["id"][new] = self._last_id + 1 + np.arange(len(new))
            self._last_id += len(new)
        if not alive.all():
            self._tracks = self._tracks.compress(alive)

    def _report(self) -> PointTracks:
        rows = np.flatnonzero(self._management.reported(self._tracks))
        shown = self._tracks.take(rows[self._tracks["id"][rows].argsort()])
        means = shown["mean"]
        return PointTracks(
            shown["id"], means[:, :2], means[:, 2:], shown["covariance"], shown["existence"]
        )
