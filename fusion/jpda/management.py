"""When tracks start, are confirmed, are reported and end."""

import math
from abc import ABC, abstractmethod

import numpy as np

from fusion.jpda.association import euclidean, gate
from fusion.jpda.filter import Innovation, predict
from fusion.jpda.sensors import Sensor
from fusion.jpda.settings import JpdaSettings

TRACK = np.dtype(
    [
        ("mean", np.float64, 4),
        ("covariance", np.float64, (4, 4)),
        ("existence", np.float64),
        ("id", np.int64),  # 0 until confirmed
        ("updates", np.int64),
        ("misses", np.int64),  # frames in a row, counting this one until the leader sees the track
        ("frames", np.int64),
    ]
)


class Management(ABC):
    def __init__(self, settings: JpdaSettings) -> None:
        self._settings = settings
        self._unknown_velocity = settings.birth_speed_sd**2 * np.eye(2)

    @abstractmethod
    def predict(self, tracks: np.ndarray, step_s: float) -> None:
        """A frame with measurements begins, `step_s` after the last such frame."""

    @abstractmethod
    def observe(
        self, tracks: np.ndarray, sensor: Sensor, seen: np.ndarray, leading: bool
    ) -> np.ndarray:
        """Take note of each track's probability of having been `seen` by a sensor.

        Returns the probability of all that the track's state goes on to describe.
        """

    @abstractmethod
    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which tracks live on, and which are confirmed."""

    @abstractmethod
    def start(
        self, sensor: Sensor, measured: np.ndarray, unclaimed: np.ndarray, step_s: float
    ) -> np.ndarray:
        """New tracks. `unclaimed` is each measurement's probability of having no track."""

    def reported(self, tracks: np.ndarray) -> np.ndarray:
        return tracks["id"] > 0

    def _located(self, sensor: Sensor, measured: np.ndarray) -> np.ndarray:
        tracks = np.zeros(len(measured), TRACK)
        tracks["mean"][:, :2], tracks["covariance"][:, :2, :2] = sensor.locate(measured)
        tracks["covariance"][:, 2:, 2:] = self._unknown_velocity
        tracks["existence"] = tracks["updates"] = tracks["frames"] = 1
        return tracks


class Counts(Management):
    """The published rules: born of two measurements in a row, then judged by counting."""

    def __init__(self, settings: JpdaSettings) -> None:
        super().__init__(settings)
        self._seeds = np.empty((0, 0))

    def predict(self, tracks: np.ndarray, step_s: float) -> None:
        tracks["frames"] += 1
        tracks["misses"] += 1

    def observe(
        self, tracks: np.ndarray, sensor: Sensor, seen: np.ndarray, leading: bool
    ) -> np.ndarray:
        updated = seen > 0.5
        if leading:
            tracks["misses"][updated] = 0
        # A bearing only seconds the LiDAR. Clutter falls into its gate too often for it to make
        # up for a miss.
        tracks["updates"] += updated & (tracks["misses"] == 0)
        return tracks["existence"]

    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings, misses = self._settings, tracks["misses"]
        confirmed = (tracks["id"] > 0) | (tracks["updates"] >= settings.confirm_updates)
        waiting = (misses < settings.tentative_misses) & (
            tracks["frames"] < settings.tentative_frames
        )
        return np.where(confirmed, misses < settings.max_misses, waiting), confirmed

    def start(
        self, sensor: Sensor, measured: np.ndarray, unclaimed: np.ndarray, step_s: float
    ) -> np.ndarray:
        seeds, free = self._seeds, thinned(measured[unclaimed > 0.5], self._settings.max_tracks)
        self._seeds = free
        if seeds.shape[1] != free.shape[1]:  # The other sensor led on the last frame.
            return np.zeros(0, TRACK)
        plain = euclidean(seeds)
        rows, columns, _ = gate(seeds, plain, free, sensor.birth_gate, math.inf, 1)
        if not len(rows):
            return np.zeros(0, TRACK)
        columns, firsts = np.unique(columns, return_index=True)
        self._seeds = np.delete(free, columns, axis=0)

        tracks = self._located(sensor, seeds[rows[firsts]])
        state = tracks["mean"], tracks["covariance"]
        predict(*state, step_s, self._settings.acceleration_sd)
        everyone = np.arange(len(tracks))
        Innovation(*state, sensor).correct(everyone, free[columns], np.ones(len(tracks)))
        return tracks


class Existence(Management):
    """Each track carries the probability that its object is there, as in integrated JPDA.

    Both sensors' hits and misses move it, so a track that has left is hidden after about two
    frames, yet kept for a while in case it was only missed.
    """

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
        tracks = self._located(sensor, thinned(measured[free], settings.max_tracks))
        tracks["existence"] = share * thinned(unclaimed[free], settings.max_tracks)
        return tracks

    def reported(self, tracks: np.ndarray) -> np.ndarray:
        return (tracks["id"] > 0) & (tracks["existence"] >= self._settings.report_existence)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, evenly spread, so that a limit favours no part of the scene."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // max(most, 1)]
