"""The JPDA tracker, and its two kinds of track management."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv.checks import Notices, PointTracker, as_table
from fusion.jpda.association import euclidean, gate, pair_marginals
from fusion.jpda.filter import Camera, Innovation, Lidar, Sensor, SensorInput, predict
from fusion.settings import JpdaSettings
from tracker.common.assignment import solve
from tracker.common.locking import writes
from tracker.common.records import Record
from tracker.common.rows import LONGEST_STEP_S

_LIMIT = 100_000  # measurements of one sensor on one frame


class _Track(Record):
    mean: Annotated[np.ndarray, float, 4]
    covariance: Annotated[np.ndarray, float, (4, 4)]
    existence: float
    id: int  # 0 until confirmed
    updates: int
    misses: int  # consecutive; includes this frame until the lead sensor sees it
    frames: int


def _located(sensor: Sensor, measured: np.ndarray, settings: JpdaSettings) -> np.ndarray:
    """A new track at each measurement."""
    tracks = np.zeros(len(measured), _Track.dtype)
    tracks["mean"][:, :2], tracks["covariance"][:, :2, :2] = sensor.locate(measured)
    tracks["covariance"][:, 2:, 2:] = settings.birth_speed_sd**2 * np.eye(2)
    tracks["existence"] = tracks["updates"] = tracks["frames"] = 1
    return tracks


class _CountManagement:
    """The published rules: two consecutive measurements start a track, and counts end it."""

    def __init__(self, settings: JpdaSettings) -> None:
        self._settings = settings
        self._seeds = np.empty((0, 0))  # the last frame's measurements that started no track

    def predict(self, tracks: np.ndarray, step_s: float) -> None:
        """Begin a frame with measurements, `step_s` after the last such frame."""
        tracks["frames"] += 1
        tracks["misses"] += 1

    def observe(
        self, tracks: np.ndarray, sensor: Sensor, seen: np.ndarray, leading: bool
    ) -> np.ndarray:
        """Take each track's probability of having been `seen`, and return that of its existence."""
        updated = seen > 0.5
        if leading:
            tracks["misses"][updated] = 0
        # A bearing counts only along with a LiDAR hit. Clutter falls in its gate too often for it
        # to make up for a miss.
        tracks["updates"] += updated & (tracks["misses"] == 0)
        return tracks["existence"]

    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which tracks live on, and which are confirmed."""
        settings, misses = self._settings, tracks["misses"]
        confirmed = (tracks["id"] > 0) | (tracks["updates"] >= settings.confirm_updates)
        young = tracks["frames"] < settings.tentative_frames
        waiting = young & (misses < settings.tentative_misses)
        return np.where(confirmed, misses < settings.max_misses, waiting), confirmed

    def start(
        self, sensor: Sensor, measured: np.ndarray, unclaimed: np.ndarray, step_s: float
    ) -> np.ndarray:
        """New tracks. `unclaimed` is each measurement's probability of having no track."""
        seeds, free = self._seeds, _subsample(measured[unclaimed > 0.5], self._settings.max_tracks)
        self._seeds = free
        if seeds.shape[1] != free.shape[1]:  # The other sensor led on the last frame.
            return np.zeros(0, _Track.dtype)
        rows, columns, _ = gate(seeds, euclidean(seeds), free, sensor.birth_gate, math.inf, 1)
        if not len(rows):
            return np.zeros(0, _Track.dtype)
        columns, firsts = np.unique(columns, return_index=True)
        self._seeds = np.delete(free, columns, axis=0)

        tracks = _located(sensor, seeds[rows[firsts]], self._settings)
        state = tracks["mean"], tracks["covariance"]
        predict(*state, step_s, self._settings.acceleration_sd)
        all_rows = np.arange(len(tracks))
        Innovation(*state, sensor).correct(all_rows, free[columns], np.ones(len(tracks)))
        return tracks


