"""How large things of each class are. It only tips the choice between groups of points."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    height_m: float  # 0 if unknown
    log_height_sd: float  # of the height's logarithm
    length_m: float  # the most that one reaches in depth; 0 to go by the box's width
    solid: bool  # its points are not also another box's, as a bicycle's are its rider's
    nose_m: float = 0.0  # how far its bonnet or boot usually juts out from its cabin


_UNKNOWN = Shape(0.0, 1.0, 0.0, True)
_PERSON = Shape(1.7, 0.15, 0.9, True)
_CYCLE = Shape(1.15, 0.25, 2.0, False)
_HEAVY = Shape(2.9, 0.3, 10.0, True)
_BY_NAME = {
    "person": _PERSON,
    "pedestrian": _PERSON,
    "person_sitting": Shape(1.25, 0.2, 1.0, True),
    "cyclist": Shape(1.75, 0.12, 1.9, True),
    "bicycle": _CYCLE,
    "motorcycle": _CYCLE,
    "car": Shape(1.6, 0.15, 4.8, True, 0.7),
    "van": Shape(2.15, 0.18, 5.6, True),
    "truck": _HEAVY,
    "bus": Shape(3.1, 0.2, 13.0, True),
    "tram": Shape(3.5, 0.15, 30.0, True),
    "train": Shape(3.7, 0.2, 30.0, True),
}
_CARRIED = ("backpack", "handbag", "suitcase", "umbrella", "tie", "cell phone", "skateboard")
_BY_NAME |= dict.fromkeys(_CARRIED, _UNKNOWN._replace(solid=False))


class Shapes:
    """The Shape of each of a detector's classes."""

    def __init__(self, names: Mapping[int, str]) -> None:
        known = sorted(number for number, name in names.items() if name.lower() in _BY_NAME)
        self._classes = np.array([*known, np.inf])
        self._table = np.array([*(_BY_NAME[names[n].lower()] for n in known), _UNKNOWN], np.float64)

    def of(self, classes: np.ndarray) -> np.ndarray:
        """A row for each of `classes`, in the order of Shape's fields."""
        places = self._classes[:-1].searchsorted(classes)
        return self._table[np.where(self._classes[places] == classes, places, -1)]
