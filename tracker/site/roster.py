"""Which identity each trail carries, and how appearance changes that."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tracker.errors import TrackerError
from tracker.site.identities import (
    ENOUGH,
    Gallery,
    Identity,
    Look,
    Trail,
    Whereabouts,
    could_travel,
)
from tracker.site.settings import SiteSettings

_REMEMBERS = 20  # embeddings in a look
_YOUNG = 19  # embeddings until which an identity may prove to be an earlier one
_GIVES_UP = 6  # misfits after which a trail that matches nobody else is judged
_STRANGER = 1.0  # a score under which it is then somebody new
_SAME = 0.7
_TOGETHER_S = 0.5  # two tracks of one object may overlap this long
_IN_VIEW_S = 1.0
_MOST_TRAILS = 20_000  # of those out of view

EVERY_S = 0.25
_MEMORY_S = 3.0
_OWN = 0.5  # the vote of the target's own past, against that of one camera's track
_MARGIN_S = 0.3
_RELIABLE_STEP_S = 0.1  # with fewer frames, a camera's tracks often switch, and count for less
Votes = dict[Identity, float]  # seconds
Followed = Iterable[tuple[int, Trail | None]]


class Roster:
    def __init__(self, settings: SiteSettings) -> None:
        self._settings, self._gallery = settings, Gallery()
        self.trails: dict[Hashable, Trail] = {}
        self.identities: dict[int, Identity] = {}
        self.merges: list[tuple[int, int]] = []  # the number that is gone, and the one kept
        self._issued = self._length = 0

    def new_identity(self, kind: int, where: Whereabouts) -> Identity:
        self._issued += 1
        identity = self.identities[self._issued] = Identity(self._issued, kind, where, where)
        return identity

    def knows(self, identity: Identity) -> bool:
        """False once it is merged into another, or forgotten."""
        return identity.number in self.identities

    def check_length(self, length: int) -> None:
        self._length = self._length or length
        if length != self._length:
            raise TrackerError(
                f"embeddings have {length} values, and earlier ones had {self._length}: use one "
                "model for all cameras"
            )

    def merge(self, gone: Identity, kept: Identity) -> None:
        if gone is kept or self.identities.pop(gone.number, None) is None:
            return
        for camera, look in gone.looks.items():
            _add(kept.looks, camera, look.mean, look.count)
        kept.seen_s |= {c: max(s, kept.seen_s.get(c, s)) for c, s in gone.seen_s.items()}
        kept.last = max(kept.last, gone.last, key=lambda where: where.time_s)
        kept.together |= gone.together
        gone.looks = {}
        for trail in self.trails.values():
            trail.identity = kept if trail.identity is gone else trail.identity
        self.merges.append((gone.number, kept.number))

    def recognise(
        self, trail: Trail, embedding: np.ndarray, where: Whereabouts, beside: Sequence[Trail]
    ) -> None:
        """Take in a unit embedding of the trail. `beside` are the trails in the same picture."""
        identity, camera = trail.identity, where.camera
        trail.embedded_s[camera] = where.time_s
        crossed = camera in trail.crossed
        trail.crossed.discard(camera)
        look = identity.looks.get(camera)
        if look and look.count >= ENOUGH:
            similarity = look.similarity(Look(embedding))
            if not self._gallery.fits(similarity):
                if not (trail.misfits and trail.first_misfit):
                    trail.first_misfit, trail.lost_track = where, crossed
                _add(trail.misfits, camera, embedding)
                self._reconsider(trail, trail.first_misfit, where, beside)
                return
            if not crossed:
                self._gallery.same.add(similarity)
        trail.misfits.pop(camera, None)
        trail.fitted = where
        _add(identity.looks, camera, embedding)
        others = [other.identity for other in beside if other.identity is not identity]
        self._gallery.note_different(identity, camera, others)
        if identity.looks[camera].count <= _YOUNG:
            earlier = (each for each in self.identities.values() if self._may_be(identity, each))
            match = self._gallery.best(identity.looks, earlier)
            if match in others:  # One picture cannot show an ID twice, so a merge would be undone.
                match = None
            if match or identity.looks[camera].count == _GIVES_UP:
                self._gallery.note_newcomer(
                    self._gallery.score(identity.looks, match) if match else 0
                )
            if match:
                self.merge(identity, match)

    def _may_be(self, new: Identity, old: Identity) -> bool:
        if old.number >= new.number or old.kind != new.kind:
            return False
        since_s = new.first.time_s + _TOGETHER_S
        if old.last.time_s < since_s:
            return could_travel(old.last, new.first, self._settings.max_speed_m_s)
        if any(old.seen_s.get(camera, -math.inf) > since_s for camera in new.seen_s):
            return False
        return could_travel(old.last, new.last, self._settings.max_speed_m_s)

    def _reconsider(
        self, trail: Trail, since: Whereabouts, where: Whereabouts, beside: Sequence[Trail]
    ) -> None:
        """The trail no longer looks like its identity. It may have passed to another object."""
        own, camera, gallery = trail.identity, where.camera, self._gallery
        misfits = trail.misfits[camera]
        if misfits.count < ENOUGH:
            return
        holders = {other.identity: other for other in beside if other is not trail}

        def free(other: Identity) -> bool:
            if holder := holders.get(other):  # it may have been swapped, or be new to this object
                return camera in holder.misfits or other.first.time_s > since.time_s
            return could_travel(other.last, where, self._settings.max_speed_m_s)

        alike = [each for each in self.identities.values() if each.kind == own.kind and free(each)]
        match = gallery.best({camera: misfits}, alike)
        if match is None and misfits.count < _GIVES_UP:
            return
        likeness = gallery.score({camera: misfits}, own)
        others_s = (seen_s for other, seen_s in own.seen_s.items() if other != camera)
        watched = max(others_s, default=-math.inf) > where.time_s - _IN_VIEW_S
        if match is None and likeness < _STRANGER and trail.lost_track and not watched:
            match = self.new_identity(own.kind, since)
        elif match and match is not own and likeness > _SAME and self._may_be(own, match):
            self.merge(own, match)  # it had come back looking different
            own = match
        trail.identity, trail.misfits = match or own, {}
        _add(trail.identity.looks, camera, misfits.mean, misfits.count)
        if match and match is not own:
            own.last = trail.fitted or since
            own.seen_s[camera] = own.last.time_s
            if holder := holders.get(match):
                theirs = holder.misfits
                swapped = (
                    gallery.best(theirs, [own])
                    or min(look.count for look in theirs.values() or [misfits]) < ENOUGH
                )
                holder.identity = own if swapped else self.new_identity(own.kind, where)
                holder.misfits = {}

    def forget(self, targets: Iterable[int], now_s: float) -> None:
        """Drop what has been away too long, and the longest away of a gallery that is too full."""
        oldest_s, room = now_s - self._settings.forget_after_s, self._settings.gallery_size
        alive, trails = set(targets), self.trails.items()
        kept = [trail for key, trail in trails if key in alive or isinstance(key, tuple)]
        if len(kept) > _MOST_TRAILS:
            kept = sorted(kept, key=lambda trail: trail.seen_s)[-_MOST_TRAILS:]
        held, known = {trail.identity for trail in kept}, list(self.identities.values())
        if len(known) > room:
            known.sort(key=lambda identity: -identity.last.time_s)
        for identity in known:
            away = bool(identity.looks) and identity.last.time_s < now_s - 2 * _IN_VIEW_S
            room -= away
            stale = identity.last.time_s < oldest_s or (away and room < 0)
            if stale or not (identity.looks or identity in held):
                identity.looks = {}
                del self.identities[identity.number]
        self.trails = {trail.key: trail for trail in kept if self.knows(trail.identity)}


def _add(looks: dict[int, Look], camera: int, embedding: np.ndarray, count: int = 1) -> None:
    if camera in looks:
        looks[camera].add(embedding, _REMEMBERS, count)
    else:
        looks[camera] = Look(embedding, count)


# Handing an identity back to the target that the cameras' own tracks say it belongs to.
#
# On the ground, a camera's track may leave its target within a few frames, and in a crowd all of
# them may drift to a neighbour's. So each track also votes for the identity that it has lately had.


@dataclass(slots=True)
class _Voter:
    identity: Identity  # its latest
    time_s: float
    weight: float
    seconds: float = 0.0  # with that identity, fading
    earlier: Votes = field(default_factory=dict)

    def vote(self, identity: Identity, now_s: float) -> None:
        step_s, self.time_s = min(now_s - self.time_s, 2 * EVERY_S), now_s
        if identity is not self.identity:
            self.earlier[self.identity] = self.seconds
            self.identity, self.seconds = identity, self.earlier.pop(identity, 0.0)
        kept = 1 - step_s / _MEMORY_S
        self.seconds = kept * self.seconds + step_s
        if self.earlier:
            self.earlier = {each: kept * s for each, s in self.earlier.items() if s > 0.1}


class Continuity:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._voters: dict[Hashable, _Voter] = {}  # by camera and track, or by trail

    def review(self, cameras: Iterable[tuple[int, float, Followed]], now_s: float) -> None:
        """`cameras` gives each one's index, time between frames, and tracks with their trails."""
        panels, disputed = self._panels(cameras, now_s), []
        for trail, voters in panels.items():
            if voters[0].identity is not trail.identity:  # appearance or a merge has decided
                for voter in voters:
                    voter.identity, voter.seconds, voter.earlier = trail.identity, 0.0, {}
            for voter in voters:
                if voter.earlier or voter.identity is not trail.identity:
                    disputed.append(trail)
                    break
        for trail in disputed:
            self._hand_over(trail, panels)
        for trail, voters in panels.items():
            for voter in voters:
                voter.vote(trail.identity, now_s)
        if len(self._voters) > 20 * len(panels) + 100:
            voting = self._voters.items()
            self._voters = {key: v for key, v in voting if now_s - v.time_s < 2 * _MEMORY_S}

    def _panels(
        self, cameras: Iterable[tuple[int, float, Followed]], now_s: float
    ) -> dict[Trail, list[_Voter]]:
        """For each trail on the ground, its own past and then its cameras' tracks."""
        panels: dict[Trail, list[_Voter]] = {}

        def voter(key: Hashable, trail: Trail, weight: float) -> _Voter:
            new = self._voters[key] = _Voter(trail.identity, now_s - EVERY_S, weight)
            return new

        known = self._voters.get
        for camera, step_s, followed in cameras:
            weight = min(_RELIABLE_STEP_S / step_s, 1.0) ** 1.5
            for track, trail in followed if weight > _OWN / 3 else ():
                if track and trail and not isinstance(trail.key, tuple):
                    if trail not in panels:
                        panels[trail] = [known(trail) or voter(trail, trail, _OWN)]
                    own = known((camera, track)) or voter((camera, track), trail, weight)
                    own.weight = weight
                    panels[trail].append(own)
        return panels

    def _hand_over(self, trail: Trail, panels: Mapping[Trail, list[_Voter]]) -> None:
        roster, tally, had = self._roster, _tally(panels[trail]), trail.identity
        wanted = max(tally, key=tally.__getitem__)
        gain_s = tally[wanted] - tally.get(had, 0.0)
        if gain_s <= 0 or not roster.knows(wanted):
            return
        holders = [t for t in roster.trails.values() if t.identity is wanted and t.key != trail.key]
        for theirs in (_tally(panels[holder]) for holder in holders if holder in panels):
            gain_s += theirs.get(had, 0.0) - theirs.get(wanted, 0.0)
        if gain_s > _MARGIN_S:
            trail.identity = wanted
            for holder in holders:
                holder.identity = had


def _tally(voters: list[_Voter]) -> Votes:
    tally: Votes = {}
    for voter in voters:
        for identity, seconds in ((voter.identity, voter.seconds), *voter.earlier.items()):
            tally[identity] = tally.get(identity, 0.0) + voter.weight * seconds
    return tally
