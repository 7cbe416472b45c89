"""Other packages' trackers, at their defaults, behind one interface.

    peer = make_peer("trackers/bytetrack", frame_rate=30)
    rows = peer.update(peer.prepare(detections), warp)      # x1, y1, x2, y2, id, score

`prepare` builds the peer's own input type, and `step` is its bare update, for timing.
Peers that compensate for camera motion get the recorded warp in place of their own estimate;
the compiled ones get none.
"""

import os
from importlib.metadata import PackageNotFoundError, version
from itertools import count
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
PYX = {"sort": "Sort", "bytetrack": "BYTETracker", "ocsort": "OCSort"}
TRACKFORGE = ("sort", "bytetrack", "ocsort", "botsort", "tracktrack")
COMPILED = (
    *(f"pyxtrackers/{n}" for n in PYX),
    *(f"trackforge/{n}" for n in TRACKFORGE),
    "edgefirst-tracker/bytetrack",
)
PEERS = (
    *(f"ultralytics/{n}" for n in ULTRALYTICS),
    *(f"trackers/{n}" for n in ROBOFLOW),
    *COMPILED,
)

# Peers ask their motion estimator only when they are given an image.
_ANY_IMAGE = np.zeros((2, 2, 3), np.uint8)


class _Peer:
    warp = None

    def update(self, prepared, warp=None):
        return self.rows(self.step(prepared, warp))

    def _recorded_warp(self, *_):
        return self.warp


class UltralyticsPeer(_Peer):
    def __init__(self, name, frame_rate):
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


class _CompiledPeer(_Peer):
    """`bare` is the package's own method, and `prepare` gives the tuple of its arguments."""

    def step(self, prepared, warp=None):
        return self.bare(*prepared)


class PyxPeer(_CompiledPeer):
    def __init__(self, name, frame_rate):
        import pyxtrackers

        required = {"det_thresh": 0.6} if name == "ocsort" else {}  # the paper's value
        self.bare = getattr(pyxtrackers, PYX[name])(**required).update

    def prepare(self, detections):
        return (detections[:, :5].copy(),)

    def rows(self, result):
        return np.column_stack([np.reshape(result, (-1, 5)), np.ones(len(result))])


class TrackforgePeer(_CompiledPeer):
    def __init__(self, name, frame_rate):
        import trackforge

        self.bare = getattr(trackforge, name.upper())().update

    def prepare(self, detections):
        rows = detections[:, :5].tolist()
        return ([([x1, y1, x2 - x1, y2 - y1], score, 0) for x1, y1, x2, y2, score in rows],)

    def rows(self, result):
        rows = [(x, y, x + w, y + h, id_, score) for id_, (x, y, w, h), score, *_ in result]
        return np.reshape(rows, (-1, 6))


class EdgefirstPeer(_CompiledPeer):
    def __init__(self, name, frame_rate):
        from edgefirst.tracker import ByteTrack

        self.bare, self._ids = ByteTrack().update, {}
        self._times_ns = count(0, round(1e9 / frame_rate))

    def prepare(self, detections):
        boxes, scores = detections[:, :4].astype(np.float32), detections[:, 4].astype(np.float32)
        return boxes, scores, np.zeros(len(boxes), np.uintp), next(self._times_ns)

    def rows(self, result):
        rows = [
            (*track.tracked_location, self._ids.setdefault(track.uuid, len(self._ids) + 1), 1)
            for track in result
            if track is not None
        ]
        return np.reshape(rows, (-1, 6))


PACKAGES = {
    "ultralytics": UltralyticsPeer,
    "trackers": RoboflowPeer,
    "pyxtrackers": PyxPeer,
    "trackforge": TrackforgePeer,
    "edgefirst-tracker": EdgefirstPeer,
}


def make_peer(name, frame_rate):
    package, method = name.split("/")
    peer_version(name)
    return PACKAGES[package](method, frame_rate)


def peer_version(name):
    try:
        return version(name.split("/")[0])
    except PackageNotFoundError:
        raise SystemExit(f"{name} is missing: pip install -e '.[bench,compiled-peers]'") from None


def replay_peer(name, sequence):
    """The peer's tracks for a `MotSequence` as MOTChallenge text."""
    peer = make_peer(name, sequence.frame_rate)
    lines = []
    for frame, detections in enumerate(sequence.detections, start=1):
        rows = peer.update(peer.prepare(detections), sequence.warps.get(frame))
        tracks = SimpleNamespace(ids=rows[:, 4].astype(int), boxes=rows[:, :4], scores=rows[:, 5])
        lines.append(format_rows(frame, tracks))
    return "".join(lines)
