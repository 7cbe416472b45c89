"""The 2D tracker."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.clock import Clock
from tracker.common.locking import Locked, reads, writes
from tracker.common.records import pack
from tracker.common.rows import IMAGE_COLUMNS, as_rows
from tracker.planar import inputs, lifecycle, motion, partial, records, reporting
from tracker.planar.matching import association
from tracker.planar.matching.appearance import Appearance, Embed, Embeddings
from tracker.planar.scene import new_scene
from tracker.settings import TrackerSettings, resolve
from tracker.tracks import Expected, Tracks

_TRACE_FIELDS = ["id", "slot", "traced", "reported"]


class Tracker(Locked):
    """Gives boxes identities that last from frame to frame.

    `preset` names one of PRESETS, and `overrides` are fields of TrackerSettings. `frame_rate` sets
    the time between frames that come without a `time`. Calls from several threads take turns.
    """

    def __init__(self, preset: str = "default", frame_rate: float = 30, **overrides: Any) -> None:
        super().__init__()
        self._settings = resolve(preset, **overrides)
        self._clock = Clock(frame_rate)
        hidden = records.HIDDEN_CHOICES.index(self._settings.report_hidden)
        self._packed = pack(
            self._settings, records.Settings, frame_rate=float(frame_rate), report_hidden=hidden
        )
        groups = [(member, group[0]) for group in self._settings.class_groups for member in group]
        self._groups = np.array(groups, np.int64).reshape(-1, 2)
        self._longest_gap_s = (self._settings.max_age_s or 0.0) + self._settings.reid_window_s
        self._no_warp, self._no_depths = np.empty((0, 3)), np.empty(0)
        self._none_carried = np.empty(0, bool)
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
    ) -> Tracks:
        """Track one frame's detections: rows of x1, y1, x2, y2, score and optionally class.

        `time` is in seconds. `warp` is a 2x3 affine from the previous frame's pixels to this one's.
        `embeddings` is an (N, D) array, or a function from row numbers to those rows' embeddings.
        `depths` is in metres, NaN where unknown.
        `carried` is true for each row that optical flow moved here from a track's previous box.
        `regions` are the rectangles at which the detector looked, if not at the whole frame.
        """
        rows = as_rows(detections, "detections", IMAGE_COLUMNS)
        depths_m = self._no_depths if depths is None else inputs.as_depths(depths, len(rows))
        flowed = self._none_carried if carried is None else inputs.as_carried(carried, len(rows))
        looked_at = None if regions is None else inputs.as_regions(regions)
        embed = None
        if embeddings is not None and self._settings.appearance_weight:
            if callable(embeddings):
                embeddings = functools.partial(self._call_unlocked, embeddings)
            embed = self._appearance.begin(embeddings, len(rows))

        self._predict(time, warp)
        found = self._admit(rows, depths_m, flowed)
        self._match(found, embed, association.propose, embed is not None, self._scene)
        if len(flowed):
            partial.carry(self._tracks, rows, flowed, self._scene, self._packed)
        if looked_at is not None:
            partial.excuse_unseen(self._tracks, looked_at, self._scene)
        self._match(found, embed, association.propose_lost)
        motion.correct(self._tracks, found, self._scene, self._packed)
        self._advance(found)
        if embed is not None:
            self._appearance.remember(self._tracks)
        return self._report()

    @writes
    def coast(self, *, time: float | None = None, warp: ArrayLike | None = None) -> Tracks:
        """Predict across a frame on which the detector did not run. No track counts a miss."""
        self._predict(time, warp)
        return self._report()

    @writes
    def reset(self) -> None:
        """Forget everything, as for a new video: IDs count from 1 again."""
        self._clock.reset()
        self._appearance = Appearance(self._settings)
        self._scene = new_scene(1 / self._clock.period_s)
        self._table = self._tracks = np.zeros(0, records.Track.dtype)
        self._traces = np.zeros((0, self._settings.trace_length, 2))
        self._found = np.zeros(64, records.Detection.dtype)
        self._pairs = np.zeros(256, records.Pair.dtype)
        self._dropped_warps = 0

    @reads
    def traces(self) -> dict[int, np.ndarray]:
        """Each reported track's latest centres by ID, oldest first, as (n, 2) copies."""
        length, traces = self._settings.trace_length, {}
        for track_id, slot, traced, reported in self._tracks[_TRACE_FIELDS].tolist():
            if reported:
                ring, oldest = self._traces[slot, :traced], traced % length
                traces[track_id] = np.concatenate((ring[oldest:], ring[:oldest]))
        return traces

    @reads
    def missed(self) -> Tracks:
        """The confirmed tracks that are not reported, but were in view a moment ago: to draw."""
        return self._report(missed=True)

    @reads
    def expected(self) -> Expected:
        """Where every live track is thought to be, for deciding where the detector should look."""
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

    @property
    def settings(self) -> TrackerSettings:
        return self._settings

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
        return self._dropped_warps

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._tracks = self._table[: len(self._tracks)]  # Copying turned the view into an array.

    def _predict(self, time: float | None, warp: ArrayLike | None) -> None:
        affine = self._no_warp if warp is None else inputs.as_warp(warp)
        step_s = self._clock.advance(time)
        if self._clock.interrupted and step_s > self._longest_gap_s:
            self._tracks = self._table[:0]
        if not motion.predict(self._tracks, step_s, affine, self._scene, self._packed):
            self._dropped_warps += 1

    def _admit(self, rows: np.ndarray, depths_m: np.ndarray, carried: np.ndarray) -> np.ndarray:
        if len(rows) > len(self._found):
            self._found = np.zeros(2 * len(rows), records.Detection.dtype)
        count = inputs.admit(
            rows, depths_m, carried, self._groups, self._found, self._scene, self._packed
        )
        return self._found[:count]

    def _match(
        self, found: np.ndarray, embed: Embed | None, propose: Callable[..., int], *extra: Any
    ) -> None:
        count = propose(self._tracks, found, self._pairs, self._packed, *extra)
        if count > len(self._pairs):
            self._pairs = np.zeros(2 * count, records.Pair.dtype)
            propose(self._tracks, found, self._pairs, self._packed, *extra)
        # The first frame goes on regardless, so that all compiling is over when it returns.
        if count == 0 and len(self._table):
            return
        pairs = self._pairs[:count]
        if embed is not None and count:
            self._appearance.rescore(self._tracks, found, pairs, embed)
        if self._settings.association == "greedy":
            association.match_greedily(self._tracks, found, pairs)
        else:
            association.match(self._tracks, found, pairs)

    def _advance(self, found: np.ndarray) -> None:
        count, capacity = len(self._tracks), len(self._table)
        if count + len(found) > capacity:
            table = np.zeros(2 * (count + len(found)), records.Track.dtype)
            table["slot"] = np.arange(len(table))
            traces = np.zeros((len(table), *self._traces.shape[1:]))
            table[:capacity], traces[:capacity] = self._table, self._traces
            self._table, self._traces = table, traces
        count = lifecycle.advance(self._table, count, found, self._scene, self._packed)
        self._tracks = self._table[:count]

    def _report(self, missed: bool = False) -> Tracks:
        return Tracks(
            *reporting.report(self._tracks, self._traces, missed, self._scene, self._packed)
        )
