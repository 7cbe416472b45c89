"""Run a classifier once for each track, on its clearest crop. A plate reader fits in the same way.

Run: python examples/classify_crops.py [VIDEO]
"""

import sys

import cv2
import numpy as np

import edgetrack

HUES = ["red", "yellow", "green", "cyan", "blue", "purple"]


def shirt_colour(crop: np.ndarray) -> str:
    """Stands in for your classifier."""
    height, width = crop.shape[:2]
    chest = crop[height // 5 : height // 2 + 1, width // 3 : 2 * width // 3 + 1]
    middle = np.median(chest, axis=(0, 1), keepdims=True).astype(np.uint8)
    hue, saturation, brightness = cv2.cvtColor(middle, cv2.COLOR_BGR2HSV)[0, 0].tolist()
    if saturation < 60 or brightness < 50:
        return "light" if brightness > 128 else "dark"
    return HUES[round(hue / 30) % 6]


def classify(track: edgetrack.EndedTrack) -> None:
    summary = track.summary
    print(f"track {summary['id']}: {shirt_colour(track.crop)}, {summary['duration_s']:.1f} s")


source = sys.argv[1] if len(sys.argv) > 1 else "demo"
for _ in edgetrack.track(source, on_track_end=classify):
    pass
