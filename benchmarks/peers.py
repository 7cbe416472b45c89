"""Ultralytics' and Roboflow's trackers, at their defaults, behind one interface.

    peer = make_peer("trackers/bytetrack", frame_rate=30)
    rows = peer.update(peer.prepare(detections), warp)      # x1, y1, x2, y2, id, score

`prepare` builds the peer's own input type, and `step` is its bare update, for timing.
Peers that compensate for camera motion get the recorded warp in place of their own estimate.
"""

import os
from importlib.metadata import version
from time import perf_counter
from types import SimpleNamespace

import numpy as np

from edgetrack.formats.mot import format_rows

ULTRALYTICS = ("bytetrack", "botsort", "ocsort", "deepocsort", "fasttrack", "tracktrack")
ROBOFLOW = {
    "sort": "SORTTracker",
    "bytetrack": "ByteTrackTracker",
    "ocsort": "OCSORTTracker",
    "botsort": "BoTSORTTracker",
    "cbiou": "CBIoUTracker",
    "mcbyte": "McByteTracker",
}
PEERS = (*(f"ultralytics/{n}" for n in ULTRALYTICS), *(f"trackers/{n}" for n in ROBOFLOW))

# Peers ask their motion estimator only when they are given an image.
_ANY_IMAGE = np.zeros((2, 2, 3), np.uint8)


class _Peer:
    warp = None

    def update(self, prepared, warp=None):
        return self.rows(self.step(prepared, warp))

    def _recorded_warp(self, *_):
        return self.warp


class UltralyticsPeer(_Peer):
    def __init__(self, name):
        os.environ.setdefault("YOLO_OFFLINE", "true")
        from ultralytics.trackers.track import TRACKER_MAP
        from ultralytics.utils import ROOT, YAML, IterableSimpleNamespace

        settings = YAML.load(ROOT / "cfg" / "trackers" / f"{name}.yaml")
        self._tracker = TRACKER_MAP[name](IterableSimpleNamespace(**settings, device="cpu"))
        if hasattr(self._tracker, "gmc"):
            self._tracker.gmc.apply = self._recorded_warp

    def prepare(self, detections):
        from ultralytics.engine.results import Boxes

        return Boxes(np.asarray(detections, np.float32), (1080, 1920))

    def step(self, prepared, warp=None):
        self.warp = warp
        return self._tracker.update(prepared, None if warp is None else _ANY_IMAGE)

    def rows(self, result):
        return result[:, :6] if len(result) else np.empty((0, 6))


class RoboflowPeer(_Peer):
    def __init__(self, name, frame_rate):
        import trackers

        self._tracker = getattr(trackers, ROBOFLOW[name])(frame_rate=frame_rate)
        self._compensates = getattr(self._tracker, "cmc", None) is not None
        if self._compensates:
            self._tracker.cmc.estimate = self._recorded_warp

    def prepare(self, detections):
        import supervision

        return supervision.Detections(
            xyxy=detections[:, :4].copy(),
            confidence=detections[:, 4].copy(),
            class_id=detections[:, 5].astype(int),
        )

    def step(self, prepared, warp=None):
        self.warp = warp
        if self._compensates and warp is not None:
            return self._tracker.update(prepared, _ANY_IMAGE)
        return self._tracker.update(prepared)

    def rows(self, result):
        if not len(result):
            return np.empty((0, 6))
        rows = np.column_stack([result.xyxy, result.tracker_id, result.confidence])
        return rows[result.tracker_id >= 0]


def make_peer(name, frame_rate):
    package, method = name.split("/")
    return UltralyticsPeer(method) if package == "ultralytics" else RoboflowPeer(method, frame_rate)


def peer_version(name):
    return version(name.split("/")[0])


def replay_peer(name, sequence):
    """The peer's tracks for a `MotSequence` as MOTChallenge text, and its seconds in `update`."""
    peer = make_peer(name, sequence.frame_rate)
    lines, seconds = [], 0.0
    for frame, detections in enumerate(sequence.detections, start=1):
        prepared = peer.prepare(detections)
        start = perf_counter()
        result = peer.step(prepared, sequence.warps.get(frame))
        seconds += perf_counter() - start
        rows = peer.rows(result)
        tracks = SimpleNamespace(ids=rows[:, 4].astype(int), boxes=rows[:, :4], scores=rows[:, 5])
        lines.append(format_rows(frame, tracks))
    return "".join(lines), seconds
