"""The tracker of 3D boxes, `kalman3d`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tracker.assignment import overlapping, solve
from tracker.clock import Clock
from tracker.spatial import steps
from tracker.spatial.inputs import BOX_COLUMNS, SCORE, admit, as_rows
from tracker.spatial.settings import Tracker3DSettings
from tracker.spatial.table import Table, pack
from tracker.spatial.tracks import Traces, Tracks3D


class Tracker3D:
    """Gives the boxes of any 3D detector identities that last from frame to frame.

    `vertical_axis` is "y" for a camera's axes (x right, y down, z ahead) and "z" for a LiDAR's or
    ROS's (x ahead, y left, z up); yaw turns about it. Tracks come back in the detections' axes,
    and x, y, z stays whichever point of the box the detector gives.

    `overrides` are fields of Tracker3DSettings. `frame_rate` sets the time between frames that
    come without a `time`. Use a tracker from one thread at a time.
    """

    _last_id: int
    _dropped: int

    def __init__(self, *, frame_rate: float = 10, **overrides: Any) -> None:
        self._settings = Tracker3DSettings.with_overrides(overrides)
        self._clock = Clock(frame_rate)
        self._packed = pack(self._settings)
        self._min_score = float(self._packed["min_score"][0])
        self.reset()

    def update(self, detections: ArrayLike | None, *, time: float | None = None) -> Tracks3D:
        """Track one frame: rows of x, y, z, width, length, height, yaw, score and optionally class.

        Metres, radians and, for `time`, seconds. Scores may be on any scale.
        """
        found, bad = admit(as_rows(detections, "detections", BOX_COLUMNS), SCORE, self._min_score)
        tracks, packed = self._table.live, self._packed
        steps.predict(tracks, self._clock.advance(time), packed)
        near = overlapping(*steps.footprints(tracks, found, packed))
        rows, columns, costs = steps.distances(tracks, found, near, packed)
        matches = solve(rows, columns, costs, len(tracks), len(found), self._settings.gate_m)
        count, self._last_id = steps.advance(
            self._table.with_room(len(found)), found, matches, self._last_id, packed
        )
        self._table.keep(count)
        self._dropped += bad
        return self._report()

    def coast(self, *, time: float | None = None) -> Tracks3D:
        """Predict across a frame on which the detector did not run. No track counts a miss."""
        steps.predict(self._table.live, self._clock.advance(time), self._packed)
        return self._report()

    def reset(self) -> None:
        """Forget everything, as for a new recording: IDs count from 1 again."""
        self._clock.reset()
        self._table = Table(steps.TRACK)
        self._traces = Traces(self._settings.trace_length)
        self._last_id = self._dropped = 0

    def traces(self) -> dict[int, np.ndarray]:
        """Each reported track's positions in the last `trace_length` frames, oldest first."""
        return self._traces.by_id()

    @property
    def settings(self) -> Tracker3DSettings:
        return self._settings

    @property
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, the hidden ones too."""
        return self._table.ids()

    @property
    def dropped(self) -> int:
        """How many detections were dropped as not finite or of no size."""
        return self._dropped

    def _report(self) -> Tracks3D:
        tracks = Tracks3D(*steps.report(self._table.live, self._packed))
        self._traces.add(tracks)
        return tracks