class _ExistenceManagement:
    """Each track carries the probability that its object is there, as in integrated JPDA.

    Both sensors' hits and misses update it, so a track that has left is hidden after about two
    frames, yet kept for a while in case it was only missed. The methods are _CountManagement's.
    """

    def __init__(self, settings: JpdaSettings) -> None:
        self._settings = settings

    def predict(self, tracks: np.ndarray, step_s: float) -> None:
        tracks["existence"] *= math.exp(-step_s / self._settings.lifetime_s)

    def observe(
        self, tracks: np.ndarray, sensor: Sensor, seen: np.ndarray, leading: bool
    ) -> np.ndarray:
        before, detection = tracks["existence"], sensor.detection_probability
        unseen = np.maximum(1 - seen, 0) * before * (1 - detection) / (1 - before * detection)
        tracks["existence"] = (seen + unseen).clip(1e-100, 1)
        return tracks["existence"]

    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        existence = tracks["existence"]
        confirmed = (tracks["id"] > 0) | (existence >= self._settings.confirm_existence)
        return existence >= self._settings.delete_existence, confirmed

    def start(
        self, sensor: Sensor, measured: np.ndarray, unclaimed: np.ndarray, step_s: float
    ) -> np.ndarray:
        settings, free = self._settings, unclaimed > 0.5
        arrivals = settings.births_per_frame * sensor.detection_probability
        share = arrivals / (arrivals + sensor.false_alarms)
        tracks = _located(sensor, _subsample(measured[free], settings.max_tracks), settings)
        tracks["existence"] = share * _subsample(unclaimed[free], settings.max_tracks)
        return tracks


def _subsample(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread, so that a limit favours no part of the scene."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // max(most, 1)]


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


class JpdaTracker(PointTracker):
    """Tracks points in a plane from LiDAR positions and camera bearings, in clutter.

    `overrides` are fields of JpdaSettings. Calls from several threads are serialised.
    """

    associations: dict[str, Association]  # the last frame's, by "lidar" and "camera"
    dropped: int  # measurements that were not finite
    fallbacks: int  # connected components that fell back to PDA
    _elapsed_s: float  # since the last update

    def __init__(self, frame_rate: float = 10, **overrides: Any) -> None:
        super().__init__(frame_rate)
        self.settings = JpdaSettings.with_overrides(overrides)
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

        An empty array means that the sensor found nothing. If just one is None, it did not run.
        """
        positions = as_table(lidar, "lidar", "rows of x, y", range(2, 3), _LIMIT)
        bearings = as_table(camera, "camera", "a list of bearings in radians", range(1, 2), _LIMIT)

        self._predict(time)
        step_s, self._elapsed_s = min(self._elapsed_s, LONGEST_STEP_S), 0.0
        self.dropped += self._lidar.take(positions, ran=lidar is not None or camera is None)
        self.dropped += self._camera.take(bearings, ran=camera is not None or lidar is None)
        self._management.predict(self._tracks, step_s)
        lead = self._lead_sensor()
        for feed in (self._lidar, self._camera):
            unclaimed = self._correct(feed, leading=feed is lead)
            if feed is lead:
                self._add(self._management.start(feed.sensor, feed.measured, unclaimed, step_s))
        self._keep(*self._management.manage(self._tracks))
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
        self._lidar = SensorInput("lidar", Lidar(settings), settings.silent_frames)
        self._camera = SensorInput("camera", Camera(settings), settings.silent_frames)
        rules = _CountManagement if settings.management == "counts" else _ExistenceManagement
        self._management: _CountManagement | _ExistenceManagement = rules(settings)
        self._tracks, self._last_id = np.zeros(0, _Track.dtype), 0
        self.notices, self.associations = Notices(), {}
        self.dropped = self.fallbacks = 0
        self._elapsed_s = 0.0

    def _predict(self, time: float | None) -> None:
        step_s = self._advance_clock(time)
        tracks = self._tracks
        predict(tracks["mean"], tracks["covariance"], step_s, self.settings.acceleration_sd)
        self._elapsed_s += step_s

    def _lead_sensor(self) -> SensorInput:
        """The sensor that starts and confirms tracks: the LiDAR, unless it alone is absent."""
        for feed, other in ((self._lidar, self._camera), (self._camera, self._lidar)):
            if feed.failed and not other.empty:
                if feed.ran:
                    self.notices.warn(f"The {feed.name} gives nothing: going on without it.")
                feed.ran = False  # A failed sensor's misses must not count against tracks.
                return other
        return self._lidar

    def _correct(self, feed: SensorInput, leading: bool) -> np.ndarray:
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
        log_odds += innovation.log_peaks[rows] - 0.5 * distances  # the log-likelihoods
        probabilities, fallbacks = pair_marginals(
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
            self.notices.warn("max_tracks is reached: some measurements start no track.")
        if len(born := _subsample(born, room)):
            tracks = np.empty(count + len(born), born.dtype)  # np.concatenate is slow on records.
            tracks[:count], tracks[count:] = self._tracks, born
            self._tracks = tracks

    def _report(self) -> PointTracks:
        likely = self._tracks["existence"] >= self.settings.report_existence  # always, by counts
        shown = self._sorted_by_id((self._tracks["id"] > 0) & likely)
        means = shown["mean"]
        return PointTracks(
            shown["id"], means[:, :2], means[:, 2:], shown["covariance"], shown["existence"]
        )
