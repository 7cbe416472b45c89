"""Reading the public surface as its users meet it, to set it against a release's record."""

import inspect
from importlib import import_module

import numpy as np

import edgetrack
import fusion
import tracker
from detectors.appearance import ColourHistogram
from detectors.camera_motion import CameraMotion
from edgetrack.drawing.boxes3d import BirdsEye
from tracker.forecast import ForecastScore

PROJECTION = [[720, 0, 610, 0], [0, 720, 175, 0], [0, 0, 1, 0]]
_KIND = inspect.Parameter
_POSITIONAL = (_KIND.POSITIONAL_ONLY, _KIND.POSITIONAL_OR_KEYWORD)
_VARIADIC = (_KIND.VAR_POSITIONAL, _KIND.VAR_KEYWORD)


def imported(name):
    """What `from MODULE import NAME` gives for MODULE.NAME."""
    module, _, last = name.rpartition(".")
    return getattr(import_module(module), last)


def broken_calls(released, function):
    """How calls that fitted the `released` argument list would now fail or change.

    A default of `...` stands for any value.
    """
    then = list(inspect.signature(eval(f"lambda {released}: None")).parameters.values())
    now = inspect.signature(function).parameters
    places = [name for name, new in now.items() if new.kind in _POSITIONAL]
    faults = []
    for place, old in enumerate(then):
        new = now.get(old.name)
        if old.kind in _VARIADIC:
            if all(other.kind != old.kind for other in now.values()):
                faults.append(f"{old} is gone")
        elif new is None or new.kind in _VARIADIC:
            faults.append(f"{old.name} is gone")
        elif new.kind not in (old.kind, _KIND.POSITIONAL_OR_KEYWORD):
            faults.append(f"{old.name} is now {new.kind.description}")
        elif old.kind in _POSITIONAL and places.index(old.name) != place:
            faults.append(f"{old.name} has moved")
        elif old.default is not old.empty and new.default is new.empty:
            faults.append(f"{old.name} is now required")
        elif old.default not in (old.empty, ..., new.default):
            faults.append(f"{old.name} has another default")
    known = {old.name for old in then}
    return faults + [
        f"{name} is new and required"
        for name, new in now.items()
        if name not in known and new.kind not in _VARIADIC and new.default is new.empty
    ]


def examples(drive):
    """An object of each public class, and of those that only a public attribute leads to."""
    calibration = fusion.Calibration(PROJECTION, np.eye(4))
    estimator = fusion.DepthEstimator(calibration, {0: "person"})
    scan = estimator.project([[0.0, 0.0, 10.0]], (375, 1242))
    trackers = [tracker.Tracker(), tracker.Tracker3D(), fusion.CtrvTracker()]
    trackers += [
        kind(PROJECTION, (1242, 375)) for kind in (fusion.FusedTracker, fusion.CollabTracker)
    ]
    jpda = fusion.JpdaTracker()
    line = {"name": "door", "points": [[0, 200], [900, 200]]}
    options = {"max_frames": 1, "detections": drive / "boxes.txt", "counting": {"lines": [line]}}
    options |= {"lidar": drive / "scans", "calib": drive / "rig.yaml", "fps": 10}
    (result,) = edgetrack.track(drive / "images", **options)
    (moving,) = edgetrack.track(drive / "images", tracker="ctrv", **options)
    objects = [calibration, estimator, *trackers, jpda, result]
    objects += [ForecastScore(), ColourHistogram(), CameraMotion(), BirdsEye(64, 64)]
    objects += [each.settings for each in (*trackers, jpda)]
    objects += [each.update([]) for each in trackers]
    objects.append(jpda.update(lidar=[[20, 5]], camera=[0.2]))
    site = tracker.SiteTracker()
    site.set_camera("door", (640, 480))
    view = tracker.View([[40, 20, 60, 80, 1, 0, 1]])
    objects += [site, site.settings, view, site.update({"door": view}, 0.0)["door"]]
    with edgetrack.Pipeline(detector="motion", identities=True) as pipeline:
        ground = pipeline.process(np.zeros((48, 64, 3), np.uint8)).ground
    return {type(each): each for each in objects} | {
        "Result.ground": ground,
        "Tracker.expected()": trackers[0].expected(),
        "SiteTracker.calibration()": site.calibration("door"),
        "Result.counts": result.counts,
        "Result.ranges": result.ranges,
        "Result.scan": result.scan,
        "Result.motion": moving.motion,
        "DepthEstimator.measure()": estimator.measure(scan, [[0, 0, 9, 9, 0.9, 0]], 0.0),
        "JpdaTracker.associations[]": jpda.associations["lidar"],
    }


def key_paths(value, above=""):
    """The path to every value in JSON data, with lists left out of the paths."""
    if isinstance(value, list):
        return {key for item in value for key in key_paths(item, above)}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in key_paths(item, f"{above}/{name}")}
    return {above}
