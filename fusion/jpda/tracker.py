"""The JPDA tracker."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv.checks import Notices, as_table, in_order_of_id, issue_ids
from fusion.jpda.association import euclidean, gate, sum_out
from fusion.jpda.filter import Innovation, predict
from fusion.jpda.management import TRACK, Counts, Existence, thinned
from fusion.jpda.sensors import Camera, Feed, Lidar, Sensor
from fusion.jpda.settings import JpdaSettings
from tracker.common.assignment import solve
from tracker.common.clock import LONGEST_STEP_S, Clock
from tracker.common.locking import Locked, reads, writes

MAX_MEASUREMENTS = 100_000  # of one sensor on one frame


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


class JpdaTracker(Locked):
    """Tracks points in a plane from LiDAR positions and camera bearings, in clutter.

    `overrides` are fields of JpdaSettings. Calls from several threads take turns.
    """

    associations: dict[str, Association]  # the last frame's, by "lidar" and "camera"
    dropped: int  # measurements that were not finite
    fallbacks: int  # connected parts left to PDA
    _elapsed_s: float  # since the last update

    def __init__(self, frame_rate: float = 10, **overrides: Any) -> None:
        super().__init__()
        self.settings = JpdaSettings.with_overrides(overrides)
        self._clock = Clock(frame_rate)
        self.reset()

    @writes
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
        positions = as_table(lidar, "lidar", "rows of x, y", range(2, 3), MAX_MEASUREMENTS)
        bearings = as_table(
            camera, "camera", "a list of bearings in radians", range(1, 2), MAX_MEASUREMENTS
        )

        self._predict(time)
        step_s, self._elapsed_s = min(self._elapsed_s, LONGEST_STEP_S), 0.0
        self.dropped += self._lidar.take(positions, ran=lidar is not None or camera is None)
        self.dropped += self._camera.take(bearings, ran=camera is not None or lidar is None)
        self._management.predict(self._tracks, step_s)
        leader = self._leader()
        for feed in (self._lidar, self._camera):
            unclaimed = self._correct(feed, leading=feed is leader)
            if feed is leader:
                self._add(self._management.start(feed.sensor, feed.measured, unclaimed, step_s))
        self._manage()
        return self._report()

    @writes
    def coast(self, *, time: float | None = None) -> PointTracks:
        """Predict across a frame on which the sensors did not run. No track counts a miss."""
        self._predict(time)
        self.associations = {
            name: Association(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
            for name in self.associations
        }
        return self._report()

    @writes
    def reset(self) -> None:
        """Forget everything: IDs count from 1 again."""
        settings = self.settings
        self._clock.reset()
        self._lidar = Feed("lidar", Lidar(settings), settings.silent_frames)
        self._camera = Feed("camera", Camera(settings), settings.silent_frames)
        self._management = (Counts if settings.management == "counts" else Existence)(settings)
        self._tracks, self._last_id = np.zeros(0, TRACK), 0
        self.notices, self.associations = Notices(), {}
        self.dropped = self.fallbacks = 0
        self._elapsed_s = 0.0

    @property
    @reads
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, the hidden ones too."""
        return frozenset(self._tracks["id"].tolist()) - {0}

    def _predict(self, time: float | None) -> None:
        step_s = min(self._clock.advance(time), LONGEST_STEP_S)
        if self._clock.interrupted:
            self._tracks = self._tracks[:0]
        tracks = self._tracks
        predict(tracks["mean"], tracks["covariance"], step_s, self.settings.acceleration_sd)
        self._elapsed_s += step_s

    def _leader(self) -> Feed:
        """The sensor that starts and confirms tracks: the LiDAR, unless it alone is absent."""
        for feed, other in ((self._lidar, self._camera), (self._camera, self._lidar)):
            if feed.absent and not other.empty:
                if feed.ran:
                    self.notices.say(f"The {feed.name} gives nothing: going on without it.")
                feed.ran = False  # Its silence says nothing about any one track.
                return other
        return self._lidar

    def _correct(self, feed: Feed, leading: bool) -> np.ndarray:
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

    def _manage(self) -> None:
        alive, confirmed = self._management.manage(self._tracks)
        self._last_id = issue_ids(self._tracks, alive & confirmed, self._last_id)
        if not alive.all():
            self._tracks = self._tracks.compress(alive)

    def _report(self) -> PointTracks:
        shown = in_order_of_id(self._tracks, self._management.reported(self._tracks))
        means = shown["mean"]
        return PointTracks(
            shown["id"], means[:, :2], means[:, 2:], shown["covariance"], shown["existence"]
        )
