"""The tracker over all cameras of a site."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.locking import Locked, reads, writes
from tracker.errors import TrackerError, unknown
from tracker.site import continuity, views
from tracker.site.ground.fusion import GroundFusion
from tracker.site.ground.records import TERMS
from tracker.site.homography import checked_homography
from tracker.site.identities import Identity, Trail, Whereabouts
from tracker.site.roster import Roster
from tracker.site.sampling import Sampler
from tracker.site.settings import SiteSettings
from tracker.site.views import Identified, View

_TIDY_EVERY_S = 1.0


class Calibration(NamedTuple):
    """What a camera has learned about itself from the others."""

    bias_m: tuple[float, float]  # in the lower middle of its picture
    delay_s: float  # against the average of the cameras
    agreement: float  # the share of its boxes that others confirm; NaN if none could
    left_out: bool


@dataclass
class _Camera:
    index: int
    width: float
    sampler: Sampler
    latest: dict[int, Trail] = field(default_factory=dict)  # the last frame's, by track


class SiteTracker(Locked):
    """Gives an object one ID in every camera, and the same ID when it comes back.

    It takes what each camera's own Tracker reports. `overrides` are fields of SiteSettings.
    """

    def __init__(self, **overrides: Any) -> None:
        super().__init__()
        for name in overrides.keys() - SiteSettings.__dataclass_fields__:
            raise unknown("site setting", name, SiteSettings.__dataclass_fields__)
        self.settings = SiteSettings(**overrides)
        self._ground, self._roster = GroundFusion(self.settings.class_groups), Roster(self.settings)
        self._cameras: dict[Hashable, _Camera] = {}
        self._continuity = continuity.Continuity(self._roster)
        self._now_s = self._tidied_s = self._reviewed_s = -math.inf

    @writes
    def set_camera(
        self, name: Hashable, size: tuple[float, float], homography: ArrayLike | None = None
    ) -> None:
        """Add a camera, or start its calibration afresh.

        `size` is the width and height of its picture. `homography` maps its pixels to metres on
        the ground, in axes that all cameras share.
        """
        size = views.checked_size(size, name)
        matrix = None if homography is None else checked_homography(homography, size, str(name))
        index = self._cameras[name].index if name in self._cameras else len(self._cameras)
        self._ground.set_camera(index, size, matrix)
        sampler = Sampler(index, self.settings.embeddings_per_frame)
        self._cameras[name] = _Camera(index, size[0], sampler)

    @writes
    def update(self, seen: Mapping[Any, View], time: float) -> dict[Any, Identified]:
        """Take the frames that one or more cameras have of one instant, by the cameras' names.

        `time` is in seconds, on a clock that all share. With no frames, only time passes.
        """
        for name in seen.keys() - self._cameras.keys():
            raise TrackerError(f"there is no camera {name!r}: call set_camera first")
        cameras = [self._cameras[name] for name in seen]
        rows = [views.rows_of(v, c.index) for v, c in zip(seen.values(), cameras, strict=True)]
        now_s = self._now_s = max(views.checked_time(time), self._now_s)
        roster = self._roster
        roster.merges = []
        if now_s - self._tidied_s >= _TIDY_EVERY_S:
            self._tidied_s = now_s
            roster.forget(self._ground.serials(), now_s)

        fused = self._ground.update(rows, now_s)
        followed, start = [], 0
        for camera, view, end in zip(cameras, seen.values(), fused.ends, strict=True):
            labels, values, start = fused.labels[start:end], fused.values[start:end], end
            trails = self._follow(camera, labels, values)
            if view.embed:
                fresh = views.freshly_detected(view, labels)
                self._recognise(camera, view.embed, values, fresh, trails)
            followed.append((labels, trails, values))
        for gone, kept in fused.twins:
            self._join(gone, kept)
        if now_s - self._reviewed_s >= 0.95 * continuity.EVERY_S and fused.ends:
            self._review()
        return {
            name: views.identified(labels, self._numbers(trails), values[:, 5:])
            for name, (labels, trails, values) in zip(seen, followed, strict=True)
        }

    @property
    @reads
    def merges(self) -> list[tuple[int, int]]:
        """The IDs that proved to be one in the last update: the one that is gone, the one kept."""
        return list(self._roster.merges)

    @property
    @reads
    def known_ids(self) -> frozenset[int]:
        """The IDs that may be reported again."""
        return frozenset(self._roster.identities)

    @reads
    def calibration(self, name: Hashable) -> Calibration:
        if name not in self._cameras:
            raise unknown("camera", name, map(str, self._cameras))
        camera = self._ground.cameras[self._cameras[name].index]
        error = camera["error"].tolist()
        agreement = float(camera["agreement"]) if camera["checked_s"] else math.nan
        return Calibration((error[0], error[TERMS]), error[-1], agreement, bool(camera["left_out"]))

    def _follow(
        self, camera: _Camera, labels: np.ndarray, values: np.ndarray
    ) -> list[Trail | None]:
        """Each row's trail, or None for a box that is not to be reported."""
        roster, now_s, index = self._roster, self._now_s, camera.index
        trails: list[Trail | None] = []
        before, camera.latest = camera.latest, {}
        for (track, kind, _, _, serial), row in zip(labels.tolist(), values.tolist(), strict=True):
            if serial < 0:
                trails.append(None)
                continue
            key, where = serial or (index, track), Whereabouts(now_s, index, row)
            trail = roster.trails.get(key)
            identity = roster.current(trail.identity) if trail else None
            if trail is None or identity is None:
                identity = self._inherited(key, before.get(track))
                identity = identity or roster.new_identity(kind, where)
                trail = roster.trails[key] = Trail(key, identity, now_s, now_s)
            trail.identity, trail.seen_s, identity.last = identity, now_s, where
            identity.seen_s[index] = now_s
            if track:
                camera.latest[track] = trail
            trails.append(trail)
        return trails

    def _inherited(self, key: Hashable, earlier: Trail | None) -> Identity | None:
        """A camera's track keeps its identity when it gains or loses its place on the ground."""
        if earlier and (isinstance(key, tuple) or isinstance(earlier.key, tuple)):
            return self._roster.current(earlier.identity)
        return None

    def _recognise(
        self,
        camera: _Camera,
        embed: Callable[[np.ndarray], ArrayLike],
        values: np.ndarray,
        fresh: np.ndarray,
        trails: list[Trail | None],
    ) -> None:
        now_s = self._now_s
        chosen = camera.sampler.choose(values, fresh, trails, camera.width, now_s)
        if not chosen:
            return
        given = self._call_unlocked(embed, values[chosen, :4])
        embeddings, beside = views.unit_embeddings(given, len(chosen)), [t for t in trails if t]
        self._roster.check_length(embeddings.shape[1])
        for row, embedding in zip(chosen, embeddings, strict=True):
            if (trail := trails[row]) and embedding.any():
                where = Whereabouts(now_s, camera.index, values[row].tolist())
                self._roster.recognise(trail, embedding, where, beside)

    def _review(self) -> None:
        self._reviewed_s, table = self._now_s, self._ground.cameras
        timing = zip(table["time_s"].tolist(), table["step_s"].tolist(), strict=True)
        running = [
            (camera.index, step_s, camera.latest)
            for camera, (time_s, step_s) in zip(self._cameras.values(), timing, strict=True)
            if self._now_s - time_s < 2 * step_s + continuity.EVERY_S
        ]
        self._continuity.review(running, self._now_s)

    def _join(self, gone: int, kept: int) -> None:
        """Two targets on the ground were one."""
        roster = self._roster
        trail, other = roster.trails.pop(gone, None), roster.trails.get(kept)
        if trail and other:
            both = filter(None, (roster.current(trail.identity), roster.current(other.identity)))
            older, *newer = sorted(both, key=lambda identity: identity.number) or [other.identity]
            for identity in newer:
                roster.merge(identity, older)
            trail.identity = other.identity = older
        elif trail:
            trail.key, roster.trails[kept] = kept, trail

    def _numbers(self, trails: list[Trail | None]) -> list[int]:
        """No ID twice in a frame: of two trails with one identity, the newer gets another."""
        roster, holders = self._roster, dict[int, Trail]()
        for trail in filter(None, trails):
            identity = trail.identity = roster.current(trail.identity) or trail.identity
            if (first := holders.setdefault(identity.number, trail)) is not trail:
                first, second = sorted((first, trail), key=lambda each: each.started_s)
                second.identity = roster.new_identity(identity.kind, identity.last)
                holders[identity.number], holders[second.identity.number] = first, second
        return [trail.identity.number if trail else 0 for trail in trails]
