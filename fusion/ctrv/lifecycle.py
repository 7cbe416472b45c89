"""A track's record, and the M-of-N rules that confirm and delete it."""

import math

import numpy as np

from fusion.ctrv.checks import LARGEST
from fusion.ctrv.settings import CtrvSettings


class Lifecycle:
    """Confirms by `min_hits` of a track's first frames, and deletes by too few of its last."""

    def __init__(self, settings: CtrvSettings) -> None:
        self._settings = settings
        self._first_frames = max(settings.confirm_frames, settings.min_hits)
        self._last_frames = settings.max_age + 1
        self.record = np.dtype(
            [
                ("mean", np.float64, 5),
                ("covariance", np.float64, (5, 5)),
                ("id", np.int64),  # 0 until confirmed
                ("class", np.int64),
                ("lidar_row", np.int64),
                ("camera_row", np.int64),
                ("frames", np.int64),
                ("unseen_s", np.float64),  # by a working camera
                ("ever_seen", bool),
                ("headed", bool),
                ("hits", bool, (max(self._first_frames, self._last_frames),)),  # newest first
            ],
            align=True,
        )

    def start(self, positions: np.ndarray) -> np.ndarray:
        """Tracks that know nothing yet, ready for their first correction."""
        born = np.zeros(len(positions), self.record)
        born["class"] = born["lidar_row"] = born["camera_row"] = -1
        born["mean"][:, :2] = positions
        speed_variance = self._settings.birth_speed_sd**2
        born["covariance"] = np.diag([LARGEST, LARGEST, speed_variance, speed_variance, 0])
        return born

    def count(self, tracks: np.ndarray, watched_s: float) -> None:
        """Note this frame's hits and misses. `watched_s` is how long the camera was working."""
        seen, hits = tracks["camera_row"] >= 0, tracks["hits"]
        hits[:, 1:], hits[:, 0] = hits[:, :-1].copy(), seen | (tracks["lidar_row"] >= 0)
        tracks["frames"] += 1
        tracks["ever_seen"] |= seen
        tracks["unseen_s"] = np.where(seen, 0.0, tracks["unseen_s"] + watched_s)

    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which tracks live on, and which are confirmed."""
        settings, hits, frames = self._settings, tracks["hits"], tracks["frames"]
        total = hits.sum(axis=1)
        confirmed = (tracks["id"] > 0) | (total >= settings.min_hits)
        confirmable = total + self._first_frames - frames >= settings.min_hits
        before_birth = np.maximum(self._last_frames - frames, 0)  # These are no misses.
        recent = hits[:, : self._last_frames].sum(axis=1) + before_birth
        alive = np.where(confirmed, recent >= settings.keep_hits, confirmable)
        if settings.camera_timeout_s is not None:
            alive &= tracks["unseen_s"] <= settings.camera_timeout_s
        return alive, confirmed


class Silence:
    """How long a sensor has given nothing. One that has never run is silent from the start."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s, self._quiet_s = limit_s, math.inf

    def listen(self, step_s: float, ran: bool, measurements: int) -> None:
        if ran and self._quiet_s == math.inf:
            self._quiet_s = 0.0
        self._quiet_s = 0.0 if measurements else self._quiet_s + step_s

    @property
    def silent(self) -> bool:
        return self._quiet_s > self._limit_s
