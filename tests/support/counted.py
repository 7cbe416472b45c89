"""Feeding a counter with boxes, and no pictures."""

import numpy as np

from edgetrack.counting.counter import Counter
from edgetrack.result import Result
from edgetrack.settings.live import CountingSettings
from tracker import Tracks

LABELS = ("person", "bicycle", "motorcycle", "car", "bus", "Pedestrian", "Cyclist", "Van")
NAMES = dict(enumerate(LABELS))


class Counted:
    """A 640x480 picture. Every box's edges are shaken by `noise_px`."""

    def __init__(self, seed=0, noise_px=1.0, fps=10, **settings):
        self.counter = Counter(CountingSettings(**settings), "cam", NAMES)
        self.rng, self.noise_px, self.fps = np.random.default_rng(seed), noise_px, fps
        self.frame, self.events = 0, []

    def see(self, things, alive=(), view=None):
        """`things` has, by track: its class, the middle of its bottom, its width and its height."""
        self.frame += 1
        labels, values = np.zeros((len(things), 3), int), np.zeros((len(things), 9))
        for row, (track, (label, x, y, width, height)) in enumerate(things.items()):
            labels[row, :2] = track, LABELS.index(label)
            values[row, :4] = x - width / 2, y - height, x + width / 2, y
        values[:, :4] += self.rng.normal(0, self.noise_px, (len(things), 4))
        image, tracks = np.broadcast_to(np.uint8(0), (480, 640, 3)), Tracks(labels, values)
        result = Result("cam", self.frame, self.frame / self.fps, image, None, tracks, NAMES)
        result.view = view
        self.counts = self.counter.update(result, {*things, *alive})
        self.events += self.counts.events
        return self

    def of_type(self, kind):
        return [event for event in self.events if event["type"] == kind]

    def classes(self, kind):
        return sorted(event["class"] for event in self.of_type(kind))
