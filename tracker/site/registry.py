"""Assigns identities to tracklets, and corrects them by appearance and by the cameras' votes."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tracker.errors import TrackerError
from tracker.settings import SiteSettings
from tracker.site.identities import (
    MIN_EMBEDDINGS,
    Appearance,
    Gallery,
    Identity,
    Sighting,
    Tracklet,
    add_embedding,
    could_travel,
)

_MAX_MERGE_EMBEDDINGS = 19  # Up to this many, an identity may be merged into an earlier one.
_DECIDE_AFTER = 6  # embeddings after which a tracklet that matches no other identity is decided
_NEW_IDENTITY_SCORE = 1.0  # Below this score against its own identity, it then gets a new one.
_MERGE_SCORE = 0.7  # Above this score, its own identity is merged with the one that it matches.
_TOGETHER_S = 0.5  # two tracks of one object may overlap this long
_IN_VIEW_S = 1.0
_MAX_TRACKLETS = 20_000

VOTE_EVERY_S = 0.25  # the interval between votes
_VOTE_DECAY_S = 3.0  # Votes decay over this time.
_HISTORY_WEIGHT = 0.5  # the weight of a target's own history, where one camera's track has 1
_MARGIN_S = 0.3
_RELIABLE_STEP_S = 0.1  # At longer frame intervals, tracks switch more and count for less.
_Votes = dict[Identity, float]  # seconds
_CameraTracks = Iterable[tuple[int, Tracklet | None]]


class IdentityRegistry:
    """All identities and tracklets of a site, and their re-identification by appearance."""

    def __init__(self, settings: SiteSettings) -> None:
        self._settings, self._gallery = settings, Gallery()
        self.tracklets: dict[Hashable, Tracklet] = {}
        self.identities: dict[int, Identity] = {}
        self.merges: list[tuple[int, int]] = []  # the removed ID, and the kept one
        self._last_id = self._embedding_length = 0

    def new_identity(self, kind: int, where: Sighting) -> Identity:
        self._last_id += 1
        identity = self.identities[self._last_id] = Identity(self._last_id, kind, where, where)
        return identity

    def new_tracklet(self, key: Hashable, identity: Identity, now_s: float) -> Tracklet:
        tracklet = self.tracklets[key] = Tracklet(key, identity, now_s, now_s)
        return tracklet

    def knows(self, identity: Identity) -> bool:
        """False once it is merged into another, or forgotten."""
        return identity.number in self.identities

    def check_length(self, length: int) -> None:
        self._embedding_length = self._embedding_length or length
        if length != self._embedding_length:
            raise TrackerError(
                f"embeddings have {length} values, and earlier ones had "
                f"{self._embedding_length}: use one model for all cameras"
            )

    def merge(self, removed: Identity, kept: Identity) -> None:
        if removed is kept or self.identities.pop(removed.number, None) is None:
            return
        for camera, appearance in removed.appearances.items():
            add_embedding(kept.appearances, camera, appearance.mean, appearance.count)
        kept.seen_s |= {c: max(s, kept.seen_s.get(c, s)) for c, s in removed.seen_s.items()}
        kept.last = max(kept.last, removed.last, key=lambda where: where.time_s)
        kept.first = min(kept.first, removed.first, key=lambda where: where.time_s)
        kept.sightings += removed.sightings
        kept.together |= removed.together
        removed.appearances = {}
        for tracklet in self.tracklets.values():
            tracklet.identity = kept if tracklet.identity is removed else tracklet.identity
        self.merges.append((removed.number, kept.number))

    def recognise(
        self, tracklet: Tracklet, embedding: np.ndarray, where: Sighting, beside: Sequence[Tracklet]
    ) -> None:
        """Add a tracklet's unit embedding. `beside` are the tracklets in the same frame."""
        identity, camera = tracklet.identity, where.camera
        tracklet.embedded_s[camera] = where.time_s
        interrupted = camera in tracklet.interrupted
        tracklet.interrupted.discard(camera)
        appearance = identity.appearances.get(camera)
        if appearance and appearance.count >= MIN_EMBEDDINGS:
            similarity = appearance.similarity(Appearance(embedding))
            if not self._gallery.fits(similarity):
                if not (tracklet.mismatches and tracklet.first_mismatch):
                    tracklet.first_mismatch, tracklet.lost_track = where, interrupted
                add_embedding(tracklet.mismatches, camera, embedding)
                self._reidentify(tracklet, tracklet.first_mismatch, where, beside)
                return
            if not interrupted:
                self._gallery.same.add(similarity)
        tracklet.mismatches.pop(camera, None)
        tracklet.last_match = where
        add_embedding(identity.appearances, camera, embedding)
        others = [other.identity for other in beside if other.identity is not identity]
        self._gallery.add_different(identity, camera, others)
        if identity.appearances[camera].count <= _MAX_MERGE_EMBEDDINGS:
            earlier = (
                each for each in self.identities.values() if self._could_be_same(identity, each)
            )
            match = self._gallery.best(identity.appearances, earlier)
            if match in others:  # One picture cannot show an ID twice, so a merge would be undone.
                match = None
            if match or identity.appearances[camera].count == _DECIDE_AFTER:
                score = self._gallery.score(identity.appearances, match) if match else 0
                self._gallery.add_new_object(score)
            if match:  # The ID that has been reported more often stays.
                self.merge(*sorted((identity, match), key=lambda each: each.sightings))

    def _could_be_same(self, new: Identity, old: Identity) -> bool:
        """Whether class, times and distance allow `new` to be a return of `old`."""
        if old.number >= new.number or old.kind != new.kind:
            return False
        since_s = new.first.time_s + _TOGETHER_S
        if old.last.time_s < since_s:
            return could_travel(old.last, new.first, self._settings.max_speed_m_s)
        if any(old.seen_s.get(camera, -math.inf) > since_s for camera in new.seen_s):
            return False
        return could_travel(old.last, new.last, self._settings.max_speed_m_s)

    def _reidentify(
        self, tracklet: Tracklet, since: Sighting, where: Sighting, beside: Sequence[Tracklet]
    ) -> None:
        """Re-identify a tracklet that mismatches its identity: it may have switched objects."""
        own, camera, gallery = tracklet.identity, where.camera, self._gallery
        mismatches = tracklet.mismatches[camera]
        if mismatches.count < MIN_EMBEDDINGS:
            return
        holders = {other.identity: other for other in beside if other is not tracklet}

        def free(other: Identity) -> bool:
            if holder := holders.get(other):  # the two may have been swapped
                theirs = holder.mismatches
                fits_own = gallery.score(theirs, own) > gallery.score(theirs, other)
                return camera in theirs and fits_own
            return could_travel(other.last, where, self._settings.max_speed_m_s)

        same_kind = (each for each in self.identities.values() if each.kind == own.kind)
        match = gallery.best({camera: mismatches}, filter(free, same_kind))
        if match is None and mismatches.count < _DECIDE_AFTER:
            return
        own_score = gallery.score({camera: mismatches}, own)
        others_s = (seen_s for other, seen_s in own.seen_s.items() if other != camera)
        seen_elsewhere = max(others_s, default=-math.inf) > where.time_s - _IN_VIEW_S
        may_have_switched = tracklet.lost_track and not seen_elsewhere
        rival = match if match is not own else None
        if match is None and own_score < _NEW_IDENTITY_SCORE and may_have_switched:
            match = self.new_identity(own.kind, since)
        elif rival and own_score > _MERGE_SCORE and self._could_be_same(own, rival):
            self.merge(own, rival)  # It had returned with a changed appearance.
            own = rival
        tracklet.identity, tracklet.mismatches = match or own, {}
        add_embedding(tracklet.identity.appearances, camera, mismatches.mean, mismatches.count)
        if match and match is not own:
            own.last = tracklet.last_match or since
            own.seen_s[camera] = own.last.time_s
            if holder := holders.get(match):
                theirs = holder.mismatches
                fewest = min(each.count for each in theirs.values() or [mismatches])
                swapped = gallery.best(theirs, [own]) or fewest < MIN_EMBEDDINGS
                holder.identity = own if swapped else self.new_identity(own.kind, where)
                holder.mismatches = {}

    def forget(self, targets: Iterable[int], now_s: float) -> None:
        """Drop the identities unseen for too long, and the oldest ones if the gallery is full."""
        oldest_s, room = now_s - self._settings.forget_after_s, self._settings.gallery_size
        alive, tracklets = set(targets), self.tracklets.items()
        kept = [tracklet for key, tracklet in tracklets if key in alive or isinstance(key, tuple)]
        if len(kept) > _MAX_TRACKLETS:
            kept = sorted(kept, key=lambda tracklet: tracklet.seen_s)[-_MAX_TRACKLETS:]
        held, known = {tracklet.identity for tracklet in kept}, list(self.identities.values())
        if len(known) > room:
            known.sort(key=lambda identity: -identity.last.time_s)
        for identity in known:
            away = bool(identity.appearances) and identity.last.time_s < now_s - 2 * _IN_VIEW_S
            room -= away
            stale = identity.last.time_s < oldest_s or (away and room < 0)
            if stale or not (identity.appearances or identity in held):
                identity.appearances = {}
                del self.identities[identity.number]
        self.tracklets = {each.key: each for each in kept if self.knows(each.identity)}


