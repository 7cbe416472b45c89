"""A generated video of people crossing a plaza, realistic enough for YOLO to detect them."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from edgetrack.sources.base import Frame, Source

_WIDTH, _HEIGHT, _HORIZON = 960, 540, 110
_FPS, _FRAMES = 30.0, 450
_SUBPIXEL_BITS = 4
Colour = tuple[int, int, int]
_SHIRTS = [(52, 58, 190), (170, 105, 40), (60, 150, 225)]
_SHIRTS += [(85, 130, 55), (140, 60, 120), (60, 50, 45)]
_TROUSERS = [(95, 60, 40), (45, 42, 42), (70, 85, 105)]
_SKINS = [(150, 180, 228), (95, 130, 185), (62, 88, 135)]
_HAIRS = [(25, 25, 32), (35, 55, 90), (30, 38, 55)]


@dataclass(frozen=True)
class _Walker:
    index: int
    enters_s: float
    heading: int  # 1 to the right, -1 to the left
    speed_px_s: float
    lane_y: float
    sway_px: float

    def feet(self, time_s: float) -> tuple[float, float]:
        walked = self.speed_px_s * (time_s - self.enters_s)
        x = _WIDTH / 2 + self.heading * (walked - _WIDTH / 2 - 60)
        return x, self.lane_y + self.sway_px * math.sin(walked / 190 + self.index)


_WALKERS = [
    _Walker(0, -3.0, 1, 92, 470, 35),
    _Walker(1, -2.5, -1, 74, 330, 30),
    _Walker(2, -6.0, 1, 55, 235, 18),
    _Walker(3, 1.0, -1, 104, 490, 25),
    _Walker(4, 1.0, 1, 80, 370, -40),
    _Walker(5, 2.5, -1, 60, 255, 22),
    _Walker(6, 6.0, 1, 98, 440, 45),
    _Walker(7, 7.5, -1, 84, 385, -30),
    _Walker(8, 9.0, 1, 66, 280, 25),
]


class Demo(Source):
    generated = True
    name = "demo"
    frame_rate = _FPS
    size = (_HEIGHT, _WIDTH)
    frame_count = _FRAMES

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        plaza = _plaza()
        for index in range(_FRAMES):
            time_s, image = index / _FPS, plaza.copy()
            for walker in sorted(_WALKERS, key=lambda walker: walker.feet(time_s)[1]):
                _draw_person(image, walker, time_s)
            yield Frame(index + 1, round(time_s, 6), image)


def _plaza() -> np.ndarray:
    shade = np.linspace(0, 1, _HEIGHT)[:, None, None]
    ground = np.array([196, 200, 204]) * (1 - shade) + np.array([158, 165, 172]) * shade
    image = np.repeat(ground, _WIDTH, axis=1).astype(np.uint8)
    joint = (150, 156, 162)
    for step in range(-22, 23):
        far, near = _WIDTH // 2 + step * 42, _WIDTH // 2 + step * 130
        cv2.line(image, (far, _HORIZON), (near, _HEIGHT), joint, 1, cv2.LINE_AA)
    for row in range(1, 12):
        y = _HORIZON + round(row * 11 + row * row * 2.6)
        cv2.line(image, (0, y), (_WIDTH, y), joint, 1, cv2.LINE_AA)
    image[:_HORIZON] = (168, 186, 204)
    image[_HORIZON - 12 : _HORIZON] = (118, 128, 140)
    for left in range(24, _WIDTH, 104):
        cv2.rectangle(image, (left, 14), (left + 72, _HORIZON - 30), (150, 128, 104), cv2.FILLED)
        cv2.rectangle(image, (left, 14), (left + 72, _HORIZON - 30), (220, 228, 234), 2)
        cv2.line(image, (left + 36, 14), (left + 36, _HORIZON - 30), (220, 228, 234), 2)
    return image


def _draw_person(image: np.ndarray, walker: _Walker, time_s: float) -> None:
    """Coordinates are (forward, up) from the feet, in units of the body's height."""
    x, y = walker.feet(time_s)
    height = 40 + 0.3 * y
    if not -height < x < _WIDTH + height:
        return
    swing = math.sin(walker.speed_px_s * time_s / (40 + 0.3 * walker.lane_y) * 8 + walker.index)

    def at(forward: float, up: float) -> tuple[int, int]:
        across, down = x + walker.heading * forward * height, y - up * height
        return round(across * (1 << _SUBPIXEL_BITS)), round(down * (1 << _SUBPIXEL_BITS))

    def limb(colour: Colour, width: float, *points: tuple[float, float]) -> None:
        path = np.array([at(*point) for point in points], np.int32)
        thickness = max(1, round(width * height))
        cv2.polylines(image, [path], False, colour, thickness, cv2.LINE_AA, _SUBPIXEL_BITS)

    def oval(colour: Colour, centre: tuple[float, float], wide: float, tall: float) -> None:
        axes = [round(radius * height * (1 << _SUBPIXEL_BITS)) for radius in (wide, tall)]
        cv2.ellipse(image, at(*centre), axes, 0, 0, 360, colour, -1, cv2.LINE_AA, _SUBPIXEL_BITS)

    shirt, trousers, skin, hair = (
        colours[walker.index % len(colours)] for colours in (_SHIRTS, _TROUSERS, _SKINS, _HAIRS)
    )
    sleeve = (shirt[0] * 4 // 5, shirt[1] * 4 // 5, shirt[2] * 4 // 5)

    def arm(side: int) -> None:
        reach = -side * swing
        elbow, hand = (side * 0.095 + 0.04 * reach, 0.63), (side * 0.09 + 0.09 * reach + 0.02, 0.49)
        limb(skin, 0.036, elbow, hand)
        limb(sleeve, 0.05, (side * 0.08, 0.79), elbow)

    oval((138, 144, 150), (0, 0.005), 0.17, 0.022)
    arm(-1)
    for side in (-1, 1):
        ankle = (side * (0.03 + 0.11 * swing), 0.04)
        knee = (side * (0.035 + 0.06 * swing) + 0.02, 0.27)
        limb(trousers, 0.07, (side * 0.035, 0.5), knee, ankle)
        limb((30, 30, 34), 0.04, (ankle[0] - 0.01, 0.02), (ankle[0] + 0.05, 0.015))
    limb(skin, 0.045, (0.005, 0.8), (0.01, 0.88))
    limb(shirt, 0.07, (-0.045, 0.53), (-0.055, 0.79), (0.055, 0.79), (0.045, 0.53), (-0.045, 0.53))
    limb(shirt, 0.09, (0, 0.55), (0, 0.78))
    arm(1)
    oval(hair, (0.005, 0.94), 0.052, 0.058)
    oval(skin, (0.022, 0.915), 0.04, 0.05)
