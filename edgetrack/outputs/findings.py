"""What a run found, in a few lines for its end."""

from collections import Counter, OrderedDict
from collections.abc import Iterator

import numpy as np

from edgetrack.counting import unrecognised
from edgetrack.counting.view import HINT
from edgetrack.outputs.base import Output
from edgetrack.result import Counts, Result
from edgetrack.sources import Source

_REMEMBERED_IDS = 20_000


class Findings(Output):
    def __init__(self, source: Source) -> None:
        self.source, self.frames = source, 0
        self._classes: Counter[str] = Counter()  # each track under its first class
        self._recent_ids: OrderedDict[int, None] = OrderedDict()
        self._counts: Counts | None = None

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        self.frames, self._counts, recent = self.frames + 1, result.counts, self._recent_ids
        for row, track in enumerate(result.tracks.ids.tolist()):
            if track in recent:
                recent.move_to_end(track)
                continue
            number, recent[track] = int(result.tracks.classes[row]), None
            self._classes[result.names.get(number, str(number))] += 1
            if len(recent) > _REMEMBERED_IDS:
                recent.popitem(last=False)

    def write_counts(self, counts: Counts) -> None:
        self._counts = counts

    def lines(self) -> Iterator[str]:
        found = ", ".join(f"{label} {number}" for label, number in self._classes.most_common())
        tracks = f"{_some(self._classes.total(), 'track')} ({found})" if found else "nothing found"
        yield f"{self.source.name}: {tracks} in {_some(self.frames, 'frame')}"
        if not (counts := self._counts):
            return
        for name, line in counts.lines.items():
            yield f"  line {name}: {line['in']} in, {line['out']} out{unrecognised(line)}"
        for name, zone in counts.zones.items():
            stay = f", mean stay {zone['mean_dwell_s']:.1f} s" if zone["exits"] else ""
            yield f"  zone {name}: {zone['entries']} entered, {zone['occupancy']} inside{stay}"
        if outages := counts.journal.outages:
            yield f"  not watched for {counts.journal.gap_s:.0f} s, in {_some(outages, 'outage')}"
        if pauses := counts.journal.pauses:
            length = f"{counts.journal.paused_s:.1f} s, in {_some(pauses, 'pause')}"
            ending = f", and did not come back. {HINT}" if counts.journal.paused else ""
            yield f"  not counted for {length}: the camera moved{ending}"


def _some(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"
