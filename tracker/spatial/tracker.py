"""The tracker of 3D boxes, `kalman3d`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.assignment import solve
from tracker.common.clock import Clock
from tracker.common.locking import Locked, reads, writes
from tracker.common.overlap import overlapping
from tracker.common.records import pack
from tracker.common.rows import as_rows
from tracker.spatial import steps
from tracker.spatial.groups import ClassGroups, duplicates_on_ground
from tracker.spatial.inputs import BOX_COLUMNS, SCORE, Y, Z, admit
from tracker.spatial.settings import Tracker3DSettings
from tracker.spatial.table import Table
from tracker.spatial.tracks import Traces, Tracks3D


class Tracker3D(Locked):
    """Gives the boxes of any 3D detector identities that last from frame to frame.

    `vertical_axis` is "y" for a camera's axes (x right, y down, z ahead) and "z" for a LiDAR's or
    ROS's (x ahead, y left, z up); yaw turns about it. Tracks come back in the detections' axes,
    and x, y, z stays whichever point of the box the detector gives.

    `overrides` are fields of Tracker3DSettings. `frame_rate` sets the time between frames that
    come without a `time`. Calls from several threads take turns.
    """

    _last_id: int
    _dropped: int

    def __init__(self, *, frame_rate: float = 10, **overrides: Any) -> None:
        super().__init__()
        self._settings = Tracker3DSettings.with_overrides(overrides)
        self._clock = Clock(frame_rate)
        self._packed = pack(self._settings, steps.Settings)
        self._min_score = float(self._packed["min_score"][0])
        self.reset()

    @writes
    def update(self, detections: ArrayLike | None, *, time: float | None = None) -> Tracks3D:
        """Track one frame: rows of x, y, z, width, length, height, yaw, score and optionally class.

        Metres, radians and, for `time`, seconds. Scores may be on any scale.
        """
        found, bad = admit(as_rows(detections, "detections", BOX_COLUMNS), SCORE, self._min_score)
        self._predict(time)
        self._correct(self._merged(found) if self._groups else found)
        self._dropped += bad
        return self._report(found)

    @writes
    def coast(self, *, time: float | None = None) -> Tracks3D:
        """Predict across a frame on which the detector did not run. No track counts a miss."""
        self._predict(time)
        return self._report()

    @writes
    def reset(self) -> None:
        """Forget everything, as for a new recording: IDs count from 1 again."""
        self._clock.reset()
        self._table = Table(steps.Track.dtype)
        self._traces = Traces(self._settings.trace_length)
        self._groups = ClassGroups(self._settings.class_groups)
        self._last_id = self._dropped = 0

    @reads
    def traces(self) -> dict[int, np.ndarray]:
        """Each reported track's positions in the last `trace_length` frames, oldest first."""
        return self._traces.by_id()

    @property
    def settings(self) -> Tracker3DSettings:
        return self._settings

    @property
    @reads
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, the hidden ones too."""
        return self._table.ids()

    @property
    def dropped(self) -> int:
        """How many detections were dropped as not finite or of no size."""
        return self._dropped

    def _predict(self, time: float | None) -> None:
        step_s = self._clock.advance(time)
        if self._clock.interrupted:
            self._table.keep(0)
        steps.predict(self._table.live, step_s, self._packed)

    def _merged(self, found: np.ndarray) -> np.ndarray:
        ahead = Y if self._settings.vertical_axis == "z" else Z
        return self._groups.merge(found, duplicates_on_ground(found, ahead))

    def _correct(self, found: np.ndarray) -> None:
        tracks, packed = self._table.live, self._packed
        near = overlapping(*steps.footprints(tracks, found, packed))
        rows, columns, costs = steps.distances(tracks, found, near, packed)
        matches = solve(rows, columns, costs, len(tracks), len(found), self._settings.gate_m)
        table = self._table.with_room(len(found))
        count, self._last_id = steps.advance(table, found, matches, self._last_id, packed)
        self._table.keep(count)

    def _report(self, *found: np.ndarray) -> Tracks3D:
        labels, values = steps.report(self._table.live, self._packed)
        if self._groups:
            self._groups.relabel(labels, self.alive_ids, *found)
        tracks = Tracks3D(labels, values)
        self._traces.add(tracks)
        return tracks
