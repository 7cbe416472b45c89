"""Which identity each trail carries, and how appearance changes that."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from tracker.errors import TrackerError
from tracker.site.gallery import ENOUGH, Gallery
from tracker.site.identities import Identity, Look, Trail, Whereabouts, could_travel
from tracker.site.settings import SiteSettings

_REMEMBERS = 30  # embeddings in a look
_YOUNG = 12  # embeddings until which an identity may prove to be an earlier one
_GIVES_UP = 6  # misfits after which a trail that matches nobody else is judged
_STRANGER = 1.0  # a score under which it is then somebody new
_TOGETHER_S = 0.5  # two tracks of one object may overlap this long
_IN_VIEW_S = 1.0
_MOST_TRAILS = 20_000  # of those out of view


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

    def current(self, identity: Identity) -> Identity | None:
        """What it has been merged into, if anything. None once it is forgotten."""
        while identity.merged_into:
            identity = identity.merged_into
        return identity if identity.number in self.identities else None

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
        gone.merged_into, gone.looks = kept, {}
        self.merges.append((gone.number, kept.number))

    def recognise(
        self, trail: Trail, embedding: np.ndarray, where: Whereabouts, beside: Sequence[Trail]
    ) -> None:
        """Take in a unit embedding of the trail. `beside` are the trails in the same picture."""
        trail.identity = identity = self.current(trail.identity) or trail.identity
        camera = where.camera
        trail.embedded_s[camera] = where.time_s
        crossed = camera in trail.crossed
        trail.crossed.discard(camera)
        look = identity.looks.get(camera)
        if look and look.count >= ENOUGH:
            similarity = look.similarity(Look(embedding))
            if not self._gallery.fits(similarity):
                trail.doubted = trail.doubted if trail.misfits and trail.doubted else where
                _add(trail.misfits, camera, embedding)
                self._reconsider(trail, trail.doubted, where, beside)
                return
            if not crossed:
                self._gallery.same.add(similarity)
        trail.misfits.pop(camera, None)
        _add(identity.looks, camera, embedding)
        others = [other.identity for other in beside if other.identity is not identity]
        self._gallery.note_different(camera, identity.looks[camera], others)
        if ENOUGH <= identity.looks[camera].count <= _YOUNG:
            earlier = (each for each in self.identities.values() if self._may_be(identity, each))
            if match := self._gallery.best(identity.looks, earlier):
                self.merge(identity, match)
                trail.identity = match

    def _may_be(self, new: Identity, old: Identity) -> bool:
        if old.number >= new.number or old.kind != new.kind:
            return False
        since_s = new.first.time_s + _TOGETHER_S
        if any(old.seen_s.get(camera, -math.inf) > since_s for camera in new.seen_s):
            return False
        reached = new.first if old.last.time_s < since_s else new.last
        return could_travel(old.last, reached, self._settings.max_speed_m_s)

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
        if match is None and gallery.score({camera: misfits}, own) < _STRANGER:
            match = self.new_identity(own.kind, since)
        trail.identity, trail.misfits = match or own, {}
        _add(trail.identity.looks, camera, misfits.mean, misfits.count)
        if match and match is not own:
            own.seen_s[camera], own.last = since.time_s, since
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
        oldest_s, alive = now_s - self._settings.forget_after_s, set(targets)
        trails = [
            trail
            for trail in self.trails.values()
            if trail.seen_s > oldest_s and (isinstance(trail.key, tuple) or trail.key in alive)
        ]
        if len(trails) > _MOST_TRAILS:
            trails = sorted(trails, key=lambda trail: trail.seen_s)[-_MOST_TRAILS:]
        self.trails = {trail.key: trail for trail in trails}
        away = [i for i in self.identities.values() if i.last.time_s < now_s - _IN_VIEW_S]
        away.sort(key=lambda identity: -identity.last.time_s)
        room = self._settings.gallery_size
        for identity in away:
            room -= bool(identity.looks)
            if identity.last.time_s <= oldest_s or (identity.looks and room < 0):
                identity.looks = {}
                del self.identities[identity.number]


def _add(looks: dict[int, Look], camera: int, embedding: np.ndarray, count: int = 1) -> None:
    if camera in looks:
        looks[camera].add(embedding, _REMEMBERS, count)
    else:
        looks[camera] = Look(embedding, count)
