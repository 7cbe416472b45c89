"""The CTRV tracker."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusion.ctrv import motion
from fusion.ctrv.checks import MAX_INPUT, Notices, PointTracker
from fusion.ctrv.motion import EgoMotion
from fusion.ctrv.sensors import ANY_CLASS, Points, admit, camera_noise, match, measurements
from fusion.settings import CtrvSettings
from tracker.common.locking import writes
from tracker.common.rows import as_floats
from tracker.errors import TrackerError

_Matched = tuple[Points, np.ndarray]  # measurements, and each track's index among them or -1
_STILL = EgoMotion(0.0, 0.0)
_MAX_EGO_RATE = 1e3  # In m/s and rad/s. A reading beyond it is a fault.


@dataclass(frozen=True)
class CtrvTracks:
    """The confirmed tracks, in order of ID: a snapshot, safe to keep.

    The axes are the vehicle's on this frame: x ahead, y to the left, angles from x towards y.
    """

    ids: np.ndarray
    classes: np.ndarray  # -1 until a measurement names one
    positions: np.ndarray  # x, y in metres
    headings: np.ndarray  # radians, from -pi to pi
    speeds: np.ndarray  # over the ground, in metres a second
    turn_rates: np.ndarray  # radians a second
    headed: np.ndarray  # False while the heading is a guess, and the turn rate 0
    forecasts: np.ndarray  # the positions `forecast_s` from now, along each arc
    covariances: np.ndarray  # of x and y
    lidar_rows: np.ndarray  # each track's row in the caller's array, or -1
    camera_rows: np.ndarray
    seen_by_camera: np.ndarray  # on any frame so far
    absolute: bool  # False when the vehicle's own motion was not given for this frame

    def __len__(self) -> int:
        return len(self.ids)


class Lifecycle:
    """M-of-N logic: confirms by the hits in a track's first frames, and deletes by its latest."""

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
                ("unseen_s", np.float64),  # since the camera last saw it, while the camera works
                ("ever_seen", bool),
                ("headed", bool),
                ("hits", bool, (max(self._first_frames, self._last_frames),)),  # newest first
            ],
            align=True,
        )

    def start(self, positions: np.ndarray) -> np.ndarray:
        """Tracks with an uninformative prior, ready for their first correction."""
        born = np.zeros(len(positions), self.record)
        born["class"] = born["lidar_row"] = born["camera_row"] = -1
        born["mean"][:, :2] = positions
        speed_variance = self._settings.birth_speed_sd**2
        born["covariance"] = np.diag([MAX_INPUT, MAX_INPUT, speed_variance, speed_variance, 0])
        return born

    def count(self, tracks: np.ndarray, camera_s: float) -> None:
        """Note this frame's hits and misses. `camera_s` is how long the camera was working."""
        seen, hits = tracks["camera_row"] >= 0, tracks["hits"]
        hits[:, 1:], hits[:, 0] = hits[:, :-1].copy(), seen | (tracks["lidar_row"] >= 0)
        tracks["frames"] += 1
        tracks["ever_seen"] |= seen
        tracks["unseen_s"] = np.where(seen, 0.0, tracks["unseen_s"] + camera_s)

    def manage(self, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which tracks live on, and which are confirmed."""
        settings, hits, frames = self._settings, tracks["hits"], tracks["frames"]
        total = hits.sum(axis=1)
        confirmed = (tracks["id"] > 0) | (total >= settings.min_hits)
        confirmable = total + self._first_frames - frames >= settings.min_hits
        before_birth = np.maximum(self._last_frames - frames, 0)  # These do not count as misses.
        recent = hits[:, : self._last_frames].sum(axis=1) + before_birth
        alive = np.where(confirmed, recent >= settings.keep_hits, confirmable)
        if settings.camera_timeout_s is not None:
            alive &= tracks["unseen_s"] <= settings.camera_timeout_s
        return alive, confirmed


class SilenceTimer:
    """Times a sensor's lack of measurements. One that has never run is silent from the start."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s, self._quiet_s = limit_s, math.inf

    def update(self, step_s: float, ran: bool, measurements: int) -> None:
        if ran and self._quiet_s == math.inf:
            self._quiet_s = 0.0
        self._quiet_s = 0.0 if measurements else self._quiet_s + step_s

    @property
    def silent(self) -> bool:
        return self._quiet_s > self._limit_s


class CtrvTracker(PointTracker):
    """Tracks objects around a moving vehicle, with their absolute speed, heading and turn rate.

    `overrides` are fields of CtrvSettings. Calls from several threads are serialised.
    """

    def __init__(self, frame_rate: float = 10, **overrides: Any) -> None:
        super().__init__(frame_rate)
        self.settings = CtrvSettings.with_overrides(overrides)
        self._lifecycle = Lifecycle(self.settings)
        self.reset()

    @writes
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
        allowed = _as_pairable(pairable, (len(seen), len(scanned)))
        if lidar_covariances is None:
            lidar_covariances = self.settings.lidar_sd_m**2 * np.eye(2)
        if camera_covariances is None:
            camera_covariances = camera_noise(seen, self.settings)
        by_lidar = admit(scanned, lidar_covariances, "lidar")
        by_camera = admit(seen, camera_covariances, "camera")

        step_s = self._predict(ego, time)
        self.dropped += len(scanned) + len(seen) - len(by_lidar.rows) - len(by_camera.rows)
        self._lidar.update(step_s, lidar is not None, len(by_lidar.rows))
        self._camera.update(step_s, camera is not None, len(by_camera.rows))

        from_lidar, from_camera = self._assign(by_lidar), self._assign(by_camera)
        self._correct(self._tracks, (by_lidar, from_lidar), (by_camera, from_camera))
        self._start(by_lidar.without(from_lidar), by_camera.without(from_camera), allowed)
        self._lifecycle.count(self._tracks, 0.0 if self._camera.silent else step_s)
        self._keep(*self._lifecycle.manage(self._tracks))
        motion.update_state_forms(self._tracks, self.settings)
        return self._report()

    @writes
    def coast(self, *, ego: ArrayLike | None = None, time: float | None = None) -> CtrvTracks:
        """Predict across a frame on which the sensors did not run. No track counts a miss."""
        self._predict(ego, time)
        return self._report()

    @writes
    def reset(self) -> None:
        """Forget everything: IDs count from 1 again."""
        self._clock.reset()
        self._tracks, self._last_id = np.zeros(0, self._lifecycle.record), 0
        self._ego: EgoMotion | None = None  # the last known
        self._ego_known = self._started = False
        self._lidar = SilenceTimer(self.settings.silence_s)
        self._camera = SilenceTimer(self.settings.silence_s)
        self.pose = np.eye(2, 3)  # by dead reckoning: from this frame's axes to the first one's
        self.dropped = 0  # measurements that were not finite
        self.notices = Notices()

    def _predict(self, ego: ArrayLike | None, time: float | None) -> float:
        """Predict the vehicle and the tracks. Returns the time step."""
        given = _as_ego(ego)
        step_s = self._advance_clock(time)
        self._update_ego(given, step_s)
        motion.predict(self._tracks, step_s, self._ego or _STILL, self._ego_known, self.settings)
        self._tracks["lidar_row"] = self._tracks["camera_row"] = -1
        return step_s

    def _update_ego(self, given: EgoMotion | None, step_s: float) -> None:
        """Apply the vehicle's own motion, or its last known motion if none is given."""
        tracks = self._tracks
        if given and not self._ego_known:  # The speeds so far assumed an ego motion.
            motion.drop_headings(tracks, np.flatnonzero(tracks["headed"]))
            tracks["covariance"][:, (2, 3), (2, 3)] += self.settings.birth_speed_sd**2
        if self._started and not given:
            basis = "its last known one" if self._ego else "the vehicle"
            self.notices.warn(
                f"The vehicle's own motion is not known: speeds are relative to {basis}."
            )
        self._ego, self._ego_known = given or self._ego, given is not None
        if self._started:
            shift, turn = (self._ego or _STILL).over(step_s)
            self.pose = self.pose @ np.block([[turn.T, shift[:, None]], [0, 0, 1]])
        self._started = True

    def _assign(self, measured: Points) -> np.ndarray:
        """Each track's index in `measured`, or -1."""
        tracks = self._tracks
        covariances = tracks["covariance"][:, :2, :2]
        expected = Points(tracks["mean"], covariances, tracks["class"], np.arange(len(tracks)))
        return match(expected, measured, self.settings.gate)

    def _correct(self, tracks: np.ndarray, lidar: _Matched, camera: _Matched) -> None:
        """Correct with the LiDAR's position and the camera's heading and class, where present."""
        poses, noise = np.full((len(tracks), 3), np.nan), np.empty((len(tracks), 2, 2))
        for name, (points, chosen) in (("camera", camera), ("lidar", lidar)):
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
        motion.add_headings(tracks, first, poses[first, 2], self.settings)
        if len(rows := np.flatnonzero(np.isfinite(poses[:, 0]))):
            heading_sd = math.radians(self.settings.heading_sd_deg)
            motion.correct(tracks, rows, poses[rows], noise[rows], heading_sd)

    def _start(self, lidar: Points, camera: Points, pairable: np.ndarray | None) -> None:
        """Start a track for each camera-LiDAR pair, or each measurement if one sensor is silent."""
        if not (self._lidar.silent or self._camera.silent):
            partners = match(camera, lidar, self.settings.gate, pairable)
            from_camera = np.flatnonzero(partners >= 0)
            from_lidar = partners[from_camera]
        elif scanned := len(lidar.rows):
            self.notices.warn("The camera gives nothing: going on with the LiDAR.")
            from_lidar, from_camera = np.arange(scanned), np.full(scanned, -1)
        else:
            if seen := len(camera.rows):
                self.notices.warn("The LiDAR gives nothing: going on with the camera.")
            from_lidar, from_camera = np.full(seen, -1), np.arange(seen)
        if len(from_lidar):
            placed, chosen = (lidar, from_lidar) if len(lidar.rows) else (camera, from_camera)
            born = self._lifecycle.start(placed.poses[chosen, :2])
            self._correct(born, (lidar, from_lidar), (camera, from_camera))
            self._tracks = np.concatenate([self._tracks, born])

    def _report(self) -> CtrvTracks:
        shown = self._sorted_by_id(self._tracks["id"] > 0)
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
        given = EgoMotion(*as_floats(ego, "ego").ravel().tolist())
    except (TypeError, ValueError):
        raise TrackerError("ego must be speed, yaw rate and optionally lateral speed") from None
    return given if all(abs(value) < _MAX_EGO_RATE for value in given) else None


def _as_pairable(pairable: ArrayLike | None, shape: tuple[int, int]) -> np.ndarray | None:
    if pairable is None or 0 in shape:
        return None
    if np.shape(pairable) != shape:
        raise TrackerError(f"pairable must have the shape {shape}: camera rows by LiDAR rows")
    return np.asarray(pairable, bool)
