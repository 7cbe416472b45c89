"""Camera and LiDAR together: calibration, depth, clustering and the fused trackers."""

from importlib import import_module
from typing import Any

# Name: module. Each is imported on first use, as most need numba or scipy.
_EXPORTS = {
    "Calibration": "calibration",
    "DepthEstimator": "depth.estimator",
    "FusionError": "calibration",
    "CollabTracker": "boxes3d.collab",
    "FusedTracker": "boxes3d.evidence.tracker",
    "FusedTracks": "boxes3d.base",
    "CtrvSettings": "settings",
    "CtrvTracker": "ctrv.tracker",
    "CtrvTracks": "ctrv.tracker",
    "JpdaSettings": "settings",
    "JpdaTracker": "jpda.tracker",
    "PointTracks": "jpda.tracker",
    "marginals": "jpda.association",
}

__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'fusion' has no attribute '{name}'")
    return getattr(import_module(f"fusion.{_EXPORTS[name]}"), name)
