"""The tracker over all cameras of a site, and its filter of each camera's false tracks."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.locking import Locked, reads, writes
from tracker.errors import TrackerError, unknown
from tracker.settings import SiteSettings
from tracker.site import views
from tracker.site.ground.fusion import GroundFusion
from tracker.site.ground.records import BIAS_TERMS, WEAK_SCORE_SHARE
from tracker.site.homography import checked_homography
from tracker.site.identities import Sighting, Tracklet
from tracker.site.registry import VOTE_EVERY_S, IdentityRegistry, IdentityVoting
from tracker.site.views import EmbeddingSampler, Identified, View

_CLEANUP_EVERY_S = 1.0
_GAP_S = 0.6  # After this long unseen, a tracklet may have switched to another object.

_MIN_TRAVEL = 0.7  # in box heights: a track that has moved this far is real
_PROOF_S = 1.0  # and so is one that has been strong, or seen by another camera, for this long
_SCORE_MEMORY_S = 10.0
_MAX_REMEMBERED = 1000  # tracks


class Calibration(NamedTuple):
    """What a camera has learned about itself from the others."""

    bias_m: tuple[float, float]  # in the lower middle of its picture
    delay_s: float  # against the average of the cameras
    agreement: float  # the share of its boxes that others confirm; NaN if none could
    left_out: bool


@dataclass(slots=True)
class _Suspect:
    first_foot: tuple[float, float]
    score: float = 0.0  # the mean over `seen_s`
    seen_s: float = 0.0
    proof_s: float = 0.0  # since it was last weak and alone


class _ClutterFilter:
    """Clutter, such as a cone or a sign, is weak, never moves, and is seen by no other camera."""

    def __init__(self, camera: int) -> None:
        self._camera = camera
        self._real: set[int] = set()
        self._suspects: dict[int, _Suspect] = {}

    def forget(self, track: int) -> None:
        self._real.discard(track)
        self._suspects.pop(track, None)

    def rows(
        self, tracks: list[int], alone: list[bool], values: np.ndarray, cameras: np.ndarray
    ) -> set[int]:
        """The rows of clutter. `values` begin with a box and a score."""
        clutter: set[int] = set()
        if self._real.issuperset(filter(None, tracks)):
            return clutter
        camera = cameras[self._camera]
        if not camera["comparisons"]:  # Only boxes that others confirm show what score is usual.
            return clutter
        if len(self._real) + len(self._suspects) > _MAX_REMEMBERED + len(tracks):
            self._real.intersection_update(tracks)
            self._suspects = {k: self._suspects[k] for k in self._suspects.keys() & tracks}
        step_s = min(float(camera["step_s"]), 0.5)
        weak = WEAK_SCORE_SHARE * float(camera["shared_score"])
        for row, track in enumerate(tracks):
            if not track or track in self._real:
                continue
            x1, y1, x2, y2, score = values[row, :5].tolist()
            foot = (x1 + x2) / 2, y2
            suspect = self._suspects[track] = self._suspects.get(track) or _Suspect(foot)
            suspect.seen_s = min(suspect.seen_s + step_s, _SCORE_MEMORY_S)
            suspect.score += (score - suspect.score) * step_s / suspect.seen_s
            moved = math.dist(foot, suspect.first_foot) > _MIN_TRAVEL * (y2 - y1)
            if moved or suspect.proof_s >= _PROOF_S:
                self._real.add(track)
                del self._suspects[track]
            elif alone[row] and suspect.score < weak:
                suspect.proof_s = 0.0
                clutter.add(row)
            else:
                suspect.proof_s += step_s
        return clutter


@dataclass
class _Camera:
    index: int
    size: tuple[float, float]
    sampler: EmbeddingSampler
    clutter: _ClutterFilter
    recorded_s: float = -math.inf  # when its sightings were last noted
    # For each row of its latest frame. A box that is not to be reported has no tracklet.
    tracks: list[int] = field(default_factory=list)
    tracklets: list[Tracklet | None] = field(default_factory=list)
    alone: list[bool] = field(default_factory=list)  # whether no other camera saw the object


class SiteTracker(Locked):
    """Gives an object one ID in every camera, and the same ID when it comes back.

    It takes what each camera's own Tracker reports. `overrides` are fields of SiteSettings.
    """

    def __init__(self, **overrides: Any) -> None:
        super().__init__()
        self.settings = SiteSettings.with_overrides(overrides, "site setting")
        self._ground = GroundFusion(self.settings.class_groups)
        self._registry = IdentityRegistry(self.settings)
        self._cameras: dict[Hashable, _Camera] = {}
        self._voting = IdentityVoting(self._registry)
        self._has_embeddings = self._fuses_ground = False
        self._now_s = self._cleaned_s = self._voted_s = -math.inf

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
        self._fuses_ground = self._ground.cameras["calibrated"].sum() > 1
        sampler = EmbeddingSampler(index, self.settings.embeddings_per_s)
        self._cameras[name] = _Camera(index, size, sampler, _ClutterFilter(index))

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
        registry = self._registry
        registry.merges = []
        fused = self._ground.update(rows, now_s)
        self._has_embeddings = self._has_embeddings or any(view.embed for view in seen.values())
        spans = pairwise([0, *fused.ends])
        for camera, view, (start, end) in zip(cameras, seen.values(), spans, strict=True):
            labels, values = fused.labels[start:end], fused.values[start:end]
            self._assign_tracklets(camera, labels, values)
            # Only re-identification needs sightings from every frame.
            if self._has_embeddings or now_s - camera.recorded_s >= _CLEANUP_EVERY_S:
                self._record_sightings(camera, values)
            if view.embed:
                fresh = views.freshly_detected(view, labels)
                self._recognise(camera, view.embed, values, fresh)
        for removed, kept in fused.merges:
            self._merge_targets(removed, kept)
        if now_s - self._voted_s >= 0.95 * VOTE_EVERY_S and cameras:
            self._vote()
        numbers = [self._unique_ids(camera.tracklets) for camera in cameras]
        if now_s - self._cleaned_s >= _CLEANUP_EVERY_S:
            self._cleaned_s = now_s
            registry.forget(self._ground.serials(), now_s)
        return dict(zip(seen, views.identified(fused, numbers), strict=True))

    @property
    @reads
    def merges(self) -> list[tuple[int, int]]:
        """The pairs of IDs merged in the last update: the removed one, and the kept one."""
        return list(self._registry.merges)

    @property
    @reads
    def known_ids(self) -> frozenset[int]:
        """The IDs that may be reported again."""
        return frozenset(self._registry.identities)

    @reads
    def calibration(self, name: Hashable) -> Calibration:
        if name not in self._cameras:
            raise unknown("camera", name, map(str, self._cameras))
        camera = self._ground.cameras[self._cameras[name].index]
        error = camera["error"].tolist()
        agreement = float(camera["agreement"]) if camera["checked_s"] else math.nan
        bias_m = error[0], error[BIAS_TERMS]
        return Calibration(bias_m, error[-1], agreement, bool(camera["left_out"]))

    def _assign_tracklets(self, camera: _Camera, labels: np.ndarray, values: np.ndarray) -> None:
        """Find the tracklet of each of the camera's rows of a `Fused`."""
        registry, now_s = self._registry, self._now_s
        tracks, kinds, _, _, serials, alone = labels.T.tolist()
        keys = serials
        if not self._fuses_ground:  # With one calibrated camera, the ground adds nothing.
            keys = [(camera.index, track) for track in tracks]
        elif 0 in serials:
            keys = [s or (camera.index, track) for s, track in zip(serials, tracks, strict=True)]
        tracklets, new_rows = list(map(registry.tracklets.get, keys)), []
        if tracklets.count(None) > serials.count(-1):
            new_rows = [row for row, each in enumerate(tracklets) if not each and serials[row] >= 0]
            previous = zip(camera.tracks, camera.tracklets, camera.alone, strict=True)
            before = {track: (tracklet, was_alone) for track, tracklet, was_alone in previous}
            for row in new_rows:
                earlier, was_alone = before.get(tracks[row] or -1, (None, False))
                if earlier and registry.knows(earlier.identity):
                    only_witness = was_alone and alone[row] and earlier.key not in keys
                    tracklets[row] = self._successor(earlier, keys[row], only_witness)
                    if not tracklets[row]:  # It has left its object, and may have stuck to clutter.
                        camera.clutter.forget(tracks[row])
        clutter = camera.clutter.rows(tracks, alone, values, self._ground.cameras)
        for row in clutter:
            tracklets[row] = None
        for row in new_rows:
            if not (tracklets[row] or row in clutter):
                where = Sighting(now_s, camera.index, values[row].tolist(), camera.size)
                identity = registry.new_identity(kinds[row], where)
                tracklets[row] = registry.new_tracklet(keys[row], identity, now_s)
        camera.tracks, camera.tracklets, camera.alone = tracks, tracklets, alone

    def _successor(self, earlier: Tracklet, key: Hashable, only_witness: bool) -> Tracklet | None:
        """A tracklet of the same identity for a camera's track whose key has changed, if any.

        The track may have gained or lost its place on the ground. Or its object is far from the
        only camera that sees it, where places jump out of a target's gate.
        """
        if not (isinstance(key, tuple) or isinstance(earlier.key, tuple)):
            if not only_witness:
                return None
            self._registry.tracklets.pop(earlier.key, None)
        return self._registry.new_tracklet(key, earlier.identity, self._now_s)

    def _record_sightings(self, camera: _Camera, values: np.ndarray) -> None:
        now_s = camera.recorded_s = self._now_s
        index = camera.index
        for tracklet, row in zip(camera.tracklets, values.tolist(), strict=True):
            if tracklet:
                if now_s - tracklet.seen_s > _GAP_S:
                    tracklet.interrupted.add(index)
                tracklet.seen_s = tracklet.identity.seen_s[index] = now_s
                tracklet.identity.last = Sighting(now_s, index, row, camera.size)
                tracklet.identity.sightings += 1

    def _recognise(
        self,
        camera: _Camera,
        embed: Callable[[np.ndarray], ArrayLike],
        values: np.ndarray,
        fresh: np.ndarray,
    ) -> None:
        now_s, tracklets = self._now_s, camera.tracklets
        chosen = camera.sampler.choose(values, fresh, tracklets, camera.size[0], now_s)
        if not chosen:
            return
        given = self._call_unlocked(embed, values[chosen, :4])
        embeddings, beside = views.unit_embeddings(given, len(chosen)), [t for t in tracklets if t]
        self._registry.check_length(embeddings.shape[1])
        for row, embedding in zip(chosen, embeddings, strict=True):
            if (tracklet := tracklets[row]) and embedding.any():
                where = Sighting(now_s, camera.index, values[row].tolist(), camera.size)
                self._registry.recognise(tracklet, embedding, where, beside)

    def _vote(self) -> None:
        self._voted_s, table = self._now_s, self._ground.cameras
        timing = zip(table["time_s"].tolist(), table["step_s"].tolist(), strict=True)
        running = [
            (camera.index, step_s, zip(camera.tracks, camera.tracklets, strict=True))
            for camera, (time_s, step_s) in zip(self._cameras.values(), timing, strict=True)
            if self._now_s - time_s < 2 * step_s + VOTE_EVERY_S
        ]
        self._voting.review(running, self._now_s)

    def _merge_targets(self, removed: int, kept: int) -> None:
        """Merge the tracklets and identities of two targets that were merged on the ground."""
        registry = self._registry
        tracklet, other = registry.tracklets.pop(removed, None), registry.tracklets.get(kept)
        if tracklet and other:
            older, newer = sorted((tracklet.identity, other.identity), key=lambda each: each.number)
            registry.merge(newer, older)
            tracklet.identity = older
        elif tracklet:
            tracklet.key, registry.tracklets[kept] = kept, tracklet

    def _unique_ids(self, tracklets: list[Tracklet | None]) -> list[int]:
        """Each row's ID. Of two tracklets that share an identity, the newer gets another."""
        numbers = [tracklet.identity.number if tracklet else 0 for tracklet in tracklets]
        if len({0, *numbers}) + numbers.count(0) > len(numbers):
            return numbers
        taken = set()
        for tracklet in sorted(filter(None, tracklets), key=lambda each: each.started_s):
            if tracklet.identity in taken:
                shared = tracklet.identity
                tracklet.identity = self._registry.new_identity(shared.kind, shared.last)
            taken.add(tracklet.identity)
        return [tracklet.identity.number if tracklet else 0 for tracklet in tracklets]
