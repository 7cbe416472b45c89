"""The trackers that can replay a KITTI sequence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from edgetrack.evaluation.benchmark import SearchSpace
from edgetrack.evaluation.kitti.sequence import KittiFrame, KittiSequence
from tracker.errors import unknown
from tracker.spatial.tracks import Tracks3D

# Each is the PRESET of the module of that name in this package, imported when it is chosen.
PRESETS = ("default", "collab3d", "ctrv", "kalman3d")


class Running(Protocol):
    """What replay reads of a tracker besides its tracks."""

    @property
    def dropped(self) -> int: ...

    def traces(self) -> dict[int, np.ndarray]: ...


# Takes a frame, and whether its detectors ran. The tracks are in that frame's camera axes; unless
# they are FusedTracks, their image boxes are their 3D boxes' projections.
Step = Callable[[KittiFrame, bool], Tracks3D]


@dataclass(frozen=True)
class Preset:
    resolve: Callable[[Mapping[str, Any]], Any]  # from overrides to a dataclass of all settings
    start: Callable[[KittiSequence, Any], tuple[Running, Step]]  # a new tracker with those
    search_space: SearchSpace


def find_preset(name: str) -> Preset:
    if name not in PRESETS:
        raise unknown("tracker for a KITTI folder", name, PRESETS)
    return import_module(f"edgetrack.evaluation.kitti.presets.{name}").PRESET
