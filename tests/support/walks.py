"""A made-up recording with recorded boxes, for tests of movements, paths and histories."""

import cv2
import numpy as np

import edgetrack

FPS, FRAMES, START = 10, 200, "2026-03-02T12:00Z"
LINES = [
    {"name": "west", "points": [[90, 5], [90, 235]]},
    {"name": "east", "points": [[230, 5], [230, 235]]},
]
ZONES = [{"name": "middle", "points": [[110, 0], [210, 0], [210, 240], [110, 240]]}]
COUNTING = {"lines": LINES, "zones": ZONES}
# Where a walker turns, by the movement that this makes.
ROUTES = {
    ("west", "east"): (20, 300),
    ("east", "west"): (300, 20),
    ("west", "west"): (20, 160, 20),
    ("east", ""): (300, 160),
    None: (120, 200),
}


def write_video(path, codec="MJPG"):
    video = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*codec), FPS, (320, 240))
    image = np.full((240, 320, 3), 90, np.uint8)
    image[:, ::4] = 200
    for _ in range(FRAMES):
        video.write(image)
    video.release()
    return path


def write_walks(path, seed, routes=tuple(ROUTES)):
    """Three walkers in turn on each of four lanes. Returns their routes."""
    rng, rows, chosen = np.random.default_rng(seed), [], []
    for number in range(12):
        chosen.append(routes[rng.integers(len(routes))])
        turns, first = ROUTES[chosen[-1]], 62 * (number // 4) + rng.integers(1, 12)
        so_far = np.cumsum(np.abs(np.diff(turns, prepend=turns[0])))
        for step, x in enumerate(np.interp(np.arange(0, so_far[-1], 8), so_far, turns)):
            rows.append((first + step, x - 12 + rng.normal(0, 0.3), 10 + 55 * (number % 4)))
    path.write_text("".join(f"{f},-1,{x:.1f},{y},24,44,0.9,-1,-1,-1\n" for f, x, y in sorted(rows)))
    return chosen


def track(video, boxes, **options):
    options = {"counting": COUNTING, "start_time": START} | options
    return list(edgetrack.track(video, detections=boxes, **options))
