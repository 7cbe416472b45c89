"""Tracks in the XML of "CVAT for video 1.1", to be corrected there."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from edgetrack.formats.rotation import FileRotator
from edgetrack.formats.writing import write_atomically
from edgetrack.outputs.base import Output
from edgetrack.outputs.document import printable
from edgetrack.result import Result
from edgetrack.sources import Source

_MISCOUNTED_FRAMES = 2  # a file may state a few frames more than it has


@dataclass
class _Track:
    labels: Counter[str] = field(default_factory=Counter)
    # Rows of frame (from 0), x1, y1, x2, y2 and whether the box is only predicted.
    rows: array = field(default_factory=lambda: array("f"))


class CvatFile(Output):
    """The format groups boxes by track, so the file is written at the end."""

    def __init__(self, path: Path, source: Source, rotator: FileRotator | None = None) -> None:
        self._path, self.source, self._rotator = path.absolute(), source, rotator
        self._tracks: defaultdict[int, _Track] = defaultdict(_Track)
        self._frames, self._size = 0, (0, 0)

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        tracks, (height, width) = result.tracks, result.image.shape[:2]
        self._frames, self._size = result.frame, (width, height)
        boxes = tracks.boxes.clip(0, self._size * 2) if width else tracks.boxes
        for number, label, box in zip(
            tracks.ids.tolist(), result.labels, boxes.tolist(), strict=True
        ):
            if box[2] > box[0] and box[3] > box[1]:
                track = self._tracks[number]
                track.labels[label] += 1
                track.rows.extend([result.frame - 1, *box, number in result.predicted])

    def close(self) -> None:
        if not self._frames:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._rotator:
            self._rotator.rotate(self._path)
        write_atomically(self._path, self._lines())

    def _lines(self) -> Iterator[str]:
        stated = self.source.frame_count or 0
        frames = stated if stated > self._frames + _MISCOUNTED_FRAMES else self._frames
        labels = {n: printable(t.labels.most_common(1)[0][0]) for n, t in self._tracks.items()}
        listed = "".join(
            f"        <label><name>{escape(name)}</name><type>rectangle</type>"
            "<attributes></attributes></label>\n"
            for name in sorted(set(labels.values()))
        )
        yield (
            '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n'
            f"  <meta>\n    <task>\n      <name>{escape(printable(self.source.name))}</name>\n"
            f"      <size>{frames}</size>\n      <mode>interpolation</mode>\n"
            f"      <start_frame>0</start_frame>\n      <stop_frame>{frames - 1}</stop_frame>\n"
            f"      <labels>\n{listed}      </labels>\n"
            f"      <original_size><width>{self._size[0]}</width><height>{self._size[1]}</height>"
            "</original_size>\n    </task>\n  </meta>\n"
        )
        for number, track in sorted(self._tracks.items()):
            yield f'  <track id="{number}" label={quoteattr(labels[number])} source="auto">\n'
            yield from _boxes(np.reshape(track.rows, (-1, 6)).tolist(), frames)
            yield "  </track>\n"
        yield "</annotations>\n"


def _boxes(rows: list[list[float]], frames: int) -> Iterator[str]:
    """CVAT continues a track after its last box, so each gap starts with an `outside` box."""
    following = [row[0] for row in rows[1:]] + [frames]
    for (frame, x1, y1, x2, y2, predicted), next_frame in zip(rows, following, strict=True):
        for outside in range(1 + (next_frame > frame + 1)):
            yield (
                f'    <box frame="{frame + outside:.0f}" keyframe="1" outside="{outside}" '
                f'occluded="{predicted:.0f}" xtl="{x1:.2f}" ytl="{y1:.2f}" xbr="{x2:.2f}" '
                f'ybr="{y2:.2f}" z_order="0"/>\n'
            )
