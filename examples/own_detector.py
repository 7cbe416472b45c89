"""Count bottles on a belt with a detector of your own. Run: python examples/own_detector.py"""

from collections.abc import Iterator

import cv2
import numpy as np

import edgetrack


def find_bottles(image: np.ndarray) -> list[list[float]]:
    """Any function of a BGR image will do. This one finds green patches."""
    green = cv2.inRange(image, np.array([0, 150, 0]), np.array([100, 255, 100]))
    outlines, _ = cv2.findContours(green, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    boxes = [cv2.boundingRect(outline) for outline in outlines]
    return [[x, y, x + w, y + h, 0.9, 0] for x, y, w, h in boxes]  # x1, y1, x2, y2, score, class


def belt() -> Iterator[np.ndarray]:
    """Stands in for a camera. A video's name or a camera's number works in its place."""
    for frame in range(200):
        image = np.full((240, 640, 3), 60, np.uint8)
        for bottle in range(5):
            x = 6 * frame - 130 * bottle
            cv2.rectangle(image, (x, 80), (x + 30, 170), (40, 200, 40), cv2.FILLED)
        yield image


def show(event: edgetrack.Event) -> None:
    if event["type"] == "line_crossed":
        print(f"{event['class']} {event['track']} passed at {event['time']:.1f} s")


line = {"name": "scanner", "points": [[320, 0], [320, 240]]}
for _ in edgetrack.track(
    belt(), detector=find_bottles, names=["bottle"], counting={"lines": [line]}, on_event=show
):
    pass