@dataclass(slots=True)
class _Voter:
    identity: Identity  # its latest
    time_s: float
    weight: float = _HISTORY_WEIGHT
    votes: _Votes = field(default_factory=dict)  # its time with each identity, fading

    def vote(self, identity: Identity, now_s: float) -> None:
        step_s = min(now_s - self.time_s, 2 * VOTE_EVERY_S)
        kept, seconds = 1 - step_s / _VOTE_DECAY_S, self.votes.pop(identity, 0.0)
        if self.votes:
            self.votes = {each: kept * s for each, s in self.votes.items() if s > 0.1}
        self.votes[identity] = kept * seconds + step_s
        self.identity, self.time_s = identity, now_s


class IdentityVoting:
    """Undoes identity swaps on the ground, by a vote among the cameras' own tracks.

    A camera's track may move to another target within a few frames, and in a crowd all of a
    target's tracks may drift to a neighbour. So each track votes for the identities that it
    recently had.
    """

    def __init__(self, registry: IdentityRegistry) -> None:
        self._registry = registry
        self._voters: dict[Hashable, _Voter] = {}  # by camera and track, or by tracklet

    def review(self, cameras: Iterable[tuple[int, float, _CameraTracks]], now_s: float) -> None:
        """`cameras` gives each one's index, frame interval, and tracks with their tracklets."""
        voters_of, disputed = self._collect_voters(cameras, now_s), []
        for tracklet, voters in voters_of.items():
            if voters[0].identity is not tracklet.identity:  # appearance or a merge has decided
                for voter in voters:
                    voter.identity, voter.votes = tracklet.identity, {}
            if any(len(v.votes) > 1 or v.identity is not tracklet.identity for v in voters):
                disputed.append(tracklet)
        for tracklet in disputed:
            self._apply_votes(tracklet, voters_of)
        for tracklet, voters in voters_of.items():
            for voter in voters:
                voter.vote(tracklet.identity, now_s)
        if len(self._voters) > 20 * len(voters_of) + 100:
            voting = self._voters.items()
            self._voters = {key: v for key, v in voting if now_s - v.time_s < 2 * _VOTE_DECAY_S}

    def _collect_voters(
        self, cameras: Iterable[tuple[int, float, _CameraTracks]], now_s: float
    ) -> dict[Tracklet, list[_Voter]]:
        """The voters of each tracklet on the ground: its own history, then its cameras' tracks."""
        voters_of: dict[Tracklet, list[_Voter]] = {}

        def voter(key: Hashable, tracklet: Tracklet) -> _Voter:
            if key not in self._voters:
                self._voters[key] = _Voter(tracklet.identity, now_s - VOTE_EVERY_S)
            return self._voters[key]

        for camera, step_s, tracks in cameras:
            weight = min(_RELIABLE_STEP_S / step_s, 1.0) ** 1.5
            for track, tracklet in tracks if weight > _HISTORY_WEIGHT / 3 else ():
                if track and tracklet and not isinstance(tracklet.key, tuple):
                    own = voter((camera, track), tracklet)
                    own.weight = weight
                    if tracklet not in voters_of:
                        voters_of[tracklet] = [voter(tracklet, tracklet)]
                    voters_of[tracklet].append(own)
        return voters_of

    def _apply_votes(self, tracklet: Tracklet, voters_of: Mapping[Tracklet, list[_Voter]]) -> None:
        registry, tally, had = self._registry, _tally(voters_of[tracklet]), tracklet.identity
        wanted = max(tally, key=tally.__getitem__, default=had)
        gain_s = tally[wanted] - tally[had]
        if gain_s <= 0 or not registry.knows(wanted):
            return
        holders = [
            t for t in registry.tracklets.values() if t.identity is wanted and t.key != tracklet.key
        ]
        for theirs in (_tally(voters_of[holder]) for holder in holders if holder in voters_of):
            gain_s += theirs[had] - theirs[wanted]
        if gain_s > _MARGIN_S:
            tracklet.identity = wanted
            for holder in holders:
                holder.identity = had


def _tally(voters: list[_Voter]) -> _Votes:
    tally: _Votes = defaultdict(float)
    for voter in voters:
        for identity, seconds in voter.votes.items():
            tally[identity] += voter.weight * seconds
    return tally
