"""Handing an identity back to the target that the cameras' own tracks say it belongs to.

On the ground, a camera's track may leave its target within a few frames, and in a crowd all of
them may drift to a neighbour's. So each track also votes for the identity that it has lately had.
"""

import math
from collections.abc import Hashable, Iterable, Mapping

from tracker.site.identities import Identity, Trail
from tracker.site.roster import Roster

EVERY_S = 0.25
_MEMORY_S = 3.0
_OWN = 0.5  # the vote of the target's own past, against that of one camera's track
_MARGIN_S = 0.3
_RELIABLE_STEP_S = 0.1  # with fewer frames, a camera's tracks often switch, and count for less
Votes = dict[Identity, float]  # seconds


class Continuity:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._votes: dict[Hashable, tuple[float, Votes]] = {}  # by voter, with when it last voted
        self._left: dict[Trail, Identity] = {}  # as each trail was left the last time

    def review(
        self, cameras: Iterable[tuple[int, float, Mapping[int, Trail]]], now_s: float
    ) -> None:
        """`cameras` gives each one's index, time between frames, and trails by track."""
        voters: dict[Trail, list[tuple[Hashable, float]]] = {}
        for camera, step_s, trails in cameras:
            weight = min(_RELIABLE_STEP_S / step_s, 1.0) ** 1.5
            for track, trail in trails.items():
                if not isinstance(trail.key, tuple):
                    voters.setdefault(trail, [(trail, _OWN)]).append(((camera, track), weight))
        for trail, own in voters.items():  # appearance or a merge has had the last word
            if self._left.get(trail, trail.identity) is not trail.identity:
                self._votes |= {voter: (now_s, {}) for voter, _ in own}
        tallies = {trail: self._tally(own) for trail, own in voters.items()}
        for trail, tally in tallies.items():
            if len(tally) > 1:
                self._hand_over(trail, tallies)
        for trail, own in voters.items():
            for voter, _ in own:
                self._vote(voter, trail.identity, now_s)
        self._left = {trail: trail.identity for trail in voters}
        if len(self._votes) > 8 * len(voters) + 100:
            self._votes = {k: v for k, v in self._votes.items() if now_s - v[0] < 2 * _MEMORY_S}

    def _tally(self, voters: list[tuple[Hashable, float]]) -> Votes:
        tally: Votes = {}
        for voter, weight in voters:
            if voter in self._votes:
                for identity, seconds in self._votes[voter][1].items():
                    tally[identity] = tally.get(identity, 0.0) + weight * seconds
        return tally

    def _vote(self, voter: Hashable, identity: Identity, now_s: float) -> None:
        last_s, votes = self._votes.get(voter) or (now_s - EVERY_S, {})
        step_s = min(now_s - last_s, 2 * EVERY_S)
        kept = math.exp(-step_s / _MEMORY_S)
        votes = {each: kept * seconds for each, seconds in votes.items() if seconds > 0.05}
        votes[identity] = votes.get(identity, 0.0) + step_s
        self._votes[voter] = now_s, votes

    def _hand_over(self, trail: Trail, tallies: Mapping[Trail, Votes]) -> None:
        roster, tally, had = self._roster, tallies[trail], trail.identity
        wanted = max(tally, key=tally.__getitem__)
        gain_s = tally[wanted] - tally.get(had, 0.0)
        if gain_s <= 0 or roster.current(wanted) is not wanted or roster.current(had) is not had:
            return
        holders = [t for t in roster.trails.values() if t.identity is wanted and t.key != trail.key]
        for theirs in (tallies[holder] for holder in holders if holder in tallies):
            gain_s += theirs.get(had, 0.0) - theirs.get(wanted, 0.0)
        if gain_s > _MARGIN_S:
            trail.identity = wanted
            for holder in holders:
                holder.identity = had
