"""Scenes of 3D boxes, a KITTI folder made from them, and `kalman3d` written plainly."""

import math

import numpy as np

from fusion.boxes3d.corners import image_boxes

PROJECTION = np.array([[720.0, 0, 610, 45], [0, 720, 175, 0.2], [0, 0, 1, 0.003]])
SIZE = (1242, 375)
AWAY = -math.pi / 2


def car(x, z, score=9.0, yaw=AWAY, label=2):
    return [x, 1.65, z, 1.6, 3.9, 1.5, yaw, score, label]


def person(x, z, score=6.0):
    return [x, 1.65, z, 0.6, 0.8, 1.75, 0.0, score, 1]


def pictured(boxes, score=0.95):
    """What a perfect camera detector finds of the boxes."""
    boxes = np.reshape(boxes, (-1, 9))
    rows = np.column_stack(
        [image_boxes(boxes, PROJECTION, SIZE), np.full(len(boxes), score), boxes[:, 8]]
    )
    return rows[np.isfinite(rows[:, 0])]


def pose(x=0.0, z=0.0, yaw=0.0):
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array([[cos, 0, sin, x], [0, 1, 0, 0], [-sin, 0, cos, z]])


def seen_from(camera, boxes):
    boxes = np.array(boxes, float)
    boxes[:, :3] = (boxes[:, :3] - camera[:, 3]) @ camera[:, :3]
    boxes[:, 6] -= math.atan2(camera[0, 2], camera[0, 0])
    return boxes


def street(seed, frames=60, objects=10):
    """Each frame's 3D boxes, image boxes and pose, with noise, misses, clutter and tied scores."""
    rng = np.random.default_rng(seed)
    places = rng.uniform((-15, 8), (15, 70), (objects, 2))
    truth = np.array([(car if k % 3 else person)(*place) for k, place in enumerate(places)])
    steps = rng.normal(0, 0.08, (objects, 3)) * (1, 0, 1) * truth[:, 8:] ** 2
    for frame in range(frames):
        truth[:, :3] += steps
        camera = pose(0.02 * frame, 0.5 * frame, 0.004 * frame)
        boxes = seen_from(camera, truth)
        images = pictured(boxes[rng.random(objects) < 0.8])
        images[:, :4] += rng.normal(0, 1, (len(images), 4))
        ghosts = [car(*rng.uniform((-20, 3), (20, 60)), score=2) for _ in range(rng.poisson(2))]
        boxes = np.vstack([boxes[rng.random(objects) < 0.8], *ghosts])
        boxes[:, :7] += rng.normal(0, 0.04, (len(boxes), 7))
        boxes[:, 6] += math.pi * rng.integers(-3, 4, len(boxes))
        yield boxes, images, camera


def spoiled(rows, rng):
    """The rows with some values replaced by extreme or impossible ones."""
    values = [np.nan, np.inf, -np.inf, 0, -1, 1e-5, 9e8, -9e8, 1e300]
    return np.where(rng.random(rows.shape) < 0.04, rng.choice(values, rows.shape), rows)


def write_kitti(folder, frames, name="0000"):
    """A tracking folder without labels, from (3D boxes, image boxes, pose) for each frame."""
    files = {f"det_{n}d/{kind}": [] for n in (2, 3) for kind in ("Car", "Pedestrian")}
    files["poses"], kinds = [], {1: "Pedestrian", 2: "Car"}
    for frame, (boxes, images, camera) in enumerate(frames):
        for x, y, z, width, length, height, yaw, score, label in np.asarray(boxes).tolist():
            row = [frame, int(label), 0, 0, 9, 9, score, height, width, length, x, y, z, yaw, 0]
            files[f"det_3d/{kinds[label]}"].append(",".join(map(str, row)))
        for *row, label in np.asarray(images).tolist():
            files[f"det_2d/{kinds[label]}"].append(",".join(map(str, [frame, *row])))
        files["poses"].append(" ".join(map(str, camera.ravel())))
    files["calib"] = [
        "P2: " + " ".join(map(str, PROJECTION.ravel())),
        "R_rect 1 0 0 0 1 0 0 0 1",
        "Tr_velo_cam 0 -1 0 0 0 0 -1 0 1 0 0 0",
    ]
    for part, lines in files.items():
        (folder / part).mkdir(parents=True, exist_ok=True)
        (folder / part / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines))
    return folder


class FilterpyTracker:
    """A 10-state filterpy filter for each track, and SciPy's assignment."""

    def __init__(self):
        self.tracks, self.last_id = [], 0

    def update(self, rows):
        """The reported tracks' ten states by ID."""
        from scipy.optimize import linear_sum_assignment

        rows = rows[np.lexsort([*rows.T[::-1], -rows[:, 7]])]
        for track in self.tracks:
            track.predict()
            track.misses += 1
        known = np.reshape([[*track.x[[0, 2]], track.label] for track in self.tracks], (-1, 1, 3))
        costs = np.linalg.norm(known[..., :2] - rows[:, [0, 2]], axis=2)
        costs = np.where(known[..., 2] == rows[:, 8], np.minimum(costs, 5), 5)
        matches = {
            j: i for i, j in zip(*linear_sum_assignment(costs), strict=True) if costs[i, j] < 5
        }
        for j, i in matches.items():
            track, box = self.tracks[i], rows[j, :7].copy()
            box[6] = track.x[6] + math.remainder(box[6] - track.x[6], math.pi)
            track.update(box)
            track.hits, track.misses = track.hits + 1, 0
        self.tracks = [track for track in self.tracks if track.misses <= (3 if track.id else 0)]
        self.tracks += [self._start(row) for j, row in enumerate(rows) if j not in matches]
        for track in self.tracks:
            if not track.id and track.hits >= 2:
                track.id = self.last_id = self.last_id + 1
        return {track.id: track.x for track in self.tracks if track.id and not track.misses}

    @staticmethod
    def _start(row):
        from filterpy.kalman import KalmanFilter

        track = KalmanFilter(10, 7)
        track.x, track.H = np.r_[row[:7], 0, 0, 0], np.eye(7, 10)
        track.F = np.eye(10) + 0.1 * np.eye(10, k=7)
        track.Q, track.P = np.diag([0.1] * 7 + [0.001] * 3), np.diag([1.0] * 7 + [100] * 3)
        track.R = np.diag([1, 1, 1, 0.5, 0.5, 0.5, 1])
        track.id, track.label, track.hits, track.misses = 0, row[8], 1, 0
        return track
