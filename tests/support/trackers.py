"""Every tracker behind one interface, so that one test covers them all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fusion import CollabTracker, CtrvTracker, FusedTracker, JpdaTracker
from support.boxes3d import PROJECTION, SIZE
from tracker import PRESETS, Tracker, Tracker3D


@dataclass(frozen=True)
class Kind:
    make: Callable
    sense: Callable  # from rows of right, ahead and class to the arguments of `update`
    limit: int


def _boxes(objects):
    x, z, label = np.reshape(objects, (-1, 3)).T
    return [np.column_stack([20 * x, 20 * z, 20 * x + 40, 20 * z + 80, np.ones(len(x)), label])]


def _solids(objects):
    x, z, label = np.reshape(objects, (-1, 3)).T
    one = np.ones(len(x))
    return [np.column_stack([x, 2 * one, z, 2 * one, 4 * one, 2 * one, 0 * one, 9 * one, label])]


def _both(objects):
    x, z, label = np.reshape(objects, (-1, 3)).T
    u, scale = 610 + 720 * x / z, 720 / z
    corners = [u - 2 * scale, np.full(len(x), 175), u + 2 * scale, 175 + 2 * scale]
    return [*_solids(objects), np.column_stack([*corners, np.ones(len(x)), label]).round()]


def _points(objects):
    x, z, label = np.reshape(objects, (-1, 3)).T
    return [np.column_stack([z, x]), np.column_stack([z, x, np.zeros(len(x)), label])]


def _bearings(objects):
    x, z, _ = np.reshape(objects, (-1, 3)).T
    return [np.column_stack([z, x]), np.arctan2(x, z)]


KINDS = {
    **{name: Kind(partial(Tracker, name, frame_rate=10), _boxes, 10_000) for name in PRESETS},
    "kalman3d": Kind(Tracker3D, _solids, 10_000),
    "collab3d": Kind(partial(CollabTracker, PROJECTION, SIZE), _both, 2_000),
    "fused": Kind(partial(FusedTracker, PROJECTION, SIZE), _both, 2_000),
    "ctrv": Kind(CtrvTracker, _points, 10_000),
    "jpda": Kind(JpdaTracker, _bearings, 100_000),
    "jpda-nearest": Kind(partial(JpdaTracker, association="nearest"), _bearings, 100_000),
    "jpda-existence": Kind(partial(JpdaTracker, management="existence"), _bearings, 100_000),
}
_FIELDS = "ids classes boxes positions scores velocities speeds headings forecasts covariances"


def contents(tracks):
    """All that a result says, without the rows of the caller's arrays."""
    return {name: getattr(tracks, name) for name in _FIELDS.split() if hasattr(tracks, name)}
