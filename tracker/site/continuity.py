"""Handing an identity back to the target that the cameras' own tracks say it belongs to.

On the ground, a camera's track may leave its target within a few frames, and in a crowd all of
them may drift to a neighbour's. So each track also votes for the identity that it has lately had.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

from tracker.site.identities import Identity, Trail
from tracker.site.roster import Roster

EVERY_S = 0.25
_MEMORY_S = 3.0
_OWN = 0.5  # the vote of the target's own past, against that of one camera's track
_MARGIN_S = 0.3
_RELIABLE_STEP_S = 0.1  # with fewer frames, a camera's tracks often switch, and count for less
Votes = dict[Identity, float]  # seconds
Followed = Iterable[tuple[int, Trail | None]]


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
