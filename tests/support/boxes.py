"""Made-up detections for the 2D tracker's tests."""

import numpy as np


def box(x, y=200.0, width=40.0, height=100.0, score=0.9, label=0):
    """A detection row for a box centred on x, y."""
    return [x - width / 2, y - height / 2, x + width / 2, y + height / 2, score, label]


def centres(tracks):
    return (tracks.boxes[:, :2] + tracks.boxes[:, 2:]) / 2


def follow(tracker, frames):
    """The IDs reported on each frame."""
    return [tracker.update(rows).ids.tolist() for rows in frames]


def busy_scene(seed, frames=80, objects=12):
    """Objects of several classes that cross, flicker and are joined by false detections."""
    rng = np.random.default_rng(seed)
    position, velocity = rng.uniform(0, 500, (objects, 2)), rng.normal(0, 3, (objects, 2))
    size, label = rng.uniform(30, 90, (objects, 2)), rng.choice([0, 0, 2, 7, 9], objects)
    for _ in range(frames):
        position = position + velocity
        corners = np.hstack([position, position + size]) + rng.normal(0, 1.5, (objects, 4))
        rows = np.column_stack([corners, rng.beta(5, 1.5, objects).round(1), label])
        false = [box(*rng.uniform(0, 500, 2), score=rng.random()) for _ in range(rng.poisson(1))]
        yield np.vstack([rows[rng.random(objects) > 0.15], *false])
