"""The tracker over all cameras of a site."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.locking import Locked, reads, writes
from tracker.errors import TrackerError, unknown
from tracker.site import views
from tracker.site.ground.fusion import Fused, GroundFusion
from tracker.site.ground.records import TERMS
from tracker.site.homography import checked_homography
from tracker.site.identities import Trail, Whereabouts
from tracker.site.roster import EVERY_S, Continuity, Roster
from tracker.site.settings import SiteSettings
from tracker.site.views import Identified, Sampler, View

_TIDY_EVERY_S = 1.0
_GAP_S = 0.6  # after this long unseen, a trail may have passed to another object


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
    noted_s: float = -math.inf  # when its sightings were last noted
    # For each row of its latest frame. A box that is not to be reported has no trail.
    tracks: list[int] = field(default_factory=list)
    trails: list[Trail | None] = field(default_factory=list)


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
        self._continuity = Continuity(self._roster)
        self._embeds = self._fuses = False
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
        self._fuses = self._ground.cameras["calibrated"].sum() > 1
        sampler = Sampler(index, self.settings.embeddings_per_s)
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
        fused = self._ground.update(rows, now_s)
        self._embeds = self._embeds or any(view.embed for view in seen.values())
        tracks, serials, start = fused.labels[:, 0].tolist(), fused.labels[:, 4].tolist(), 0
        for camera, view, end in zip(cameras, seen.values(), fused.ends, strict=True):
            own, start = slice(start, end), end
            self._follow(camera, tracks[own], serials[own], fused, own.start)
            # Only appearance needs to know this closely.
            if self._embeds or now_s - camera.noted_s >= _TIDY_EVERY_S:
                self._note_sightings(camera, fused.values[own])
            if view.embed:
                fresh = views.freshly_detected(view, fused.labels[own])
                self._recognise(camera, view.embed, fused.values[own], fresh)
        for gone, kept in fused.twins:
            self._join(gone, kept)
        if now_s - self._reviewed_s >= 0.95 * EVERY_S and cameras:
            self._review()
        numbers = [self._numbers(camera.trails) for camera in cameras]
        if now_s - self._tidied_s >= _TIDY_EVERY_S:
            self._tidied_s = now_s
            roster.forget(self._ground.serials(), now_s)
        return dict(zip(seen, views.identified(fused, numbers), strict=True))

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
        self, camera: _Camera, tracks: list[int], serials: list[int], fused: Fused, first: int
    ) -> None:
        """Find each row's trail. The camera's rows of `fused` begin at `first`."""
        keys: Sequence[Hashable] = serials
        if not self._fuses:  # its own tracker knows all that the ground could tell, and more
            keys = [(camera.index, track) for track in tracks]
        elif 0 in serials:
            keys = [s or (camera.index, track) for s, track in zip(serials, tracks, strict=True)]
        roster, now_s = self._roster, self._now_s
        trails = list(map(roster.trails.get, keys))
        if trails.count(None) > serials.count(-1):
            before = dict(zip(camera.tracks, camera.trails, strict=True))
            for row in (r for r, trail in enumerate(trails) if trail is None and serials[r] >= 0):
                key, earlier = keys[row], before.get(tracks[row] or -1)
                # A track keeps its identity when it gains or loses its place on the ground.
                placed = not earlier or not (
                    isinstance(key, tuple) or isinstance(earlier.key, tuple)
                )
                if earlier and not placed and roster.knows(earlier.identity):
                    identity = earlier.identity
                else:
                    where = Whereabouts(now_s, camera.index, fused.values[first + row].tolist())
                    identity = roster.new_identity(int(fused.labels[first + row, 1]), where)
                trails[row] = roster.trails[key] = Trail(key, identity, now_s, now_s)
        camera.tracks, camera.trails = tracks, trails

    def _note_sightings(self, camera: _Camera, values: np.ndarray) -> None:
        now_s = camera.noted_s = self._now_s
        index = camera.index
        for trail, row in zip(camera.trails, values.tolist(), strict=True):
            if trail:
                if now_s - trail.seen_s > _GAP_S:
                    trail.crossed.add(index)
                trail.seen_s = trail.identity.seen_s[index] = now_s
                trail.identity.last = Whereabouts(now_s, index, row)

    def _recognise(
        self,
        camera: _Camera,
        embed: Callable[[np.ndarray], ArrayLike],
        values: np.ndarray,
        fresh: np.ndarray,
    ) -> None:
        now_s, trails = self._now_s, camera.trails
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
            (camera.index, step_s, zip(camera.tracks, camera.trails, strict=True))
            for camera, (time_s, step_s) in zip(self._cameras.values(), timing, strict=True)
            if self._now_s - time_s < 2 * step_s + EVERY_S
        ]
        self._continuity.review(running, self._now_s)

    def _join(self, gone: int, kept: int) -> None:
        """Two targets on the ground were one."""
        roster = self._roster
        trail, other = roster.trails.pop(gone, None), roster.trails.get(kept)
        if trail and other:
            older, newer = sorted((trail.identity, other.identity), key=lambda each: each.number)
            roster.merge(newer, older)
            trail.identity = older
        elif trail:
            trail.key, roster.trails[kept] = kept, trail

    def _numbers(self, trails: list[Trail | None]) -> list[int]:
        """No ID twice in a frame: of two trails with one identity, the newer gets another."""
        numbers = [trail.identity.number if trail else 0 for trail in trails]
        if len({0, *numbers}) + numbers.count(0) > len(numbers):
            return numbers
        taken = set()
        for trail in sorted(filter(None, trails), key=lambda each: each.started_s):
            if trail.identity in taken:
                trail.identity = self._roster.new_identity(trail.identity.kind, trail.identity.last)
            taken.add(trail.identity)
        return [trail.identity.number if trail else 0 for trail in trails]
