"""The CTRV tracker."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv import motion
from fusion.ctrv.association import (
    ANY_CLASS,
    Points,
    admit,
    as_pairable,
    match,
    measurements,
    ray_covariances,
)
from fusion.ctrv.checks import LARGEST, LONGEST_STEP_S, Notices
from fusion.ctrv.motion import EgoMotion
from fusion.ctrv.settings import CtrvSettings
from fusion.ctrv.tracks import CtrvTracks
from tracker.clock import Clock
from tracker.errors import TrackerError

_STILL = EgoMotion(0.0, 0.0)
_CAMERA_LEAST_SD_M = 0.2
_FASTEST = 1e3  # In m/s and rad/s. A reading beyond it is a fault.


class CtrvTracker:
    """Tracks objects round a moving vehicle, with their absolute speed, heading and turn rate.

    `overrides` are fields of CtrvSettings. Use a tracker from one thread at a time.
    """

    def __init__(self, frame_rate: float = 10, **overrides: Any) -> None:
        self.settings = settings = CtrvSettings.with_overrides(overrides)
        self._clock = Clock(frame_rate)
        self._confirm_frames = max(settings.confirm_frames, settings.min_hits)
        self._record = np.dtype(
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
                ("hits", bool, (max(self._confirm_frames, settings.max_age + 1),)),  # newest first
            ],
            align=True,
        )
        self.reset()

    def update(
        self,
        lidar: ArrayLike | None = None,
        camera: ArrayLike | None = None,
        *,
        ego: ArrayLike | None = None,
        time: float | None = None,
        lidar_covariances: ArrayLike | None = None,
        camera_covariances: ArrayLike | None = None,
        pairable: ArrayLike | None = None,
    ) -> CtrvTracks:
        """Track one frame. Each sensor gives rows of x, y and optionally heading and class.

        A heading or class that is not known is NaN. `ego` is the vehicle's speed, yaw rate and
        optionally lateral speed since the last frame. Covariances are of x and y. `pairable[i, j]`
        is false if camera row i and LiDAR row j cannot be one object, and so may start no track.
        """
        scanned, seen = measurements(lidar, "lidar"), measurements(camera, "camera")
        allowed = as_pairable(pairable, (len(seen), len(scanned)))
        by_lidar, by_camera = self._admit(scanned, seen, lidar_covariances, camera_covariances)
        step_s = self._predict(ego, time)
        silent = self._listen(step_s, {"LiDAR": (lidar, by_lidar), "camera": (camera, by_camera)})

        gate, expected = self.settings.gate, self._expected()
        from_lidar, from_camera = match(expected, by_lidar, gate), match(expected, by_camera, gate)
        self._correct(self._tracks, by_lidar, from_lidar, by_camera, from_camera)
        left = by_lidar.without(from_lidar), by_camera.without(from_camera)
        born = self._start(*left, allowed, silent)
        self._judge(born, 0.0 if "camera" in silent else step_s)
        return self._report()

    def coast(self, *, ego: ArrayLike | None = None, time: float | None = None) -> CtrvTracks:
        """Predict across a frame on which the sensors did not run. No track counts a miss."""
        self._predict(ego, time)
        return self._report()

    def reset(self) -> None:
        """Forget everything: IDs count from 1 again."""
        self._clock.reset()
        self._tracks, self._last_id = np.zeros(0, self._record), 0
        self._ego, self._ego_known, self._started = _STILL, False, False
        self._quiet_s: dict[str, float] = {}
        self.pose = np.eye(2, 3)  # by dead reckoning: from this frame's axes to the first one's
        self.dropped = 0  # measurements that were not finite
        self.notices = Notices()

    @property
    def alive_ids(self) -> frozenset[int]:
        return frozenset(self._tracks["id"].tolist()) - {0}

    def _admit(
        self,
        scanned: np.ndarray,
        seen: np.ndarray,
        lidar_noise: ArrayLike | None,
        camera_noise: ArrayLike | None,
    ) -> tuple[Points, Points]:
        settings = self.settings
        if lidar_noise is None:
            lidar_noise = settings.lidar_sd_m**2 * np.eye(2)
        if camera_noise is None:
            ranges = np.hypot(*seen[:, :2].clip(-LARGEST, LARGEST).T)
            shares = settings.camera_range_sd, math.radians(settings.camera_bearing_sd_deg)
            sds = (np.hypot(share * ranges, _CAMERA_LEAST_SD_M) for share in shares)
            camera_noise = ray_covariances(seen, *sds)
        admitted = admit(scanned, lidar_noise, "lidar"), admit(seen, camera_noise, "camera")
        self.dropped += len(scanned) + len(seen) - sum(len(points.rows) for points in admitted)
        return admitted

    def _predict(self, ego: ArrayLike | None, time: float | None) -> float:
        given, tracks = _as_ego(ego), self._tracks
        step_s = min(self._clock.advance(time), LONGEST_STEP_S)
        if given and not self._ego_known:  # The speeds so far rest on a guess of the vehicle's.
            motion.drop_headings(tracks, np.flatnonzero(tracks["headed"]))
            tracks["covariance"][:, (2, 3), (2, 3)] += self.settings.birth_speed_sd**2
        if self._started and not given:
            self.notices.say(
                "The vehicle's own motion is not known: speeds are relative to its last known one."
                if self._ego is not _STILL
                else "The vehicle's own motion is not known: speeds are relative to the vehicle."
            )
        self._ego, self._ego_known = given or self._ego, given is not None
        if self._started:
            shift, turn = self._ego.over(step_s)
            self.pose = self.pose @ np.block([[turn.T, shift[:, None]], [0, 0, 1]])
        self._started = True
        motion.predict(tracks, step_s, self._ego, self._ego_known, self.settings)
        tracks["lidar_row"] = tracks["camera_row"] = -1
        return step_s

    def _listen(
        self, step_s: float, sensors: dict[str, tuple[ArrayLike | None, Points]]
    ) -> set[str]:
        """The sensors that have given nothing for `silence_s`, or have never run."""
        for name, (given, points) in sensors.items():
            if given is not None or name in self._quiet_s:
                quiet_s = self._quiet_s.get(name, 0.0) + step_s
                self._quiet_s[name] = 0.0 if len(points.rows) else quiet_s
        limit_s = self.settings.silence_s
        return {name for name in sensors if self._quiet_s.get(name, math.inf) > limit_s}

    def _expected(self) -> Points:
        tracks = self._tracks
        spread = tracks["covariance"][:, :2, :2]
        return Points(tracks["mean"], spread, tracks["class"], np.arange(len(tracks)))

    def _correct(
        self,
        tracks: np.ndarray,
        lidar: Points,
        from_lidar: np.ndarray,
        camera: Points,
        from_camera: np.ndarray,
    ) -> None:
        """The LiDAR's position and the camera's heading and class, or whichever there is."""
        poses, noise = np.full((len(tracks), 3), np.nan), np.empty((len(tracks), 2, 2))
        for name, points, chosen in (("camera", camera, from_camera), ("lidar", lidar, from_lidar)):
            rows = np.flatnonzero(chosen >= 0)
            found = points.take(chosen[rows])
            poses[rows, :2], noise[rows] = found.poses[:, :2], found.covariances
            poses[rows, 2] = np.where(np.isnan(poses[rows, 2]), found.poses[:, 2], poses[rows, 2])
            known = tracks["class"][rows]
            tracks["class"][rows] = np.where(known == ANY_CLASS, found.classes, known)
            tracks[f"{name}_row"][rows] = found.rows
        if not self._ego_known:  # Relative motion does not follow an object's heading.
            poses[:, 2] = np.nan
        first = np.flatnonzero(~tracks["headed"] & np.isfinite(poses[:, 2]))
        motion.give_headings(tracks, first, poses[first, 2], self.settings)
        if len(rows := np.flatnonzero(np.isfinite(poses[:, 0]))):
            heading_sd = math.radians(self.settings.heading_sd_deg)
            motion.correct(tracks, rows, poses[rows], noise[rows], heading_sd)

    def _start(
        self, lidar: Points, camera: Points, pairable: np.ndarray | None, silent: set[str]
    ) -> np.ndarray:
        """A track for each camera-LiDAR pair; beside a silent sensor, for each measurement."""
        if silent:
            scanned, seen = len(lidar.rows), len(camera.rows)
            from_lidar = np.arange(scanned) if scanned else np.full(seen, -1)
            from_camera = np.arange(seen) if seen else np.full(scanned, -1)
            if scanned or seen:
                working = "LiDAR" if scanned else "camera"
                self.notices.say(f"The {min(silent)} gives nothing: going on with the {working}.")
        else:
            partners = match(camera, lidar, self.settings.gate, pairable)
            from_camera = np.flatnonzero(partners >= 0)
            from_lidar = partners[from_camera]

        born = np.zeros(len(from_lidar), self._record)
        if len(born):
            born["class"] = born["lidar_row"] = born["camera_row"] = -1
            placed, chosen = (lidar, from_lidar) if len(lidar.rows) else (camera, from_camera)
            born["mean"][:, :2] = placed.poses[chosen, :2]
            speed_variance = self.settings.birth_speed_sd**2
            born["covariance"] = np.diag([LARGEST, LARGEST, speed_variance, speed_variance, 0])
            self._correct(born, lidar, from_lidar, camera, from_camera)
        return born

    def _judge(self, born: np.ndarray, watched_s: float) -> None:
        """M of N: confirm by `min_hits` of the first frames, delete by too few of the last."""
        settings = self.settings
        tracks = np.concatenate([self._tracks, born]) if len(born) else self._tracks
        seen, hits = tracks["camera_row"] >= 0, tracks["hits"]
        hits[:, 1:], hits[:, 0] = hits[:, :-1].copy(), seen | (tracks["lidar_row"] >= 0)
        tracks["frames"] += 1
        tracks["ever_seen"] |= seen
        tracks["unseen_s"] = np.where(seen, 0.0, tracks["unseen_s"] + watched_s)

        total, window = hits.sum(axis=1), settings.max_age + 1
        confirmed = (tracks["id"] > 0) | (total >= settings.min_hits)
        hopeful = total + self._confirm_frames - tracks["frames"] >= settings.min_hits
        recent = hits[:, :window].sum(axis=1) + np.maximum(window - tracks["frames"], 0)
        alive = np.where(confirmed, recent >= settings.keep_hits, hopeful)
        if settings.camera_timeout_s is not None:
            alive &= tracks["unseen_s"] <= settings.camera_timeout_s

        new = np.flatnonzero(alive & confirmed & (tracks["id"] == 0))
        tracks["id"][new] = self._last_id + 1 + np.arange(len(new))
        self._last_id += len(new)
        self._tracks = tracks.compress(alive)
        motion.settle(self._tracks, settings)

    def _report(self) -> CtrvTracks:
        rows = np.flatnonzero(self._tracks["id"])
        shown = self._tracks.take(rows[self._tracks["id"][rows].argsort()])
        states = motion.polar(shown)
        return CtrvTracks(
            shown["id"],
            shown["class"],
            states[:, :2],
            states[:, motion.HEADING],
            np.abs(states[:, motion.SPEED]),
            states[:, motion.TURN],
            shown["headed"],
            motion.turning(states, self.settings.forecast_s, _STILL)[0][:, :2],
            shown["covariance"][:, :2, :2],
            shown["lidar_row"],
            shown["camera_row"],
            shown["ever_seen"],
            self._ego_known,
        )


def _as_ego(ego: ArrayLike | None) -> EgoMotion | None:
    """None for a reading that is missing or not finite."""
    if ego is None:
        return None
    try:
        given = EgoMotion(*np.asarray(ego, np.float64).ravel().tolist())
    except (TypeError, ValueError):
        raise TrackerError("ego must be speed, yaw rate and optionally lateral speed") from None
    return given if all(abs(value) < _FASTEST for value in given) else None
