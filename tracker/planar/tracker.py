"""The 2D tracker."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.locking import Locked, reads, writes
from tracker.common.records import pack
from tracker.common.rows import IMAGE_COLUMNS, Clock, as_rows
from tracker.errors import TrackerError
from tracker.planar import inputs, partial, records, step
from tracker.planar.constants import HIDDEN_CHOICES, Constants, Settings
from tracker.planar.matching.appearance import Appearance, Embed, Embeddings
from tracker.planar.scene import new_scene
from tracker.settings import TrackerSettings, resolve
from tracker.tracks import Expected, Tracks

_NOTHING = np.empty((0, 6))  # in place of rows, extras or a warp


class Tracker(Locked):
    """Gives boxes identities that last from frame to frame.

    `preset` names one of PRESETS, and `overrides` are fields of TrackerSettings. `frame_rate` sets
    the time between frames that come without a `time`. Calls from several threads take turns.
    """

    _constants = Constants  # A refit tries others in a subclass.

    def __init__(self, preset: str = "default", frame_rate: float = 30, **overrides: Any) -> None:
        super().__init__()
        self._settings = resolve(preset, **overrides)
        self._clock = Clock(frame_rate)
        hidden = HIDDEN_CHOICES.index(self._settings.report_hidden)
        self._packed = pack(
            self._settings, Settings, frame_rate=float(frame_rate), report_hidden=hidden
        )
        groups = [(member, group[0]) for group in self._settings.class_groups for member in group]
        self._groups = np.array(groups, np.int64).reshape(-1, 2)
        self._longest_gap_s = (self._settings.max_age_s or 0.0) + self._settings.reid_window_s
        self._frame_size: tuple[float, float] | None = None
        self.reset()

    @writes
    def update(
        self,
        detections: ArrayLike | None,
        *,
        time: float | None = None,
        warp: ArrayLike | None = None,
        embeddings: Embeddings | None = None,
        depths: ArrayLike | None = None,
        carried: ArrayLike | None = None,
        regions: ArrayLike | None = None,
        carried_for: ArrayLike | None = None,
    ) -> Tracks:
        """Track one frame's detections: rows of x1, y1, x2, y2, score and optionally class.

        `time` is in seconds. `warp` is a 2x3 affine from the previous frame's pixels to this one's.
        `embeddings` is an (N, D) array, or a function from row numbers to those rows' embeddings.
        `depths` is in metres, NaN where unknown.
        `carried` is true for each row that optical flow moved here from a track's previous box.
        `regions` are the rectangles that the detector saw, if it did not see the whole frame.
        `carried_for` can replace `carried`: for each carried row, its track's row in `expected()`,
        and -1 for the others.
        """
        rows = as_rows(detections, "detections", IMAGE_COLUMNS)
        extras, owners = _NOTHING, None
        if carried_for is not None:
            owners = inputs.as_owners(carried_for, len(rows))
            carried = owners >= 0
        if depths is not None or carried is not None:
            extras = inputs.as_extras(depths, carried, len(rows))
        observed = None if regions is None else inputs.as_regions(regions)
        embed = None
        if embeddings is not None and self._settings.appearance_weight:
            if callable(embeddings):
                embeddings = functools.partial(self._call_unlocked, embeddings)
            embed = self._appearance.begin(embeddings, len(rows))
        affine = _NOTHING if warp is None else inputs.as_warp(warp)
        step_s = self._advance_clock(time)
        if self._count + len(rows) > len(self._table):
            self._grow(len(rows))
        if embed is None and carried is None and observed is None:
            return self._run(step.WHOLE_FRAME, rows, extras, step_s, affine)

        first = step.PREDICT | step.PROPOSE | (step.EMBEDDED if embed else 0)
        self._run(first, rows, extras, step_s, affine)
        self._rescore(embed)
        self._run(step.MATCH)
        if carried is not None:
            if owners is None:
                owners = partial.find_owners(self._tracks, rows, extras)
            partial.carry(self._tracks, rows, owners, self._scene)
        if observed is not None:
            partial.mark_unobserved(self._tracks, observed, self._scene)
        self._run(step.PROPOSE_RECOVERY)
        self._rescore(embed)
        tracks = self._run(step.MATCH_RECOVERY | step.ADVANCE | step.REPORT)
        if embed is not None:
            self._appearance.remember(self._tracks)
        return tracks

    @writes
    def coast(self, *, time: float | None = None, warp: ArrayLike | None = None) -> Tracks:
        """Predict across a frame on which the detector did not run. No track counts a miss."""
        affine = _NOTHING if warp is None else inputs.as_warp(warp)
        step_s = self._advance_clock(time)
        return self._run(step.PREDICT | step.REPORT, _NOTHING, _NOTHING, step_s, affine)

    @writes
    def cut(self) -> None:
        """End every track, because the next frame shows another scene. IDs count on."""
        kept = {name: self._scene[name][0] for name in ("last_id", "dropped", "dropped_warps")}
        self._begin_scene()
        for name, value in kept.items():
            self._scene[name] = value

    @writes
    def reset(self) -> None:
        """Forget everything, as for a new video: IDs count from 1 again."""
        self._clock.reset()
        self._appearance = Appearance(self._settings)
        self._begin_scene()
        self._table = np.zeros(0, records.Track.dtype)
        self._traces = np.zeros((0, self._settings.trace_length, 2))
        self._found = np.zeros(0, records.Detection.dtype)
        self._pairs = np.zeros(256, records.Pair.dtype)

    @reads
    def traces(self) -> dict[int, np.ndarray]:
        """Each reported track's latest centres by ID, oldest first, as (n, 2) copies."""
        length, traces = self._settings.trace_length, {}
        columns = (self._tracks[name].tolist() for name in ("id", "slot", "traced", "reported"))
        for track_id, slot, traced, reported in zip(*columns, strict=True):
            if reported:
                ring, oldest = self._traces[slot, :traced], traced % length
                traces[track_id] = np.concatenate((ring[oldest:], ring[:oldest]))
        return traces

    @reads
    def missed(self) -> Tracks:
        """The confirmed tracks that are not reported, but were in view a moment ago: to draw."""
        return self._run(step.REPORT | step.MISSED)

    @reads
    def expected(self) -> Expected:
        """Where every live track is thought to be, for deciding what the detector should see."""
        tracks = self._tracks
        box, state = tracks["box"], tracks["state"]
        return Expected(
            np.column_stack([box["x1"], box["y1"], box["x2"], box["y2"]]),
            np.column_stack([state["x"]["rate"], state["y"]["rate"]]),
            tracks["id"].copy(),
            tracks["label"].copy(),
            tracks["score"].copy(),
            tracks["row"].copy(),
            tracks["unseen_s"].copy(),
            tracks["misses"] > 0,
        )

    @reads
    def _slots(self) -> np.ndarray:
        """A number for each row of `expected()`. It passes to another track only after a frame."""
        return self._tracks["slot"].copy()

    @property
    def settings(self) -> TrackerSettings:
        return self._settings

    @property
    def frame_size(self) -> tuple[float, float] | None:
        """Width and height. Until they are set, edges are known only where they cut boxes short."""
        return self._frame_size

    @frame_size.setter
    @writes
    def frame_size(self, size: tuple[float, float] | None) -> None:
        if size is not None and not (len(size) == 2 and all(0 < side < math.inf for side in size)):
            raise TrackerError(f"frame_size must be a positive width and height, not {size!r}")
        self._frame_size = size
        self._set_frame()

    @property
    @reads
    def alive_ids(self) -> frozenset[int]:
        """The IDs that may be reported again, those hidden or awaiting re-identification too."""
        return frozenset(self._tracks["id"].tolist()) - {0}

    @property
    def dropped(self) -> int:
        """How many detections were dropped as not finite or of no size."""
        return int(self._scene["dropped"][0])

    @property
    def dropped_warps(self) -> int:
        """How many warps were not finite or not a possible motion, and taken as no motion."""
        return int(self._scene["dropped_warps"][0])

    @property
    def _tracks(self) -> np.ndarray:
        return self._table[: self._count]

    def _begin_scene(self) -> None:
        self._scene, self._count = new_scene(1 / self._clock.period_s, self._constants), 0
        self._scene["settings"] = self._packed
        self._set_frame()

    def _set_frame(self) -> None:
        self._scene["frame"] = (0, 0, *(self._frame_size or (math.inf, math.inf)))
        self._scene["knows_size"] = self._frame_size is not None

    def _advance_clock(self, time: float | None) -> float:
        step_s = self._clock.advance(time)
        if self._clock.interrupted and step_s > self._longest_gap_s:
            self._scene["tracks"] = self._count = 0
        return step_s

    def _grow(self, more: int) -> None:
        """Make room for a new track from each of `more` detections."""
        capacity = len(self._table)
        table = np.zeros(2 * (self._count + more), records.Track.dtype)
        table["slot"] = np.arange(len(table))
        traces = np.zeros((len(table), *self._traces.shape[1:]))
        table[:capacity], traces[:capacity] = self._table, self._traces
        self._table, self._traces = table, traces
        self._found = np.zeros(len(table), records.Detection.dtype)

    def _run(
        self,
        phases: int,
        rows: np.ndarray = _NOTHING,
        extras: np.ndarray = _NOTHING,
        step_s: float = 0.0,
        warp: np.ndarray = _NOTHING,
    ) -> Tracks:
        labels, values, count = step.call(
            phases, rows, extras, step_s, warp, self._table, self._found, self._pairs,
            self._traces, self._groups, self._scene,
        )  # fmt: skip
        if count < 0:
            self._pairs = np.zeros(2 * self._scene["pairs"][0], records.Pair.dtype)
            return self._run(phases & count)  # A negated bit masks out the phases before it.
        self._count = count
        return Tracks(labels, values)

    def _rescore(self, embed: Embed | None) -> None:
        if embed is not None and (count := self._scene["pairs"][0]):
            self._appearance.rescore(self._tracks, self._found, self._pairs[:count], embed)
